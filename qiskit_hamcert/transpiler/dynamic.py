"""Lays out a circuit with boxes and ``if`` instructions on one assumed time line.

A box is its contents between two barriers. At an ``if`` that reads a new outcome, all qubits wait
for the slowest and then for the latency of feed-forward. The conditional gates of a qubit act
together, and take as long as their longest branch.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Clbit, Gate, IfElseOp, QuantumCircuit, Qubit
from qiskit.circuit.classical import expr, types
from qiskit.transpiler import Target

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.circuits.evolution import delay_seconds
from qiskit_hamcert.transpiler.schedule import FEED_FORWARD, UnsupportedCircuitError

#: Some bits, of which a condition reads only whether an odd number are 1.
Parity = frozenset[Clbit]
_Read = Callable[[Parity], int]

#: A gate that depends on k parities is followed as 2^k gates.
_MOST_PARITIES = 8
_Op = expr.Binary.Op
_OPERATORS: dict[Any, Callable[[int, int], int]] = {
    **dict.fromkeys((_Op.BIT_AND, _Op.LOGIC_AND), operator.and_),
    **dict.fromkeys((_Op.BIT_OR, _Op.LOGIC_OR), operator.or_),
    _Op.BIT_XOR: operator.xor,
    _Op.EQUAL: operator.eq,
    _Op.NOT_EQUAL: operator.ne,
    _Op.LESS: operator.lt,
    _Op.LESS_EQUAL: operator.le,
    _Op.GREATER: operator.gt,
    _Op.GREATER_EQUAL: operator.ge,
}


class FeedForward(Gate):
    """A gate on one qubit that depends on earlier outcomes.

    Attributes:
        parities: What it depends on.
        matrices: Its matrix for each of their values. The first parity is the lowest bit.
        seconds: How long each of those takes.
    """

    def __init__(self, parities: tuple[Parity, ...]) -> None:
        super().__init__(FEED_FORWARD, 1, [])
        self.parities = parities
        self.matrices = np.tile(np.eye(2, dtype=complex), (2 ** len(parities), 1, 1))
        self.seconds = np.zeros(2 ** len(parities))


def laid_out(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    """Return a circuit without boxes and ``if``. One that has neither is returned as it is."""
    if not circuit.has_control_flow_op():
        return circuit
    layout = _Layout(circuit, target)
    for instruction in _unboxed(circuit).data:
        layout.add(instruction)
    return layout.finished()


def _unboxed(circuit: QuantumCircuit) -> QuantumCircuit:
    result = circuit.copy_empty_like()
    for each in circuit.data:
        if each.name != "box":
            result._append(each)
        elif each.operation.duration is not None:
            raise UnsupportedCircuitError("circuit has a 'box' of a given duration.")
        else:
            result.barrier(each.qubits)
            result.compose(_unboxed(each.operation.body), each.qubits, each.clbits, inplace=True)
            result.barrier(each.qubits)
    return result


class _Layout:
    """Copies instructions, and gathers each qubit's conditional gates until anything else."""

    def __init__(self, circuit: QuantumCircuit, target: Target) -> None:
        self._result, self._calibration = circuit.copy_empty_like(), Calibration(target)
        self._gathered: dict[Qubit, FeedForward] = {}
        self._new_outcomes: set[Clbit] = set()

    def add(self, instruction: CircuitInstruction) -> None:
        if isinstance(instruction.operation, IfElseOp):
            self._add_if(instruction)
            return
        self._flush()
        self._new_outcomes.update(instruction.clbits)
        self._result._append(instruction)

    def finished(self) -> QuantumCircuit:
        self._flush()
        return self._result

    def _add_if(self, instruction: CircuitInstruction) -> None:
        condition = _as_expression(instruction.operation.condition)
        parities = _parities_in(condition)
        if any(self._new_outcomes & bits for bits in parities):
            self._flush()
            self._new_outcomes.clear()
            self._result.barrier()
            self._wait(self._calibration.feed_forward(), self._result.qubits)
        holds = np.array([bool(_value(condition, read)) for read in _readers(parities)])
        for body, cases in zip(instruction.operation.blocks, (holds, ~holds), strict=False):
            for each in body.data:
                if each.name != "barrier":
                    qubits = [instruction.qubits[body.find_bit(q).index] for q in each.qubits]
                    self._gather(each, qubits, parities, cases)

    def _gather(
        self,
        step: CircuitInstruction,
        qubits: list[Qubit],
        parities: tuple[Parity, ...],
        cases: np.ndarray,
    ) -> None:
        if step.name == "delay":
            matrix, seconds = np.eye(2), delay_seconds(step.operation, self._calibration.target.dt)
        elif len(qubits) == 1 and step.matrix is not None:
            index = self._result.find_bit(qubits[0]).index
            matrix, seconds = step.matrix, self._calibration.duration(step.name, (index,))
        else:
            raise UnsupportedCircuitError(
                f"circuit has '{step.name}' inside an 'if', where only gates on one qubit can be "
                "followed."
            )
        if qubits[0] in self._gathered and self._gathered[qubits[0]].parities != parities:
            self._flush()
        gate = self._gathered.setdefault(qubits[0], FeedForward(parities))
        gate.matrices[cases] = matrix @ gate.matrices[cases]
        gate.seconds[cases] += seconds

    def _flush(self) -> None:
        for qubit, gate in self._gathered.items():
            self._result.append(gate, [qubit], copy=False)
            self._wait(gate.seconds.max(), [qubit])
        self._gathered = {}

    def _wait(self, seconds: float, qubits: list[Qubit]) -> None:
        target = self._calibration.target
        if seconds and target.dt:
            grid = max(target.pulse_alignment, target.acquire_alignment)
            self._result.delay(round(seconds / target.dt / grid) * grid, qubits)
        elif seconds:
            self._result.delay(seconds, qubits, "s")


def _as_expression(condition: Any) -> expr.Expr:
    if isinstance(condition, expr.Expr):
        return condition
    bits, value = condition
    return expr.equal(bits, bool(value) if isinstance(bits, Clbit) else value)


def _parities_in(condition: expr.Expr) -> tuple[Parity, ...]:
    found: dict[Parity, int] = {}
    _value(condition, lambda parity: found.setdefault(parity, 0))
    if len(found) > _MOST_PARITIES:
        raise UnsupportedCircuitError(
            f"circuit has an 'if' on {len(found)} outcomes, and only {_MOST_PARITIES} can be "
            "followed."
        )
    return tuple(found)


def _readers(parities: tuple[Parity, ...]) -> Iterator[_Read]:
    for values in range(2 ** len(parities)):
        yield {each: values >> place & 1 for place, each in enumerate(parities)}.__getitem__


def _value(node: expr.Expr, read: _Read) -> int:
    """Evaluate an expression. It reads all of its parities, whatever their values."""
    if (parity := _as_parity(node)) is not None:
        return read(parity)
    if isinstance(node, expr.Value):
        return int(node.value)
    if isinstance(node, expr.Var) and not node.standalone:
        return sum(read(frozenset([bit])) << place for place, bit in enumerate(node.var))
    width = node.type.width if isinstance(node.type, types.Uint) else 0
    if isinstance(node, expr.Cast):
        value = _value(node.operand, read)
        return value % 2**width if width else int(bool(value))
    if isinstance(node, expr.Unary) and node.op != expr.Unary.Op.NEGATE:
        return _value(node.operand, read) ^ (2 ** max(width, 1) - 1)
    if isinstance(node, expr.Binary) and node.op in _OPERATORS:
        return int(_OPERATORS[node.op](_value(node.left, read), _value(node.right, read)))
    raise UnsupportedCircuitError("circuit has an 'if' on more than logic of measured bits.")


def _as_parity(node: expr.Expr) -> Parity | None:
    """Return the bits of an expression that is one bit, or the exclusive or of several."""
    if isinstance(node, expr.Var) and isinstance(node.var, Clbit):
        return frozenset([node.var])
    if isinstance(node, expr.Index) and isinstance(node.index, expr.Value):
        is_register = isinstance(node.target, expr.Var) and not node.target.standalone
        return frozenset([node.target.var[node.index.value]]) if is_register else None
    if isinstance(node, expr.Binary) and node.op == _Op.BIT_XOR:
        left, right = _as_parity(node.left), _as_parity(node.right)
        return None if left is None or right is None else left ^ right
    return None
