import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, Statevector, random_hermitian
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from qiskit_hamcert import rydberg_chain
from qiskit_hamcert.hamiltonians import as_pauli_sum
from qiskit_hamcert.protocol import taylor
from qiskit_hamcert.protocol.taylor import taylor_series

LETTERS = "01+-rl"
LIMIT = 2_000_000


def prepared(preparation):
    return Statevector.from_label("".join(LETTERS[index] for index in preparation[::-1])).data


def dense(series, preparation):
    keys, amplitudes = series.vector
    state = np.zeros(2 ** len(preparation), dtype=complex)
    state[keys[:, 0]] = amplitudes
    for qubit, index in enumerate(preparation):
        frame = np.column_stack([prepared([index]), prepared([index ^ 1])])
        state = (frame @ state.reshape(-1, 2, 2**qubit)).ravel()
    return state


def centred(hamiltonian, preparation):
    state = prepared(preparation)
    energy = Statevector(state).expectation_value(hamiltonian).real
    return hamiltonian - SparsePauliOp("I" * len(preparation), energy)


def true_error(series, hamiltonian, time, preparation):
    matrix = centred(hamiltonian, preparation).to_matrix(sparse=True)
    exact = expm_multiply(-1j * time * matrix, prepared(preparation))
    return np.linalg.norm(dense(series, preparation) - exact)


@st.composite
def problems(draw):
    size = draw(st.integers(1, 4))
    letters = draw(st.sampled_from(["IXYZ", "IZ", "IX", "I"]))
    labels = st.text(letters, min_size=size, max_size=size)
    terms = draw(st.dictionaries(labels, st.floats(-2, 2), min_size=1, max_size=6))
    preparation = draw(st.lists(st.integers(0, 5), min_size=size, max_size=size))
    return as_pauli_sum(terms), np.array(preparation)


@given(problems(), st.floats(1e-3, 0.4), st.sampled_from([0.3, 1e-3, 1e-9]))
def test_error_bounds_the_distance_from_expm(problem, time, tolerance):
    hamiltonian, preparation = problem
    series = taylor_series(hamiltonian, time, preparation, tolerance, LIMIT)
    exact = expm(-1j * time * centred(hamiltonian, preparation).to_matrix()) @ prepared(preparation)
    assert np.linalg.norm(dense(series, preparation) - exact) <= series.error <= tolerance


@pytest.mark.parametrize("num_qubits", range(1, 11))
@pytest.mark.parametrize(("time", "tolerance"), [(0.001, 1e-4), (0.02, 1e-8), (0.1, 1e-3)])
def test_error_is_a_tight_bound_on_rydberg_chains(num_qubits, time, tolerance):
    hamiltonian = rydberg_chain(num_qubits)
    preparation = np.random.default_rng(num_qubits).integers(6, size=num_qubits)
    series = taylor_series(hamiltonian, time, preparation, tolerance, LIMIT)
    assert series.error / 1.2 < true_error(series, hamiltonian, time, preparation) <= series.error


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-7])
def test_series_is_the_shortest_partial_sum_that_meets_the_tolerance(tolerance):
    hamiltonian = as_pauli_sum(random_hermitian(8, seed=2))
    preparation = np.array([4, 1, 3])
    series = taylor_series(hamiltonian, 0.2, preparation, tolerance, LIMIT)
    step = -0.2j * centred(hamiltonian, preparation).to_matrix()
    powers = [
        np.linalg.matrix_power(step, k) @ prepared(preparation) / math.factorial(k)
        for k in range(series.order + 2)
    ]
    np.testing.assert_allclose(dense(series, preparation), sum(powers[:-1]), atol=1e-14)
    assert np.linalg.norm(powers[-1]) <= tolerance < np.linalg.norm(powers[-2])


def test_error_covers_rounding_when_large_terms_cancel():
    hamiltonian, preparation = as_pauli_sum({"X": 1.0}), np.array([0])
    series = taylor_series(hamiltonian, 16.0, preparation, 1e-6, LIMIT)
    first_left_out = 16.0 ** (series.order + 1) / math.factorial(series.order + 1)
    assert true_error(series, hamiltonian, 16.0, preparation) <= series.error
    assert series.error - first_left_out > np.finfo(float).eps * 16.0**16 / math.factorial(16)


def test_an_eigenstate_is_one_term_whatever_its_energy():
    hamiltonian = rydberg_chain(80, omega=0.0, detuning=1e3)
    series = taylor_series(hamiltonian, 1.0, np.arange(80) % 3 % 2, 1e-6, max_terms=1)
    assert (series.order, len(series.vector[1])) == (0, 1)


def test_ising_chain_of_more_than_64_qubits_matches_its_closed_form():
    size, time = 70, 0.004
    bonds = [("ZZ", [i, i + 1], 1.0) for i in range(size - 1)]
    hamiltonian = as_pauli_sum(SparsePauliOp.from_sparse_list(bonds, size))
    series = taylor_series(hamiltonian, time, np.full(size, LETTERS.index("+")), 1e-4, LIMIT)
    keys, amplitudes = series.vector
    # Each set of bonds flips its own set of qubits, and running parities recover it.
    bits = np.unpackbits(keys.view(np.uint8), axis=1, bitorder="little")
    used = (bits.cumsum(axis=1) % 2).sum(axis=1).astype(int)
    exact = np.cos(time) ** (size - 1) * (-1j * np.tan(time)) ** used
    missing = sum(
        math.comb(size - 1, k) * np.cos(time) ** (2 * size - 2) * np.tan(time) ** (2 * k)
        for k in range(3, size)
    )
    assert (series.order, len(keys)) == (2, 1 + 69 + math.comb(69, 2))
    distance = math.sqrt(np.linalg.norm(amplitudes - exact) ** 2 + missing)
    assert series.error / 1.01 < distance <= series.error


def test_merging_in_batches_changes_nothing(monkeypatch):
    arguments = rydberg_chain(7), 0.02, np.arange(7) % 6, 1e-6, LIMIT
    whole = taylor_series(*arguments)
    monkeypatch.setattr(taylor, "_BATCH", 1)
    batched = taylor_series(*arguments)
    np.testing.assert_array_equal(batched.vector[0], whole.vector[0])
    np.testing.assert_allclose(batched.vector[1], whole.vector[1], atol=1e-15)


def test_limit_counts_the_first_order_left_out():
    fields = as_pauli_sum(SparsePauliOp.from_sparse_list([("X", [i], 1) for i in range(20)], 20))
    arguments = fields, 0.001, np.zeros(20, dtype=int), 1e-4
    assert taylor_series(*arguments, max_terms=1 + 20 + 190).order == 1
    with pytest.raises(ValueError, match="order 1 or more.*211 terms, more than max_terms=210"):
        taylor_series(*arguments, max_terms=210)


def test_limit_allows_for_flips_that_repeat():
    hamiltonian, preparation = rydberg_chain(4), np.full(4, LETTERS.index("+"))
    assert taylor_series(hamiltonian, 0.1, preparation, 1e-6, max_terms=16).order > 4


def test_refusal_comes_before_memory_is_spent():
    hamiltonian = rydberg_chain(50, max_distance=1)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="more than max_terms=2,000,000. Shorten the time"):
            taylor_series(hamiltonian, 0.1, np.arange(50) % 6, 1e-4, LIMIT)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize(("time", "tolerance"), [(10.0, 1e-4), (1e300, 1e-4), (0.01, 1e-17)])
def test_refuses_a_tolerance_that_rounding_would_spoil(time, tolerance):
    with pytest.raises(ValueError, match="rounding errors.*method='exact'"):
        taylor_series(rydberg_chain(3), time, np.array([2, 4, 0]), tolerance, LIMIT)
