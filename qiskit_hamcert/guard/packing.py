"""Puts checks into a user's program, behind the user's own items.

A program has one count of shots for all its circuits, and a block wants some 14 for each of 256.
So the count is lowered, and the user's items run that many times more often. A job that is fetched
by its id still gives the user's results first:

- Of a Sampler or an Estimator, a twirled item gets more randomizations, and any other is repeated
  along a new first axis. The client's decoders add up both kinds of axis.
- An Executor's items have no decoder. Each gets a new last axis, just before that of the shots, so
  that every index of the user's keeps its meaning.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, Parameter, QuantumCircuit
from qiskit.circuit.library import RZGate
from qiskit_ibm_runtime import QuantumProgram
from qiskit_ibm_runtime.quantum_program.quantum_program import CircuitItem, SamplexItem
from samplomatic.tensor_interface import TensorSpecification

from qiskit_hamcert import storage
from qiskit_hamcert.circuits.limits import MAX_INSTRUCTIONS, MAX_SHOTS, most_instructions
from qiskit_hamcert.execution.played import GUARD_KEY
from qiskit_hamcert.execution.qiskit_internals import ESTIMATOR, SAMPLER, role_of

#: The most shots of one block, over all its circuits.
MAX_BLOCK_SHOTS = 8000
#: In a twirled item's result, this and a register's name give the bits that the twirl flipped.
FLIPS = "measurement_flips."
# Repeating a sweep copies its values, which all have to be uploaded.
_MOST_VALUES = 10_000_000
_REPEAT = Parameter("hamcert_repeat")


class DoesNotFit(Exception):
    """The checks cannot join a program. The message completes "They ran apart, because ..."."""


class Check(NamedTuple):
    """The native circuits of a block or a learning, and the shots that each should get."""

    circuits: Sequence[QuantumCircuit]
    shots: int
    is_block: bool

    @property
    def most(self) -> int:
        """The most shots that a circuit may get."""
        return max(MAX_BLOCK_SHOTS // len(self.circuits), 1) if self.is_block else 2 * self.shots

    def repeats(self, shots: int) -> int:
        """Return how often each circuit runs in a program of these shots; 0 if it cannot."""
        return min(math.ceil(self.shots / shots), self.most // shots)


class Packed(NamedTuple):
    """A program with checks: the index of each one's first item, and each one's shots a circuit."""

    program: QuantumProgram
    starts: list[int]
    shots: list[int]


class Split(NamedTuple):
    """The axis of an item along which its shots are split, and whether packing adds that axis."""

    axis: int
    is_new: bool

    @classmethod
    def of(cls, item: CircuitItem | SamplexItem, program: QuantumProgram) -> Split:
        """Return the split of one of the user's items."""
        if role_of(program) is None:
            return cls(len(item.shape), True)
        if isinstance(item, CircuitItem):
            return cls(0, True)
        # It is the axis of the randomizations. With PEA the noise factors come before it.
        given = item.samplex_arguments.shape
        return cls(((1,) * (len(item.shape) - len(given)) + tuple(given)).index(1), False)

    def length(self, item: CircuitItem | SamplexItem) -> int:
        """Return the length of the axis before packing."""
        return 1 if self.is_new else int(item.shape[self.axis])


def pack(program: QuantumProgram, checks: Sequence[Check]) -> Packed:
    """Return a program with the checks. The given one is unchanged.

    Raises:
        DoesNotFit: If the checks would change the user's results, or could make the job fail.
    """
    if program.meas_level != "classified":
        raise DoesNotFit("the job's measurements are not classified into bits")
    if not isinstance(program.passthrough_data, dict | None) or GUARD_KEY in _passed(program):
        raise DoesNotFit("the program's passthrough_data has no room for a note")
    if role_of(program) not in (None, SAMPLER, ESTIMATOR):
        raise DoesNotFit("the program has a decoder of its own")
    shots = _common_shots(program, checks)
    packed = copy.copy(program)
    packed.shots, packed.items = shots, list(program.items)
    if shots != program.shots:
        packed.items = [_spread(item, program, shots) for item in program.items]
    chunk_size = next((item.chunk_size for item in program.items), None)
    starts = []
    for check in checks:
        starts.append(len(packed.items))
        packed.items += _items(check.circuits, check.repeats(shots), chunk_size)
    packed.passthrough_data = _noted(program, packed)
    _check_limits(packed)
    return Packed(packed, starts, [shots * check.repeats(shots) for check in checks])


def pack_alone(checks: Sequence[Check]) -> Packed:
    """Return a program of nothing but the checks."""
    return pack(QuantumProgram(min(min(each.shots, each.most) for each in checks)), checks)


def can_be_rejoined(item: CircuitItem | SamplexItem) -> bool:
    """Tell whether split shots can be put together again. PEC's signs, for one, prevent that."""
    outputs = item.samplex.outputs().specs if isinstance(item, SamplexItem) else ()
    return all(each.name == "parameter_values" or each.name.startswith(FLIPS) for each in outputs)


def _common_shots(program: QuantumProgram, checks: Sequence[Check]) -> int:
    """Keep the program's shots if they serve. Else take a count that divides them, or the least."""

    def serves(shots: int) -> bool:
        # With fewer than nine tenths of what it may have, a check would see less than it should.
        return all(
            shots * each.repeats(shots) >= 0.9 * min(each.shots, each.most) for each in checks
        )

    if serves(program.shots):
        return int(program.shots)
    if role_of(program) is None and not all(map(can_be_rejoined, program.items)):
        raise DoesNotFit("each randomization has outputs of its own, so its shots cannot be split")
    if any(item.circuit.has_control_flow_op() for item in program.items):
        raise DoesNotFit("repeating a dynamic circuit could pass the service's limits")
    totals = [program.shots * Split.of(item, program).length(item) for item in program.items]

    def cost(shots: int) -> tuple[bool, int]:
        ours = sum(len(each.circuits) * shots * each.repeats(shots) for each in checks)
        return any(total % shots for total in totals), ours

    least = min(program.shots, *(min(each.shots, each.most) for each in checks))
    counts = range(min(max(each.most for each in checks), program.shots), least // 2, -1)
    if not (serving := list(filter(serves, counts))):
        raise DoesNotFit(f"no count of shots suits both them and the job's {program.shots}")
    return min(serving, key=cost)


def _spread(
    item: CircuitItem | SamplexItem, program: QuantumProgram, shots: int
) -> CircuitItem | SamplexItem:
    """Return an item that gets as many shots in all, when each of its circuits gets only these."""
    axis, is_new = split = Split.of(item, program)
    count = math.ceil(program.shots * split.length(item) / shots)
    shape = (*item.shape[:axis], count, *item.shape[axis + (not is_new) :])
    if isinstance(item, SamplexItem):
        arguments = dict(item.samplex_arguments)
        for spec in item.samplex_arguments.specs if is_new else ():
            if isinstance(spec, TensorSpecification) and spec.name in arguments:
                arguments[spec.name] = np.expand_dims(arguments[spec.name], -1 - spec.ndim)
        return SamplexItem(
            item.circuit,
            item.samplex,
            samplex_arguments=arguments,
            shape=shape,
            chunk_size=item.chunk_size,
        )
    circuit, values = item.circuit, item.circuit_arguments
    if not circuit.num_parameters:
        circuit, values = _repeatable(circuit), np.zeros((*item.shape, 1))
    if count * values.size > _MOST_VALUES:
        raise DoesNotFit("the job has too many values of parameters to repeat them")
    repeated = np.broadcast_to(np.expand_dims(values, axis), (*shape, values.shape[-1]))
    return CircuitItem(circuit, circuit_arguments=repeated, chunk_size=item.chunk_size)


def _items(
    circuits: Sequence[QuantumCircuit], repeats: int, chunk_size: int | None
) -> list[CircuitItem]:
    """Return an item for each circuit. Their order spreads equal settings over the block's time."""
    items = []
    for circuit in map(_repeatable, circuits):
        circuit.metadata = {}
        values = np.zeros((repeats, 1))
        items.append(CircuitItem(circuit, circuit_arguments=values, chunk_size=chunk_size))
    return items


def _repeatable(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a copy that starts with an ``rz`` of open angle. Only parameters give an item axes."""
    used = (each.qubits[0] for each in circuit.data if each.qubits and each.name != "barrier")
    qubit = next(used, None)
    if qubit is None:
        raise DoesNotFit("the job has an empty circuit")
    twin = circuit.copy()
    twin.data.insert(0, CircuitInstruction(RZGate(_REPEAT), [qubit]))
    return twin


def _passed(program: QuantumProgram) -> dict[str, Any]:
    return dict(program.passthrough_data or {})


def _noted(program: QuantumProgram, packed: QuantumProgram) -> dict[str, Any]:
    """Return the passthrough data with our note, and with what the Sampler's decoder needs."""
    passed = {
        **_passed(program),
        GUARD_KEY: storage.stamped("program", {"items": len(program.items)}),
    }
    if role_of(program) == SAMPLER:
        own, added = passed["post_processor"], len(packed.items) - len(program.items)
        passed["post_processor"] = {
            **own,
            "twirling": own["twirling"] or packed.shots != program.shots,
            "circuits_metadata": [*own["circuits_metadata"], *[{GUARD_KEY: "check"}] * added],
        }
    return passed


def _check_limits(program: QuantumProgram) -> None:
    sizes = [item.size() for item in program.items]
    load = most_instructions([item.circuit for item in program.items], sizes)
    # The count of instructions is rough, so a tenth is kept in reserve.
    if program.shots * sum(sizes) > MAX_SHOTS or load > 0.9 * MAX_INSTRUCTIONS:
        raise DoesNotFit("together they would pass the service's limits on a job's size")
