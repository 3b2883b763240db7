"""Pauli terms, which name only the qubits that they act on, and their matrices.

A Hamiltonian is a real sum of Pauli operators, without the identity, and evolves a state by::

    H = Σ_P c_P P,        U(t) = exp(-i H t)        (ħ = 1)

So with ``t`` in seconds the coefficients are in rad/s, and the term ``c Z`` turns a Bloch vector
about +Z by the angle ``2ct``. The size of a drift ``H - H0`` is ``sqrt(Σ c_P²)`` over its own
coefficients, which is the paper's normalised Frobenius norm. Epsilon is such a size.

Qubits are numbered from 0 within an experiment: qubit ``i`` is ``physical_qubits[i]``. Vectors and
matrices are in Qiskit's order, with qubit 0 as the lowest bit of an index.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from qiskit.quantum_info import PauliList, SparsePauliOp

#: A ``SparsePauliOp`` takes two bytes for each qubit of each term, and is copied as it is built.
MAX_TABLE_ENTRIES = 500_000_000


def check_table_size(num_terms: int, num_qubits: int) -> None:
    """Refuse a ``SparsePauliOp`` that would take gigabytes."""
    if num_terms * num_qubits > MAX_TABLE_ENTRIES:
        raise ValueError(
            f"A SparsePauliOp may have at most {MAX_TABLE_ENTRIES:,} terms times qubits, but this "
            f"would have {num_terms:,} on {num_qubits:,}. Write it as a SparseObservable."
        )


class Term(NamedTuple):
    """One Pauli term: ``paulis[i]`` acts on ``qubits[i]``."""

    paulis: str
    qubits: tuple[int, ...]
    coefficient: float

    def columns(self, num_qubits: int) -> list[int]:
        """Return the set bits of its row in a symplectic table: the X bits, then the Z bits."""
        pairs = list(zip(self.paulis, self.qubits, strict=True))
        flips = [qubit for letter, qubit in pairs if letter != "Z"]
        return flips + [num_qubits + qubit for letter, qubit in pairs if letter != "X"]


@dataclass(frozen=True)
class TermSum:
    """A canonical Hamiltonian, of a size that is linear in its terms.

    A ``SparsePauliOp`` has an entry for every qubit in every term, which is quadratic for a chip.
    """

    num_qubits: int
    terms: tuple[Term, ...]

    def to_operator(self) -> SparsePauliOp:
        """Return the same terms, in order, as a new ``SparsePauliOp``."""
        check_table_size(len(self.terms), self.num_qubits)
        terms = self.terms or (Term("", (), 0.0),)
        rows = np.repeat(np.arange(len(terms)), [len(term.qubits) for term in terms])
        qubits = np.array([qubit for term in terms for qubit in term.qubits], dtype=int)
        letters = np.frombuffer("".join(term.paulis for term in terms).encode(), "S1")
        x, z = np.zeros((2, len(terms), self.num_qubits), dtype=bool)
        x[rows, qubits], z[rows, qubits] = letters != b"Z", letters != b"X"
        return SparsePauliOp(PauliList.from_symplectic(z, x), [term.coefficient for term in terms])


def terms_of(hamiltonian: SparsePauliOp) -> list[Term]:
    """List the terms of a canonical Hamiltonian."""
    return [
        Term(paulis, tuple(qubits), float(coefficient.real))
        for paulis, qubits, coefficient in hamiltonian.to_sparse_list()
        if qubits
    ]


def matrix_on(terms: Iterable[Term], qubits: Sequence[int], *, sparse: bool = False) -> Any:
    """Return the matrix of those terms that lie within ``qubits``; ``qubits[0]`` is lowest."""
    position = {qubit: index for index, qubit in enumerate(qubits)}
    inside = [
        (term.paulis, [position[qubit] for qubit in term.qubits], term.coefficient)
        for term in terms
        if all(qubit in position for qubit in term.qubits)
    ]
    operator = SparsePauliOp.from_sparse_list(inside, num_qubits=len(qubits))
    return operator.to_matrix(sparse=sparse, force_serial=True)


def is_diagonal(terms: Iterable[Term]) -> bool:
    """Tell whether every term is made of Z alone."""
    return all(not term.paulis.strip("Z") for term in terms)


def propagator(matrix: np.ndarray, time: float) -> np.ndarray:
    """Return ``exp(-i matrix time)`` of a Hermitian matrix."""
    diagonal = np.diagonal(matrix)
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return np.diag(np.exp(-1j * time * diagonal.real))
    energies, vectors = np.linalg.eigh(matrix)
    return (vectors * np.exp(-1j * time * energies)) @ vectors.conj().T
