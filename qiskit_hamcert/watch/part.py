"""One monitor and its journal: its blocks, and its restarts after alarms."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.execution import clock
from qiskit_hamcert.experiments.analysis import ChangePointAnalysis
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.baseline import Baseline
from qiskit_hamcert.experiments.block_result import BlockResult
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.runnable import Runnable
from qiskit_hamcert.experiments.state import Subject
from qiskit_hamcert.history.alarm import Alarm
from qiskit_hamcert.history.chip_history import PartName
from qiskit_hamcert.history.details import block_row, reading_row
from qiskit_hamcert.history.header import Header, signature
from qiskit_hamcert.history.history import History
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.repairs import Key
from qiskit_hamcert.history.rows import BLOCK, RESTART, RestartRow, Row
from qiskit_hamcert.watch.connection import Connection
from qiskit_hamcert.watch.events import ScoredRun
from qiskit_hamcert.watch.news import news
from qiskit_hamcert.watch.repairing import (
    changes_in,
    checked_repairs,
    describe_repairs,
    without_terms,
)
from qiskit_hamcert.watch.resume import is_current, restart, resumed
from qiskit_hamcert.watch.step import FinishedRun, Learn, Outcome, StepInFlight
from qiskit_hamcert.watch.submitter import Submitter
from qiskit_hamcert.watch.tracking import TRACK, Tracker
from qiskit_hamcert.wording import named_qubits

#: The user's function of an alarm, ``"track"``, or ``None`` if an alarm ends the watch.
Recalibrate = Callable[[Alarm], Any] | str | None


class Part:
    """Turns counts and alarms into rows. The engine decides which step comes when.

    Args:
        journal: The record.
        connection: The way to the device.
        monitor: The monitor for the first block.
        recalibrate: What answers an alarm.

    Attributes:
        name: What a chip's watch calls it.
        layer: Its number among a chip's layers of gates, if it is one.
        step: What is in memory of the step under way.
    """

    name: PartName = None
    layer: int | None = None
    #: Whether the user's function is kept from looping: it gets an alarm only once, and H0 follows
    #: a term that it did not bring back. A ``Watch`` calls it for every alarm, until it returns.
    bounds_repairs = False

    def __init__(
        self,
        journal: Journal,
        connection: Connection,
        monitor: ChangePointMonitor | None,
        recalibrate: Recalibrate,
    ) -> None:
        self.journal, self.connection, self.recalibrate = journal, connection, recalibrate
        self._first, self.step = monitor, StepInFlight(0)

    @property
    def history(self) -> History:
        """Its rows so far."""
        return self.journal.history

    @property
    def is_watched(self) -> bool:
        """Whether it has a monitor."""
        return True

    @property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The qubits of each gate, in a chip's layer."""
        return ()

    @property
    def monitor(self) -> ChangePointMonitor:
        """The monitor for the next block, with the current Hamiltonian, baseline and state."""
        if self.step.monitor is None:
            self.step.monitor = resumed(self.connection.bound(self.first_monitor()), self.journal)
        return self.step.monitor

    @property
    def is_block_sent(self) -> bool:
        """Whether a block is under way, and so paid for."""
        step = self.journal.step
        return step is not None and step.kind == BLOCK and bool(step.jobs)

    def first_monitor(self) -> ChangePointMonitor:
        """Return the monitor to which the journal's restarts and state apply."""
        assert self._first is not None
        return self._first

    def catch_up(self) -> None:
        """Read what the files have gained, and refuse those of a watch on another device."""
        journal, monitor = self.journal.load(), self.step.monitor
        self.connection.check_backend()
        # Another process may have gone on, or have begun anew and come just as far.
        is_behind = self.step.after_rows != journal.head.rows
        if is_behind or (monitor is not None and not is_current(monitor, journal)):
            self.step = StepInFlight(journal.head.rows)

    def header(self, monitor: ChangePointMonitor | None = None) -> Header:
        """Return what a reader of the checkpoint needs to know of the monitor and its chip."""
        monitor, backend = monitor or self.monitor, self.connection.backend
        header = dataclasses.replace(
            self.journal.header, subject=monitor.subject, physical_qubits=monitor.physical_qubits
        )
        if backend is None or header.backend == backend.name:
            return header
        pairs = couplers(backend, range(backend.target.num_qubits or 0))
        return dataclasses.replace(header, backend=backend.name, coupling=pairs and tuple(pairs))

    def start(self, qpu_budget: float | None, interval: float | None) -> None:
        """Get ready to write, once the journal is locked and :meth:`catch_up` has read it."""
        state = self.monitor.state if self.is_watched else self.journal.head.state
        header = dataclasses.replace(self.header(), qpu_budget=qpu_budget, interval=interval)
        self.journal.start(state, header)

    def learning_due(self) -> DriftExperiment | None:
        """Return the learning that should come before the next block. A given monitor has none."""
        return None

    def run(self, kind: str, experiment: Runnable) -> FinishedRun:
        """Send an experiment in jobs of the watch's own, or pick those up, and wait for them."""
        if self.step.run is None:
            self.step.run = Submitter(self.connection, self.journal, kind).run(experiment)
        return self.step.run

    def outcome_of(self, kind: str, run: FinishedRun) -> Outcome:
        """Score a block. This is the only place where a watch does so.

        Other blocks may have been counted since this one was planned, so it is scored from the
        state as it is now. That state follows from other shots alone, which is all that the
        false-alarm rate needs.
        """
        monitor, record = self.connection.bound(self.monitor), run.record
        time, state = run.cost.span[1], monitor.state
        if run.is_before_repair or any(Subject.of(record.design).differences(monitor.subject)):
            return Outcome(reading_row(BlockResult.of(record, time), run.cost, state))
        options = {**record.design.options, "state": state and state.__json_encode__()}
        design = dataclasses.replace(record.design, options=options)
        record = dataclasses.replace(record, design=design)
        if isinstance(monitor.analysis, ChangePointAnalysis):
            record = monitor.analysis.with_options(record)
        result = BlockResult.of(record, time)
        row = block_row(result, run.cost, self.history)
        row = dataclasses.replace(row, repairs=checked_repairs(self.history.repairs, result))
        notes = (
            *describe_repairs(self.history.repairs, row),
            *news(self.history.last_block, row, result.state),
        )
        scored = ScoredRun(run.data, result, notes)
        return Outcome(row.noting(*notes), monitor.with_state(result.state), scored=scored)

    def answer(self, alarm: Alarm, learn: Learn | None = None) -> Outcome:
        """Call the user's function for the open alarm, or let H0 follow it, and restart.

        Args:
            alarm: The alarm.
            learn: Runs a learning, should tracking need one. By default that is a job of our own.
        """
        row = RestartRow(
            started=clock.now(),
            finished=clock.now(),
            qpu_seconds=0.0,
            first=signature(self.first_monitor().subject),
        )
        answer, given_up = None, self._given_up(alarm)
        alarm = without_terms(alarm, given_up)
        if callable(self.recalibrate) and (alarm.drifted_qubits or not given_up):
            answer = self._repair(self.recalibrate, alarm)
            # With a new H0, the terms are no longer meant to come back.
            is_followed = answer is not None and not isinstance(answer, Baseline)
            repaired = () if is_followed else changes_in(alarm)
            row = dataclasses.replace(row, is_hooked=True, repaired=repaired)
        if self.recalibrate == TRACK or (given_up and answer is None):
            # A learning that another's job carries takes a block's place, so it is only for doubt.
            own_job = functools.partial(self.run, RESTART)
            tracker = Tracker(self.journal, learn or own_job, pays_for_precision=learn is None)
            answer, row = tracker.follow(self.connection.bound(self.monitor), row, given_up or None)
        if given_up:
            qubits = named_qubits({qubit for _, own in given_up for qubit in own})
            row = row.noting(
                f"Repairs did not bring back {qubits}, so H0 follows. Mend it by hand."
            )
        if answer is not None and learn is None:
            self.connection.status.refresh()  # A calibration may have taken qubits out of service.
        if not row.shots:
            row = dataclasses.replace(row, finished=clock.now())
        try:
            monitor = self.connection.bound(self.monitor)
            monitor, row = restart(monitor, answer, self.history.blocks, row)
        except ValueError:
            self.step.answer = None
            raise
        if self.bounds_repairs and row.repaired and monitor.state and alarm.estimate:
            monitor = monitor.with_state(monitor.state.forgetting(alarm.estimate.fit.moved))
        return Outcome(row, monitor)

    def commit(self, outcome: Outcome) -> Row:
        """Let a step count, and return its row as it was saved."""
        monitor = outcome.monitor or self.step.monitor
        state = monitor.state if monitor else self.journal.head.state
        header = outcome.header or (self.header(monitor) if monitor else None)
        self.journal.commit(outcome.row, state, header)
        self.step = StepInFlight(self.journal.head.rows, monitor, outcome.scored)
        self.connection.forget_jobs()
        return self.history.rows[-1]

    def _repair(self, recalibrate: Callable[[Alarm], Any], alarm: Alarm) -> Any:
        """Call the user's function, unless an earlier call may have got part of the way.

        A second call would move the terms by the same change again. The next block shows what
        is left to do.
        """
        if self.step.answer is None:
            if self.bounds_repairs and self.journal.pending.repairing == self.history.blocks:
                return None
            self.journal.remember(repairing=self.history.blocks)
            self.step.answer = [recalibrate(alarm)]
        return self.step.answer[0]

    def _given_up(self, alarm: Alarm) -> set[Key]:
        """Return the terms of an alarm that the user's function has failed to repair."""
        if not (self.bounds_repairs and callable(self.recalibrate)):
            return set()
        failed = {key for key, each in self.history.repairs.open.items() if each.is_given_up}
        return failed.intersection(each[:2] for each in changes_in(alarm))
