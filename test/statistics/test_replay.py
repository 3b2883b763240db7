"""Error rates on FakeFez's noise. Every run draws a baseline of its own."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from qiskit_hamcert import ChangePointMonitor, HamiltonianCertification, idle_chip
from qiskit_hamcert.simulation.prediction import draw
from qiskit_hamcert.statistics.budgets import certification_detector, monitor_detector
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.tally import Tally
from qiskit_hamcert.statistics.verdict import decide
from test.support import (
    EPSILON,
    IDLE,
    Blocks,
    Panel,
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


def shots_to_alarm(panel, qubit, size, runs):
    drift = pauli("Z", [qubit], size, len(panel.arguments[0]))
    states = alarms(panel, drift, runs, shots=3)
    named = [state.drifted_qubits == [panel.arguments[0][qubit]] for state in states]
    return np.mean([state.blocks for state in states]) * 3 * len(panel.healthy), np.mean(named)


def false_alarms(panel, interval, baselines, blocks, shots):
    rng, count = np.random.default_rng(2), 0
    for _ in range(baselines):
        detector = monitor_detector(panel.design.signal, panel.floor(rng))
        thresholds, charts = detector.alarm_thresholds(interval), Charts.zero(detector)
        for _ in range(blocks):
            charts = charts.step(
                detector, Tally(draw(panel.healthy, shots, rng), detector.num_qubits)
            )
            if (detector.mix(charts.sums) >= thresholds).any():
                charts, count = Charts.zero(detector), count + 1
    return count


def test_default_sizes_fit_the_budget():
    panel = small()
    assert panel.shots * len(panel.healthy) <= 110_000
    assert monitor_of(panel).shots * len(panel.healthy) <= 6000


@pytest.mark.parametrize("shots", [5, 100, 5000])
def test_a_healthy_device_keeps_the_false_alarm_interval(shots):
    assert false_alarms(small(), 20, baselines=25, blocks=40, shots=shots) <= 1000 / 20


def test_a_healthy_chip_keeps_the_false_alarm_interval():
    assert false_alarms(whole_chip(), 20, baselines=5, blocks=60, shots=100) <= 300 / 20


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("qubit", [0, 1, 2])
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
def test_the_earliest_changepoint_is_a_lower_bound(letters, size):
    states = alarms(
        small(), pauli(letters, [0], size * EPSILON, 3), 60, shots=30, healthy_blocks=20
    )
    assert sum(state.earliest_changepoint <= 20 for state in states) >= 57
    assert np.median([state.earliest_changepoint for state in states]) > 0


@pytest.mark.parametrize("strategy", ["adaptive", "local", "static"])
def test_noise_leaves_at_least_the_trusted_signal(strategy):
    panel = small(3, strategy)
    detector = certification_detector(
        panel.design.signal, panel.floor(np.random.default_rng(0)), 0.01
    )

    def rates(outcomes):
        tally = Tally(outcomes, 3)
        each = tally.by_qubit(tally.rejections) / tally.by_qubit(tally.shots)
        return each.mean(keepdims=True) if strategy == "adaptive" else each

    for term in two_qubit_paulis(3):
        for size in EPSILON, -EPSILON:
            rise = rates(predicted(panel.recording, pauli(*term, size, 3))) - rates(panel.healthy)
            assert (rise >= detector.signals[detector.certifying]).any(), term


@pytest.mark.parametrize("strategy", ["adaptive", "local"])
def test_certification_with_a_baseline_keeps_delta(strategy):
    panel, rng = small(3, strategy), np.random.default_rng(3)
    baseline = panel.baseline(rng)
    shots = HamiltonianCertification(*panel.arguments, baseline=baseline, strategy=strategy).shots
    drifted = predicted(panel.recording, pauli("Z", [0], -EPSILON, 3))
    for truth, right, wrong in (panel.healthy, "accept", "reject"), (drifted, "reject", "accept"):
        found = {shots: [], shots // 10: []}
        for _ in range(200):
            detector = certification_detector(panel.design.signal, panel.floor(rng), 0.01)
            for each, verdicts in found.items():
                verdicts.append(decide(detector, Tally(draw(truth, each, rng), 3), 0.01).value)
        allowed = stats.binom.isf(1e-3, 200, 0.01)
        assert 200 - found[shots].count(right) <= allowed
        assert found[shots // 10].count(wrong) <= allowed


def test_a_whole_chip_needs_at_most_twice_the_shots_of_six_qubits():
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
    six = Panel(*noisy(range(median - 2, median + 4)), strategy="local")
    large, named = shots_to_alarm(chip, qubits.index(median), 2 * EPSILON, 20)
    assert named >= 0.9
    assert large <= 2 * shots_to_alarm(six, 2, 2 * EPSILON, 20)[0]


@pytest.mark.parametrize("strategy", ["local", "static"])
def test_eight_qubits_need_a_third_of_the_adaptive_shots(strategy):
    ours, adaptive = (
        np.mean([shots_to_alarm(small(8, name), qubit, EPSILON, 20)[0] for qubit in (1, 6)])
        for name in (strategy, "adaptive")
    )
    assert ours <= adaptive / 3
