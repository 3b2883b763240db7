"""Decides which checks a job carries, and makes the program that carries them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from datetime import datetime, timezone
from typing import NamedTuple

from qiskit_ibm_runtime import QuantumProgram
from qiskit_ibm_runtime.options_models import ExecutorOptions

from qiskit_hamcert.circuits.timing import between_shots, circuit_lengths
from qiskit_hamcert.execution import clock, qiskit_internals
from qiskit_hamcert.execution.backend_kinds import is_stock_simulator
from qiskit_hamcert.execution.backend_status import BackendStatus
from qiskit_hamcert.execution.cost import SECONDS_PER_JOB
from qiskit_hamcert.execution.route import new_tag
from qiskit_hamcert.experiments.design import DESIGN_KEY
from qiskit_hamcert.guard.collecting import Collector
from qiskit_hamcert.guard.folder import DueStep
from qiskit_hamcert.guard.packing import Check, DoesNotFit, Packed, pack, pack_alone
from qiskit_hamcert.guard.rides import Allowance, Ride, RideFiles, RidingStep
from qiskit_hamcert.history.rows import BLOCK
from qiskit_hamcert.measured.snapshot import Pair
from qiskit_hamcert.transpiler.compensation import STALE_AFTER

# One long job must not pay for a block in each of many short ones after it.
_MOST_BLOCKS_SAVED_UP = 2
_NEVER = datetime.min.replace(tzinfo=timezone.utc)


class NoCheck(Exception):
    """A job carries no check. The message completes "It carried no block, since ..."."""


class Boarded(NamedTuple):
    """A ride, the program that carries it, and why that is not the user's, if it is not."""

    ride: Ride
    program: QuantumProgram
    apart: str | None


class Boarding:
    """Keeps the blocks within their share of the QPU time, and all checks within the budget.

    Each second of the user's earns ``share / (1 - share)`` seconds for blocks, and a block rides
    once it has been earned. The folder's first block, and one that a stale model needs, are paid
    in advance. A learning counts against the budget alone.
    """

    def __init__(self, collector: Collector, status: BackendStatus, share: float) -> None:
        self._collector, self._status, self._share = collector, status, share
        self._folder, self._files = collector.folder, RideFiles(collector.folder.path)

    def board(self, program: QuantumProgram, options: ExecutorOptions) -> Boarded:
        """Add what is due to a program, and save the ride.

        Raises:
            NoCheck: If nothing is due, or nothing can be paid for.
            FolderBusy: If another watch is writing to the folder.
        """
        users = SECONDS_PER_JOB + self._seconds(program, range(len(program.items)), options)
        with self._collector.lock, self._folder.opened():
            rides, allowance = self._collector.rides(), self._files.allowance()
            rate = self._share / (1 - self._share) if self._share < 1 else 0.0
            earned = allowance.seconds + rate * users
            self._files.save_allowance(dataclasses.replace(allowance, seconds=earned))
            steps, block, is_overdue = _next_steps(self._folder.due(_gates_in(program)), rides)
            # The latest block's cost stands for this one's, whose circuits take long to build.
            if block and (earned >= allowance.block_seconds or is_overdue or self._share == 1):
                steps.insert(0, block)
            elif not steps:
                raise NoCheck(f"blocks take at most {self._share:.0%} of the QPU time")
            boarded = self._boarded(program, options, steps, users)
            seconds, first = boarded.ride.seconds, boarded.ride.steps[0]
            left = self._folder.seconds_left()
            if seconds > left:
                raise NoCheck(
                    f"that takes {seconds:.1f} s, and qpu_budget has {max(left, 0):.1f} s left"
                )
            if first.kind == BLOCK and self._share < 1:
                rest = min(earned - first.seconds, _MOST_BLOCKS_SAVED_UP * first.seconds)
                self._files.save_allowance(Allowance(rest, first.seconds))
            self._collector.expect(boarded.ride)
        return boarded

    def _boarded(
        self,
        program: QuantumProgram,
        options: ExecutorOptions,
        steps: Sequence[DueStep],
        users: float,
    ) -> Boarded:
        forms = [qiskit_internals.as_submitted(step.experiment) for step in steps]
        checks = [
            Check(self._status.runnable(circuits), step.experiment.shots, step.kind == BLOCK)
            for step, (circuits, _) in zip(steps, forms, strict=True)
        ]
        try:
            packed, apart = self._packed(program, options, checks), None
        except DoesNotFit as reason:
            packed, apart, options, users = pack_alone(checks), str(reason), ExecutorOptions(), 0.0
        riding = []
        for index, (circuits, metadata) in enumerate(forms):
            start, design = packed.starts[index], metadata[DESIGN_KEY]
            design["shots"] = packed.shots[index]
            if "state" in design["options"]:
                design["options"]["state"] = None  # It is scored from the state that it finds.
            seconds = self._seconds(packed.program, range(start, start + len(circuits)), options)
            seconds += SECONDS_PER_JOB / len(steps) * bool(apart)
            rules = [circuit.metadata for circuit in circuits]
            step = steps[index]
            riding.append(RidingStep(step.part, step.kind, design, rules, start, seconds))
        ours = sum(step.seconds for step in riding)
        ride = Ride(new_tag(), clock.now(), tuple(riding), users + ours)
        return Boarded(ride, packed.program, apart)

    def _packed(
        self, program: QuantumProgram, options: ExecutorOptions, checks: Sequence[Check]
    ) -> Packed:
        if options.environment.private:
            raise DoesNotFit("a private job's result can be read only once")
        if not options.execution.init_qubits:
            raise DoesNotFit("without init_qubits each shot would start where another ended")
        if is_stock_simulator(self._folder.backend):
            raise DoesNotFit("this simulator may not be able to run them")
        return pack(program, checks)

    def _seconds(self, program: QuantumProgram, indices: range, options: ExecutorOptions) -> float:
        """Return the QPU time of some items' shots, by IBM's formula."""
        items, backend = [program.items[index] for index in indices], self._status.blueprint
        between = between_shots(backend, options.execution.rep_delay)
        try:
            lengths = circuit_lengths([item.circuit for item in items], backend)
        except (TypeError, ValueError):  # Only the service knows how long a stretch lasts.
            lengths = [0.0] * len(items)
        pairs = zip(items, lengths, strict=True)
        return float(program.shots * sum(item.size() * (x + between) for item, x in pairs))


def _next_steps(
    due: Sequence[DueStep], rides: Sequence[Ride]
) -> tuple[list[DueStep], DueStep | None, bool]:
    """Return the learnings that are due, the block whose turn it is, and if the model is stale."""
    flying = [(step, ride.sent) for ride in rides if ride.job_id for step in ride.steps]
    being_learned = {step.part for step, _ in flying if step.kind != BLOCK}
    learnings = [step for step in due if step.kind != BLOCK and step.part not in being_learned]
    blocks = [step for step in due if step.kind == BLOCK]
    if not (learnings or blocks):
        raise NoCheck(
            "an earlier job carries the learning, and has not ended"
            if due
            else "the folder watches none of its qubits and gates"
        )
    latest = {step.part: step.checked or _NEVER for step in blocks}
    latest |= {s.part: max(sent, latest[s.part]) for s, sent in flying if s.part in latest}
    turn = min(blocks, key=lambda step: latest[step.part], default=None)
    return learnings, turn, clock.now() - max(latest.values(), default=_NEVER) > STALE_AFTER


def _gates_in(program: QuantumProgram) -> set[Pair]:
    """Return the sorted qubits of each CZ."""
    pairs = set()
    for circuit in (item.circuit for item in program.items):
        for qubits in {each.qubits for each in circuit.get_instructions("cz")}:
            first, second = sorted(circuit.find_bit(qubit).index for qubit in qubits)
            pairs.add((first, second))
    return pairs
