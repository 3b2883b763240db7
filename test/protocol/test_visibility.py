import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp, pauli_basis
from scipy.linalg import expm

from qiskit_hamcert import HamiltonianCertification, rydberg_chain
from qiskit_hamcert.hamiltonians import as_pauli_sum
from qiskit_hamcert.protocol import visibility
from test.support import ExactRates, pauli, two_qubit_paulis


def least_visible(h0, time):
    """Find the drift of least mean infidelity by finite differences, apart from the package."""
    basis = [pauli(*term, 1.0, h0.num_qubits) for term in two_qubit_paulis(h0.num_qubits)]

    def phase(drift):
        return expm(1j * time * h0.to_matrix()) @ expm(-1j * time * (h0 + drift).to_matrix())

    slopes = [(phase(1e-5 * each) - phase(-1e-5 * each)) / 2e-5 for each in basis]
    everything = pauli_basis(h0.num_qubits)
    matrices = everything.to_matrix(array=True)
    parts = np.einsum("pij,aji->ap", matrices, np.array(slopes)) / len(matrices[0])
    weights = 1 - 3.0 ** -(everything.x | everything.z).sum(axis=1)
    values, vectors = np.linalg.eigh(((parts.conj() * weights) @ parts.T).real)
    direction = SparsePauliOp.sum(
        [size * each for size, each in zip(vectors[:, 0], basis, strict=True)]
    )
    return values[0] / (2 / 3 * time**2), direction


@pytest.mark.parametrize("time", [0.05, 0.1, 0.2])
def test_visibility_is_that_of_the_least_visible_drift(time):
    h0 = rydberg_chain(3)
    expected, direction = least_visible(h0, time)
    assert visibility.global_visibility(h0, "two-qubit")(time) == pytest.approx(expected, rel=1e-5)
    infidelity = ExactRates(h0, h0 + 0.01 * direction, time).infidelity
    assert infidelity == pytest.approx(expected * 2 / 3 * (0.01 * time) ** 2, rel=1e-2)


@given(st.integers(0, 999), st.floats(0.01, 0.5))
def test_the_commutator_bound_is_below_the_exact_visibility(seed, time):
    rng = np.random.default_rng(seed)
    terms = [(*term, rng.normal()) for term in two_qubit_paulis(3) if rng.random() < 0.3]
    h0 = as_pauli_sum(SparsePauliOp.from_sparse_list(terms, 3))
    basis = visibility._drift_basis(3, "XYZ")
    squared = visibility._largest_commutator_squared(h0, basis)
    matrix = h0.to_matrix()
    commutators = np.array([(matrix @ p - p @ matrix).ravel() for p in basis.to_matrix()])
    assert squared == pytest.approx(np.linalg.norm(commutators, 2) ** 2 / 8, abs=1e-9)
    exact = visibility.global_visibility(h0, "two-qubit")(time)
    assert visibility._visibility_bound(squared, time) <= exact + 1e-9


@pytest.mark.parametrize("strategy", ["adaptive", "local"])
@pytest.mark.parametrize(("size", "time", "epsilon"), [(3, 1.0, 0.2), (3, 0.1, 20), (7, 5.0, 0.1)])
def test_a_time_without_guarantee_is_refused_and_the_time_named_works(
    size, time, epsilon, strategy
):
    arguments = range(size), rydberg_chain(size)
    with pytest.raises(ValueError, match="leaves no guarantee") as refusal:
        HamiltonianCertification(*arguments, time, epsilon, strategy=strategy)
    working = float(re.search(r"Use time=(\S+) or less", str(refusal.value))[1])
    signal = HamiltonianCertification(*arguments, working, epsilon, strategy=strategy).signal
    assert min(signal.values()) > 0.45 * 2 / 3 * np.sin(working * epsilon) ** 2


@pytest.mark.parametrize("strategy", ["adaptive", "local"])
def test_diagonal_drifts_stay_visible_under_a_large_detuning(strategy):
    arguments = [0, 1], {"IZ": 30.0, "ZZ": 1.0}, 1.0, 0.3
    with pytest.raises(ValueError, match="drifts='diagonal'"):
        HamiltonianCertification(*arguments, strategy=strategy)
    signal = HamiltonianCertification(*arguments, strategy=strategy, drifts="diagonal").signal
    assert signal[0] == pytest.approx(
        (1 if strategy == "adaptive" else 0.95) * 2 / 3 * np.sin(0.3) ** 2
    )
