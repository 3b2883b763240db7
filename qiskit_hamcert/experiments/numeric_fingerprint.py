"""The numbers of a Hamiltonian or a circuit, kept so that two can be compared despite rounding.

A hash cannot allow for a coefficient that was printed and typed in again. So the numbers are kept,
and two count as the same if they agree as far as they were printed, and their difference turns no
qubit noticeably. Of too many numbers x, only 64 sums ``Σ w x`` are kept, with a bin and a weight w
that follow from a hash of each number's name. Saved files call all this an *outline*.

Exactly: each number must agree to eight digits or eight decimals, or be the other printed with at
least six digits, and no difference may turn a qubit by more than 0.001 rad. Names, nesting and
barriers of a circuit do not count.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import AnnotatedOperation, Barrier, Delay, QuantumCircuit

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits.evolution import delay_seconds
from qiskit_hamcert.circuits.reading import as_circuit, steps
from qiskit_hamcert.storage import digest
from qiskit_hamcert.terms import Term, TermSum

#: More numbers than this are folded into a few sums, so that files stay small.
MAX_LISTED = 1000
_SUMS = 64
# Twice what NumPy's print loses: it keeps nine digits, or eight decimals.
_PRINT_ERROR = 1e-8
# What the conversion of a matrix leaves in every term, relative to the largest.
_ARITHMETIC_ERROR = 1e-12
# Whatever its cause, a difference is a real one if it times the evolution time is above this. The
# rejection rate that less can cause is about its square, 1e-6.
_MAX_ANGLE = 1e-3


def is_same_number(first: float, second: float) -> bool:
    """Tell whether two numbers agree to eight digits, or one is the other printed with fewer."""
    return math.isclose(first, second, rel_tol=_PRINT_ERROR) or any(
        float(f"{full:.{digits}g}") == short
        for full, short in ((first, second), (second, first))
        for digits in (6, 7, 8)
    )


@dataclass(frozen=True)
class NumericFingerprint:
    """A fingerprint of all that is discrete, and the real numbers by name.

    Attributes:
        shape: A Hamiltonian's number of qubits, or the fingerprint of a circuit's gates.
        values: The numbers, unless there are too many.
        sums: Otherwise, sums of them with pseudo-random weights, and of their absolute values.
    """

    shape: int | str
    values: Mapping[str, float]
    sums: tuple[tuple[float, float], ...] = ()

    @classmethod
    def of_hamiltonian(cls, hamiltonian: TermSum) -> NumericFingerprint:
        """Sum up a Hamiltonian. The term ``"ZX 0 2"`` has Z on qubit 0 and X on qubit 2."""
        values = {
            " ".join([paulis, *map(str, qubits)]): coefficient
            for paulis, qubits, coefficient in hamiltonian.terms
        }
        return cls._sized(hamiltonian.num_qubits, values)

    @classmethod
    def of_circuit(cls, circuit: QuantumCircuit) -> NumericFingerprint:
        """Sum up the gates on each qubit, however they are named, nested or interleaved."""
        wires: list[list[Any]] = [[] for _ in circuit.qubits]
        values = {}
        for name, qubits, numbers in _gates(circuit):
            for qubit in qubits:
                wires[qubit].append([name, qubits])
            place = f"instruction {len(wires[qubits[0]])} on qubit {qubits[0]}, '{name}',"
            for index, number in enumerate(numbers):
                values[f"{place} number {index + 1}" if index else place] = number
        return cls._sized(digest(wires), values)

    @classmethod
    def _sized(cls, shape: int | str, values: Mapping[str, float]) -> NumericFingerprint:
        return cls(shape, values) if len(values) <= MAX_LISTED else cls(shape, {}, _fold(values))

    def terms(self) -> TermSum:
        """Return the listed terms of a Hamiltonian."""
        terms = []
        for name, coefficient in self.values.items():
            paulis, *qubits = name.split()
            terms.append(Term(paulis, tuple(map(int, qubits)), coefficient))
        size = int(self.shape)
        terms.sort(key=lambda term: [-column for column in term.columns(size)])
        return TermSum(size, tuple(terms))

    def difference(self, other: NumericFingerprint, time: float) -> str | None:
        """Describe the largest real difference, for numbers that ``time`` turns into angles."""
        if self.shape != other.shape:
            if isinstance(self.shape, str):
                return "with other gates"
            return f"on {self.shape} qubits, not {other.shape}"
        if self.sums or other.sums:
            ours, theirs = (np.array(each.sums or _fold(each.values)) for each in (self, other))
            allowed = np.minimum(_PRINT_ERROR * ours[:, 1], _MAX_ANGLE / time)
            is_same = (np.abs(ours[:, 0] - theirs[:, 0]) <= allowed).all()
            return None if is_same else "it has too many numbers to say which differs"
        scale = max(map(abs, self.values.values()), default=0.0)
        gaps = []
        for name in self.values.keys() | other.values.keys():
            first, second = self.values.get(name, 0.0), other.values.get(name, 0.0)
            gap = abs(first - second)
            is_rounding = gap <= _PRINT_ERROR + _ARITHMETIC_ERROR * scale
            if gap * time > _MAX_ANGLE or not (is_rounding or is_same_number(first, second)):
                gaps.append((gap, f"{name} has {first:.12g}, not {second:.12g}"))
        if not gaps:
            return None
        return max(gaps)[1] + (f", and {len(gaps) - 1} more differ" if gaps[1:] else "")

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        sums = [list(pair) for pair in self.sums]
        return {"shape": self.shape, "values": dict(self.values), "sums": sums}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any]) -> NumericFingerprint:
        """Read :meth:`to_dict`'s form."""
        shape = value["shape"]
        shape = shape if isinstance(shape, str) else _checks.integer("shape", shape)
        values = {name: _checks.real(name, number) for name, number in value["values"].items()}
        sums = tuple((_checks.real("A sum", a), _checks.real("A sum", b)) for a, b in value["sums"])
        if len(sums) not in (0, _SUMS):
            raise ValueError(f"an outline has {len(sums)} sums")
        return cls(shape, values, sums)


def _fold(values: Mapping[str, float]) -> tuple[tuple[float, float], ...]:
    hashes = b"".join(hashlib.blake2b(name.encode(), digest_size=4).digest() for name in values)
    codes = np.frombuffer(hashes, "<u4")
    bins, numbers = (codes % _SUMS).astype(int), np.array(list(values.values()))
    # Weights that all differ, so that two changes in one sum do not cancel.
    signed = np.bincount(bins, numbers * (0.5 + codes / 2**33), _SUMS)
    sizes = np.bincount(bins, np.maximum(np.abs(numbers), 1.0), _SUMS)
    return tuple(zip(signed.tolist(), sizes.tolist(), strict=True))


def _gates(circuit: QuantumCircuit) -> Iterator[tuple[str, tuple[int, ...], list[float]]]:
    """Yield the name, qubits and numbers of each elementary instruction."""
    for operation, qubits in steps(circuit, lambda operation: False):
        if isinstance(operation, Barrier) or not qubits:
            continue
        if isinstance(operation, AnnotatedOperation):
            base = as_circuit(operation.base_op)
            # Under a control, the phase of the base is no longer global.
            inner = list(_gates(base))
            phase = getattr(getattr(operation.base_op, "definition", None), "global_phase", 0.0)
            name = digest([repr(operation.modifiers), [gate[:2] for gate in inner]])
            numbers = [number for gate in inner for number in gate[2]]
            yield f"annotated {name}", qubits, [float(phase), *numbers]
        elif isinstance(operation, Delay):
            if operation.unit == "dt":
                yield "delay in dt", qubits, [float(operation.params[0])]
            else:
                yield "delay in µs", qubits, [1e6 * delay_seconds(operation, None)]
        else:
            given = np.array(getattr(operation, "params", ()), dtype=complex).ravel()
            parts = given.view(float) if operation.name == "unitary" else given.real
            yield operation.name, qubits, parts.tolist()
