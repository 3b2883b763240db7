"""The demonstrations behind ``python -m qiskit_hamcert``. All devices in them are simulated."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_hamcert.experiments.baseline import Baseline
from qiskit_hamcert.experiments.certification import HamiltonianCertification
from qiskit_hamcert.experiments.chip_map import plot_chip
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.record import raise_job_error
from qiskit_hamcert.models import rydberg_chain
from qiskit_hamcert.simulation.device import SimulatedDevice
from qiskit_hamcert.workflow.idle import idle_chip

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
    data = _monitor(monitor, device, h0 + SparsePauliOp("IXI", 4.0), healthy_blocks=4)
    _save(data.figure(0).figure, output / "monitor.png")


def whole_chip(output: Path, seed: int) -> None:
    """Record a baseline of a noisy 156-qubit chip, and catch a detuning on one of its qubits."""
    backend, time, epsilon = FakeFez(), 20e-6, math.pi * 10e3
    chip = idle_chip(backend, zz_rates=5e3)
    qubits, h0 = chip.physical_qubits, chip.hamiltonian
    device = SimulatedDevice.from_backend(backend, qubits, h0, seed=seed)
    _say(f"A simulated chip with FakeFez's noise and 5 kHz of ZZ: {len(qubits)} usable qubits.")
    for qubit, reason in chip.excluded.items():
        _say(f"    Qubit {qubit} is left out: {reason}.")

    arguments = qubits, h0, time, epsilon, device
    recording = HamiltonianCertification(*arguments, strategy="static", seed=seed)
    # The default size suits hundreds of blocks, and only a few follow.
    recording.set_run_options(shots=recording.shots // 3)
    size = f"{recording.num_samples} settings of {recording.shots} shots"
    _say(f"\n1/2 Recording a baseline: {size} ...")
    baseline = Baseline.from_data(recording.run(analysis=None, backend_run=True))
    _say(f"    A healthy qubit rejects {baseline.floor.n:.1%} of its shots on average.")

    middle = len(qubits) // 2
    _say(f"\n2/2 Monitoring, with a 10 kHz detuning on qubit {qubits[middle]} after block 2 ...")
    detuning = SparsePauliOp.from_sparse_list([("Z", [middle], epsilon)], len(qubits))
    monitor = ChangePointMonitor(*arguments, strategy="static", baseline=baseline)
    data = _monitor(monitor, device, h0 + detuning, healthy_blocks=2)
    _save(data.figure(0).figure, output / "chip-monitor.png")
    _save(plot_chip(data), output / "chip-map.png")


def _monitor(
    monitor: ChangePointMonitor,
    device: SimulatedDevice,
    drifted: SparsePauliOp,
    healthy_blocks: int,
) -> ExperimentData:
    for block in range(1, healthy_blocks + _MAX_BLOCKS_AFTER_DRIFT + 1):
        if block > healthy_blocks:
            device.hamiltonian = drifted
        data = monitor.run(backend_run=True)
        monitor = monitor.after(data)
        state = monitor.state
        assert state is not None
        _say(f"    Block {block}: CUSUM {state.cusum:.1f}, threshold {state.threshold:.1f}.")
        if state.alarm:
            _say(
                f"    Alarm: qubits {state.drifted_qubits} changed after block {state.changepoint}."
            )
            return data
    _say("    No alarm was raised.")
    return data


def _value(data: ExperimentData, name: str) -> Any:
    raise_job_error(data.block_for_results())
    return data.analysis_results(name, dataframe=True).iloc[0].value


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    _say(f"    Saved {path}")


def _say(line: str) -> None:
    print(line, flush=True)
