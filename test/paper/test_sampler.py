import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector, random_hermitian
from qiskit_aer import AerSimulator
from scipy import stats
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from qiskit_hamcert import HamiltonianCertification, rydberg_chain
from qiskit_hamcert.circuits.decoder import decode
from qiskit_hamcert.paper.evolution import evolver, matrix_of, norm_bound
from qiskit_hamcert.simulation import rejection_probability, sample_rejections

MODELS = {
    "rydberg": rydberg_chain(3),
    "zero": SparsePauliOp("III", 0.0),
    "diagonal": SparsePauliOp(["IIZ", "IZI", "ZZZ", "ZIZ"], [1.0, -2.0, 1.5, 0.7]),
    "zz": SparsePauliOp(["IZZ", "ZZI"], [2.0, 3.0]),
    "one-qubit": SparsePauliOp(["IIX", "IYI", "ZII"], [1.0, 2.0, -1.5]),
    "single": SparsePauliOp("X"),
}


def dense_drift(n, norm):
    drift = SparsePauliOp.from_operator(random_hermitian(2**n, traceless=True, seed=n))
    return drift * (norm / np.linalg.norm(drift.coeffs))


def exact_rate(h0, h, time):
    u0, u = (expm(-1j * time * each.to_matrix()) for each in (h0, h))
    labels = itertools.product("01+-rl", repeat=h0.num_qubits)
    states = [Statevector.from_label("".join(label)).data for label in labels]
    return np.mean([rejection_probability(u0 @ state, u @ state) for state in states])


def assert_rate(rejected, rate):
    assert rate * len(rejected) > 300, "too few rejections to tell"
    assert stats.binomtest(np.count_nonzero(rejected), len(rejected), rate).pvalue > 1e-4


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("norm", "num_samples"), [(0.1, 30_000_000), (5.0, 300_000)])
def test_agrees_with_the_exact_rate(model, norm, num_samples):
    h0 = MODELS[model]
    h = h0 + dense_drift(h0.num_qubits, norm)
    assert_rate(sample_rejections(h0, h, 0.3, num_samples, seed=1), exact_rate(h0, h, 0.3))


@pytest.mark.parametrize("drift", ["IIX", "ZII", "XYI"])
def test_agrees_when_a_drift_meets_the_ceiling_or_forbidden_outcomes(drift):
    h0 = MODELS["zz"]
    h = h0 + SparsePauliOp(drift, 2.0)
    assert_rate(sample_rejections(h0, h, 0.1, 2_000_000, seed=2), exact_rate(h0, h, 0.1))


def test_agrees_with_the_reference_means(reference):
    h0 = rydberg_chain(3)
    for case in reference["rydberg_means"]["cases"]:
        rate = np.mean(case["rejection_by_target"])
        h = h0 + SparsePauliOp.from_list(case["drift"])
        assert_rate(sample_rejections(h0, h, case["time"], int(2000 / rate), seed=3), rate)


@pytest.mark.parametrize(
    ("model", "norm", "shots"),
    [("rydberg", 8.0, 15), ("zz", 8.0, 15), ("zz", 1.5, 100), ("zero", 0.5, 2000)],
)
def test_agrees_with_circuits_on_aer(model, norm, shots):
    h0 = MODELS[model]
    h = h0 + dense_drift(3, norm)
    evolution = QuantumCircuit(3)
    evolution.unitary(expm(-0.1j * h.to_matrix()), range(3))
    circuits = HamiltonianCertification(
        range(3), h0, 0.1, 2.0, evolution=evolution, num_samples=240, seed=12
    ).circuits()
    result = AerSimulator(seed_simulator=13).run(circuits, shots=shots).result()
    outcomes = [decode(each.metadata, result.get_counts(i)) for i, each in enumerate(circuits)]
    rates = [(outcome.forbidden + sum(outcome.mismatches)) / shots for outcome in outcomes]
    sampled = sample_rejections(h0, h, 0.1, int(1e7 / norm**2), seed=14).mean()
    assert stats.sem(rates) < 0.08 * sampled, "too few shots to tell"
    assert np.mean(rates) == pytest.approx(sampled, abs=3.5 * stats.sem(rates))


def test_runs_are_independent_and_alike():
    h0 = rydberg_chain(3)
    rejected = sample_rejections(h0, h0 + dense_drift(3, 3.0), 0.1, 1_000_000, seed=4)
    rate = rejected.mean()
    assert_rate(rejected[1:][rejected[:-1]], rate)
    counts = rejected.reshape(1000, 1000).sum(axis=1)
    dispersion = counts.var() / (1000 * rate * (1 - rate))
    assert dispersion == pytest.approx(1, abs=4 * np.sqrt(2 / 1000))


def test_the_first_and_the_last_run_can_reject():
    rng = np.random.default_rng(5)
    runs = np.array([sample_rejections({"Z": 0}, {"Z": 1}, 0.9, 2, rng) for _ in range(800)])
    for column in runs.T:
        assert_rate(column, 2 / 3 * np.sin(0.9) ** 2)


@pytest.mark.parametrize(("num_qubits", "num_samples"), [(8, 4000), (10, 1000)])
def test_sparse_sizes_give_the_known_rate_of_one_rotated_qubit(num_qubits, num_samples):
    # The states stay products. Qubit 0 rejects with its infidelity as the target, and otherwise
    # only if it starts in a Z state, whose flip the hypothesis forbids.
    h0 = SparsePauliOp.from_sparse_list([("Y", [5], 1.0), ("Z", [3], 2.0)], num_qubits)
    h = h0 + SparsePauliOp.from_sparse_list([("X", [0], 1.0)], num_qubits)
    rate = np.sin(1.4) ** 2 * (2 + num_qubits - 1) / (3 * num_qubits)
    assert_rate(sample_rejections(h0, h, 1.4, num_samples, seed=6), rate)


@pytest.mark.parametrize("extra", [[], [("XY", [0, 7], 0.8)]], ids=["real", "complex"])
@pytest.mark.parametrize("omega", [0.0, 1.0], ids=["diagonal", "driven"])
@pytest.mark.parametrize(("time", "num_states"), [(1e-9, 1), (0.1, 1), (4.0, 1), (0.1, 1e9)])
def test_every_way_to_evolve_agrees_with_scipy(extra, omega, time, num_states):
    h = rydberg_chain(8, omega) + SparsePauliOp.from_sparse_list(extra, 8)
    states = np.random.default_rng(7).normal(size=(3, 256, 2)) @ [1, 1j]
    expected = expm_multiply(-1j * time * h.to_matrix(sparse=True), states.T).T
    found = evolver(matrix_of(h, "h"), time, num_states, "h")(states)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)


def peak_bytes(*arguments):
    tracemalloc.start()
    try:
        rejected = sample_rejections(*arguments, seed=8)
        return tracemalloc.get_traced_memory()[1] - rejected.nbytes, rejected
    finally:
        tracemalloc.stop()


def test_fourteen_qubits_need_no_dense_propagator():
    h0 = rydberg_chain(14)
    peak, rejected = peak_bytes(h0, rydberg_chain(14, detuning=12.0), 0.1, 16)
    assert peak < 100e6
    assert 0 < rejected.sum() < 16


def test_memory_does_not_grow_with_the_number_of_runs():
    h0 = rydberg_chain(3)
    usual, large = (peak_bytes(h0, -h0, 1.0, count)[0] for count in (50_000, 500_000))
    assert large < 1.2 * usual


def pauli_sums(n):
    labels = st.text("IXYZ", min_size=n, max_size=n)
    return st.dictionaries(labels, st.integers(-20, 20).map(lambda x: x / 7), min_size=1)


PAIRS = st.integers(1, 4).flatmap(lambda n: st.tuples(pauli_sums(n), pauli_sums(n)))


@given(PAIRS, st.floats(1e-3, 1.0), st.data())
def test_the_bounds_that_skip_runs_hold_for_each_state_and_target(pair, time, data):
    h0, drift = (SparsePauliOp.from_list(each.items()) for each in pair)
    n = h0.num_qubits
    state = Statevector.from_label(data.draw(st.text("01+-rl", min_size=n, max_size=n))).data
    hypothesis, lab = (expm(-1j * time * each.to_matrix()) @ state for each in (h0, h0 + drift))
    infidelity = 1 - abs(np.vdot(hypothesis, lab)) ** 2
    assert max(rejection_probability(hypothesis, lab, k) for k in range(n)) <= infidelity + 1e-12
    for matrix in drift.to_matrix(), drift.to_matrix(sparse=True):
        assert infidelity <= (time * norm_bound(matrix)) ** 2 + 1e-12


@given(PAIRS, st.integers(0, 2**32))
def test_equal_evolutions_never_reject(pair, seed):
    # After a time of 7 pi, each of these commuting terms has turned by a multiple of pi.
    diagonal = [(label.replace("X", "Z").replace("Y", "Z"), c) for label, c in pair[1].items()]
    zero = {next(iter(pair[0])): 0.0}
    assert not sample_rejections(zero, diagonal, 7 * np.pi, 200, seed).any()
    assert not sample_rejections(pair[0], pair[0], 0.7, 200, seed).any()


def test_the_seed_and_not_the_form_or_the_units_decides_the_result():
    h0, h = rydberg_chain(2), rydberg_chain(2, detuning=6.0)
    first = sample_rejections(h0, h, 0.1, 5000, seed=9)
    assert first.dtype == bool
    assert first.shape == (5000,)
    assert np.array_equal(first, sample_rejections(h0.to_matrix(), h.to_list(), 0.1, 5000, seed=9))
    assert np.array_equal(first, sample_rejections(h0 * 1e9, h * 1e9, 1e-10, 5000, seed=9))
    assert not np.array_equal(first, sample_rejections(h0, h, 0.1, 5000, seed=10))


@pytest.mark.parametrize(("time", "num_samples"), [(1.0, 0), (1e-12, 100), (1e-160, 100)])
def test_no_runs_and_vanishing_drifts(time, num_samples):
    rejected = sample_rejections({"Z": 1}, {"X": 1}, time, num_samples, seed=11)
    assert rejected.tolist() == [False] * num_samples


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"time": 0}, ValueError, "time must be greater than 0"),
        ({"num_samples": 1e3}, TypeError, "num_samples must be an integer"),
        ({"num_samples": -1}, ValueError, "num_samples must be at least 0"),
        ({"num_samples": 10**12}, ValueError, "num_samples must be at most"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"h": {"ZZ": 1}}, ValueError, "h must act on as many qubits as h0"),
        ({"h0": {"Z": 1j}}, ValueError, "h0 must be Hermitian"),
        ({"h0": {"Z" * 50: 1}, "h": {"X" * 50: 1}}, ValueError, "h0 must act on at most 20"),
        ({"h0": rydberg_chain(20), "h": rydberg_chain(20)}, ValueError, "matrix of h0 must have"),
        ({"h0": {"Z" * 12: 1}, "h": {"X" * 12: 1e9}}, ValueError, "units match"),
    ],
)
def test_bad_input(changes, error, message):
    arguments = {"h0": {"Z": 1}, "h": {"X": 1}, "time": 0.1, "num_samples": 10} | changes
    with pytest.raises(error, match=message):
        sample_rejections(**arguments)
