"""What must be the same for two runs to be comparable."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_hamcert import _checks
from qiskit_hamcert.probes.question import Question
from qiskit_hamcert.storage import digest
from qiskit_hamcert.terms import TermSum

# Fingerprints keep about eight digits. The factor is irrational, so that round numbers do not sit
# on a rounding edge, where two forms of one Hamiltonian could fall apart.
_QUANTA = 1e8 * math.pi / 3


@dataclass(frozen=True)
class Conditions:
    """The qubits, time and strategy of a run, with fingerprints of its H0 and evolution."""

    physical_qubits: tuple[int, ...]
    hamiltonian: str
    time: float
    evolution: str | None
    strategy: str

    @classmethod
    def of(cls, question: Question) -> Conditions:
        """Return the conditions of a question."""
        evolution = question.evolution
        return cls(
            question.qubits,
            hamiltonian_fingerprint(question.hamiltonian),
            question.time,
            None if evolution is None else circuit_fingerprint(evolution),
            question.strategy.name,
        )

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {**asdict(self), "physical_qubits": list(self.physical_qubits)}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any]) -> Conditions:
        """Read :meth:`to_dict`'s form."""
        return cls(
            _checks.qubit_indices("physical_qubits", value["physical_qubits"]),
            value["hamiltonian"],
            _checks.above("time", value["time"]),
            value["evolution"],
            value["strategy"],
        )

    def differences(self, other: Conditions) -> Iterator[str]:
        """Describe how these saved conditions differ from an experiment's."""
        if self.physical_qubits != other.physical_qubits:
            yield f"physical_qubits {list(self.physical_qubits)}, not {list(other.physical_qubits)}"
        if self.hamiltonian != other.hamiltonian:
            yield "another hamiltonian"
        if not math.isclose(self.time, other.time, rel_tol=1e-9):
            yield f"time={self.time:g}, not {other.time:g}"
        if self.evolution != other.evolution:
            yield "another evolution"
        if self.strategy != other.strategy:
            yield f"strategy={self.strategy!r}, not {other.strategy!r}"


def hamiltonian_fingerprint(hamiltonian: TermSum) -> str:
    """Fingerprint a Hamiltonian, ignoring rounding errors. Saved files hold it: never change it."""
    coefficients = np.array([term.coefficient for term in hamiltonian.terms])
    scale = np.abs(coefficients).max(initial=0.0) or 1.0
    quanta, size = _quantise(coefficients / scale), hamiltonian.num_qubits
    checksum = hashlib.sha256()
    for term in itertools.compress(hamiltonian.terms, quanta):
        row = bytearray(-(-2 * size // 8))
        for column in term.columns(size):
            row[column // 8] |= 128 >> column % 8
        checksum.update(row)
    checksum.update(quanta[quanta != 0].tobytes() + _quantise(np.log([scale])).tobytes())
    return checksum.hexdigest()[:16]


def circuit_fingerprint(circuit: QuantumCircuit) -> str:
    """Fingerprint the gates on each qubit, whatever the names of circuits and custom gates."""
    wires: list[list[Any]] = [[] for _ in circuit.qubits]
    for instruction in circuit.data:
        operation = instruction.operation
        qubits = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        is_leaf = instruction.is_standard_gate() or operation.name == "unitary"
        definition = None if is_leaf else getattr(operation, "definition", None)
        if definition is not None:
            identity: Any = circuit_fingerprint(definition)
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
