"""Reads a circuit as the physical events that a device would go through.

Two clocks run. Delays advance the first, and the Hamiltonian acts on all qubits whenever it
moves. Measurements, feed-forward and two-qubit gates advance the second, and a qubit that waits
for them, or is in such a gate, only relaxes. One-qubit gates take no time.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, Clbit, Parameter, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target

from qiskit_hamcert.circuits.evolution import delay_seconds
from qiskit_hamcert.simulation.conditions import clbits_read, plain_condition
from qiskit_hamcert.simulation.physics import PULSE_POWERS, Physics, z_turn


class Gate(NamedTuple):
    """A unitary, after which its qubits are fully mixed with probability ``noise``.

    In a sweep, a one-qubit gate's ``matrix`` may have a leading axis, over the sets of angles.
    """

    qubits: tuple[int, ...]
    matrix: np.ndarray
    noise: float


class Wait(NamedTuple):
    """Relaxation of one qubit."""

    qubits: tuple[int]
    seconds: float


class Evolve(NamedTuple):
    """The Hamiltonian and relaxation together, on every qubit."""

    qubits: tuple[()]
    seconds: float


class Read(NamedTuple):
    """A measurement, with P(1|0) and P(0|1). Without a clbit it is a reset."""

    qubits: tuple[int]
    clbit: int | None
    misreading: tuple[float, float] = (0.0, 0.0)


class Branch(NamedTuple):
    """Gates that depend on a Qiskit condition over ``clbits``."""

    qubits: tuple[int, ...]
    clbits: tuple[int, ...]
    condition: Any
    if_true: list[Gate]
    if_false: list[Gate]


class Spill(NamedTuple):
    """A turn about Z by a neighbour's pulse. It follows the one-qubit gates played beside that."""

    qubits: tuple[int]
    angle: float


Event = Gate | Wait | Evolve | Read | Branch


#: The events of standard gates, by name, qubits and angles. A job's circuits have most in common.
KnownGates = dict[tuple[Any, ...], list[Event | Spill]]
#: For a sweep: all the values of each parameter. Only ``rz`` gates may have parameters.
Angles = Mapping[Parameter, np.ndarray]


def timeline(
    circuit: QuantumCircuit,
    physics: Physics,
    known: KnownGates | None = None,
    angles: Angles | None = None,
) -> list[Event]:
    """Return a circuit's events in the order in which they happen."""
    known = {} if known is None else known
    calibration = physics.calibration
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    # Clbit i is the wire ~i.
    delay_clock: dict[int, float] = defaultdict(float)
    wait_clock: dict[int, float] = defaultdict(float)
    timed: list[tuple[float, Event | Spill]] = []

    for instruction in circuit.data:
        name = instruction.name
        qubits = tuple(index[qubit] for qubit in instruction.qubits)
        if name == "delay":
            delay_clock[qubits[0]] += seconds_of(instruction, qubits[0], calibration.target)
            continue
        if is_invisible(instruction):
            continue
        clbits = tuple(index[clbit] for clbit in clbits_of(instruction))
        wires = [*qubits, *(~clbit for clbit in clbits)]
        now = max((delay_clock[wire] for wire in wires), default=0.0)
        start = max((wait_clock[wire] for wire in wires), default=0.0)
        for qubit in qubits:
            if start > wait_clock[qubit]:
                timed.append((now, Wait((qubit,), start - wait_clock[qubit])))
        if instruction.is_standard_gate():
            if (key := (name, qubits, *instruction.params)) not in known:
                known[key] = events_of(instruction, qubits, clbits, physics, angles)
            timed += [(now, event) for event in known[key]]
        elif name != "barrier":
            timed += [(now, event) for event in events_of(instruction, qubits, clbits, physics)]

        is_read = name.startswith(("measure", "reset"))
        end = start + (calibration.duration(name, qubits) if is_read or len(qubits) > 1 else 0.0)
        if end > start and not is_read:
            timed += [(now, Wait((qubit,), end - start)) for qubit in qubits]
        for qubit in qubits:
            delay_clock[qubit], wait_clock[qubit] = now, end
        for clbit in clbits:
            delay_clock[~clbit] = now
            if is_read:
                wait_clock[~clbit] = end + calibration.feed_forward()
    return in_order(timed)


def in_order(timed: list[tuple[float, Event | Spill]]) -> list[Event]:
    """Return the events by their moments, with the Hamiltonian acting between them."""
    events: list[Event] = []
    used = {q for _, event in timed if not isinstance(event, Spill) for q in event.qubits}
    spilled: dict[int, float] = defaultdict(float)
    clock = 0.0

    def turn(qubits: Iterable[int]) -> None:
        events.extend(Gate((q,), z_turn(spilled.pop(q)), 0.0) for q in qubits if q in spilled)

    for moment, event in sorted(timed, key=lambda pair: pair[0]):
        if moment > clock:
            turn(list(spilled))
            events.append(Evolve((), moment - clock))
            clock = moment
        if not isinstance(event, Spill):
            turn(() if isinstance(event, Gate) and len(event.qubits) == 1 else event.qubits)
            events.append(event)
        elif event.qubits[0] in used:
            spilled[event.qubits[0]] += event.angle
    return _merged(events)


def is_invisible(instruction: CircuitInstruction) -> bool:
    """Tell whether nothing can show an instruction: a global phase, or a branch without qubits."""
    name = instruction.name
    if name == "if_else" and not instruction.qubits:
        _refuse_all_but_gates(*instruction.operation.blocks)
        return True
    return name == "global_phase"


def clbits_of(instruction: CircuitInstruction) -> list[Clbit]:
    """Return the clbits that an instruction writes or reads."""
    touched = list(instruction.clbits)
    if instruction.name == "if_else":
        # Only the builder interface lists a condition's clbits among the instruction's.
        condition = instruction.operation.condition
        read = (
            [each.var for each in expr.iter_vars(condition)]
            if isinstance(condition, expr.Expr)
            else []
        )
        is_bitwise = read and all(isinstance(each, Clbit) for each in read)
        touched += read if is_bitwise else clbits_read(plain_condition(condition))
    return list(dict.fromkeys(touched))


def events_of(
    instruction: CircuitInstruction,
    qubits: tuple[int, ...],
    clbits: tuple[int, ...],
    physics: Physics,
    angles: Angles | None = None,
) -> list[Event | Spill]:
    """Return what happens at once for an instruction that is no barrier or delay."""
    name = instruction.name
    events: list[Event | Spill] = [_event(instruction, qubits, clbits, physics, angles)]
    if name.startswith("measure_reset"):
        events.append(Read((qubits[0],), None))
    if name in PULSE_POWERS:
        turns = physics.turned_by.get(qubits[0], {})
        events += [Spill((qubit,), PULSE_POWERS[name] * each) for qubit, each in turns.items()]
    return events


def seconds_of(delay: CircuitInstruction, qubit: int, target: Target) -> float:
    """Return the length of a delay."""
    if qubit >= target.num_qubits:
        raise ValueError(f"This device has {target.num_qubits} qubits, got a delay on {qubit}.")
    seconds = delay_seconds(delay.operation, target.dt)
    if not math.isfinite(seconds):
        raise ValueError(f"A delay must be finite, got {seconds} on qubit {qubit}.")
    return seconds


def _event(
    instruction: CircuitInstruction,
    qubits: tuple[int, ...],
    clbits: tuple[int, ...],
    physics: Physics,
    angles: Angles | None = None,
    *,
    relaxes: bool = True,
) -> Event:
    name = instruction.name
    if not physics.calibration.target.instruction_supported(name, qubits):
        raise ValueError(
            f"This device has no '{name}' on qubits {qubits}. Transpile the circuit for it."
        )
    if name.startswith("measure"):
        return Read((qubits[0],), clbits[0], physics.misreading(name, qubits[0]))
    if name.startswith("reset"):
        return Read((qubits[0],), None)
    if name == "if_else":
        operation = instruction.operation
        bodies = [_body(block, qubits, physics) for block in operation.blocks] + [[]]
        return Branch(qubits, clbits, plain_condition(operation.condition), bodies[0], bodies[1])
    if instruction.is_control_flow():
        raise ValueError(f"This device, like IBM hardware, runs only 'if'; got '{name}'.")
    noise = physics.depolarisation(name, qubits, relaxes=relaxes)
    is_swept = angles is not None and instruction.is_parameterized()
    ideal = _swept_rz(instruction, angles or {}) if is_swept else _matrix(instruction)
    return Gate(qubits, physics.unitary(name, qubits, ideal), noise)


def _swept_rz(instruction: CircuitInstruction, angles: Angles) -> np.ndarray:
    (angle,) = instruction.params
    if isinstance(angle, Parameter):
        values = angles[angle]
    else:
        names = list(angle.parameters)
        sets = zip(*(angles[name].tolist() for name in names), strict=True)
        values = np.array([float(angle.bind(dict(zip(names, x, strict=True)))) for x in sets])
    if not np.isfinite(values).all():
        raise ValueError(f"'rz' must have finite angles, got {values.tolist()} for {angle}.")
    matrices = np.zeros((len(values), 2, 2), dtype=complex)
    matrices[:, 1, 1] = np.exp(0.5j * values)
    matrices[:, 0, 0] = matrices[:, 1, 1].conj()
    return matrices


def _matrix(instruction: CircuitInstruction) -> np.ndarray:
    matrix = instruction.matrix
    try:
        matrix = Operator(instruction.operation).data if matrix is None else matrix
    except QiskitError as error:
        raise ValueError(
            f"This device cannot simulate '{instruction.name}', which has no matrix or definition."
        ) from error
    if not np.isfinite(matrix).all():
        raise ValueError(f"'{instruction.name}' must have finite angles, got {instruction.params}.")
    return matrix


def _refuse_all_but_gates(*blocks: QuantumCircuit, allows_delays: bool = False) -> None:
    for instruction in (each for block in blocks for each in block.data):
        is_timed = instruction.name.startswith("reset" if allows_delays else ("reset", "delay"))
        if (
            is_timed
            or instruction.clbits
            or instruction.is_control_flow()
            or instruction.name == "store"
        ):
            raise ValueError(f"A branch may hold only gates, got '{instruction.name}'.")


def _body(block: QuantumCircuit, qubits: tuple[int, ...], physics: Physics) -> list[Gate]:
    _refuse_all_but_gates(block, allows_delays=physics.acts_during == "circuit")
    place = dict(zip(block.qubits, qubits, strict=True))
    gates = []
    for instruction in block.data:
        if instruction.name in ("barrier", "delay", "global_phase"):
            continue
        where = tuple(place[qubit] for qubit in instruction.qubits)
        gates.append(_event(instruction, where, (), physics, relaxes=False))
    return _merged(gates)


def _merged(events: list[Event]) -> list[Any]:
    """Multiply out runs of one-qubit gates. That is exact, as depolarising commutes with them."""
    merged: list[Any] = []
    open_gates: dict[int, int] = {}
    for event in events:
        if isinstance(event, Gate) and len(event.qubits) == 1:
            position = open_gates.setdefault(event.qubits[0], len(merged))
            if position < len(merged):
                _, matrix, noise = merged[position]
                total = 1 - (1 - noise) * (1 - event.noise)
                merged[position] = Gate(event.qubits, event.matrix @ matrix, total)
                continue
        else:
            for qubit in event.qubits or list(open_gates):
                open_gates.pop(qubit, None)
        merged.append(event)
    return merged
