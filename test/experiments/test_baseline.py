"""Baselines from end to end, with circuits on a device that has FakeFez's noise."""

import re

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate

from qiskit_hamcert import (
    Baseline,
    ChangePointMonitor,
    HamiltonianCertification,
    MonitorState,
    hardware_violations,
    idle_chip,
    plot_chip,
    rydberg_chain,
)
from qiskit_hamcert.circuits.builder import CircuitBuilder
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, IDLE, chain, fake, noisy, pauli, rows, value


@pytest.fixture(scope="module")
def recording():
    return HamiltonianCertification(*noisy(), seed=1).run().block_for_results()


@pytest.fixture(scope="module")
def baseline(recording):
    return Baseline.from_data(recording)


def test_without_a_baseline_nothing_is_blamed_and_no_monitor_starts(recording):
    verdict = rows(recording, "verdict").iloc[0]
    assert (verdict.value, verdict.reason) == ("inconclusive", "no_baseline")
    assert "Baseline.from_data" in verdict.message
    assert (value(recording, "drifted_qubits"), value(recording, "cause")) == ([], None)
    with pytest.raises(ValueError, match="baseline is needed"):
        ChangePointMonitor(*noisy()).run()


def test_the_measured_floor_is_the_predicted_one(baseline):
    forecast = Baseline.from_backend(noisy()[4], *noisy()[:4], seed=1)
    assert (baseline.margin, forecast.margin) == (None, 0.2)
    assert 0.1 < baseline.floor.n < 0.2
    for qubit, floor in baseline.qubit_floors.items():
        assert floor.n == pytest.approx(forecast.qubit_floors[qubit].n, abs=4 * floor.s)


def test_a_healthy_device_is_accepted(baseline):
    data = HamiltonianCertification(*noisy(seed=2), baseline=baseline).run(backend_run=True)
    assert value(data, "verdict") == "accept"


@pytest.mark.parametrize(
    ("letters", "qubits"), [("Z", [0]), ("Z", [1]), ("Z", [2]), ("ZZ", [1, 2])]
)
def test_a_drift_alarms_in_its_first_block(baseline, letters, qubits):
    monitor = ChangePointMonitor(*noisy(seed=3), baseline=baseline)
    monitor = monitor.after(monitor.run(backend_run=True))
    assert not monitor.state.alarm
    monitor.backend.hamiltonian = monitor.hamiltonian + pauli(letters, qubits, 2 * EPSILON, 3)
    state = MonitorState.from_data(monitor.run())
    assert (state.changepoint, state.drifted_qubits, state.cause) == (1, qubits, "evolution")


@pytest.mark.parametrize("qubits", [[0], [1], [2], [0, 1, 2]])
@pytest.mark.parametrize("kind", [ChangePointMonitor, HamiltonianCertification])
def test_a_rise_in_readout_error_is_spam(baseline, kind, qubits):
    experiment = kind(*noisy(seed=4), baseline=baseline)
    device = experiment.backend
    device.readout_error = {qubit: device.readout_error[qubit] + 0.05 for qubit in qubits}
    data = experiment.run(shots=50)
    assert (value(data, "cause"), value(data, "drifted_qubits")) == ("spam", qubits)


def test_a_shorter_t2_counts_as_the_evolutions(baseline):
    backend = type(fake())()
    properties = backend.target.qubit_properties
    properties[1].t2 = 40e-6
    backend.target.qubit_properties = properties
    *arguments, _ = noisy()
    device = SimulatedDevice.from_backend(backend, *arguments[:2], seed=1)
    state = MonitorState.from_data(ChangePointMonitor(*arguments, device, baseline=baseline).run())
    assert (state.cause, state.drifted_qubits) == ("evolution", [1])


def test_a_replayed_panel_is_compiled_once(baseline, monkeypatch):
    built, build = [], CircuitBuilder.build
    monkeypatch.setattr(CircuitBuilder, "build", lambda *given: built.append(1) or build(*given))
    *arguments, device = noisy()
    monitor = ChangePointMonitor(*arguments, baseline=baseline)
    for _ in range(3):
        monitor = monitor.after(monitor.run(device, shots=2))
    assert (len(built), monitor.state.blocks) == (120, 3)


@pytest.mark.parametrize("kind", [ChangePointMonitor, HamiltonianCertification])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"physical_qubits": [1, 2, 3]}, "physical_qubits"),
        ({"hamiltonian": chain([0, 1, 2]) / (2 * np.pi)}, "another hamiltonian"),
        ({"time": 10e-6}, "time=2e-05"),
        ({"evolution": QuantumCircuit(3)}, "another evolution"),
        ({"strategy": "static"}, "strategy='adaptive'"),
        ({"num_samples": 9}, "num_samples must be None or 108"),
    ],
)
def test_a_baseline_for_anything_else_is_refused(baseline, kind, change, message):
    names = "physical_qubits", "hamiltonian", "time", "epsilon", "backend"
    with pytest.raises(ValueError, match=message):
        kind(**{**dict(zip(names, noisy(), strict=True)), **change}, baseline=baseline)


def test_a_baseline_from_another_backend_warns(baseline):
    with pytest.warns(UserWarning, match="made on simulated_fake_fez"):
        ChangePointMonitor(*noisy(backend="Pittsburgh"), baseline=baseline)


@pytest.mark.filterwarnings("error")
def test_an_unresolved_epsilon_is_refused_and_the_epsilon_named_works(baseline):
    *arguments, _, device = noisy()
    with pytest.raises(ValueError, match="cannot be resolved") as refusal:
        ChangePointMonitor(*arguments, EPSILON / 10, device, baseline=baseline)
    epsilon = float(re.search(r"epsilon=(\S+)", str(refusal.value))[1])
    assert ChangePointMonitor(*arguments, epsilon, device, baseline=baseline).shots < 200
    with pytest.warns(UserWarning, match=r"cannot be resolved.*on qubits \[0.*times the shots"):
        ChangePointMonitor(*arguments, EPSILON / 1.7, device, baseline=baseline)


def test_a_wrong_hamiltonian_is_noticed_in_the_baseline():
    qubits, h0, *others = noisy()
    # Qubit 1's rate is 0.09 and the warning needs 0.077. With 200 shots chance hides that at times.
    data = HamiltonianCertification(qubits, h0 / (2 * np.pi), *others, seed=1).run(shots=1000)
    with pytest.warns(UserWarning, match="rad/s"):
        Baseline.from_data(data)


def test_a_panel_that_misses_a_basis_is_refused():
    with pytest.raises(ValueError, match="Raise num_samples"):
        Baseline.from_data(HamiltonianCertification(*noisy(), num_samples=6).run(shots=5))


@pytest.mark.parametrize(("drift", "expected"), [(0, "accept"), (1, "reject")])
@pytest.mark.filterwarnings("ignore:The baseline is only predicted")
def test_a_predicted_baseline_serves_a_first_certification(drift, expected):
    qubits, h0, _, _, device = noisy()
    arguments = qubits, h0, 5e-6, 8 * EPSILON
    forecast = Baseline.from_backend(device, *arguments, seed=1)
    device.hamiltonian = h0 + pauli("Z", [0], drift * 8 * EPSILON, 3)
    data = HamiltonianCertification(*arguments, device, baseline=forecast).run()
    assert value(data, "verdict") == expected


def test_a_run_without_noise_makes_a_baseline_too():
    h0 = rydberg_chain(2)
    arguments = [0, 1], h0, 0.1, 2.0, SimulatedDevice(h0, seed=1)
    baseline = Baseline.from_data(
        HamiltonianCertification(*arguments, num_samples=48, seed=1).run(shots=200)
    )
    assert (
        value(HamiltonianCertification(*arguments, baseline=baseline).run(), "verdict") == "accept"
    )


def test_a_miscalibrated_two_qubit_gate_is_caught():
    evolution = QuantumCircuit(2)
    evolution.cz(0, 1)
    h0 = {"ZZ": np.pi / 4, "ZI": -np.pi / 4, "IZ": -np.pi / 4}
    device = SimulatedDevice.from_backend(fake(), [2, 3], {"ZZ": 0}, seed=1)
    arguments, keywords = (
        ([2, 3], h0, 1.0, 0.2, device),
        {"evolution": evolution, "drifts": "diagonal"},
    )
    baseline = Baseline.from_data(HamiltonianCertification(*arguments, seed=1, **keywords).run())
    experiment = HamiltonianCertification(*arguments, baseline=baseline, **keywords)
    assert value(experiment.run(), "verdict") == "accept"
    device.miscalibrate("cz", [2, 3], RZZGate(0.4))
    data = experiment.run()
    assert [value(data, name) for name in ("verdict", "cause", "drifted_qubits")] == [
        "reject",
        "evolution",
        [2, 3],
    ]


@pytest.mark.parametrize(("strategy", "jobs"), [("local", 3), ("static", 1)])
def test_a_whole_chips_jobs_obey_the_hardware_rules(strategy, jobs):
    chip = idle_chip(fake(), zz_rates=5e3)
    arguments = chip.physical_qubits, chip.hamiltonian, IDLE, EPSILON, fake()
    recording = HamiltonianCertification(*arguments, strategy=strategy, seed=1)
    recording.set_run_options(shots=4000)
    info, circuits = recording.job_info(), recording.native_circuits()
    assert info["Total number of jobs"] == jobs
    size = info["Maximum number of circuits per job"]
    for start in range(0, len(circuits), size):
        assert hardware_violations(circuits[start : start + size], fake(), 4000) == []


def test_a_whole_chip_from_end_to_end():
    chip = idle_chip(fake(), zz_rates=5e3)
    qubits, h0 = chip.physical_qubits, chip.hamiltonian
    device = SimulatedDevice.from_backend(fake(), qubits, h0, seed=1)
    arguments = qubits, h0, IDLE, 2 * EPSILON, device
    recording = HamiltonianCertification(*arguments, strategy="local", num_samples=36, seed=1)
    # A smaller baseline is quicker to simulate, and makes the drift harder to see.
    data = recording.run(backend_run=True, analysis=None, shots=recording.shots // 3)
    monitor = ChangePointMonitor(*arguments, strategy="local", baseline=Baseline.from_data(data))
    device.hamiltonian = h0 + pauli("Z", [qubits.index(25)], 2 * EPSILON, len(qubits))
    data = monitor.run(shots=60)
    assert (value(data, "drifted_qubits"), value(data, "cause")) == ([25], "evolution")
    axes = plot_chip(data).axes[0]
    marked = {each.get_label(): each.get_offsets().tolist() for each in axes.collections}
    assert marked["drifted"] == [[5, -2]]
    assert len(marked["not tested"]) == len(chip.excluded)


def test_depth_does_not_grow_with_the_number_of_qubits():
    def depth(qubits, h0):
        experiment = HamiltonianCertification(qubits, h0, IDLE, EPSILON, strategy="local", seed=1)
        experiment.set_experiment_options(num_samples=40)
        return max(circuit.depth() for circuit in experiment.circuits())

    assert depth(range(10), chain(range(10))) == depth(range(150), chain(range(150)))
    backend = fake()
    third, whole = (idle_chip(backend, zz_rates=5e3, min_t2=t2) for t2 in (100e-6, 0))
    # A qubit of the heavy-hex lattice has at most three neighbours: 8 branches, in 3 rounds.
    for chip in third, whole:
        assert depth(chip.physical_qubits, chip.hamiltonian) <= 5 + 3 * 8
