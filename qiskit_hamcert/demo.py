"""The demonstrations behind ``python -m qiskit_hamcert``. All devices in them are simulated."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.chip.idle import idle_chip
from qiskit_hamcert.experiments.certification import HamiltonianCertification
from qiskit_hamcert.experiments.chip_map import plot_chip
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate, qubit_health
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.record import raise_job_error
from qiskit_hamcert.models import idle_hamiltonian, rydberg_chain
from qiskit_hamcert.simulation.device import SimulatedDevice
from qiskit_hamcert.storage import check_replaceable

_MAX_BLOCKS_AFTER_DRIFT = 6


def three_atoms(output: Path, seed: int) -> None:
    """Certify a good device, reject a drifted one, and monitor one that drifts midway."""
    h0, qubits, time, epsilon = rydberg_chain(3), [0, 1, 2], 0.1, 2.0
    device = SimulatedDevice(h0, seed=seed)
    _say(f"A simulated chain of three Rydberg atoms, with time={time} and epsilon={epsilon}.")
    certification = HamiltonianCertification(qubits, h0, time, epsilon, device, seed=seed)
    size = f"{certification.num_samples} circuits of {certification.shots} shots"
    for step, name, description, truth in (
        (1, "good", "a good device", h0),
        (2, "drifted", "one with 2.0 Z added on qubit 2", h0 + SparsePauliOp("ZII", 2.0)),
    ):
        _say(f"\n{step}/3 Certifying {description}: {size} ...")
        device.hamiltonian = truth
        data = certification.run(backend_run=True)
        verdict, rate = _value(data, "verdict"), _value(data, "rejection_rate").nominal_value
        drifted = _value(data, "drifted_qubits") or "none"
        _say(f"    Verdict: {verdict}. Rejection rate {rate:.2%}; drifted qubits: {drifted}.")
        _save(data.figure(0).figure, output / f"certification-{name}.png")

    _say("\n3/3 Monitoring a device that gains 4.0 X on qubit 1 after block 4 ...")
    device.hamiltonian = h0
    monitor = ChangePointMonitor(qubits, h0, time, epsilon, device, seed=seed)
    monitor, _ = _monitor(monitor, blocks=4)
    device.hamiltonian = h0 + SparsePauliOp("IXI", 4.0)
    _, data = _monitor(monitor, blocks=_MAX_BLOCKS_AFTER_DRIFT)
    _save(data.figure(0).figure, output / "monitor.png")


def whole_chip(output: Path, seed: int) -> None:
    """Watch a noisy 156-qubit chip while its noise worsens, and then catch two drifts."""
    backend, time, epsilon = FakeFez(), 20e-6, math.pi * 5e3
    chip = idle_chip(backend, zz_rates=5e3)
    qubits, h0 = chip.physical_qubits, chip.hamiltonian
    device = SimulatedDevice.from_backend(backend, qubits, h0, seed=seed)
    _say(f"A simulated chip with FakeFez's noise and 5 kHz of ZZ: {len(qubits)} usable qubits.")
    for qubit, reason in chip.excluded.items():
        _say(f"    Qubit {qubit} is left out: {reason}.")
    monitor = ChangePointMonitor(
        qubits, h0, time, epsilon, device, strategy="static", drifts="diagonal", probe="rotation"
    )
    monitor.set_run_options(shots=32)

    size = f"{monitor.num_samples} circuits of {monitor.shots} shots"
    _say(f"\n1/3 Watching for a drift of 5 kHz, without a baseline. A block is {size} ...")
    monitor, data = _monitor(monitor, blocks=2)
    _say_noise(data)

    _say("\n2/3 T1 and T2 fall by a third, and the readout errors double ...")
    noise = Calibration.of(backend)
    device.lifetimes = {q: tuple(2 / 3 * each for each in noise.lifetimes(q)) for q in qubits}
    device.readout_error = {q: min(2 * noise.error("measure", [q]), 0.5) for q in qubits}
    monitor, data = _monitor(monitor, blocks=3)
    _say_noise(data)

    # Terms that are measured neither well nor badly, on three different qubits.
    terms = HamiltonianEstimate.from_data(data).table().sort_values("error")
    first, second = _middle([each for each in terms.qubits if len(each) == 2])
    pair = first, second
    (qubit,) = _middle([each for each in terms.qubits if len(each) == 1 and each[0] not in pair])
    _say(f"\n3/3 Qubit {qubit} moves by -5.2 kHz, and the ZZ rate of {pair} by +6 kHz ...")
    drift = idle_hamiltonian(qubits, detunings={qubit: -5.2e3}, zz_rates={pair: 6e3})
    device.hamiltonian = h0 + drift
    monitor, data = _monitor(monitor, blocks=_MAX_BLOCKS_AFTER_DRIFT)
    _save(data.figure(0).figure, output / "chip-monitor.png")
    _save(plot_chip(data), output / "chip-map.png")


def _monitor(monitor: ChangePointMonitor, blocks: int) -> tuple[ChangePointMonitor, ExperimentData]:
    """Run some blocks, or stop at an alarm. Return the next monitor and the last block."""
    for _ in range(blocks):
        data = monitor.run(backend_run=True)
        monitor = monitor.after(data)
        state = monitor.state
        assert state is not None
        _say(f"    Block {state.blocks}: CUSUM {state.cusum:.1f}, threshold {state.threshold:.1f}.")
        if state.alarm:
            _say(
                f"    Alarm: qubits {state.drifted_qubits} changed after block {state.changepoint}."
            )
            for change in state.estimate.changes() if state.estimate else ():
                _say(f"        {change}")
            break
    return monitor, data


def _middle(supports: list[tuple[int, ...]]) -> tuple[int, ...]:
    return supports[len(supports) // 2]


def _say_noise(data: ExperimentData) -> None:
    median = qubit_health(data).median()
    _say(
        f"    Medians from the same shots: T1 {1e6 * median.t1:.0f} µs, T2* "
        f"{1e6 * median.t2_star:.0f} µs, readout error {median.readout_error:.1%}. "
        f"Blind qubits: {_value(data, 'blind_qubits') or 'none'}."
    )


def _value(data: ExperimentData, name: str) -> Any:
    raise_job_error(data.block_for_results())
    return data.analysis_results(name, dataframe=True).iloc[0].value


def _save(figure: Figure, path: Path) -> None:
    check_replaceable(path, "a picture", rb"\x89PNG")
    figure.savefig(path, dpi=110)
    _say(f"    Saved {path}")


def _say(line: str) -> None:
    print(line, flush=True)
