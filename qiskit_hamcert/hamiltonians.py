"""Hamiltonians: the accepted input forms, and standard models."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit import ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, Pauli, SparseObservable, SparsePauliOp

from qiskit_hamcert import _checks

HamiltonianLike: TypeAlias = (
    SparsePauliOp
    | SparseObservable
    | Pauli
    | Operator
    | np.ndarray
    | Sequence[Any]
    | Mapping[str, complex]
)

# Relative to the largest coefficient, since units range from 1 to 1e9 rad/s.
_ROUNDING = 1e-13
_HERMITIAN_TOLERANCE = 1e-9


class Term(NamedTuple):
    """One Pauli term: ``paulis[i]`` acts on ``qubits[i]``."""

    paulis: str
    qubits: tuple[int, ...]
    coefficient: float


def as_pauli_sum(hamiltonian: HamiltonianLike, name: str = "hamiltonian") -> SparsePauliOp:
    """Return the one canonical form of a Hamiltonian: real, traceless, merged and sorted.

    Args:
        hamiltonian: Any accepted form.
        name: The argument's name, for error messages.
    """
    operator = _convert(hamiltonian, name)
    if not operator.num_qubits:
        raise ValueError(f"{name} must act on at least one qubit.")
    coefficients = _finite_coefficients(operator, name)
    bits = np.packbits(np.hstack([operator.paulis.x, operator.paulis.z]), axis=1)
    keys = np.ascontiguousarray(bits).view(f"V{bits.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    merged = np.zeros(len(first), dtype=complex)
    np.add.at(merged, inverse, coefficients)

    is_identity = ~bits[first].any(axis=1)
    # A matrix with a large trace leaves rounding errors of that size in the other terms.
    rounding = 1e-15 * np.abs(merged).max() if _is_matrix(hamiltonian) else 0.0
    scale = np.abs(merged[~is_identity]).max(initial=0.0)
    worst = int(np.argmax(np.abs(merged.imag)))
    if abs(merged[worst].imag) > _HERMITIAN_TOLERANCE * max(scale, abs(merged[worst].real)):
        raise ValueError(
            f"{name} must be Hermitian, but its term {operator.paulis[int(first[worst])]} has the "
            f"coefficient {merged[worst]:.6g}. Give real Pauli coefficients."
        )
    keep = ~is_identity & (np.abs(merged.real) > max(_ROUNDING * scale, rounding))
    if not keep.any():
        return SparsePauliOp("I" * operator.num_qubits, [0.0])
    return SparsePauliOp(operator.paulis[first[keep]], merged.real[keep])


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
        return SparsePauliOp.from_sparse_observable(value)
    if isinstance(value, Pauli):
        return SparsePauliOp(value)
    if _is_matrix(value):
        return _from_matrix(value.data if isinstance(value, Operator) else value, name)
    if isinstance(value, Mapping):
        return _from_labels(list(value.items()), name)
    if isinstance(value, (list, tuple)):
        return _from_labels(value, name)
    raise TypeError(
        f"{name} must be a SparsePauliOp, SparseObservable, Pauli, Operator, Hermitian array, or "
        f"a list or dict of labels and coefficients such as {{'ZZ': 1.0}}, got {value!r}."
    )


def _from_matrix(value: Any, name: str) -> SparsePauliOp:
    try:
        matrix = np.asarray(value, dtype=complex)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a square array of numbers: {error}") from error
    size = len(matrix) if matrix.ndim else 0
    if matrix.shape != (size, size) or size < 2 or size & (size - 1):
        raise ValueError(f"{name} must have the shape (2**n, 2**n), got {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite, but it has a NaN or infinite entry.")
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
    except (QiskitError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold at least one (label, coefficient) pair, with labels of one length "
            f"made of I, X, Y and Z, such as [('ZZ', 1.0), ('IX', 0.5)]: {error}"
        ) from error


def _finite_coefficients(operator: SparsePauliOp, name: str) -> np.ndarray:
    if operator.coeffs.dtype == object and operator.parameters:
        names = ", ".join(sorted(parameter.name for parameter in operator.parameters))
        raise ValueError(f"{name} has unbound parameters ({names}). Call assign_parameters first.")
    coefficients = np.asarray(operator.coeffs, dtype=complex)
    if not np.isfinite(coefficients).all():
        raise ValueError(f"{name} must be finite, but it has a NaN or infinite coefficient.")
    return coefficients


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


def rydberg_chain(
    num_qubits: int,
    omega: float = 1.0,
    detuning: float = 2.5,
    blockade_radius: float = 1.5,
    spacing: float = 1.0,
    *,
    max_distance: int | None = None,
) -> SparsePauliOp:
    r"""Return the Hamiltonian of a chain of Rydberg atoms, without its identity term.

    .. math::

        H = \frac{\Omega}{2} \sum_i X_i - \Delta \sum_i N_i
            + \Omega \sum_{i<j} \left(\frac{R_b}{a |i - j|}\right)^6 N_i N_j,
        \qquad N = \frac{1 - Z}{2}.

    The defaults are the paper's.

    Args:
        num_qubits: The number of atoms.
        omega: The Rabi frequency.
        detuning: The detuning of the drive.
        blockade_radius: The distance at which the interaction equals ``omega``.
        spacing: The distance between neighbours.
        max_distance: Leave out pairs more than this many sites apart; 1 keeps only neighbours.

    >>> rydberg_chain(1).to_list()
    [('Z', (1.25+0j)), ('X', (0.5+0j))]
    """
    num_qubits = _checks.integer("num_qubits", num_qubits)
    omega = _checks.real("omega", omega)
    detuning = _checks.real("detuning", detuning)
    ratio = _checks.real("blockade_radius", blockade_radius) / _checks.above("spacing", spacing)
    reach = num_qubits if max_distance is None else _checks.integer("max_distance", max_distance, 0)
    pairs = {
        (i, j): omega * (ratio / (j - i)) ** 6
        for i in range(num_qubits)
        for j in range(i + 1, min(i + reach + 1, num_qubits))
    }
    drive = [Term("X", (i,), omega / 2) for i in range(num_qubits)]
    return _with_pair_energies(num_qubits, [detuning / 2] * num_qubits, pairs, drive)


def idle_hamiltonian(
    physical_qubits: Sequence[int],
    *,
    detunings: Mapping[int, float] | None = None,
    zz_rates: Mapping[tuple[int, int], float] | None = None,
) -> SparsePauliOp:
    r"""Return the Hamiltonian of idle qubits, in rad/s, from frequencies in hertz.

    .. math::

        H = \sum_i \pi \delta_i Z_i + \sum_{i<j} \frac{\pi}{2} f_{ij} (1 - Z_i)(1 - Z_j)

    Args:
        physical_qubits: Qubit ``i`` of the result is ``physical_qubits[i]``.
        detunings: For each physical qubit, the frequency that ``RamseyXY`` finds, less its
            ``osc_freq``, with the other qubits in the ground state. Missing qubits have none.
        zz_rates: For each pair of physical qubits, the ``zz`` that ``ZZRamsey`` finds.

    >>> idle_hamiltonian([7], detunings={7: 1 / np.pi}).to_list()
    [('Z', (1+0j))]
    """
    qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
    position = {qubit: index for index, qubit in enumerate(qubits)}
    for name, given in ("detunings", detunings), ("zz_rates", zz_rates):
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{name} must be a dict keyed by physical qubits, got {given!r}.")

    def locate(name: str, qubit: int) -> int:
        if qubit not in position:
            raise ValueError(
                f"{name} names qubit {qubit!r}, which is not in physical_qubits. Add it there, or "
                "leave the entry out."
            )
        return position[qubit]

    fields = [0.0] * len(qubits)
    for qubit, hertz in (detunings or {}).items():
        fields[locate("detunings", qubit)] = math.pi * _checks.real("Each detuning", hertz)
    pairs: dict[tuple[int, int], float] = {}
    for key, hertz in (zz_rates or {}).items():
        ends = sorted(locate("zz_rates", q) for q in _checks.qubit_indices("A zz_rates key", key))
        if len(ends) != 2 or (ends[0], ends[1]) in pairs:
            raise ValueError(f"zz_rates must name each pair of qubits once, got {key!r}.")
        pairs[ends[0], ends[1]] = 2 * math.pi * _checks.real("Each ZZ rate", hertz)
    return _with_pair_energies(len(qubits), fields, pairs, [])


def _with_pair_energies(
    num_qubits: int,
    z_fields: Sequence[float],
    pair_energies: Mapping[tuple[int, int], float],
    others: list[Term],
) -> SparsePauliOp:
    """Sum Z fields, an energy for each pair that is doubly excited, and other terms."""
    fields = defaultdict(float, enumerate(z_fields))
    for pair, energy in pair_energies.items():
        for qubit in pair:
            fields[qubit] -= energy / 4
    terms = [
        *others,
        *(Term("Z", (qubit,), field) for qubit, field in fields.items()),
        *(Term("ZZ", pair, energy / 4) for pair, energy in pair_energies.items()),
    ]
    return as_pauli_sum(SparsePauliOp.from_sparse_list(terms, num_qubits=num_qubits))
