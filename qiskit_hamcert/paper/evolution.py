"""Time evolution of batches of state vectors, with or without a dense propagator.

A small Hamiltonian is diagonalised. For a large, sparse one, with any bound ``M ≥ ‖H‖``::

    exp(-i H t) = J_0(Mt) + 2 Σ_{k ≥ 1} (-i)^k J_k(Mt) T_k(H / M)

with Bessel functions J and Chebyshev polynomials T. Each term takes one sparse product, and they
die off soon after ``k = Mt``. The choice between the two affects only the speed, which
``test/benchmarks/sampler.py`` measures.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy import sparse, special

from qiskit_hamcert.terms import propagator

#: The limits that keep the working memory near 1 GB.
MAX_QUBITS = 20
MAX_ENTRIES = 2**24
MAX_DENSE_SIZE = 2**11
#: The longest series; it needs about one term for each radian of ``time * norm``.
MAX_PHASE = 1e4

_ALWAYS_DENSE_SIZE = 2**7


def matrix_of(hamiltonian: SparsePauliOp, name: str) -> Any:
    """Return a canonical Hamiltonian as an array if it is small or full, and else as CSR."""
    num_qubits = hamiltonian.num_qubits
    if num_qubits > MAX_QUBITS:
        raise ValueError(
            f"{name} must act on at most {MAX_QUBITS} qubits, since whole state vectors are "
            f"simulated, got {num_qubits}. Simulate a part of the system."
        )
    size = 2**num_qubits
    if size <= _ALWAYS_DENSE_SIZE:
        return hamiltonian.to_matrix(force_serial=True)
    # Terms that flip the same qubits share their entries.
    row_length = len(np.unique(hamiltonian.paulis.x @ (1 << np.arange(num_qubits))))
    if row_length * size > MAX_ENTRIES:
        raise ValueError(
            f"The matrix of {name} must have at most {MAX_ENTRIES:,} entries, got "
            f"{row_length * size:,}. Use fewer qubits, or fewer terms with X or Y."
        )
    if 4 * row_length > size and size <= MAX_DENSE_SIZE:
        return hamiltonian.to_matrix(force_serial=True)
    matrix = sparse.csr_array(hamiltonian.to_matrix(sparse=True, force_serial=True))
    return matrix if matrix.data.imag.any() else matrix.real.copy()


def norm_bound(matrix: Any) -> float:
    """Return an upper bound on the operator norm of a Hermitian matrix, tight if it is dense."""
    if sparse.issparse(matrix):
        return float(abs(matrix).sum(axis=1).max())
    return float(np.abs(np.linalg.eigvalsh(matrix)).max())


def evolver(
    matrix: Any, time: float, num_states: float, name: str
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that applies ``exp(-i matrix time)`` to rows of state vectors.

    Args:
        matrix: A result of :func:`matrix_of`.
        time: The evolution time.
        num_states: About how many states will be evolved, which decides the cheapest method.
        name: The Hamiltonian's name, for error messages.
    """
    if sparse.issparse(matrix):
        size, diagonal = matrix.shape[0], matrix.diagonal()
        if matrix.count_nonzero() == np.count_nonzero(diagonal):
            return partial(np.multiply, np.exp(-1j * time * diagonal.real))
        norm = norm_bound(matrix)
        phase = time * norm
        # In sparse multiplications, which are about ten times slower than dense ones.
        series_cost = num_states * (phase + 15) * matrix.nnz
        dense_cost = size**3 + num_states * size**2 / 10
        if phase <= MAX_PHASE and (size > MAX_DENSE_SIZE or series_cost < dense_cost):
            return partial(_chebyshev, matrix * (2 / norm), _chebyshev_weights(phase))
        if size > MAX_DENSE_SIZE:
            raise ValueError(
                f"time times the norm of {name} must be at most {MAX_PHASE:g} at this size, got "
                f"up to {phase:.3g}. Check that their units match, or shorten the time."
            )
        matrix = matrix.toarray()
    transposed = propagator(matrix, time).T
    return lambda states: states @ transposed


def _chebyshev_weights(phase: float) -> np.ndarray:
    """Expand ``exp(-i phase x)`` in Chebyshev polynomials, to rounding error on [-1, 1]."""
    # Bessel functions die off within a few cube roots of their argument.
    orders = np.arange(int(phase + 12 * np.cbrt(phase)) + 20)
    weights = 2 * np.array([1, -1j, -1, 1j])[orders % 4] * special.jv(orders, phase)
    weights[0] /= 2
    return weights[: np.flatnonzero(np.abs(weights) > 1e-16)[-1] + 2]


def _chebyshev(doubled: Any, weights: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Sum the series, given twice the matrix whose spectrum lies in [-1, 1]."""

    def apply(columns: np.ndarray) -> np.ndarray:
        # A real matrix acts on real and imaginary parts alike, at half the cost.
        return (doubled @ columns.view(doubled.dtype)).view(complex)

    previous = np.ascontiguousarray(states.T)
    current = apply(previous) / 2
    total = weights[0] * previous + weights[1] * current
    for weight in weights[2:]:
        following = apply(current)
        following -= previous
        total += weight * following
        previous, current = current, following
    return np.ascontiguousarray(total.T)
