"""Reads a circuit on one clock, with the Hamiltonian and relaxation acting all the while.

Each instruction lasts as long as the target says, and starts as late as it can. A gate happens at
the middle of its time, a measurement at the start of its own, and a reset at the end.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit

from qiskit_hamcert.simulation.physics import Physics
from qiskit_hamcert.simulation.timeline import (
    Angles,
    Event,
    Read,
    Spill,
    clbits_of,
    events_of,
    in_order,
    is_invisible,
    seconds_of,
)
from qiskit_hamcert.terms import is_diagonal

# Whole ticks, so that moments which are meant to be equal are equal.
_TICKS_PER_SECOND = 10**15


def scheduled_timeline(
    circuit: QuantumCircuit, physics: Physics, angles: Angles | None = None
) -> list[Event]:
    """Return a circuit's events in the order in which they happen."""
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    latency = round(physics.calibration.feed_forward() * _TICKS_PER_SECOND)
    commutes_with_rz = is_diagonal(physics.terms)
    # Counted back from the end: when each qubit is next needed and next has an event, and when
    # each clbit is next written and must be ready for a branch.
    needed, next_event, written, read = (defaultdict[int, int](int) for _ in range(4))
    timed: list[tuple[int, Event | Spill]] = []
    for instruction in reversed(circuit.data):
        qubits = tuple(index[qubit] for qubit in instruction.qubits)
        if is_invisible(instruction):
            continue
        clbits = tuple(index[clbit] for clbit in clbits_of(instruction))
        is_branch = instruction.name == "if_else"
        # Branches that read the same clbit need not wait for each other.
        limits = [written[c] if is_branch else min(written[c], read[c]) for c in clbits]
        end = min([*limits, *(needed[qubit] for qubit in qubits)], default=0)
        start = end - round(_duration(instruction, qubits, physics) * _TICKS_PER_SECOND)
        needed.update(dict.fromkeys(qubits, start))
        if instruction.name in ("barrier", "delay"):
            continue
        if is_branch:
            read.update({clbit: min(read[clbit], start - latency) for clbit in clbits})
        else:
            written.update(dict.fromkeys(clbits, start))
        events = events_of(instruction, qubits, clbits, physics, angles)
        moment = (start + end) // 2
        if isinstance(events[0], Read):
            moment = end if events[0].clbit is None else start
        if instruction.name == "rz" and commutes_with_rz:
            # It joins the gate after it, which saves a step.
            moment = next_event[qubits[0]]
        next_event.update(dict.fromkeys(qubits, moment))
        timed += [(moment, event) for event in reversed(events)]
    first = min(needed.values(), default=0)
    return in_order(
        [((moment - first) / _TICKS_PER_SECOND, event) for moment, event in reversed(timed)]
    )


def _duration(instruction: CircuitInstruction, qubits: Sequence[int], physics: Physics) -> float:
    if instruction.name == "delay":
        return seconds_of(instruction, qubits[0], physics.calibration.target)
    if instruction.name != "if_else":
        return physics.calibration.duration(instruction.name, qubits)
    longest = 0.0
    for block in instruction.operation.blocks:
        ends = np.zeros(len(qubits))
        for inner in block.data:
            if rows := [block.find_bit(qubit).index for qubit in inner.qubits]:
                length = _duration(inner, [qubits[row] for row in rows], physics)
                ends[rows] = ends[rows].max() + length
        longest = max(longest, float(ends.max()))
    return longest
