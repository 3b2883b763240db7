"""The rotation probe for any H0, through public names, on Aer and on simulated devices."""

import json
import pickle

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder, ParallelExperiment
from scipy.linalg import expm

import qiskit_hamcert as hc
from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.circuits.limits import hardware_violations
from qiskit_hamcert.experiments.record import Record, one_record
from qiskit_hamcert.simulation import SimulatedDevice
from test.probes.rotation.general.support import (
    ANGLE,
    MODELS,
    Exact,
    certification,
    largest_term,
    lopsided_aer,
)
from test.support import fake, pauli, rows, value

TIME, EPSILON = 5e-6, 6e4
RYDBERG = hc.rydberg_chain(3, omega=2e4, detuning=5e4)
DRIVEN = SparsePauliOp.from_list([("X", 1e5), ("Z", -4e4)])


def quiet(experiment):
    experiment.analysis.set_options(plot=False)
    return experiment


def monitor_of_one_qubit(seed=1, **options):
    device = SimulatedDevice.from_backend(fake(), [5], DRIVEN, seed)
    arguments = [5], DRIVEN, TIME, EPSILON, device
    return quiet(hc.ChangePointMonitor(*arguments, probe="rotation", **options)), device


def repeated(kind, qubits, repetitions, epsilon, name="Sherbrooke"):
    layer = hc.gate_layers(fake(name), qubits)[0]
    qubits = layer.physical_qubits
    device = SimulatedDevice.from_backend(fake(name), qubits, 0 * layer.hamiltonian, 1)
    options = {"evolution": layer.evolution, "repetitions": repetitions, "strategy": "local"}
    arguments = qubits, layer.hamiltonian, repetitions, epsilon, device
    return quiet(kind(*arguments, **options, probe="rotation")), device, layer


@pytest.mark.parametrize(
    ("model", "strategy", "letters", "qubits", "sign", "words"),
    [
        ("Rydberg", "adaptive", "YX", (0, 2), -1, "qubits 1, 2: XY -"),
        ("Ising", "local", "Y", (0,), 1, "qubit 2: Y +"),
    ],
)
def test_a_drift_is_named_on_aer_with_lopsided_readout(
    model, strategy, letters, qubits, sign, words
):
    size = sign * ANGLE / MODELS[model][1]
    experiment = certification(model, strategy, pauli(letters, qubits, size, 3), lopsided_aer())
    experiment.set_run_options(shots=40)
    data = experiment.run(backend_run=True, seed_simulator=1)
    verdict = rows(data, "verdict").iloc[0]
    assert (verdict.value, verdict.message.count("±")) == ("reject", 1)
    assert words in verdict.message
    assert value(data, "drifted_qubits") == sorted(experiment.physical_qubits[q] for q in qubits)
    estimate = hc.HamiltonianEstimate.from_data(data)
    assert largest_term(estimate) == (letters, qubits, pytest.approx(size, rel=0.3))
    assert len(estimate.table()) == 36
    assert estimate.hamiltonian.equiv(MODELS[model][0] + estimate.drift)


def test_a_noisy_device_is_accepted_through_the_sampler_as_predicted():
    h0, qubits = hc.rydberg_chain(2, omega=4e4, detuning=1e5), [1, 0]
    device = SimulatedDevice.from_backend(fake(), qubits, h0, seed=2)
    experiment = hc.HamiltonianCertification(qubits, h0, TIME, EPSILON, device, probe="rotation")
    data = experiment.run()
    assert (value(data, "verdict"), value(data, "blind_qubits")) == ("accept", [])
    assert len(data.figure_names) == 1
    record = one_record(data, None, None)
    errors = [each.error for each in record.assessment.fit().quantities]
    exact = Exact(experiment, Calibration.of(device), qubits)
    expected = exact.run(exact.chances(), np.random.default_rng(0)).fit().quantities
    np.testing.assert_allclose(errors, [each.error for each in expected], rtol=0.2)

    saved = json.loads(json.dumps(record.__json_encode__()))
    assert Record.__json_decode__(saved).assessment.fit() == record.assessment.fit()
    saved["outcomes"][3]["counts"][0] += 1
    with pytest.raises(ValueError, match="do not add up"):
        Record.__json_decode__(saved)
    part = Record(record.design, record.outcomes[1:]).assessment
    assert part.blind() == (0, 1)


@pytest.mark.parametrize("strategy", ["adaptive", "local"])
def test_the_circuits_keep_ibms_rules(strategy):
    arguments = [2, 1, 0], RYDBERG, TIME, EPSILON, fake()
    experiment = hc.ChangePointMonitor(*arguments, strategy=strategy, probe="rotation")
    circuits = experiment.native_circuits()
    assert any("if_else" in circuit.count_ops() for circuit in circuits)
    for start in range(0, len(circuits), 120):
        assert not hardware_violations(circuits[start : start + 120], fake(), experiment.shots)


def test_an_alarm_has_the_estimate_since_the_change_and_survives_saving(tmp_path):
    monitor, device = monitor_of_one_qubit()
    monitor.set_run_options(shots=8)
    monitor = monitor.after(monitor.run(backend_run=True))
    device.hamiltonian = DRIVEN + SparsePauliOp("Y", -EPSILON)
    while not monitor.state.alarm or monitor.state.blocks < 3:
        monitor.state.save(tmp_path / "state.json")
        monitor = monitor.with_state(hc.MonitorState.load(tmp_path / "state.json"))
        monitor = monitor.after(monitor.run(backend_run=True))
        assert monitor.state.blocks < 10
    state = monitor.state
    assert (state.changepoint, state.drifted_qubits) == (1, [5])
    assert state.estimate.blocks == state.blocks - 1
    assert state.estimate.changes()[0].startswith("qubit 5: Y -")
    assert largest_term(state.estimate) == ("Y", (0,), pytest.approx(-EPSILON, rel=0.3))
    with pytest.raises(ValueError, match="tolerance="):
        monitor_of_one_qubit(state=state, tolerance=EPSILON / 3)


def test_a_watch_tracks_a_transverse_term():
    monitor, device = monitor_of_one_qubit()
    device.hamiltonian = DRIVEN + SparsePauliOp("X", 1.5 * EPSILON)
    watch = hc.Watch(monitor, max_blocks=2, recalibrate="track").run()
    assert len(watch.alarms) == 1
    left = (watch.monitor.hamiltonian - device.hamiltonian).simplify()
    assert np.linalg.norm(left.coeffs) < EPSILON / 4


def test_copies_give_the_same_circuits():
    experiment = hc.HamiltonianCertification([5], DRIVEN, TIME, EPSILON, probe="rotation")
    text = json.dumps(experiment, cls=ExperimentEncoder)
    for twin in json.loads(text, cls=ExperimentDecoder), pickle.loads(pickle.dumps(experiment)):
        assert twin.circuits() == experiment.circuits()
        assert twin.shots == experiment.shots


def test_it_runs_in_a_parallel_experiment():
    h0 = DRIVEN.expand(SparsePauliOp("I")) + DRIVEN.tensor(SparsePauliOp("I"))
    device = SimulatedDevice(h0 + pauli("Y", [1], EPSILON, 2), seed=3)
    parts = [
        quiet(hc.HamiltonianCertification([q], DRIVEN, TIME, EPSILON, device, probe="rotation"))
        for q in (0, 1)
    ]
    both = ParallelExperiment(parts, device, flatten_results=False)
    both.set_run_options(shots=parts[0].shots)
    data = both.run(backend_run=True).block_for_results()
    assert [value(child, "verdict") for child in data.child_data()] == ["accept", "reject"]


def test_static_circuits_find_a_detuning_under_a_drive():
    h0 = hc.rydberg_chain(2, omega=2e4, detuning=5e4)
    device = SimulatedDevice(h0 + pauli("Z", [1], -EPSILON, 2), seed=4)
    options = {"strategy": "static", "drifts": "diagonal", "probe": "rotation"}
    monitor = quiet(hc.ChangePointMonitor([0, 1], h0, TIME, EPSILON, device, **options))
    assert not any("if_else" in circuit.count_ops() for circuit in monitor.circuits())
    state = hc.MonitorState.from_data(monitor.run(backend_run=True))
    assert state.drifted_qubits == [1]
    assert largest_term(state.estimate) == ("Z", (1,), pytest.approx(-EPSILON, rel=0.3))


@pytest.mark.filterwarnings("ignore:Repeating this evolution cancels")
def test_a_repeated_ecr_layer_shows_what_commutes_and_accepts_nothing():
    experiment, device, layer = repeated(hc.HamiltonianCertification, range(6), 16, 0.02)
    data = experiment.run(backend_run=True)
    verdict = rows(data, "verdict").iloc[0]
    assert (verdict.value, verdict.reason) == ("inconclusive", "hidden_terms")
    assert (~hc.HamiltonianEstimate.from_data(data).table().settled).sum() == 3 * 4

    device.miscalibrate("ecr", layer.pairs[1], expm(0.02j * SparsePauliOp("XI").to_matrix()))
    data = experiment.run(backend_run=True)
    target = layer.pairs[1][1]
    assert value(data, "drifted_qubits") == [target]
    found = largest_term(hc.HamiltonianEstimate.from_data(data))
    assert found == ("X", (layer.physical_qubits.index(target),), pytest.approx(-0.02, rel=0.3))


@pytest.mark.filterwarnings("ignore:Repeating this evolution cancels")
def test_an_ecr_gates_own_errors_can_be_learned_and_cost_no_feed_forward():
    monitor, device, layer = repeated(hc.ChangePointMonitor, [0, 1], 16, 0.02)
    error = SparsePauliOp.from_list([("XI", 0.015), ("ZZ", -0.012), ("XZ", 0.01), ("IX", 0.01)])
    device.miscalibrate("ecr", layer.pairs[0], expm(-1j * error.to_matrix()))
    monitor.set_run_options(shots=500)
    data = monitor.run(backend_run=True)
    assert value(data, "alarm")
    monitor = monitor.restarted(hc.HamiltonianEstimate.from_data(data).hamiltonian, None, 1)
    assert not any("if_else" in circuit.count_ops() for circuit in monitor.circuits())
    data = monitor.run(backend_run=True)
    assert not value(data, "alarm")
    assert abs(largest_term(hc.HamiltonianEstimate.from_data(data))[2]) < 0.0025


@pytest.mark.parametrize(
    ("name", "error", "commuting"),
    [
        ("Sherbrooke", {"IX": -0.07}, {"IX": -0.035, "XY": 0.035}),
        ("ManilaV2", {"ZI": 0.06}, {"ZI": 0.03, "ZZ": 0.03}),
    ],
    ids=["ecr", "cx"],
)
@pytest.mark.filterwarnings("ignore:Repeating this evolution cancels")
def test_a_watch_tracks_the_part_of_a_gates_error_that_adds_up(name, error, commuting):
    monitor, device, layer = repeated(hc.ChangePointMonitor, [0, 1], 16, 0.02, name)
    error, commuting = (SparsePauliOp.from_list(each.items()) for each in (error, commuting))
    device.miscalibrate(layer.gate, layer.pairs[0], expm(-1j * error.to_matrix()))
    watch = hc.Watch(monitor, max_blocks=2, recalibrate="track").run()
    assert [alarm.block for alarm in watch.alarms] == [1]
    expected = commuting.apply_layout(list(map(layer.physical_qubits.index, layer.pairs[0])))
    left = (watch.monitor.hamiltonian - layer.hamiltonian - expected).simplify()
    assert np.linalg.norm(left.coeffs) < 0.01


def test_one_ecr_gate_hides_nothing():
    experiment, device, layer = repeated(hc.HamiltonianCertification, [0, 1], 1, 0.2)
    assert value(experiment.run(backend_run=True), "verdict") == "accept"
    device.miscalibrate("ecr", layer.pairs[0], expm(0.2j * SparsePauliOp("IZ").to_matrix()))
    assert value(experiment.run(backend_run=True), "verdict") == "reject"


def test_the_planner_gives_the_monitors_own_size():
    arguments = [0, 1, 2], RYDBERG
    plan = hc.plan_monitor(fake(), *arguments, EPSILON, probe="rotation")
    monitor = hc.ChangePointMonitor(*arguments, plan.time, EPSILON, fake(), probe="rotation")
    assert (plan.shots, plan.num_samples) == (monitor.shots, monitor.num_samples)
    assert plan.num_circuits == len(monitor.native_circuits())
    assert (plan.baseline_shots, plan.unresolved_qubits) == (0, ())
    assert 1 <= plan.delay < 2.5


def test_a_bias_near_the_tolerance_warns_and_one_beyond_it_is_refused():
    def monitor(tolerance):
        arguments = [5], DRIVEN / 4, 4 * TIME, EPSILON / 4, device
        experiment = hc.ChangePointMonitor(*arguments, probe="rotation", tolerance=tolerance)
        experiment.set_run_options(shots=1)
        return quiet(experiment)

    device = SimulatedDevice.from_backend(fake(), [5], DRIVEN / 4)
    bias = np.linalg.norm(Exact(monitor(None), Calibration.of(device), [5]).means().turn) / 4 / TIME
    with pytest.raises(ValueError, match=r"tolerance is too small.*qubits \[5\]"):
        monitor(0.8 * bias).run(backend_run=True)
    with pytest.warns(UserWarning, match="More noise may raise a false alarm"):
        monitor(1.5 * bias).run(backend_run=True).block_for_results()


@pytest.mark.parametrize(
    ("size", "time", "options", "words"),
    [
        (3, 0.1, {"strategy": "static"}, "drifts='diagonal'.*strategy='local'"),
        (8, 0.1, {}, "at most 7 qubits.*strategy='local'"),
        (420, 0.01, {"strategy": "local"}, "at most 5,000 terms.*Split"),
        (3, 3.0, {}, "averages some drifts away.*Use time="),
        (3, 4.0, {}, "time . epsilon must be at most 1"),
        (3, 0.1, {"num_samples": 10}, "num_samples must be None or 360"),
    ],
)
def test_what_cannot_work_is_refused_with_a_remedy(size, time, options, words):
    with pytest.raises(ValueError, match=words):
        hc.ChangePointMonitor(
            range(size),
            hc.rydberg_chain(size, max_distance=1),
            time,
            0.3,
            probe="rotation",
            **options,
        )
