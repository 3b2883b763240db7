"""Hamiltonians: the accepted input forms, and the canonical one.

Every input becomes ``H = Σ_P c_P P`` with real ``c_P = Tr(P H) / 2ⁿ``, each Pauli once, in a fixed
order. The identity is dropped, since it gives only a global phase. So two ways to write one
Hamiltonian give the same circuits and the same fingerprint. In a label such as ``"ZX"``, qubit 0 is
on the right, as everywhere in Qiskit.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

from qiskit_hamcert.terms import Term, TermSum, check_table_size

HamiltonianLike: TypeAlias = (
    SparsePauliOp
    | SparseObservable
    | Pauli
    | Operator
    | np.ndarray
    | Sequence[Any]
    | Mapping[str, complex]
)

# Both allow for rounding errors alone. They are relative to the largest coefficient, since units
# range from 1 to 1e9 rad/s.
_ROUNDING = 1e-13
_HERMITIAN_TOLERANCE = 1e-9
_TABLE_ENTRIES_PER_PIECE = 2**17
#: The most Pauli terms, which is all those on ten qubits; and the most qubits of a matrix.
MAX_TERMS = 4**10
MAX_MATRIX_QUBITS = 12
# Its square, and sums of those, are still finite.
_MAX_COEFFICIENT = 1e100


def as_pauli_sum(hamiltonian: HamiltonianLike, name: str = "hamiltonian") -> SparsePauliOp:
    """Return the one canonical form of a Hamiltonian: real, traceless, merged and sorted.

    This is fastest for many terms on few qubits. For a chip, use :func:`as_term_sum`.

    Args:
        hamiltonian: Any accepted form.
        name: The argument's name, for error messages.
    """
    operator = _convert(hamiltonian, name)
    _check_operator(operator, name)
    bits = np.packbits(np.hstack([operator.paulis.x, operator.paulis.z]), axis=1)
    keys = np.ascontiguousarray(bits).view(f"V{bits.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    merged = np.zeros(len(first), dtype=complex)
    np.add.at(merged, inverse, np.asarray(operator.coeffs, dtype=complex))

    is_identity = np.count_nonzero(bits[first], axis=1) == 0
    keep = _significant(merged, is_identity, lambda row: operator.paulis[int(first[row])], name)
    if _is_matrix(hamiltonian):
        # A matrix with a large trace leaves rounding errors of that size in the other terms.
        keep &= np.abs(merged.real) > 1e-15 * np.abs(merged).max()
    if not keep.any():
        return SparsePauliOp("I" * operator.num_qubits, [0.0])
    return SparsePauliOp(operator.paulis[first[keep]], merged.real[keep])


def as_term_sum(hamiltonian: HamiltonianLike, max_terms: int = MAX_TERMS) -> TermSum:
    """Return the terms of :func:`as_pauli_sum`, without a table of qubits by terms on the way."""
    if isinstance(hamiltonian, TermSum):
        return hamiltonian
    name = "hamiltonian"
    if not isinstance(hamiltonian, (SparsePauliOp, SparseObservable)):
        hamiltonian = as_pauli_sum(hamiltonian)
    _check_operator(hamiltonian, name)
    check_term_count(len(hamiltonian), name, max_terms)
    size = hamiltonian.num_qubits
    sums: dict[tuple[str, tuple[int, ...]], complex] = defaultdict(complex, {("", ()): 0j})
    for piece in _pieces(hamiltonian):
        for paulis, qubits, coefficient in piece.to_sparse_list():
            sums[paulis, tuple(qubits)] += coefficient
    # The order of the table's rows as binary numbers, which puts the identity first.
    keys = sorted(sums, key=lambda key: [-bit for bit in Term(key[0], key[1], 0.0).columns(size)])
    merged = np.array([sums[key] for key in keys])

    def pauli(row: int) -> Pauli:
        return TermSum(size, (Term(*keys[row], 1.0),)).to_operator().paulis[0]

    keep = _significant(merged, np.arange(len(keys)) == 0, pauli, name)
    rows = zip(keys, merged.real.tolist(), keep, strict=True)
    return TermSum(size, tuple(Term(*key, value) for key, value, kept in rows if kept))


def _pieces(operator: SparsePauliOp | SparseObservable) -> Iterator[SparseObservable]:
    """Yield an operator's Pauli terms in order, without copying a large table whole."""
    if isinstance(operator, SparseObservable):
        yield operator.as_paulis()
        return
    step = max(_TABLE_ENTRIES_PER_PIECE // operator.num_qubits, 1)
    for start in range(0, len(operator), step):
        rows = slice(start, start + step)
        # The constructor moves any phase of the Paulis into the coefficients.
        piece = SparsePauliOp(operator.paulis[rows], operator.coeffs[rows].astype(complex))
        yield SparseObservable.from_sparse_pauli_op(piece)


def _significant(
    merged: np.ndarray, is_identity: np.ndarray, pauli: Callable[[int], Pauli], name: str
) -> np.ndarray:
    """Refuse complex coefficients, and tell which terms are more than rounding errors."""
    scale = np.abs(merged[~is_identity]).max(initial=0.0)
    worst = int(np.argmax(np.abs(merged.imag)))
    if abs(merged[worst].imag) > _HERMITIAN_TOLERANCE * max(scale, abs(merged[worst].real)):
        raise ValueError(
            f"{name} must be Hermitian, but its term {pauli(worst)} has the "
            f"coefficient {merged[worst]:.6g}. Give real Pauli coefficients."
        )
    return ~is_identity & (np.abs(merged.real) > _ROUNDING * scale)


def _is_matrix(value: Any) -> bool:
    if isinstance(value, (Operator, np.ndarray)):
        return True
    return isinstance(value, (list, tuple)) and bool(value) and _is_numeric_row(value[0])


def _is_numeric_row(row: Any) -> bool:
    return isinstance(row, (list, tuple, np.ndarray)) and np.asarray(row).dtype.kind in "iufc"


def _convert(value: Any, name: str) -> SparsePauliOp:
    if isinstance(value, SparsePauliOp):
        # The constructor moves any phase of the Paulis into the coefficients.
        return SparsePauliOp(value.paulis, value.coeffs)
    if isinstance(value, SparseObservable):
        check_table_size(_count_terms(value, name), value.num_qubits)
        return SparsePauliOp.from_sparse_observable(value)
    if isinstance(value, Pauli):
        return SparsePauliOp(value)
    if _is_matrix(value):
        return _from_matrix(value.data if isinstance(value, Operator) else value, name)
    if isinstance(value, Mapping):
        return _from_labels(list(value.items()), name)
    if isinstance(value, (list, tuple)):
        return _from_labels(value, name)
    hint = " Pass its .hamiltonian." if "hamiltonian" in dir(value) else ""
    raise TypeError(
        f"{name} must be a SparsePauliOp, SparseObservable, Pauli, Operator, Hermitian array, or "
        f"a list or dict of labels and coefficients such as {{'ZZ': 1.0}}, got {value!r}.{hint}"
    )


def _from_matrix(value: Any, name: str) -> SparsePauliOp:
    if getattr(value, "size", 0) > 4**MAX_MATRIX_QUBITS:
        raise ValueError(
            f"{name} may be a matrix on at most {MAX_MATRIX_QUBITS} qubits, got the shape "
            f"{value.shape}. Give a SparsePauliOp."
        )
    try:
        matrix = np.asarray(value, dtype=complex)
    except (OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a square array of numbers: {error}") from error
    size = len(matrix) if matrix.ndim else 0
    if matrix.shape != (size, size) or size < 2 or size & (size - 1):
        raise ValueError(f"{name} must have the shape (2**n, 2**n), got {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite, but it has a NaN or infinite entry.")
    if matrix.size > MAX_TERMS:
        # Each set of flipped qubits that occurs can give one term for every row.
        rows = np.arange(size)
        flips = sum(bool(matrix[rows, rows ^ flip].any()) for flip in range(size))
        check_term_count(flips * size, name)
    scale = np.abs(matrix).max()
    if scale == 0:
        return SparsePauliOp("I" * (size.bit_length() - 1), [0.0])
    operator = SparsePauliOp.from_operator(Operator(matrix / scale), atol=0, rtol=0)
    return SparsePauliOp(operator.paulis, operator.coeffs * scale)


def _from_labels(pairs: Sequence[Any], name: str) -> SparsePauliOp:
    try:
        labels, coefficients = zip(*pairs, strict=True)
        unbound = any(isinstance(value, ParameterExpression) for value in coefficients)
        return SparsePauliOp(
            list(labels), np.array(coefficients, dtype=object if unbound else complex)
        )
    except (OverflowError, QiskitError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold at least one (label, coefficient) pair, with labels of one length "
            f"made of I, X, Y and Z, such as [('ZZ', 1.0), ('IX', 0.5)]: {error}"
        ) from error


def check_term_count(count: int, name: str, limit: int = MAX_TERMS) -> None:
    """Refuse more Pauli terms than could be used."""
    if count > limit:
        raise ValueError(
            f"{name} may have at most {limit:,} Pauli terms, but it would have up to "
            f"{count:,}. Keep those on a few qubits each, as a SparsePauliOp."
        )


def _count_terms(operator: SparsePauliOp | SparseObservable, name: str) -> int:
    count = len(operator)
    if isinstance(operator, SparseObservable):
        # Each projector in a term doubles its Pauli terms. Qiskit marks them in the upper bits.
        is_projector = np.asarray(operator.bit_terms[:]) > 3
        ends = np.append(0, np.cumsum(is_projector))[np.asarray(operator.boundaries[:], dtype=int)]
        count = int(np.exp2(np.minimum(np.diff(ends), 64)).sum())
    check_term_count(count, name)
    return count


def _check_operator(operator: SparsePauliOp | SparseObservable, name: str) -> None:
    if not operator.num_qubits:
        raise ValueError(f"{name} must act on at least one qubit.")
    _count_terms(operator, name)
    coefficients = np.asarray(operator.coeffs)
    if coefficients.dtype == object and operator.parameters:
        names = ", ".join(sorted(parameter.name for parameter in operator.parameters))
        raise ValueError(f"{name} has unbound parameters ({names}). Call assign_parameters first.")
    if not np.isfinite(coefficients.astype(complex)).all():
        raise ValueError(f"{name} must be finite, but it has a NaN or infinite coefficient.")
    if np.abs(coefficients.astype(complex)).max(initial=0.0) > _MAX_COEFFICIENT:
        raise ValueError(f"{name} must have coefficients of at most {_MAX_COEFFICIENT:g}.")
