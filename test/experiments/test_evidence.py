"""Counts that are not what they seem never give a confident answer."""

import copy

import numpy as np
import pytest
from qiskit.circuit.library import RXGate
from qiskit.providers.fake_provider import GenericBackendV2

from qiskit_hamcert import Baseline, CertificationAnalysis, ChangePointMonitor, MonitorState
from qiskit_hamcert import HamiltonianCertification as Certification
from qiskit_hamcert.simulation import SimulatedDevice
from test.experiments.test_saving import VERSION_1
from test.support import (
    EPSILON,
    IDLE,
    assert_counts_match,
    chain,
    fake,
    noisy,
    outcomes_of,
    rows,
    value,
    with_counts,
)

# Each test's own warnings are the only ones: good input gets none.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STATIC = {"strategy": "static", "drifts": "diagonal", "seed": 1}
H0 = {"IZ": 1.0, "ZZ": 0.5}


def run(experiment, **options):
    experiment.analysis.set_options(plot=False)
    return experiment.run(backend_run=True, **options).block_for_results()


def verdict(data):
    return rows(data, "verdict").iloc[0]


@pytest.fixture(scope="module")
def baseline():
    return Baseline.from_data(run(Certification(*noisy([1, 2]), **STATIC)))


@pytest.mark.parametrize("strategy", ["adaptive", "local", "static"])
@pytest.mark.parametrize("errors", [(0, 1), (1, 0)])
def test_a_stuck_qubit_is_named_without_a_baseline(strategy, errors):
    device = SimulatedDevice(H0, seed=1)
    device.readout_error = {1: errors}
    test = Certification([0, 1], H0, 0.1, 4.0, device, strategy=strategy, num_samples=40, seed=1)
    with pytest.warns(UserWarning, match=r"Qubits \[1\] do not answer"):
        data = run(test)
    found = [value(data, name) for name in ("verdict", "cause", "blind_qubits")]
    assert found == ["reject", "spam", [1]]
    assert "do not answer" in verdict(data).message


def test_a_dead_drive_is_named_too():
    device = SimulatedDevice({"Z": 1.0}, seed=1)
    device.miscalibrate("sx", [0], RXGate(-np.pi / 2))
    device.miscalibrate("x", [0], RXGate(np.pi))
    with pytest.warns(UserWarning, match=r"Qubits \[0\] do not answer"):
        assert value(run(Certification([0], {"Z": 1.0}, 0.1, 4.0, device)), "verdict") == "reject"


def test_a_short_run_that_never_expects_a_one_does_not_accept():
    device = SimulatedDevice({"Z": 1.0}, seed=1)
    device.readout_error = {0: (0, 1)}
    tests = (
        Certification([0], {"Z": 1.0}, 0.1, 4.0, device, delta=0.4, num_samples=4, seed=seed)
        for seed in range(200)
    )
    test = next(t for t in tests if all(c.metadata["expected"] == [0] for c in t.circuits()))
    data = run(test, shots=500)
    evidence = rows(data, "log_likelihood_ratio").iloc[0]
    assert evidence.acceptance > evidence.threshold
    assert (value(data, "verdict"), value(data, "blind_qubits")) == ("inconclusive", [0])


@pytest.mark.parametrize("errors", [(0, 1), 0.5])
def test_a_qubit_that_was_mute_in_the_baseline_is_blind_ever_after(errors):
    *arguments, device = noisy([1, 2])
    device.readout_error = {1: errors}
    with pytest.warns(UserWarning, match="not answer|cannot be resolved"):
        spoilt = Baseline.from_data(run(Certification(*arguments, device, **STATIC)))
    with pytest.warns(UserWarning, match="not answer|cannot be resolved"):
        data = run(Certification(*arguments, device, baseline=spoilt, **STATIC))
    assert (verdict(data).value, verdict(data).quality) == ("inconclusive", "unknown")
    assert value(data, "blind_qubits") == [1]


def test_a_qubit_that_sticks_later_alarms_as_spam_and_is_blind(baseline):
    *arguments, device = noisy([1, 2])
    monitor = ChangePointMonitor(*arguments, device, baseline=baseline, **STATIC)
    monitor = monitor.after(run(monitor))
    assert (monitor.state.alarm, monitor.state.blind_qubits) == (False, [])
    device.readout_error = {2: (0, 1)}
    with pytest.warns(UserWarning, match=r"Qubits \[2\] do not answer"):
        state = MonitorState.from_data(run(monitor))
    assert (state.alarm, state.cause, state.blind_qubits) == (True, "spam", [2])


def test_a_drift_that_makes_up_for_a_fallen_floor_is_not_accepted():
    h0, epsilon = {"Z": 2e4}, 1.5e4
    device = SimulatedDevice.from_backend(fake(), [1], h0, seed=1)
    usual, arguments = device.readout_error[1], ([1], h0, IDLE, epsilon, device)
    device.readout_error = 0.08
    with pytest.warns(UserWarning, match="far more than"):
        old = Baseline.from_data(run(Certification(*arguments, seed=1), shots=1000))
    assert verdict(run(Certification(*arguments, baseline=old))).value == "accept"
    device.hamiltonian, device.readout_error = {"Z": 2e4 + 1.05 * epsilon}, usual
    with pytest.warns(UserWarning, match="clearly less"):
        row = verdict(run(Certification(*arguments, baseline=old)))
    assert (row.value, row.reason) == ("inconclusive", "below_baseline")


def test_a_floor_that_has_fallen_is_flagged_and_never_accepts(baseline):
    *arguments, device = noisy([1, 2], seed=2)
    test = Certification(*arguments, device, baseline=baseline, **STATIC)
    assert verdict(run(test)).value == "accept"
    device.lifetimes = {2: (1.0, 1.0)}
    with pytest.warns(UserWarning, match=r"Qubits \[2\] reject clearly less"):
        row = verdict(run(test))
    assert (row.value, row.quality, row.reason) == ("inconclusive", "unknown", "below_baseline")
    monitor = ChangePointMonitor(*arguments, device, baseline=baseline, **STATIC)
    with pytest.warns(UserWarning, match="clearly less"):
        row = rows(run(monitor), "alarm").iloc[0]
    assert (row.value, row.quality, row.reason) == (False, "unknown", "below_baseline")


def test_a_baseline_of_the_first_release_replays_its_own_circuits():
    monitor = ChangePointMonitor(
        *noisy([0, 1]), baseline=Baseline.load(VERSION_1 / "baseline.json")
    )
    rules = [circuit.metadata for circuit in monitor.circuits()]
    assert {bit for rule in rules if rule["kind"] == "evolution" for bit in rule["expected"]} == {0}
    assert rows(run(monitor), "alarm").iloc[0].quality == "good"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda counts: {key[1:]: sum(counts.values()) for key in counts}, "do not have 2 bits"),
        (lambda counts: {key: count / 7.3 for key, count in counts.items()}, "not whole numbers"),
        (lambda counts: {**counts, "00": -1}, "not whole numbers"),
    ],
)
def test_counts_of_another_shape_are_left_out_and_the_cause_is_given(spoil, message):
    test = Certification([0, 1], H0, 0.1, 4.0, SimulatedDevice(H0, seed=1), num_samples=6)
    entries = [
        {"metadata": each["metadata"], "counts": spoil(each["counts"])} for each in run(test).data()
    ]
    with pytest.warns(UserWarning, match=f"only 0 of 6 .*{message}"):
        row = verdict(CertificationAnalysis().run(with_counts(test, entries), plot=False))
    assert (row.value, row.reason) == ("inconclusive", "incomplete_data")
    assert message in row.message


def test_a_prediction_uses_both_readout_errors():
    qubits, backend = [0, 1], fake("LondonV2")
    reported = [backend.properties().qubit_property(qubit) for qubit in qubits]
    device = SimulatedDevice.from_backend(backend, qubits, chain(qubits), seed=1)
    device.readout_error = {
        qubit: (each["prob_meas1_prep0"][0], each["prob_meas0_prep1"][0])
        for qubit, each in zip(qubits, reported, strict=True)
    }
    arguments = qubits, chain(qubits), IDLE, EPSILON

    def forecast(source):
        echo = {qubit: t2 for qubit, (_, t2) in device.lifetimes.items()}
        return Baseline.from_backend(source, *arguments, t2_star=echo, **STATIC)

    def rates(source):
        return np.concatenate([each.mismatches for each in forecast(source).counts.outcomes])

    test = Certification(*arguments, device, **STATIC)
    counts = np.concatenate([each.mismatches for each in outcomes_of(run(test, shots=5000))])
    assert_counts_match(counts, 5000, rates(backend))
    with pytest.raises(AssertionError):
        assert_counts_match(counts, 5000, rates(device))


def test_a_prediction_says_when_it_takes_an_echo_time_for_free_decay():
    qubits, h0, time, _, device = noisy([1, 2])
    device.lifetimes = {q: (t1, 0.3 * t2) for q, (t1, t2) in device.lifetimes.items()}
    arguments = qubits, h0, time, 2.5 * EPSILON

    def judged(**given):
        forecast = Baseline.from_backend(fake(), *arguments, **given, **STATIC)
        return verdict(run(Certification(*arguments, device, baseline=forecast, **STATIC)))

    with pytest.warns(UserWarning, match="echo time") as said:
        wrong = judged()
    assert (wrong.value, len(said)) == ("reject", 2)
    assert "echo time" in wrong.message
    assert judged(t2_star={q: t2 for q, (_, t2) in device.lifetimes.items()}).value == "accept"


@pytest.mark.parametrize("figure", [None, np.nan, -0.01])
def test_a_prediction_names_a_broken_figure_and_stays_finite(figure):
    backend = GenericBackendV2(3, seed=1)
    broken = copy.copy(backend.target["measure"][1,])
    broken.error = figure
    backend.target.update_instruction_properties("measure", (1,), broken)
    with pytest.warns(UserWarning, match="qubit 1: its readout error is"):
        forecast = Baseline.from_backend(
            backend, *noisy([0, 1])[:4], t2_star={0: 1e-4, 1: 1e-4}, **STATIC
        )
    assert 0 < forecast.floor.n < 0.2
