"""Pauli transfer matrices: channels as real matrices on the expectations of I, X, Y and Z.

A channel Λ on n qubits has ``R_ij = Tr(P_i Λ(P_j)) / 2ⁿ``, and takes the vector of a state's Pauli
expectations v to ``R v``. So channels compose by matrix products, noisy or not. Relaxation leads to
``|0⟩``, which has ``⟨Z⟩ = +1``.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from qiskit.quantum_info import pauli_basis


@lru_cache
def paulis(num_qubits: int) -> np.ndarray:
    """Return the Pauli matrices, with qubit 0's letter changing fastest."""
    return pauli_basis(num_qubits).to_matrix(array=True)


def transfer_matrices(unitaries: np.ndarray) -> np.ndarray:
    """Return the transfer matrix of a unitary, or of each in a stack."""
    size = unitaries.shape[-1]
    basis = paulis(size.bit_length() - 1).reshape(size**2, size**2)
    doubled = np.einsum("...ij,...kl->...ikjl", unitaries, unitaries.conj())
    doubled = doubled.reshape(*unitaries.shape[:-2], size**2, size**2)
    return (basis.conj() @ doubled @ basis.T).real / size


def relaxation(population: float, coherence: float) -> np.ndarray:
    """Return the transfer matrix that shrinks the excited population and the coherence."""
    matrix = np.diag([1.0, coherence, coherence, population])
    matrix[3, 0] = 1 - population
    return matrix
