"""The steps of the rotation probe's argument, against exact sums and a plain shot-by-shot model."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from scipy import stats

import qiskit_hamcert as hc
from qiskit_hamcert.probes.rotation.diagonal import exclusion, leak
from qiskit_hamcert.probes.rotation.diagonal.cones import Cones
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.turns import AXES, TurnOutcome, TurnSetting, TurnTally
from qiskit_hamcert.probes.rotation.diagonal.wedge import wedge_score
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.statistics.verdict import ACCEPT, INCONCLUSIVE, REJECT, decide
from test.support import EPSILON, IDLE, noisy, pauli, rows

ROTATION = {"strategy": "static", "drifts": "diagonal", "probe": "rotation"}
PAIR, TIMES = Layout.of(2, [(0, 1)]), np.array([1.0, 0.6, 0.23, 0.07])
unit = st.floats(0, 1)


def every_outcome(kept, means):
    """All counts of one cell's four axes, as a tally, and the probability of each."""
    ones = np.array(list(itertools.product(*(range(each + 1) for each in kept))), dtype=float)
    chances = stats.binom.pmf(ones, kept, (1 - means) / 2).prod(axis=1)
    return TurnTally(np.broadcast_to(kept, ones.shape), ones, None, None), chances


@given(
    st.lists(st.integers(0, 5), min_size=4, max_size=4),
    *[st.floats(-1, 1)] * 3,
    *[unit] * 3,
)
def test_a_wedge_score_has_mean_at_most_one(kept, contrast, bias, stake, start, width, place):
    low, high = 7 * start, 7 * start + math.pi * width
    turn = low + place * (high - low)
    means = bias * (1 - abs(contrast)) + contrast * np.cos(turn - np.array(AXES))
    tally, chances = every_outcome(np.array(kept), means.clip(-1, 1))
    assert chances @ np.exp(wedge_score(tally.bounded, low, high, stake)) <= 1 + 1e-6


def test_a_wedge_score_grows_outside_the_wedge():
    tally, chances = every_outcome(np.full(4, 5), 0.9 * np.cos(0.8 - np.array(AXES)))
    assert chances @ wedge_score(tally.bounded, -0.1, 0.1, -0.5) > 1


@given(st.lists(st.tuples(unit, unit), min_size=2, max_size=5), st.floats(0, 7), st.randoms())
def test_no_chain_of_slips_turns_a_target_beyond_the_widening(slips, swing, random):
    steps = [np.array([[1 - up / 3, up / 3], [down / 3, 1 - down / 3]]) for up, down in slips]
    whole = np.linalg.multi_dot(steps)
    vector = 0.0
    for middle in itertools.product((0, 1), repeat=len(steps) - 1):
        path = 1, *middle, 1
        chance = math.prod(step[path[i], path[i + 1]] for i, step in enumerate(steps))
        vector += chance * np.exp(1j * swing * random.choice([1, random.random()]) * (0 in middle))
    shots = np.full((2, 1, 2), 1e13)
    tally = TurnTally(None, None, shots, (shots * [whole[0, 1], whole[1, 0]]).round())
    widening = leak.widening(leak.leak_bounds(tally, 0.01), PAIR, np.array([[swing]]))
    assert abs(np.angle(vector)) <= widening[0, 1, 0] + 1e-9


@given(unit, st.floats(-7, 7), unit, st.integers(0, 1))
def test_a_leak_turns_a_target_only_as_far_as_its_side_allows(ratio, swing, part, bit):
    gained = part * swing * (1 if bit else -1)
    swings = np.full((2, 1, 1), swing)
    down, up = leak.one_sided(np.full((2, 1, 2), 0.9 * ratio), PAIR, swings)[:, 0, bit, 0]
    assert -down - 1e-9 <= np.angle(1 + 0.9 * ratio * np.exp(1j * gained)) <= up + 1e-9
    assert min(down, up) == 0 or abs(swing) > math.pi


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 4]), st.integers(9, 12))
def test_the_cheapest_spread_is_that_of_a_full_search(seed, patterns, intervals):
    at_least = np.sort(np.random.default_rng(seed).normal(size=(1, patterns, intervals)))
    expected = min(
        at_least[0, range(patterns), choice].sum()
        for choice in itertools.product(range(intervals), repeat=patterns)
        if sum(choice) + patterns >= 8 * patterns
    )
    assert exclusion._least_over_spreads(at_least, patterns)[0] == pytest.approx(expected)


def shot_by_shot(fields, contrast, shots, rng, *, coupling=0.0, t1=1e9, misread=(0.02, 0.05)):
    """A pair's tally. ``fields`` are by the partner's bit, and ``coupling`` is H0's ZZ term."""
    outcomes = []
    for setting in itertools.starmap(TurnSetting, np.ndindex(2, 2, len(TIMES), 4)):
        (target,), time = PAIR.groups[setting.group], TIMES[setting.time]
        prepared = PAIR.bits[setting.group, setting.pattern, 1 - target]
        excited = prepared * np.minimum(rng.exponential(t1, shots), time)
        turn = 2 * (fields[1] * excited + fields[0] * (time - excited))
        turn += 4 * coupling * (prepared * time - excited)
        mean = contrast[setting.time] * np.cos(turn - AXES[setting.axis])
        bits = np.empty((shots, 2), dtype=np.uint8)
        bits[:, target], bits[:, 1 - target] = rng.uniform(-1, 1, shots) > mean, excited == time
        bits ^= rng.random(bits.shape) < np.array(misread)[bits]
        outcomes.append(TurnOutcome.from_bits(setting, PAIR, bits, np.ones(shots, dtype=int)))
    return TurnTally.of(outcomes, PAIR, len(TIMES))


def verdicts(cones, tallies, delta):
    series = cones.series(cones.risk)
    return [decide(cones.evidence(tally, series), delta).value for tally in tallies]


def test_leaks_that_add_to_a_drift_at_the_tolerance_are_not_rejected():
    rng, leaky = np.random.default_rng(0), {"coupling": 0.5, "t1": 1.0, "misread": (0.15, 0.05)}
    tallies = [shot_by_shot([0.02] * 2, [0.9] * 4, 4000, rng, **leaky) for _ in range(10)]
    aware, unaware = (Cones(PAIR, TIMES, np.array([j]), 0.08, 0.02, 1e-3) for j in (0.5, 0.0))
    assert REJECT not in verdicts(aware, tallies, 0.1)
    assert set(verdicts(unaware, tallies, 0.1)) == {REJECT}


@pytest.mark.parametrize("fields", [(0.08, 0.08), (-0.08, 0.08)])
def test_any_contrast_at_the_tolerance_is_rejected_at_most_at_the_stated_rate(fields):
    rng, cones = np.random.default_rng(1), Cones(PAIR, TIMES, np.zeros(1), 0.32, 0.08, 0.002)
    tallies = [shot_by_shot(fields, rng.uniform(-1, 1, 4), 40, rng) for _ in range(60)]
    assert verdicts(cones, tallies, 0.2).count(REJECT) <= 0.2 * 60


@pytest.mark.parametrize(
    "fields", [(0.3, 0.3), (0.0, 0.3 * math.sqrt(2)), (0.0, -0.3), (math.pi / 2,) * 2, (0.0, 15.7)]
)
def test_a_covered_drift_is_accepted_at_most_at_the_stated_rate(fields):
    rng, cones = np.random.default_rng(2), Cones(PAIR, TIMES, np.zeros(1), 0.3, 0.075, 0.002)
    healthy = [shot_by_shot((0, 0), 0.8**TIMES, 300, rng) for _ in range(3)]
    assert set(verdicts(cones, healthy, 0.2)) == {ACCEPT}
    # Rejection comes first in a verdict, and would hide an acceptance that is too easy.
    drifted = [shot_by_shot(fields, 0.8**TIMES, 300, rng) for _ in range(20)]
    assert sum(cones.acceptance(each).min() >= -math.log(0.2) for each in drifted) <= 0.2 * 20


def test_an_acceptance_does_not_deny_a_drift_whose_terms_add_up_to_a_half_turn():
    # With one time, these turn qubit 0 by 0 or π. Their 2-norm is within reach, but not their sum.
    size = math.pi / 4
    evolution = QuantumCircuit(2)
    evolution.rz(2 * size, [0, 1])
    evolution.rzz(2 * size, 0, 1)

    def verdict_of(circuit):
        experiment = hc.HamiltonianCertification(
            [0, 1], pauli("ZZ", [0, 1], 0.0, 2), 1, 0.2, evolution=circuit, **ROTATION
        )
        data = experiment.run(AerSimulator(seed_simulator=1), backend_run=True)
        return rows(data, "verdict").iloc[0]

    healthy = verdict_of(QuantumCircuit(2))
    assert healthy.value == ACCEPT
    assert healthy.message.endswith(f"those terms add up to more than {math.pi / 2 - 0.2:.3g}.")
    with pytest.warns(UserWarning, match="far from what H0 predicts"):
        drifted = verdict_of(evolution)
    assert (drifted.value, drifted.reason) == (INCONCLUSIVE, "gross_fault")


def test_the_threshold_pays_for_the_leak_bounds_and_for_charts_at_zero():
    h0 = pauli("Z", [0], EPSILON, 1)
    monitor = hc.ChangePointMonitor(
        [0], h0, IDLE, EPSILON, SimulatedDevice(h0, 1), false_alarm_interval=5, **ROTATION
    )
    level = math.exp(monitor.after(monitor.run(backend_run=True, analysis=None)).state.threshold)
    # The sum starts at one, and a failed bound is counted as a jump to the threshold.
    assert (level - 1) / (1 + level * 0.01 / 5) == pytest.approx(5, abs=0.02)
    assert (level - 1) / (1 + level * 0.01 / 5) >= 5


@pytest.mark.parametrize("seed", [2, 6])
def test_an_alarm_lists_every_term_that_clearly_moved_on_the_named_qubits(seed):
    qubits, h0, *rest, device = noisy((1, 2), seed)
    device.hamiltonian = h0 + pauli("ZZ", [0, 1], EPSILON, 2)
    monitor = hc.ChangePointMonitor(qubits, h0, *rest, device, **ROTATION)
    state = monitor.after(monitor.run(backend_run=True, analysis=None, shots=16)).state
    assert state.estimate.table().moved.tolist() == [True] * 3
