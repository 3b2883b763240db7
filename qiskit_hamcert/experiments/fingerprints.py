"""Fingerprints of a Hamiltonian and of a circuit. Saved files hold them: never change them.

A fingerprint is a hash, which tells whether a saved baseline or state belongs to an experiment. For
a Hamiltonian it covers the Pauli terms, each ``coefficient / largest`` and ``log(largest)``,
rounded to about eight digits. So it treats rad/s and units of order one alike. Two close numbers
can still round apart, which is why newer files also hold a ``numeric_fingerprint``.
"""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from qiskit.circuit import ControlFlowOp, QuantumCircuit

from qiskit_hamcert.storage import digest
from qiskit_hamcert.terms import TermSum

# Fingerprints keep about eight digits. The factor is irrational, so that round numbers do not sit
# on a rounding edge, where two forms of one Hamiltonian could fall apart.
_QUANTA = 1e8 * math.pi / 3
# How far NumPy's print of nine digits moves a number, relative to it.
_PRINT_ERROR = 5e-9
_MAX_HASHED_TERMS = 100_000


def hamiltonian_fingerprint(hamiltonian: TermSum) -> str:
    """Fingerprint a Hamiltonian, ignoring most rounding errors."""
    return _fingerprint(_rows(hamiltonian), _quantise(_scaled(hamiltonian)[0]))


def could_have_fingerprint(hamiltonian: TermSum, fingerprint: str) -> bool:
    """Tell whether a Hamiltonian had a fingerprint before it was rounded in print.

    This tries the other side of each rounding edge nearby, which is feasible for about ten terms.
    """
    values, scale = _scaled(hamiltonian)
    # Below 1, NumPy prints eight decimals instead of nine digits.
    slack = _PRINT_ERROR * max(1.0, min(1 / scale, 10.0))
    errors = np.append(slack * (1 + np.abs(values[:-1])), slack)
    errors[np.argmax(np.abs(values[:-1]))] = 0.0
    lows, highs = (_quantise(values + sign * errors).tolist() for sign in (-1, 1))
    choices = [range(low, high + 1) for low, high in zip(lows, highs, strict=True)]
    rows = list(_rows(hamiltonian))
    tries = itertools.islice(itertools.product(*choices), _MAX_HASHED_TERMS // len(values))
    return any(_fingerprint(rows, np.array(each, "<i8")) == fingerprint for each in tries)


def _scaled(hamiltonian: TermSum) -> tuple[np.ndarray, float]:
    """Return the coefficients over the largest, followed by its logarithm; and the largest."""
    coefficients = np.array([term.coefficient for term in hamiltonian.terms])
    scale = float(np.abs(coefficients).max(initial=0.0)) or 1.0
    return np.append(coefficients / scale, np.log(scale)), scale


def _rows(hamiltonian: TermSum) -> Iterator[bytearray]:
    size = hamiltonian.num_qubits
    for term in hamiltonian.terms:
        row = bytearray(-(-2 * size // 8))
        for column in term.columns(size):
            row[column // 8] |= 128 >> column % 8
        yield row


def _fingerprint(rows: Iterable[bytearray], quanta: np.ndarray) -> str:
    checksum, terms = hashlib.sha256(), quanta[:-1]
    for row in itertools.compress(rows, terms):
        checksum.update(row)
    checksum.update(terms[terms != 0].tobytes() + quanta[-1:].tobytes())
    return checksum.hexdigest()[:16]


def circuit_fingerprint(circuit: QuantumCircuit) -> str:
    """Fingerprint the gates on each qubit, whatever the names of circuits and custom gates.

    Unlike ``NumericFingerprint``, it does not see into loops, boxes, Cliffords or annotated gates.
    """
    wires: list[list[Any]] = [[] for _ in circuit.qubits]
    for instruction in circuit.data:
        operation = instruction.operation
        qubits = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        is_leaf = instruction.is_standard_gate() or operation.name == "unitary"
        definition = None if is_leaf else getattr(operation, "definition", None)
        if definition is not None:
            identity: Any = circuit_fingerprint(definition)
        elif isinstance(operation, ControlFlowOp):
            identity = operation.name
        else:
            values = np.array(getattr(operation, "params", []), dtype=complex).ravel()
            if operation.name == "delay":
                values = np.log(values + 1e-30)
            quanta = _quantise(values.view(float)).tolist()
            identity = [operation.name, getattr(operation, "unit", None), quanta]
        for qubit in qubits:
            wires[qubit].append(digest([identity, qubits]))
    return digest(wires)


def _quantise(values: np.ndarray) -> np.ndarray:
    return np.round(values * _QUANTA).astype("<i8")
