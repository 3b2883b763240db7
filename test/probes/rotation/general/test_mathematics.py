"""The weights and the bets of the rotation probe for any H0, against exact chances."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp
from scipy import special

from qiskit_hamcert import HamiltonianCertification, rydberg_chain
from qiskit_hamcert.probes.rotation.general.bets import KEPT_TURN, TOO_WEAK
from qiskit_hamcert.probes.rotation.general.outcome import tables_of
from qiskit_hamcert.terms import Term
from test.probes.rotation.general.support import (
    ANGLE,
    MODELS,
    STRATEGIES,
    Exact,
    Noise,
    certification,
    largest_term,
    lopsided_aer,
    noise_of,
    whole_state_counts,
)
from test.support import two_qubit_paulis


def operator(terms, size):
    return SparsePauliOp.from_sparse_list(list(terms), size)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.sampled_from(STRATEGIES), st.integers(1, 3))
def test_a_small_drift_is_its_own_turn_for_a_random_h0(seed, strategy, size):
    rng, paulis = np.random.default_rng(seed), list(two_qubit_paulis(size))
    h0 = operator(((*each, 0.1 * rng.normal()) for each in paulis), size)
    arguments = range(size), h0, 1.0, ANGLE
    experiment = HamiltonianCertification(*arguments, strategy=strategy, probe="rotation")
    panel = Exact(experiment, Noise()).panel
    assert sorted(term[:2] for term in panel.terms) == sorted(paulis)
    sizes = 1e-5 * rng.normal(size=len(paulis))
    drift = operator(((*term[:2], x) for term, x in zip(panel.terms, sizes, strict=True)), size)
    moments = panel.estimator.moments(whole_state_counts(panel, h0 + drift, 1e6), 1e6)
    np.testing.assert_allclose(moments.turn, sizes, atol=2e-7)
    np.testing.assert_allclose(moments.contrast, 1, atol=0.02)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("model", MODELS)
def test_the_bias_is_of_second_order_in_the_noise(model, strategy):
    experiment, time = certification(model, strategy), MODELS[model][1]
    readout, mild, strong = (
        np.linalg.norm(Exact(experiment, noise_of(time, decay)).means().turn)
        for decay in (0, 0.05, 0.2)
    )
    assert readout < 0.003
    assert 1.8 * mild < strong < ANGLE / 4 / 3


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_term_is_rejected_and_named_with_its_sign(strategy):
    time, rng = MODELS["Ising"][1], np.random.default_rng(0)
    exact = Exact(certification("Ising", strategy, backend=lopsided_aer()), noise_of(time, 0))
    pulls = []
    for (letters, qubits), sign in itertools.product(two_qubit_paulis(3), (1, -1)):
        size = sign * ANGLE / time
        run = exact.run(exact.chances([Term(letters, qubits, size)]), rng)
        assert exact.verdict(run) == "reject"
        assert largest_term(run.fit()) == (letters, qubits, pytest.approx(size, rel=0.3))
        pulls += [each.change / each.error for each in run.fit().quantities]
    assert 0.75 < np.median(np.abs(pulls)) / 0.6745 < 1.15


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_drift_of_epsilon_keeps_the_turn_that_accepting_assumes(strategy):
    time, angle = MODELS["Rydberg"][1], 0.15
    exact = Exact(certification("Rydberg", strategy, angle=angle), noise_of(time, 0.2))
    for index, term in list(enumerate(exact.panel.terms))[::3]:
        means = exact.means([term._replace(coefficient=-angle / time)])
        region = next(each for each in exact.panel.regions if index in each)
        promised = KEPT_TURN * np.sin(2 * angle) / 2 * means.contrast[region].min()
        assert np.linalg.norm(means.turn[region]) > promised > 0


@pytest.mark.parametrize("contrast", [0.5, 0.25])
def test_noise_that_shrinks_a_turn_more_than_the_contrast_lets_no_drift_be_accepted(contrast):
    h0, time = MODELS["Rydberg"]
    exact = Exact(certification("Rydberg", "local", angle=0.1), Noise())
    healthy, drifted = (
        whole_state_counts(exact.panel, each, 1, flips=(1 - contrast) / 2)
        for each in (h0, h0 + operator([("ZZ", (0, 2), 0.1 / time)], 3))
    )
    rng = np.random.default_rng(5)
    for factor in 10, 100, 10_000:
        assert exact.verdict(exact.run(drifted, rng, factor * exact.shots)) != "accept"
    run = exact.run(healthy, rng, 10_000 * exact.shots)
    assert exact.verdict(run) == ("accept" if contrast > TOO_WEAK else "inconclusive")
    assert bool(run.blind()) == (contrast < TOO_WEAK)


@pytest.mark.parametrize("shots", [1, 10, 1000])
def test_the_scores_are_e_values_at_the_tolerance(shots):
    exact, rng = Exact(certification("Rydberg", "local"), Noise()), np.random.default_rng(1)
    chances = exact.chances([Term("ZZ", (0, 1), ANGLE / 4 / MODELS["Rydberg"][1])])
    runs = [exact.run(chances, rng, shots).evidence for _ in range(150)]
    levels = np.array([run.series.mix(run.scores) for run in runs])
    louder = exact.run(
        exact.chances([Term("ZZ", (0, 1), ANGLE / MODELS["Rydberg"][1])]), rng, shots
    )
    assert louder.evidence.series.mix(louder.evidence.scores).max() > 0.1 * shots
    assert special.logsumexp(levels, axis=0).max() - np.log(len(runs)) < np.log(1.5)
    assert (levels >= np.log(10)).mean(axis=0).max() <= 0.1


@pytest.mark.parametrize("alike", [False, True])
def test_reach_and_squares_bound_the_parts_of_shots_that_targets_share(alike):
    arguments = range(4), rydberg_chain(4, max_distance=1), 0.1, ANGLE / 0.1
    exact = Exact(HamiltonianCertification(*arguments, strategy="local", probe="rotation"), Noise())
    panel, rng = exact.panel, np.random.default_rng(6)
    assert max(map(len, panel.layout["groups"])) > 1
    outcomes, parts = [], np.zeros((len(panel.rows), len(panel.terms)))
    for part, (group, row, axis, sign) in zip(parts, panel.rows, strict=True):
        bits = np.broadcast_to(rng.integers(2, size=1 if alike else 4), 4)
        counts = {"".join(map(str, bits[::-1])): 1}
        outcomes.append(exact.scorer.decode({"row": [group, row, axis, sign]}, counts))
        for target in panel.layout["groups"][group]:
            own = panel.solution.weights[target]
            branch = sum(bits[q] << i for i, q in enumerate(panel.layout["windows"][target]))
            residual = sign * (1 - 2 * bits[target]) - own.means[row, axis, branch]
            weights = own.turn.reshape(*own.means.shape, -1)[row, axis, branch]
            part[own.terms] += weights * residual / 2
    moments = panel.estimator.moments(tables_of(outcomes, panel.layout), 1)
    np.testing.assert_allclose(moments.turn, parts.sum(axis=0), atol=1e-12)
    series = [*parts.T[:, :, None], *(parts[:, region] for region in panel.regions)]
    for each, reach, squares in zip(series, panel.estimator.reach, moments.squares, strict=True):
        assert np.linalg.norm(each, axis=1).max() <= reach + 1e-12
        assert np.linalg.norm(each, 2) ** 2 <= squares + 1e-12


def test_a_drift_that_is_spread_over_all_terms_is_rejected():
    exact, rng = Exact(certification("Ising", "adaptive"), Noise()), np.random.default_rng(2)
    size = ANGLE / MODELS["Ising"][1] / 6
    chances = exact.chances([t._replace(coefficient=size) for t in exact.panel.terms])
    assert {exact.verdict(exact.run(chances, rng)) for _ in range(10)} == {"reject"}


@pytest.mark.parametrize("angle", [0.6, 1.0, 1.3, np.pi / 2])
def test_a_large_drift_is_never_accepted(angle):
    time = MODELS["Rydberg"][1]
    exact, rng = Exact(certification("Rydberg", "local"), Noise()), np.random.default_rng(3)
    for letters, qubits in ("Z", (1,)), ("XY", (0, 1)):
        run = exact.run(exact.chances([Term(letters, qubits, angle / time)]), rng)
        assert exact.verdict(run) in (["reject"] if angle <= 1 else ["reject", "inconclusive"])
        if angle <= 1:
            assert largest_term(run.fit()) == (letters, qubits, pytest.approx(angle / time, 0.3))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("lifetimes", "readout"),
    [(None, (0, 1)), (None, (0.5, 0.5)), ((0.02, 0.02), None), ((20, 0.02), None)],
    ids=["stuck", "random", "decayed", "dephased"],
)
def test_a_dead_qubit_is_blind_and_no_drift_however_many_shots(model, lifetimes, readout):
    time, rng = MODELS[model][1], np.random.default_rng(4)
    noise = Noise(lifetimes and {1: tuple(time * x for x in lifetimes)}, readout and {1: readout})
    exact = Exact(certification(model, "adaptive"), noise)
    for shots in exact.shots, 10**5:
        run = exact.run(exact.chances(), rng, shots)
        assert exact.verdict(run) == "inconclusive"
        assert exact.scorer.qubits[1] in run.blind()


def test_patches_leave_little_bias_on_a_longer_chain():
    h0 = rydberg_chain(7, max_distance=2)
    arguments = range(7), h0, 0.1, ANGLE / 0.1
    experiment = HamiltonianCertification(*arguments, strategy="local", probe="rotation")
    panel = Exact(experiment, Noise()).panel
    turn = panel.estimator.moments(whole_state_counts(panel, h0, 1e6), 1e6).turn
    assert 0 < np.abs(turn).max() < 1e-3
