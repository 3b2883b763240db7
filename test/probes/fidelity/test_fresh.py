"""Error rates without noise, by seeded simulation of the real settings, scores and charts."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, random_hermitian
from scipy import optimize, stats

from qiskit_hamcert import ChangePointMonitor, HamiltonianCertification, rydberg_chain
from qiskit_hamcert.protocol.settings import fresh_settings
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.tally import Outcome, Tally
from qiskit_hamcert.statistics.verdict import decide
from test.protocol.test_visibility import least_visible
from test.support import Blocks, ExactRates, design_of, pauli, two_qubit_paulis

H0, TIME, EPSILON, GROUPS = rydberg_chain(3), 0.1, 2.0, [(0,), (1,), (2,)]
ARGUMENTS = [0, 1, 2], H0, TIME, EPSILON
HEALTHY = ExactRates(H0, H0, TIME)


def direction(name):
    if name == "dense":
        drift = SparsePauliOp.from_operator(random_hermitian(8, traceless=True, seed=3))
    elif name == "least visible":
        drift = least_visible(H0, TIME)[1]
    else:
        drift = SparsePauliOp(name)
    return drift / np.linalg.norm(drift.coeffs)


def at_the_edge_of_the_null(drift, null_rate):
    def excess(size):
        return ExactRates(H0, H0 + size * drift, TIME).table.mean() - null_rate

    return ExactRates(H0, H0 + optimize.brentq(excess, 0, EPSILON) * drift, TIME)


def verdicts(experiment, rates, runs, rng):
    """Run many certifications of the derived size, drawing settings as the experiment does."""
    detector, shots = experiment._probe.detector, experiment.shots
    count, found = experiment.num_samples, []
    tally = Tally([Outcome(s, shots, (0,)) for s in experiment._settings()], 3)
    for _ in range(runs):
        chosen = rates.table[tally.qubit, rng.integers(216, size=count)]
        tally.mismatches = tally.rejections = rng.binomial(shots, chosen)
        found.append(decide(detector.evidence(tally), 0.01).value)
    return found


def assert_rare(failures, runs, rate):
    assert failures <= stats.binom.isf(1e-3, runs, rate)


@pytest.mark.parametrize("shots", [1, 100, 1000])
@pytest.mark.parametrize("name", ["IIZ", "IXI", "ZZI", "XIY", "dense", "least visible"])
@pytest.mark.sweep
def test_default_sizes_give_the_right_verdict(name, shots):
    experiment, rng = HamiltonianCertification(*ARGUMENTS, seed=1), np.random.default_rng(shots)
    experiment.set_run_options(shots=shots)
    for sign in 1, -1:
        drifted = ExactRates(H0, H0 + sign * EPSILON * direction(name), TIME)
        found = verdicts(experiment, drifted, 150, rng)
        assert_rare(150 - found.count("reject"), 150, 0.01)
    edge = at_the_edge_of_the_null(direction(name), experiment.signal[0] / 6)
    assert_rare(150 - verdicts(experiment, edge, 150, rng).count("accept"), 150, 0.01)
    assert verdicts(experiment, HEALTHY, 1, rng) == ["accept"]


@pytest.mark.parametrize("count", [30, 120, 400])
def test_too_few_settings_give_no_more_wrong_verdicts(count):
    experiment = HamiltonianCertification(*ARGUMENTS, num_samples=count, seed=1)
    experiment.set_run_options(shots=1000)
    rng, drift = np.random.default_rng(count), direction("IIZ")
    edge = at_the_edge_of_the_null(drift, experiment.signal[0] / 6)
    assert_rare(verdicts(experiment, edge, 500, rng).count("reject"), 500, 0.01)
    drifted = ExactRates(H0, H0 + EPSILON * drift, TIME)
    assert_rare(verdicts(experiment, drifted, 500, rng).count("accept"), 500, 0.01)


@pytest.mark.parametrize("h0", [H0, SparsePauliOp(["ZZI", "IZZ"], [2, 3])])
def test_the_signal_and_the_dispersion_hold_for_every_pauli_drift(h0):
    signal = HamiltonianCertification([0, 1, 2], h0, TIME, EPSILON).signal[0]
    for term in two_qubit_paulis(3):
        table = ExactRates(h0, h0 + pauli(*term, EPSILON, 3), TIME).table
        assert table.mean() >= signal / 3
        assert np.mean(table**2) / table.mean() ** 2 <= 2 * 3


@pytest.mark.parametrize("name", ["IIZ", "dense"])
@pytest.mark.parametrize(("shots", "count"), [(1, 300), (100, 12), (1000, 12), (1000, 1)])
def test_false_alarms_keep_their_interval_at_the_edge_of_the_null(shots, count, name):
    monitor = ChangePointMonitor(*ARGUMENTS, false_alarm_interval=5, num_samples=count)
    detector, rng = monitor._probe.detector, np.random.default_rng(1)
    edge = at_the_edge_of_the_null(direction(name), detector.null_rates[0])
    thresholds, charts, alarms = (
        detector.series.alarm_thresholds(5),
        Charts.zero(detector.series),
        0,
    )
    for _ in range(1000):
        outcomes = edge.draw(fresh_settings(3, GROUPS, count, rng), shots, rng)
        charts = charts.step(detector.evidence(Tally(outcomes, 3)))
        if (detector.series.mix(charts.sums) >= thresholds).any():
            charts, alarms = Charts.zero(detector.series), alarms + 1
    assert alarms <= 1000 / 5
    assert alarms > 0 or count == 1


def test_one_shot_a_block_is_the_papers_algorithm():
    monitor = ChangePointMonitor(*ARGUMENTS, num_samples=1)
    blocks, rng = Blocks(design_of(monitor)), np.random.default_rng(2)
    q = monitor.signal[0] / 3
    expected, highest = 0.0, 0.0
    for _ in range(300):
        (setting,), x = fresh_settings(3, GROUPS, 1, rng), int(rng.random() < 0.015)
        expected = max(expected + (np.log(2) if x else np.log((1 - q) / (1 - q / 2))), 0.0)
        highest = max(highest, expected)
        assert blocks.step([Outcome(setting, 1, (x,))]).cusum == pytest.approx(expected, abs=1e-12)
    assert highest > 1


def step_change(monitor, drifted, change, rng):
    blocks, shots, count = Blocks(design_of(monitor)), monitor.shots, monitor.num_samples
    for _ in range(change):
        assert not blocks.step(
            HEALTHY.draw(fresh_settings(3, GROUPS, count, rng), shots, rng)
        ).alarm
    return blocks.until_alarm(
        lambda: drifted.draw(fresh_settings(3, GROUPS, count, rng), shots, rng)
    )


@pytest.mark.parametrize(
    ("name", "qubits"), [("IIX", [0]), ("IYI", [1]), ("ZII", [2]), ("IZZ", [0, 1])]
)
def test_a_step_of_two_epsilon_is_named_and_placed(name, qubits):
    monitor, rng = ChangePointMonitor(*ARGUMENTS), np.random.default_rng(3)
    drifted = ExactRates(H0, H0 + 2 * EPSILON * direction(name), TIME)
    states = [step_change(monitor, drifted, 4, rng) for _ in range(40)]
    right = [s.alarm and s.drifted_qubits == qubits and abs(s.changepoint - 4) <= 1 for s in states]
    assert sum(right) >= 36


@pytest.mark.parametrize(
    ("name", "size"), [("IIZ", 1), ("least visible", 1), ("IXI", 1.5), ("dense", 3)]
)
@pytest.mark.sweep
def test_the_earliest_changepoint_is_a_lower_bound(name, size):
    # Small blocks make the likeliest changepoint late often enough to tell the two apart.
    monitor, rng = ChangePointMonitor(*ARGUMENTS, num_samples=24), np.random.default_rng(4)
    drifted = ExactRates(H0, H0 + size * EPSILON * direction(name), TIME)
    states = [step_change(monitor, drifted, 8, rng) for _ in range(100)]
    assert sum(state.earliest_changepoint <= 8 for state in states) >= 95
    assert np.median([state.earliest_changepoint for state in states]) >= 4
    assert size > 1 or sum(state.changepoint <= 8 for state in states) < 95
