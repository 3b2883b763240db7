"""Compiles measurement plans straight to ``rz``, ``sx``, ``x`` and flat ``if`` statements.

A circuit is: preparation, barrier, evolution, barrier, measurements. To measure along the axis with
polar angle θ and azimuth φ, these gates, from left to right, turn it to +Z::

    rz(-φ), sx, rz(π - θ), sx        or, on the equator,        rz(π/2 - φ), sx

``rz`` is virtual, so all axes on the equator play the same pulse, and meet the same errors.

The transpiler never sees these circuits. That is much faster, and nothing can merge the evolution
with the preparation or move a qubit.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

import numpy as np
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    ClassicalRegister,
    IfElseOp,
    Instruction,
    Measure,
    QuantumCircuit,
    QuantumRegister,
    Qubit,
)
from qiskit.circuit.classical import expr

from qiskit_hamcert.protocol.plan import SAME_AXIS, Measurement, Plan
from qiskit_hamcert.protocol.settings import EVOLUTION, MID_CIRCUIT_REFERENCE

# sx takes 0 to -i. These turn that to +, - and +i.
_PREPARATION_ANGLES = {"+": math.pi / 2, "-": -math.pi / 2, "r": math.pi}


class CircuitBuilder:
    """Builds the circuits of one experiment. Clbit ``i`` holds the outcome of ``qubits[i]``.

    Args:
        qubits: Where each qubit of a plan sits in the circuit.
        evolution: The evolution, as wide as the circuits are to be and already in place.
        mid_circuit_measures: Each qubit's instruction for an outcome that is fed forward.
    """

    def __init__(
        self,
        qubits: Sequence[int],
        evolution: QuantumCircuit,
        mid_circuit_measures: Sequence[Instruction] | None = None,
    ) -> None:
        self._empty = QuantumCircuit(
            QuantumRegister(evolution.num_qubits, "q"), ClassicalRegister(len(qubits), "c")
        )
        self._qubits = [self._empty.qubits[index] for index in qubits]
        self._clbits = list(self._empty.clbits)
        self._barrier = CircuitInstruction(Barrier(len(qubits)), self._qubits)
        self._evolution = list(self._empty.compose(evolution).data)
        plain = [Measure()] * len(qubits)
        self._final, self._mid_circuit = (
            [
                CircuitInstruction(measure, [qubit], [clbit])
                for measure, qubit, clbit in zip(measures, self._qubits, self._clbits, strict=True)
            ]
            for measures in (plain, mid_circuit_measures or plain)
        )
        self._conditions: dict[tuple[int, ...], list[expr.Expr]] = {}
        self._pulses = list(map(_Pulses, self._qubits))

    def build(self, plan: Plan) -> QuantumCircuit:
        """Return the circuit of one plan."""
        circuit = self._empty.copy_empty_like()
        for pulses, letter in zip(self._pulses, plan.setting.preparation, strict=True):
            pulses.prepare(circuit, letter)
        # _append is Qiskit's documented fast path for instructions known to be valid.
        circuit._append(self._barrier)
        if plan.setting.kind == EVOLUTION:
            for instruction in self._evolution:
                circuit._append(instruction)
            circuit._append(self._barrier)

        mid_circuit = plan.fed_forward()
        if plan.setting.kind == MID_CIRCUIT_REFERENCE:
            mid_circuit = set(plan.setting.targets)
        for layer in plan.layers():
            for measurement in _in_parallel_rounds(layer):
                self._rotate(circuit, measurement)
            for qubit, *_ in layer:
                circuit._append((self._mid_circuit if qubit in mid_circuit else self._final)[qubit])
        return circuit

    def _rotate(self, circuit: QuantumCircuit, measurement: Measurement) -> None:
        qubit, pulses = self._qubits[measurement.qubit], self._pulses[measurement.qubit]
        axes = measurement.axes.tolist()
        if not measurement.controls:
            pulses.turn_to_z(circuit, *axes[0])
            return
        clbits = [self._clbits[control] for control in measurement.controls]
        empty = QuantumCircuit([qubit], clbits, name="basis")
        for condition, axis in zip(self._conditions_on(measurement.controls), axes, strict=True):
            body = empty.copy_empty_like()
            pulses.turn_to_z(body, *axis)
            # An empty body can hang Aer.
            if len(body):
                circuit._append(CircuitInstruction(IfElseOp(condition, body), [qubit], clbits))

    def _conditions_on(self, controls: tuple[int, ...]) -> list[expr.Expr]:
        """Return a test for each joint outcome.

        They read single bits, so they hold in a register of any width, shared with others or not.
        """
        if controls not in self._conditions:
            bits = [self._clbits[control] for control in controls]
            tests = [(expr.logic_not(bit), expr.lift(bit)) for bit in bits]
            self._conditions[controls] = [
                reduce(expr.logic_and, [test[value >> i & 1] for i, test in enumerate(tests)])
                for value in range(2 ** len(controls))
            ]
        return self._conditions[controls]


class _Pulses:
    """One qubit's gates, ready made. ``circuit.rz`` spends ten times as long on its checks."""

    def __init__(self, qubit: Qubit) -> None:
        circuit = QuantumCircuit([qubit])
        circuit.x(0)
        circuit.sx(0)
        circuit.rz(0.0, 0)
        # Never read the last one's operation: Qiskit would cache it, with the old angle.
        self._x, self._sx, self._rz = circuit.data

    def prepare(self, circuit: QuantumCircuit, letter: str) -> None:
        """Append the pulses that take 0 to a stabilizer state."""
        if letter == "1":
            circuit._append(self._x)
        elif letter != "0":
            circuit._append(self._sx)
            if letter in _PREPARATION_ANGLES:
                circuit._append(self._rz.replace(params=[_PREPARATION_ANGLES[letter]]))

    def turn_to_z(self, circuit: QuantumCircuit, x: float, y: float, z: float) -> None:
        """Append the fewest pulses that take an axis to Z."""
        radius, azimuth = math.hypot(x, y), math.atan2(y, x)
        if radius < SAME_AXIS:
            if z < 0:
                circuit._append(self._x)
            return
        angles = [-azimuth, math.pi - math.atan2(radius, z)]
        for angle in [math.pi / 2 - azimuth] if abs(z) < SAME_AXIS else angles:
            circuit._append(self._rz.replace(params=[angle]))
            circuit._append(self._sx)


def messages(plan: Plan) -> set[frozenset[int]]:
    """Return the sets of qubits whose outcomes the conditions of a plan's circuit read."""
    return {
        frozenset(controls)
        for _, controls, axes in plan.measurements
        if controls and (np.hypot(*axes.T[:2]).max() >= SAME_AXIS or axes[:, 2].min() < 0)
    }


def _in_parallel_rounds(layer: list[Measurement]) -> list[Measurement]:
    """Order conditionals in a few rounds that share no clbit.

    Qiskit orders instructions that read the same clbit, so going down a chain one target after
    the other would make the depth grow with its length.
    """
    busy: dict[int, set[int]] = defaultdict(set)
    rounds = {}
    for qubit, controls, _ in layer:
        taken = set().union(*(busy[control] for control in controls))
        rounds[qubit] = min(set(range(len(taken) + 1)) - taken)
        for control in controls:
            busy[control].add(rounds[qubit])
    return sorted(layer, key=lambda measurement: rounds[measurement.qubit])
