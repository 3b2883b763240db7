"""The engine's steps when the user's own jobs carry them, as a guard needs it.

Such steps overlap: each was planned before those that are still in flight were counted. That does
not harm the false-alarm rate. The circuits depend on H0 alone, and a block is scored from the state
that it finds when it is counted, so its e-values are fixed by other jobs' shots. If H0 has moved
meanwhile, the block's axes are those of the old one, and it serves as a reading only.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import QuantumProgram

from qiskit_hamcert.chip.folder import FolderInUseError
from qiskit_hamcert.chip.parts import GeneralLayer
from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.played import played_in
from qiskit_hamcert.execution.usage import Receipt, in_utc
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.design import Design
from qiskit_hamcert.experiments.record import Record, whole
from qiskit_hamcert.guard.folder import DueStep, FolderBusy
from qiskit_hamcert.history.chip_history import ChipHistory
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.pending import CARRIED, RunPlan
from qiskit_hamcert.history.rows import BLOCK, LEARNING, RESTART, Row
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Pair
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.watch.engine import Engine, RunLimits
from qiskit_hamcert.watch.judge import JobJudge
from qiskit_hamcert.watch.learning_part import LearningPart
from qiskit_hamcert.watch.page_keeper import REST, PageKeeper
from qiskit_hamcert.watch.step import FinishedRun, PlannedStep

# A step of this plan has no jobs of its own. It only holds what failed jobs have cost.
_NO_PLAN = RunPlan("", {}, 0, 0, ())


class _NeedsLearning(Exception):
    """An alarm cannot be followed until a job has carried this learning."""

    def __init__(self, learning: DriftExperiment) -> None:
        self.learning = learning


class CarriedSteps:
    """A chip's engine as a :class:`~qiskit_hamcert.guard.folder.GuardedFolder`.

    Args:
        engine: The engine, with its parts.
        path: Its folder.
        backend: The device.
        limits: Gives the folder's budget.
        page: Keeps the folder's page.
    """

    def __init__(
        self,
        engine: Engine,
        path: Path,
        backend: BackendV2,
        limits: Callable[[], RunLimits],
        page: PageKeeper,
    ) -> None:
        self._engine, self.path, self.backend = engine, path, backend
        self._limits, self._page = limits, page
        self._parts = [part for part in engine.parts if isinstance(part, LearningPart)]
        self._relearnings: dict[str | None, DriftExperiment] = {}
        self._next_page = -math.inf
        # The engine's own journals may be in use by a run, or be behind another process.
        self._reader = ChipHistory({part.name: Journal(part.journal.path) for part in self._parts})

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Lock the folder, and catch up with it."""
        engine = self._engine
        try:
            run = engine.locked(self._limits, lambda _: [None])
            next(run)
        except (RuntimeError, FolderInUseError) as error:
            raise FolderBusy(str(error)) from error
        with contextlib.closing(run):
            try:
                for part in engine.parts:
                    part.connection.save_calibration()
                yield
            finally:
                for part in engine.parts:
                    part.journal.stop(CARRIED)
        if time.monotonic() >= self._next_page:
            self._write_page()

    def due(self, gates: Collection[Pair]) -> list[DueStep]:
        """Return the next steps of the idle qubits, and of each layer with one of these gates."""
        self._answer_alarms()
        steps = []
        for part in self._parts:
            is_used = not part.layer or any(tuple(sorted(each)) in gates for each in part.pairs)
            # Those of ECR and CX gates take dynamic circuits, and nothing compensates them.
            if not is_used or isinstance(part.watched, GeneralLayer):
                continue
            name, rows = str(part.name), part.history.rows
            checked = max((row.span[1] for row in rows[-2:] if row.shots), default=None)
            if part.history.is_alarm_open and part.name in self._relearnings:
                steps.append(DueStep(name, RESTART, self._relearnings[part.name], checked))
                continue
            if learning := part.learning_due():
                steps.append(DueStep(name, LEARNING, learning, checked))
            if part.is_watched:
                steps.append(DueStep(name, BLOCK, part.connection.bound(part.monitor), checked))
        return steps

    def next_step(self) -> PlannedStep:
        """Return the one step that is due first: a learning that an alarm waits for, if any."""
        self._answer_alarms()
        for part in self._parts:
            if part.history.is_alarm_open:
                return PlannedStep(part.name, RESTART, self._relearnings[part.name])
        return self._engine.plan()

    def seconds_left(self) -> float:
        """Return what is left of the budget, beside the checks that are under way."""
        budget = self._parts[0].connection.budget
        return math.inf if budget is None else budget.left

    def take_in(
        self,
        part: str,
        kind: str,
        design: Mapping[str, Any],
        entries: Sequence[Mapping[str, Any]],
        receipt: Receipt,
    ) -> None:
        """Count a step's ``ExperimentData.data()``, unless the part has counted that job."""
        rows = self._part(part).history.rows
        if any(row.kind == kind and receipt.id in row.job_ids for row in reversed(rows)):
            return
        record = whole(Record.from_counts(Design.__json_decode__(design), entries))
        cost = Row(
            started=in_utc(receipt.ran_from) or clock.now(),
            finished=clock.now(),
            qpu_seconds=receipt.seconds,
            job_ids=(receipt.id,),
            ran_from=in_utc(receipt.ran_from),
            ran_until=in_utc(receipt.ran_until),
        )
        if not self.count(part, kind, record, cost):
            self.write_off(part, receipt, f"The learning in job {receipt.id} came too late.")

    def count(self, part: str, kind: str, record: Record, cost: Row) -> bool:
        """Count a step with its own cost, and answer its alarm. Return whether it had a use."""
        own = self._part(part)
        # A process may have been killed between a block and the answer to its alarm.
        self._answer_alarms()
        if not self._is_wanted(own, kind, record):
            return False
        journal, step = own.journal, own.journal.step
        wasted = step.wasted if step and not step.jobs else ()
        cost = dataclasses.replace(
            cost,
            qpu_seconds=sum((each.seconds for each in wasted), cost.qpu_seconds or 0.0),
            session_seconds=0.0,
            failed_job_ids=tuple(each.id for each in wasted),
            shots=sum(outcome.shots for outcome in record.outcomes),
        ).noting(*(step.notes if step and wasted else ()))
        repairs = filter(None, (each.history.repairs.latest for each in self._parts))
        is_outdated = any(cost.started < repair.finished for repair in repairs)
        run = FinishedRun(ExperimentData(), record, cost, is_before_repair=is_outdated)
        try:
            if kind != RESTART:
                self._engine.take_in(part, kind, run)
            self._answer_alarms({part: run} if kind == RESTART else {})
            if not own.history.is_alarm_open:
                self._engine.follow_resting_terms(own)
        finally:
            # A row ends the step under way, but a run that was killed still has its jobs to fetch.
            if step is not None and step.jobs:
                journal.remember(step=step, after_rows=journal.head.rows)
        return True

    def write_off(self, part: str, receipt: Receipt, reason: str) -> None:
        """Bill a step that gave no counts, unless the part has billed that job."""
        journal = self._part(part).journal
        step, rows = journal.step, journal.history.rows
        billed = {each for row in rows for each in row.failed_job_ids}
        if receipt.id not in {*billed, *(each.id for each in (step.wasted if step else ()))}:
            if step is None:
                journal.begin(BLOCK, _NO_PLAN)
            journal.write_off((), [receipt], reason)

    def snapshot(self) -> ChipSnapshot:
        """Return all that is known of the chip now."""
        return self._reader.load().snapshot()

    def counted(self, job_id: str) -> list[tuple[str, str]]:
        """Return the part and the kind of each row that rests on a job."""
        journals = self._reader.load().journals.items()
        rows = ((str(name), row) for name, journal in journals for row in journal.history.rows)
        return [(name, row.kind) for name, row in rows if job_id in row.job_ids]

    def judge(self, program: QuantumProgram, start: datetime, end: datetime) -> JobVerdict:
        """Judge a program that ran from one time to another, and catch the page up with it."""
        self._write_page()
        judge = JobJudge(self._reader.load().series, self.backend)
        return judge.verdict(played_in(program), start, end)

    def warn(self, text: str) -> None:
        """Tell the user of a mishap."""
        self._engine.warn(text)

    def hide(self, text: str) -> str:
        """Return a text without the account's secrets."""
        return self._engine.secrets.hide(text)

    def _part(self, name: str) -> LearningPart:
        return next(part for part in self._parts if part.name == name)

    def _is_wanted(self, part: LearningPart, kind: str, record: Record) -> bool:
        """Tell whether a step still has a use. Another job may have brought the same learning."""
        if kind == BLOCK:
            return True
        if kind == LEARNING:
            due = part.learning_due()
        else:
            due = self._relearnings.get(part.name) if part.history.is_alarm_open else None
        measured = record.design.conditions.physical_qubits
        return due is not None and (
            kind == RESTART or tuple(due.physical_qubits) == tuple(measured)
        )

    def _answer_alarms(self, learned: Mapping[str, FinishedRun] | None = None) -> None:
        """Follow each open alarm, or note the learning that it has to wait for."""
        for part in self._parts:
            if not part.history.is_alarm_open:
                continue

            def learn(learning: DriftExperiment, name: str = str(part.name)) -> FinishedRun:
                if learned and name in learned:
                    return learned[name]
                raise _NeedsLearning(learning)

            try:
                list(self._engine.answer_alarm(part, lambda event: None, learn))
            except _NeedsLearning as need:
                self._relearnings[part.name] = need.learning

    def _write_page(self) -> None:
        """Bring the page up to date, in at most a tenth of the time."""
        started = time.monotonic()
        self._page.finish()
        self._next_page = (now := time.monotonic()) + REST * (now - started)
