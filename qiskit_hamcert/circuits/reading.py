"""Reads the user's evolution at every depth, and refuses what cannot stand for a unitary."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    BoxOp,
    ControlFlowOp,
    Delay,
    ForLoopOp,
    Gate,
    Operation,
    QuantumCircuit,
    Reset,
    Store,
)
from qiskit.circuit.library import (
    Initialize,
    UnitaryGate,
    get_standard_gate_name_mapping,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator

#: The most instructions, once loops and custom gates are written out, and the deepest nesting.
MAX_INSTRUCTIONS = 200_000
MAX_NESTING = 50
#: A gate that is given as a matrix takes about 4**n native gates.
MAX_MATRIX_QUBITS = 10
_STANDARD = get_standard_gate_name_mapping()

Step = tuple[Operation, tuple[int, ...]]


def steps(
    circuit: QuantumCircuit, is_whole: Callable[[Operation], bool] | None = None
) -> Iterator[Step]:
    """Yield a circuit's operations with their qubits, with loops, boxes and custom gates opened.

    Args:
        circuit: The circuit.
        is_whole: Tells which operations that have a definition to leave closed. By default those
            of Qiskit's library, which the transpiler knows best how to make native.
    """
    walk = _Walk(is_whole or is_from_library)
    return walk.through(circuit, tuple(range(circuit.num_qubits)), ())


def is_from_library(operation: Operation) -> bool:
    """Tell whether an operation is one of the classes that Qiskit provides."""
    kind = getattr(operation, "base_class", type(operation))
    return kind.__module__.startswith(("qiskit.circuit.library.", "qiskit.quantum_info."))


def is_standard(operation: Operation) -> bool:
    """Tell whether an operation is the standard gate that its name says."""
    known = _STANDARD.get(operation.name)
    return known is not None and getattr(operation, "base_class", None) is known.base_class


def has_standard_name(operation: Operation) -> bool:
    """Tell whether the transpiler would take an operation for a standard one."""
    return operation.name in _STANDARD


def as_circuit(operation: Operation) -> QuantumCircuit:
    """Return a circuit of one operation."""
    circuit = QuantumCircuit(operation.num_qubits)
    circuit.append(operation, circuit.qubits, copy=False)
    return circuit


class _Walk:
    def __init__(self, is_whole: Callable[[Operation], bool]) -> None:
        self._is_whole, self._budget = is_whole, MAX_INSTRUCTIONS

    def through(
        self, circuit: QuantumCircuit, qubits: tuple[int, ...], path: tuple[str, ...]
    ) -> Iterator[Step]:
        if len(path) > MAX_NESTING:
            raise ValueError(f"evolution may be nested {MAX_NESTING} deep at most. Flatten it.")
        self._spend(max(len(circuit.data), 1))
        place = dict(zip(circuit.qubits, qubits, strict=True))
        for instruction in circuit.data:
            operation, where = (
                instruction.operation,
                tuple(map(place.__getitem__, instruction.qubits)),
            )
            _check_operation(operation, path)
            parts = self._parts(operation, path)
            if parts is None:
                yield operation, where
            for part in parts or ():
                yield from self.through(part, where, (*path, operation.name))

    def _spend(self, count: int) -> None:
        self._budget -= count
        if self._budget < 0:
            raise ValueError(
                f"evolution may hold {MAX_INSTRUCTIONS:,} instructions at most, with its loops and "
                "custom gates written out. No qubit stays coherent for more; shorten it."
            )

    def _parts(self, operation: Any, path: tuple[str, ...]) -> Iterator[QuantumCircuit] | None:
        """Return the circuits that an operation stands for, or ``None`` to leave it closed."""
        if isinstance(operation, ForLoopOp):
            if isinstance(indices := operation.params[0], Sequence):
                # Its passes are paid for as they come. This refuses a huge one at once.
                self._spend(MAX_INSTRUCTIONS if indices[MAX_INSTRUCTIONS:] else 0)
            return _passes(operation)
        if isinstance(operation, BoxOp):
            return iter(operation.blocks)
        if isinstance(operation, AnnotatedOperation):
            self._check_annotated(operation, path)
            return None
        if is_standard(operation) or isinstance(operation, (Barrier, UnitaryGate)):
            return None
        if self._is_whole(operation):
            return None
        if isinstance(operation, Clifford):
            return iter([operation.to_circuit()])
        definition = getattr(operation, "definition", None)
        if definition is not None:
            return None if _copies_a_standard_gate(operation) else iter([definition])
        if isinstance(operation, Gate) and hasattr(operation, "__array__"):
            return iter([as_circuit(UnitaryGate(operation.to_matrix()))])
        if not isinstance(operation, Gate) and not is_from_library(operation):
            raise _not_unitary(operation, path)
        return None

    def _check_annotated(self, operation: AnnotatedOperation, path: tuple[str, ...]) -> None:
        base = as_circuit(operation.base_op)
        for inner, _ in self.through(base, tuple(range(base.num_qubits)), (*path, "annotated")):
            if isinstance(inner, Delay):
                raise ValueError("evolution inverts, controls or powers a delay. Move it outside.")


def _passes(loop: ForLoopOp) -> Iterator[QuantumCircuit]:
    indices, parameter, body = loop.params
    if not isinstance(indices, Sequence):
        raise ValueError("evolution has a 'for_loop' of a length that is not fixed. Give a range.")
    for index in indices:
        is_used = parameter is not None and parameter in body.parameters
        yield body.assign_parameters({parameter: index}) if is_used else body


def _copies_a_standard_gate(operation: Gate) -> bool:
    """Tell whether a gate only spells out the standard one of its name, as OpenQASM files do."""
    known = _STANDARD.get(operation.name)
    if not isinstance(known, Gate) or not isinstance(operation, Gate):
        return False
    shape = known.num_qubits, len(known.params)
    if shape != (operation.num_qubits, len(operation.params)) or operation.is_parameterized():
        return False
    try:
        return bool(Operator(operation).equiv(known.base_class(*operation.params)))
    except (QiskitError, TypeError):
        return False


def _check_operation(operation: Any, path: tuple[str, ...]) -> None:
    if isinstance(operation, BoxOp):
        if operation.duration is not None or operation.annotations:
            raise ValueError(
                "evolution has a 'box' with a duration or annotations, which would be lost. Write "
                "out its delays and gates."
            )
    elif isinstance(operation, ForLoopOp):
        pass
    elif isinstance(operation, (ControlFlowOp, Initialize, Reset, Store)) or (
        operation.num_clbits and getattr(operation, "definition", None) is None
    ):
        raise _not_unitary(operation, path)
    elif isinstance(operation, Delay) and operation.unit == "expr":
        raise ValueError("evolution has a delay of a stretch or an expression. Give it a length.")
    elif isinstance(operation, UnitaryGate) and operation.num_qubits > MAX_MATRIX_QUBITS:
        raise ValueError(
            f"evolution may hold a matrix on {MAX_MATRIX_QUBITS} qubits at most, but has one on "
            f"{operation.num_qubits}. Write it as gates."
        )
    else:
        for value in getattr(operation, "params", ()):
            if isinstance(value, numbers.Real) and not math.isfinite(value):
                raise ValueError(
                    f"evolution must be finite, but its '{operation.name}' has {value}."
                )


def _not_unitary(operation: Operation, path: tuple[str, ...]) -> ValueError:
    inside = f" from inside '{path[-1]}'" if path else ""
    return ValueError(
        f"evolution may hold only gates, delays and barriers. Remove '{operation.name}'{inside}."
    )
