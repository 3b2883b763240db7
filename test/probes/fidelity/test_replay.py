"""Error rates on FakeFez's noise. Every run draws a baseline of its own."""

import dataclasses
import itertools
from functools import cache

import numpy as np
import pytest
from scipy import stats

from qiskit_hamcert import ChangePointMonitor, HamiltonianCertification, idle_chip
from qiskit_hamcert.experiments import base
from qiskit_hamcert.noise.prediction import draw
from qiskit_hamcert.probes.fidelity import sizing
from qiskit_hamcert.probes.fidelity.budgets import detector_for
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.tally import Floor, Tally
from qiskit_hamcert.statistics.verdict import decide
from test.support import (
    EPSILON,
    IDLE,
    Blocks,
    Panel,
    chain,
    design_of,
    fake,
    noisy,
    pauli,
    predicted,
    two_qubit_paulis,
)


@cache
def small(size=3, strategy="adaptive"):
    return Panel(*noisy(range(size)), strategy=strategy)


@cache
def whole_chip():
    chip = idle_chip(fake(), zz_rates=5e3)
    return Panel(chip.physical_qubits, chip.hamiltonian, IDLE, EPSILON, fake(), strategy="local")


def monitor_of(panel):
    baseline = panel.baseline(np.random.default_rng(0))
    return ChangePointMonitor(*panel.arguments, baseline=baseline, **panel.keywords)


def alarms(panel, drift, runs, shots=None, healthy_blocks=0):
    monitor, rng, states = monitor_of(panel), np.random.default_rng(1), []
    design, shots = design_of(monitor), shots or monitor.shots
    drifted = predicted(panel.recording, drift)
    for _ in range(runs):
        blocks = Blocks(design, panel.floor(rng))
        for _ in range(healthy_blocks):
            blocks.step(draw(panel.healthy, shots, rng))
        states.append(blocks.until_alarm(lambda: draw(drifted, shots, rng)))
    return states


def shots_to_alarm(panel, qubit, size, runs, letter="Z"):
    drift = pauli(letter, [qubit], size, len(panel.arguments[0]))
    states = alarms(panel, drift, runs, shots=2)
    named = [state.drifted_qubits == [panel.arguments[0][qubit]] for state in states]
    return np.mean([state.blocks for state in states]) * 2 * len(panel.healthy), np.mean(named)


def false_alarms(panel, interval, baselines, blocks, shots):
    rng, count = np.random.default_rng(2), 0
    for _ in range(baselines):
        detector = detector_for(panel.design.scorer.signal, panel.floor(rng))
        thresholds, charts = (
            detector.series.alarm_thresholds(interval),
            Charts.zero(detector.series),
        )
        for _ in range(blocks):
            charts = charts.step(
                detector.evidence(Tally(draw(panel.healthy, shots, rng), detector.num_qubits))
            )
            if (detector.series.mix(charts.sums) >= thresholds).any():
                charts, count = Charts.zero(detector.series), count + 1
    return count


def test_default_sizes_fit_the_budget():
    panel = small()
    assert panel.shots * len(panel.healthy) <= 110_000
    assert monitor_of(panel).shots * len(panel.healthy) <= 6000


@pytest.mark.parametrize("shots", [5, 100, 5000])
def test_a_healthy_device_keeps_the_false_alarm_interval(shots):
    assert false_alarms(small(), 20, baselines=25, blocks=40, shots=shots) <= 1000 / 20


def test_a_healthy_chip_keeps_the_false_alarm_interval():
    assert false_alarms(whole_chip(), 20, baselines=5, blocks=40, shots=100) <= 200 / 20


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("qubit", [0, 1, 2])
@pytest.mark.sweep
def test_detunings_alarm_in_time_and_name_their_qubit(qubit, sign):
    large = alarms(small(), pauli("Z", [qubit], 2 * sign * EPSILON, 3), 60)
    assert (
        sum((s.blocks, s.drifted_qubits, s.cause) == (1, [qubit], "evolution") for s in large) >= 57
    )
    slight = alarms(small(), pauli("Z", [qubit], sign * EPSILON, 3), 60)
    assert np.median([state.blocks for state in slight]) <= 3


@pytest.mark.parametrize("pair", [[0, 1], [1, 2]])
def test_a_zz_drift_names_its_pair(pair):
    states = alarms(small(), pauli("ZZ", pair, 2 * EPSILON, 3), 40)
    assert sum(state.drifted_qubits == pair for state in states) >= 38


@pytest.mark.parametrize(("letters", "size"), [("Z", 1), ("X", 1), ("Z", 2.5)])
@pytest.mark.sweep
def test_the_earliest_changepoint_is_a_lower_bound(letters, size):
    states = alarms(
        small(), pauli(letters, [0], size * EPSILON, 3), 60, shots=30, healthy_blocks=20
    )
    assert sum(state.earliest_changepoint <= 20 for state in states) >= 57
    assert np.median([state.earliest_changepoint for state in states]) > 0


@pytest.mark.parametrize("strategy", ["adaptive", "local", "static"])
@pytest.mark.parametrize(
    ("qubits", "zz_rate", "time", "detuning"),
    [
        ([0, 1, 2], 5e3, IDLE, 5e3),
        # Qubit 0 decays quickly, and turns its neighbour's phase through the coupling.
        ([0, 1, 2], 10e3, IDLE, 2e3),
        ([0, 1, 2], 5e3, 40e-6, 5e3),
        # T2 is 16 and 7 microseconds.
        ([65, 66], 5e3, IDLE, 5e3),
        ([148, 149], 5e3, IDLE, 5e3),
    ],
)
@pytest.mark.sweep
def test_noise_leaves_at_least_the_trusted_signal(qubits, zz_rate, time, detuning, strategy):
    size, epsilon = len(qubits), np.pi * detuning
    h0 = chain(qubits) * (zz_rate / 5e3)
    experiment = HamiltonianCertification(
        qubits, h0, time, epsilon, fake(), strategy=strategy, seed=1
    )
    floor = sizing.expected_floor(experiment._probe.model.predicted(experiment._settings()), 10**6)
    detector = detector_for(experiment._probe.model.signal, floor, 0.01)
    trusted = detector.signals[detector.certifying]
    assert detector.signals.max() > 0

    def rates(drift):
        tally = Tally(predicted(experiment, drift), size)
        if strategy == "adaptive":
            return (
                tally.by_qubit(tally.rejections).sum(keepdims=True)
                / tally.by_qubit(tally.shots).sum()
            )
        return tally.by_qubit(tally.mismatches) / tally.by_qubit(tally.shots)

    healthy = rates(None)
    for letters, where in two_qubit_paulis(size, itertools.pairwise(range(size))):
        series = [0] if strategy == "adaptive" else list(where)
        for sign in 1, -1:
            rise = rates(pauli(letters, where, sign * epsilon, size)) - healthy
            # A series with no trusted signal is unresolved, and can never accept.
            assert (rise >= trusted)[series].any() or not trusted[series].all(), (letters, where)


@pytest.mark.parametrize("strategy", ["adaptive", "static"])
def test_slopes_are_the_gradients_of_the_predicted_rates(strategy):
    recording = small(3, strategy).recording

    def rates(letters, where, size):
        tally = Tally(predicted(recording, pauli(letters, where, size / IDLE, 3)), 3)
        return tally.by_qubit(tally.mismatches) / tally.by_qubit(tally.shots)

    terms = list(two_qubit_paulis(3))
    gradients = np.array([(rates(*term, 1e-3) - rates(*term, -1e-3)) / 2e-3 for term in terms])
    slopes = design_of(recording).scorer.forecast["slopes"]["two-qubit"]
    for qubit in range(3):
        touching = [qubit in where for _, where in terms]
        expected = np.linalg.norm(gradients[touching, qubit])
        assert slopes["targets"][qubit] == pytest.approx(expected, rel=0.15, abs=5e-4)
    if strategy == "adaptive":
        expected = np.linalg.norm(gradients.mean(axis=1))
        assert np.linalg.norm(slopes["pooled"]) == pytest.approx(expected, rel=0.15)


@pytest.mark.filterwarnings("ignore:epsilon cannot be resolved")
def test_a_drift_that_relaxation_hides_is_never_accepted():
    qubits, epsilon = [0, 1, 2], np.pi * 2e3
    panel, rng = (
        Panel(qubits, 2 * chain(qubits), IDLE, epsilon, fake(), strategy="static"),
        np.random.default_rng(0),
    )
    hidden = predicted(panel.recording, pauli("Z", [1], -epsilon, 3))
    scorer = dataclasses.replace(panel.design.scorer, floor=panel.floor(rng), forecast=None)
    assessment = scorer.assess(draw(hidden, 10**6, rng), ErrorBudget(delta=0.01))
    assert decide(assessment.evidence, 0.01).value == "inconclusive"
    assert assessment.doubt().code == "unresolved"


@pytest.mark.parametrize("strategy", ["adaptive", "local"])
def test_certification_with_a_baseline_keeps_delta(strategy):
    panel, rng = small(3, strategy), np.random.default_rng(3)
    baseline = panel.baseline(rng)
    shots = HamiltonianCertification(*panel.arguments, baseline=baseline, strategy=strategy).shots
    drifted = predicted(panel.recording, pauli("Z", [0], -EPSILON, 3))
    for truth, right, wrong in (panel.healthy, "accept", "reject"), (drifted, "reject", "accept"):
        found = {shots: [], shots // 10: []}
        for _ in range(200):
            detector = detector_for(panel.design.scorer.signal, panel.floor(rng), 0.01)
            for each, verdicts in found.items():
                verdicts.append(
                    decide(detector.evidence(Tally(draw(truth, each, rng), 3)), 0.01).value
                )
        allowed = stats.binom.isf(1e-3, 200, 0.01)
        assert 200 - found[shots].count(right) <= allowed
        assert found[shots // 10].count(wrong) <= allowed


def median_qubit_and_its_chain():
    """A qubit of median floor, and a panel for a chain of six in which it comes third."""
    chip = whole_chip()
    qubits = list(chip.arguments[0])
    floors = monitor_of(chip).baseline.qubit_floors
    by_quality = sorted(qubits, key=lambda qubit: floors[qubit].nominal_value)
    nearest_median = sorted(by_quality, key=lambda q: abs(by_quality.index(q) - len(qubits) // 2))
    edges = set(fake().coupling_map.get_edges())
    median = next(
        q
        for q in nearest_median
        if all((k, k + 1) in edges and {k, k + 1} <= set(qubits) for k in range(q - 2, q + 3))
    )
    return median, Panel(*noisy(range(median - 2, median + 4)), strategy="local")


def test_a_whole_chip_needs_at_most_twice_the_shots_of_six_qubits():
    chip, (median, six) = whole_chip(), median_qubit_and_its_chain()
    large, named = shots_to_alarm(chip, chip.arguments[0].index(median), 2 * EPSILON, 20)
    assert named >= 0.9
    assert large <= 2 * shots_to_alarm(six, 2, 2 * EPSILON, 20)[0]


def test_a_chips_default_baseline_is_the_cheapest_for_a_day_of_blocks():
    panel = whole_chip()

    def total(scale):
        shots = round(panel.shots * scale)
        floor = Floor(panel.healthy, slopes=panel.design.scorer.forecast["slopes"])
        detector = detector_for(panel.design.scorer.signal, sizing.expected_floor(floor, shots))
        return shots + 300 * sizing.block_shots(detector, 1000)

    assert total(1) < min(total(1 / 2.8), total(2.8))


@pytest.mark.parametrize("limit", ["MAX_DERIVED_SHOTS", "MAX_DERIVED_TOTAL"])
def test_a_baseline_that_could_be_smaller_shrinks_to_the_limit(limit, monkeypatch):
    panel = small(3, "static")
    circuits = len(panel.healthy) if limit == "MAX_DERIVED_TOTAL" else 1

    def shots_under(most):
        for module in sizing, base:
            monkeypatch.setattr(module, limit, most * circuits)
        experiment = HamiltonianCertification(*panel.arguments, strategy="static", seed=1)
        experiment._finalize()
        return experiment.shots

    assert shots_under(panel.shots // 2) == panel.shots // 2
    with pytest.raises(ValueError, match="epsilon cannot be resolved"):
        shots_under(panel.shots // 4)
