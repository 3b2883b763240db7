"""Puts a circuit on physical qubits on a time line, with Qiskit's scheduling passes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Gate, ParameterExpression, Qubit
from qiskit.circuit.classical import expr
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import PropertySet, Target
from qiskit.transpiler.passes import (
    ALAPScheduleAnalysis,
    ConstrainedReschedule,
    InstructionDurationCheck,
    TimeUnitConversion,
)

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.circuits.evolution import delay_seconds
from qiskit_hamcert.measured.snapshot import Pair
from qiskit_hamcert.transpiler.corrections import are_corrections

#: The name of the gate that stands for a qubit's conditional gates, once they are laid out.
FEED_FORWARD = "feed_forward"
#: The unit of time, in seconds, on a target that has no ``dt``.
_PICOSECOND = 1e-12


class Action(IntEnum):
    """What an instruction does to a phase. From ``FLIP`` on they are pulses."""

    WAIT = 0
    BARRIER = 1
    CORRECTION = 2
    PHASE = 3
    PAIR_PHASE = 4
    FLIP = 5
    TURN = 6
    PAIR_TURN = 7
    MEASURE = 8
    RESET = 9


_ACTIONS = {
    "delay": Action.WAIT,
    "barrier": Action.BARRIER,
    "global_phase": Action.BARRIER,
    **dict.fromkeys(("rz", "p", "u1", "id", "z", "s", "sdg", "t", "tdg"), Action.PHASE),
    **dict.fromkeys(("cz", "rzz", "cp", "cu1", "crz", "cs", "csdg"), Action.PAIR_PHASE),
    **dict.fromkeys(("x", "y"), Action.FLIP),
}
_REFUSALS = {
    "if_else": "has an 'if', and the service alone knows how long the qubits wait for it. Defer "
    "the measurement, or use decoupling with stretches",
    "box": "has a 'box', into which the service may put pulses of its own. Unbox it first",
    "stretch": "has a stretch, whose length the service decides. Give each delay a fixed length",
    "unbound": "has a delay of unbound length. Assign that parameter first",
}


class UnsupportedCircuitError(ValueError):
    """The circuit's pulses, or their times, cannot be known."""


@dataclass(frozen=True)
class TimedCircuit:
    """A circuit's instructions in the order in which they act, each as late as possible.

    A gate acts at its middle, a measurement at its start, and a reset at its end.

    Attributes:
        nodes: The instructions, in the order in which they were written.
        qubits: The circuit's qubits, by physical index.
        action: Each one's :class:`Action`. This and the next arrays are in order of time.
        first: Its first physical qubit, or -1 for a barrier.
        second: Its second, or -1.
        is_cz: Whether it is a CZ.
        start: When it starts, in ticks.
        duration: Its length in ticks.
        place: Its index in ``nodes``.
        tick: The seconds in a tick.
    """

    nodes: list[DAGOpNode]
    qubits: Sequence[Qubit]
    action: np.ndarray
    first: np.ndarray
    second: np.ndarray
    is_cz: np.ndarray
    start: np.ndarray
    duration: np.ndarray
    place: np.ndarray
    tick: float

    @cached_property
    def length(self) -> int:
        """The whole circuit's, in ticks."""
        return int((self.start + self.duration).max(initial=0))

    @cached_property
    def moments(self) -> np.ndarray:
        """When each instruction acts, in seconds, and last when the circuit ends."""
        return self.tick * np.append(_moments(self.action, self.start, self.duration), self.length)

    @cached_property
    def used(self) -> np.ndarray:
        """The physical qubits that do more than wait."""
        return np.flatnonzero(np.bincount(self.on_qubits(self.action >= Action.PHASE)[0]))

    def instruction(self, index: int) -> DAGOpNode:
        """Return an instruction, by its index in the order of time."""
        node: DAGOpNode = self.nodes[self.place[index]]
        return node

    def on_qubits(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each qubit of each chosen instruction, and beside it the instruction's index."""
        ones, twos = np.flatnonzero(chosen), np.flatnonzero(chosen & (self.second >= 0))
        return np.append(self.first[ones], self.second[twos]), np.append(ones, twos)

    def gaps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each idle stretch of a used qubit: the qubit, the next instruction and the ticks.

        These are the delays of Qiskit's ``PadDelay``, which takes longer than a transpilation.
        """
        index_of = {qubit: index for index, qubit in enumerate(self.qubits)}
        others = [(qubit, len(self.action)) for qubit in self.used.tolist()]
        for index in np.flatnonzero(self.action == Action.BARRIER).tolist():
            others += [(index_of[qubit], index) for qubit in self.instruction(index).qargs]
        places = np.hstack(
            [self.on_qubits(self.action >= Action.PHASE), np.reshape(others, (-1, 2)).T]
        )
        places = places[:, np.isin(places[0], self.used)].astype(int)
        stride = len(self.action) + 1
        qubits, indices = np.divmod(np.sort(places[0] * stride + places[1]), stride)
        start = np.append(self.start, self.length)[indices]
        finish = start + np.append(self.duration, 0)[indices]
        ticks = start - np.where(np.diff(qubits, prepend=-1) > 0, 0, np.roll(finish, 1))
        # Picoseconds are rounded one by one.
        is_gap = ticks > 2 * (self.tick == _PICOSECOND)
        return qubits[is_gap], indices[is_gap], ticks[is_gap]

    @cached_property
    def gates(self) -> dict[tuple[Pair, bool], np.ndarray]:
        """The indices of the two-qubit gates, by sorted pair and by whether they are CZs."""
        indices = np.flatnonzero(self.second >= 0)
        low, high = np.sort([self.first[indices], self.second[indices]], axis=0)
        order = np.lexsort((indices, self.is_cz[indices], high, low))
        kinds = np.column_stack([low, high, self.is_cz[indices]])[order]
        heads = np.flatnonzero(np.diff(kinds, axis=0, prepend=-1).any(axis=1))
        groups = zip(kinds[heads].tolist(), np.split(indices[order], heads)[1:], strict=True)
        return {((a, b), bool(is_cz)): group for (a, b, is_cz), group in groups}


def schedule(dag: DAGCircuit, target: Target) -> TimedCircuit:
    """Return the time line of a circuit.

    As Qiskit's scheduler needs it, the DAG is given delays in ``dt`` and one register, in place.
    """
    if dag.num_qubits() > (target.num_qubits or dag.num_qubits()):
        raise UnsupportedCircuitError(
            f"circuit has {dag.num_qubits()} qubits, and the backend only {target.num_qubits}. "
            "Transpile it for this backend."
        )
    if list(dag.qregs) != ["q"] or list(dag.qregs["q"]) != dag.qubits:
        dag.make_physical()
    scheduler = Scheduler(dag, target)
    starts = scheduler.start_times(dag)
    nodes, kinds = scheduler.nodes, np.array(scheduler.kinds.rows, dtype=int).reshape(-1, 5)
    action, first, second, is_cz, duration = kinds[np.array(scheduler.numbers, dtype=int)].T

    start = np.fromiter(map(starts.__getitem__, nodes), float, len(nodes))
    start = np.rint(start * scheduler.ticks).astype(int)
    for index in np.flatnonzero(action == Action.WAIT).tolist():
        duration[index] = round(scheduler.wait(nodes[index]) * scheduler.ticks)
    phases = np.flatnonzero(action == Action.PHASE)
    is_ours = are_corrections([nodes[index] for index in phases.tolist()], dag.metadata)
    action[phases[is_ours]] = Action.CORRECTION

    order = np.argsort(_moments(action, start, duration), kind="stable")
    columns = (each[order] for each in (action, first, second, is_cz > 0, start, duration))
    return TimedCircuit(nodes, dag.qubits, *columns, order, target.dt or _PICOSECOND)  # type: ignore[call-arg]


def _moments(action: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
    share = np.where(action == Action.MEASURE, 0.0, np.where(action == Action.RESET, 1.0, 0.5))
    return start + share * duration


class Scheduler(ALAPScheduleAnalysis):
    """Qiskit's scheduler, which here looks a duration up once for each gate and place.

    Attributes:
        nodes: The nodes that were scheduled, in topological order.
        numbers: The number of each one's kind.
        kinds: The kinds.
        ticks: The ticks in Qiskit's unit of time, which is ``dt`` or else the second.
    """

    def __init__(self, dag: DAGCircuit, target: Target) -> None:
        super().__init__(target=target)
        self.nodes: list[DAGOpNode] = []
        self.numbers: list[int] = []
        self.kinds = _Kinds(dag, target)
        self.ticks = 1 if target.dt else round(1 / _PICOSECOND)
        self._target = target

    def start_times(self, dag: DAGCircuit) -> Any:
        """Return when each node starts, on the hardware's grid, as ``node_start_time`` does."""
        target, delays = self._target, dag.named_nodes("delay")
        for node in delays:
            _check_length(node.params[0])
        if dag.num_stretches:
            raise UnsupportedCircuitError(f"circuit {_REFUSALS['stretch']}.")
        passes = [self]
        if target.dt and any(node.op.unit != "dt" for node in delays):
            passes.insert(0, TimeUnitConversion(target=target))
        if target.dt and max(target.pulse_alignment, target.acquire_alignment) > 1:
            passes.append(InstructionDurationCheck(target=target))
        found = PropertySet()
        for each in passes:
            each.property_set = found
            each.run(dag)
        if not self.nodes:
            # The hook below is not public, so a later Qiskit may schedule without it.
            for node in dag.topological_op_nodes():
                self._get_node_duration(node, dag)
        if found["reschedule_required"]:
            aligner = ConstrainedReschedule(target=target)
            aligner.property_set = found
            aligner.run(dag)
        return found["node_start_time"]

    def wait(self, delay: DAGOpNode) -> float:
        """Return a delay's length, in Qiskit's unit of time."""
        return int(delay.params[0]) if self._target.dt else delay_seconds(delay.op, None)

    def _get_node_duration(self, node: DAGOpNode, dag: DAGCircuit) -> float:
        name = node.name
        number = self.kinds[name, node.qargs]
        self.nodes.append(node)
        self.numbers.append(number)
        return self.wait(node) if name == "delay" else self.kinds.durations[number]


def _check_length(length: Any) -> None:
    if isinstance(length, ParameterExpression) and length.parameters:
        raise UnsupportedCircuitError(f"circuit {_REFUSALS['unbound']}.")
    if isinstance(length, expr.Expr) and any(expr.iter_identifiers(length)):
        raise UnsupportedCircuitError(f"circuit {_REFUSALS['stretch']}.")


class _Kinds(dict[tuple[str, tuple[Qubit, ...]], int]):
    """Numbers the kinds of instruction, by name and qubits, and checks each when it is first met.

    Attributes:
        rows: Each kind's action, first and second qubit, whether it is a CZ, and its ticks.
        durations: Each kind's duration in Qiskit's unit of time.
    """

    def __init__(self, dag: DAGCircuit, target: Target) -> None:
        self.rows: list[tuple[int, ...]] = []
        self.durations: list[float] = []
        self._index = {qubit: index for index, qubit in enumerate(dag.qubits)}
        self._dag, self._calibration = dag, Calibration(target)

    def __missing__(self, key: tuple[str, tuple[Qubit, ...]]) -> int:
        name, qubits = key[0], tuple(self._index[qubit] for qubit in key[1])
        action, target = self._action(name, len(qubits)), self._calibration.target
        if action == Action.BARRIER:
            qubits = ()
        elif name != FEED_FORWARD and not target.instruction_supported(name, qubits):
            raise UnsupportedCircuitError(
                f"circuit has '{name}' on qubits {qubits}, which the backend does not offer. "
                "Transpile it for this backend first."
            )
        seconds = self._calibration.duration(name, qubits)
        ticks = round(seconds / (target.dt or _PICOSECOND))
        self.rows.append((action, *(*qubits, -1, -1)[:2], name == "cz", ticks))
        self.durations.append(ticks if target.dt else seconds)
        return self.setdefault(key, len(self.rows) - 1)

    def _action(self, name: str, width: int) -> Action:
        if name in _ACTIONS:
            return _ACTIONS[name]
        if name.startswith(("reset", "measure_reset")):
            return Action.RESET
        if name.startswith("measure"):
            return Action.MEASURE
        target = self._calibration.target
        kind = target.operation_from_name(name) if name in target else None
        if not isinstance(kind, Gate):
            kind = self._dag.named_nodes(name)[0].op
        if isinstance(kind, Gate) and 0 < width <= 2:
            return Action.TURN if width == 1 else Action.PAIR_TURN
        other = (
            f"has '{name}'. Transpile it to gates on one or two qubits, delays, measurements and "
            "resets, with loops unrolled"
        )
        raise UnsupportedCircuitError(f"circuit {_REFUSALS.get(name, other)}.")
