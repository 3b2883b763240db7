"""The engine under both watches: blocks between the user's own jobs, as in the paper's Figure 1.

A step has two halves. :meth:`Engine.plan` says what is due, and :meth:`Engine.take_in` counts what
came back. :meth:`Engine.run` sends the experiment between the two, but anyone's job may carry it.

The engine remembers nothing itself. Every decision follows from the journals, so it goes on after
any interruption.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from datetime import timedelta
from functools import partial
from typing import NamedTuple, TypeVar

from qiskit.exceptions import QiskitError
from qiskit.providers import JobError, JobTimeoutError
from qiskit_ibm_runtime import Session

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.cost import SECONDS_PER_JOB
from qiskit_hamcert.history.alarm import moved_terms
from qiskit_hamcert.history.chip_history import ChipHistory, PartName
from qiskit_hamcert.history.lock import RunLock
from qiskit_hamcert.history.rows import BLOCK, BlockRow, JobRow, LearningRow, RestartRow, Row
from qiskit_hamcert.redaction import Secrets
from qiskit_hamcert.watch import events
from qiskit_hamcert.watch.budget import Budget, OverBudget
from qiskit_hamcert.watch.events import BlockCounted, Event, Observer
from qiskit_hamcert.watch.job_queue import JobQueue
from qiskit_hamcert.watch.job_turns import JobTurns
from qiskit_hamcert.watch.learning_part import LearningPart
from qiskit_hamcert.watch.part import Part
from qiskit_hamcert.watch.resting import following_rest
from qiskit_hamcert.watch.step import FinishedRun, Learn, Outcome, PlannedStep
from qiskit_hamcert.wording import show_duration

_T = TypeVar("_T")
#: Makes what a run yields for a block.
Report = Callable[[BlockCounted], _T]


class RunLimits(NamedTuple):
    """How long one run goes on.

    Attributes:
        blocks: The blocks of all parts at which it ends, those of earlier runs included.
        interval: The seconds from one block of a part to its next.
        budget: The QPU time that all runs together may take.
    """

    blocks: int | None = None
    interval: float | None = None
    budget: Budget | None = None

    @property
    def qpu_seconds(self) -> float | None:
        """The size of the budget."""
        return self.budget.seconds if self.budget else None


class Engine:
    """Gives each part a block in turn, answers alarms, and runs a job after each quiet round.

    Args:
        queue: The user's jobs.
        observers: Each gets every event, in this order.
        secrets: What no event and no file may show.

    Attributes:
        parts: The monitors, in the order of their turns.
        stop_reason: Why the latest run ended, unless an error ended it.
    """

    #: The seconds before a failed job is sent again. A failure after the last of them ends the run.
    retry_pauses: tuple[float, ...] = ()

    def __init__(
        self, queue: JobQueue, observers: Iterable[Observer], secrets: Secrets | None = None
    ) -> None:
        self.parts: Sequence[Part] = ()
        self.queue, self.observers, self.secrets = queue, list(observers), secrets or Secrets()
        self.stop_reason: str | None = None
        self._lock, self._jobs, self._is_running = RunLock(), JobTurns(queue, self.warn), False

    @property
    def history(self) -> ChipHistory:
        """What all parts have recorded."""
        return ChipHistory({part.name: part.journal for part in self.parts})

    def part(self, name: PartName) -> Part:
        """Return the part of that name."""
        return next(part for part in self.parts if part.name == name)

    def emit(self, event: Event) -> None:
        """Pass an event to the observers."""
        for observer in self.observers:
            observer(event)

    def warn(self, text: str) -> None:
        """Emit a mishap."""
        self.emit(events.Mishap(self.secrets.hide(text)))

    def session(self) -> Session | None:
        """Return the session that the blocks run in."""
        if not self._is_running:
            raise RuntimeError("session() is for jobs and hooks, while the watch is running.")
        return self._watched()[0].connection.session()

    def locked(
        self, limits: Callable[[], RunLimits], work: Callable[[RunLimits], Iterable[_T]]
    ) -> Generator[_T, None, None]:
        """Return a generator that does some work while it alone may write to the files.

        Args:
            limits: Gives the limits, once the files have been locked and read.
            work: Takes them, and gives what the generator is to yield.

        Raises:
            RuntimeError: If another thread, or a function that the watch called, is running it.
        """
        generator = self._with_files(limits, work)
        self._lock.admit(generator)
        return generator

    def plan(self) -> PlannedStep:
        """Return the learning or the block that is due. No alarm may be open."""
        if step := self._opening_step():
            return step
        history = self.history
        part = min(self._watched(), key=lambda each: history.latest(each.name))
        return self._learning_of(part) or PlannedStep(part.name, BLOCK, part.monitor)

    def take_in(self, name: PartName, kind: str, run: FinishedRun) -> BlockCounted | None:
        """Count a step of a part, and emit it. An alarm is emitted by :meth:`answer_alarm`."""
        part = self.part(name)
        outcome = part.outcome_of(kind, run)
        if isinstance(outcome.row, BlockRow):
            verdict = self._jobs.verdict(part, outcome.row, self._watched(), self.history)
            outcome = outcome._replace(row=dataclasses.replace(outcome.row, verdict=verdict))
        row = self._commit(part, outcome)
        if part.history.is_alarm_open:
            return None
        self.emit(event := self._event(part, row))
        return event if isinstance(event, BlockCounted) else None

    def answer_alarm(
        self, part: Part, report: Report[_T], learn: Learn | None = None
    ) -> Generator[_T, None, None]:
        """Emit and report a part's open alarm, unless that was done, and answer it.

        Args:
            part: The part.
            report: Makes what is yielded for the alarm.
            learn: Runs a learning, should tracking need one. If it raises, the alarm stays open.
        """
        journal, block = part.journal, part.history.blocks
        if journal.pending.reported != block:
            self.emit(event := self._block_event(part))
            try:
                yield report(event)
            except GeneratorExit:  # The user has it, and has left the loop.
                journal.remember(reported=block)
                raise
            journal.remember(reported=block)
        answer = partial(part.answer, self.history.alarm(part.name, block), learn)
        outcome = self._attempt(events.Working("Following the alarm", round=block), answer)
        self.emit(self._event(part, self._commit(part, outcome)))

    def follow_resting_terms(self, part: Part) -> None:
        """Let H0 follow a part's restless terms that came to rest in its latest block."""
        if part.is_watched and (outcome := following_rest(part)):
            self.emit(self._event(part, self._commit(part, outcome)))

    def run(self, limits: RunLimits, report: Report[_T]) -> Iterator[_T]:
        """Take steps until a limit, and report each block. This is work for :meth:`locked`."""
        shortfall = None
        try:
            self._is_running, self.stop_reason = True, None
            self.emit(events.Started())
            self._close_sessions()
            self.stop_reason = yield from self._steps(limits, report)
            self._record_stop(self.stop_reason)
        except BaseException as error:
            # An error's text may quote a token, so only its class is saved.
            stop = ("error", type(error).__name__) if isinstance(error, Exception) else ()
            if isinstance(error, OverBudget):
                self.stop_reason, shortfall = stop = "qpu_budget", str(error)
            # What ended the run matters more than that it cannot be saved.
            with contextlib.suppress(OSError, ValueError):
                self._record_stop(*stop)
            if shortfall is None:
                raise
        finally:
            self._is_running = False
            try:
                self._close_sessions()
            finally:
                self.emit(events.Stopped(shortfall))

    def open_files(self) -> None:
        """Keep other watches out, and catch up with what they have written."""
        for part in self.parts:
            part.journal.lock()
            part.catch_up()

    def close_files(self) -> None:
        """Let other watches in. This may be called at any time, and twice."""
        for part in self.parts:
            part.journal.unlock()

    def spend_within(self, budget: Budget | None) -> None:
        """Let all parts share a budget."""
        for part in self.parts:
            part.connection.budget = budget
            if budget is not None:
                budget.cover(part.journal)

    def are_alarms_routine(self) -> bool:
        """Tell whether a round without any alarm may be long in coming, as on a large chip."""
        first = self._watched()[0]
        return first.monitor.subject.learns_ranges and first.recalibrate is not None

    def _with_files(
        self, limits: Callable[[], RunLimits], work: Callable[[RunLimits], Iterable[_T]]
    ) -> Generator[_T, None, None]:
        try:
            try:
                with self._working(events.Working("Reading the history")):
                    self.open_files()
                    own = limits()
                    self.spend_within(own.budget)
                    for part in self.parts:
                        part.start(own.qpu_seconds, own.interval)
                yield from work(own)
            finally:
                self.close_files()
        finally:
            self.close_files()  # Ctrl-C may have come during the first call.

    def _steps(self, limits: RunLimits, report: Report[_T]) -> Generator[_T, None, str]:
        """Take step after step, and return why that ended."""
        while step := self._opening_step():
            self._take(step)
        self._watched()
        while True:
            for part in (each for each in self.parts if each.history.is_alarm_open):
                yield from self.answer_alarm(part, report)
                if part.recalibrate is None:
                    return "alarm"
            for part in self._watched():
                self.follow_resting_terms(part)
            if limits.blocks is not None and self.history.blocks >= limits.blocks:
                return "max_blocks"
            step = self.plan()
            part = self.part(step.part)
            self._close_sessions(but=part)
            if step.kind == BLOCK and not part.is_block_sent:
                if self._take_job(part) and limits.blocks is None:
                    return "jobs"
                part.connection.require_budget(BLOCK, step.experiment)
                self._pause(part, limits.interval)
            if block := self._take(step):
                yield report(block)

    def _take(self, step: PlannedStep) -> BlockCounted | None:
        """Run a step in jobs of the watch's own, and count it."""
        part = self.part(step.part)
        self._close_sessions(but=part)
        blocks = part.history.blocks
        if step.kind == BLOCK:
            working = events.Working(f"Running block {self.history.blocks + 1}", round=blocks + 1)
        elif part.history.rows:
            working = events.Working("Learning the left-out qubits again", round=blocks)
        else:
            what = part.name if part.layer else "the Hamiltonian"
            working = events.Working(f"Learning {what}", is_announced=True, round=blocks)
        run = self._attempt(working, partial(part.run, step.kind, step.experiment))
        return self.take_in(step.part, step.kind, run)

    def _opening_step(self) -> PlannedStep | None:
        """Return a learning that must come before a part's first block."""
        new = (part for part in self.parts if not part.history.blocks)
        return next(filter(None, map(self._learning_of, new)), None)

    def _learning_of(self, part: Part) -> PlannedStep | None:
        learning = part.learning_due()
        return learning and PlannedStep(part.name, LearningRow.kind, learning)

    def _watched(self) -> list[Part]:
        if parts := [part for part in self.parts if part.is_watched]:
            return parts
        raise QiskitError(
            "Learning settled no qubit, so there is nothing to watch. They may be stuck, or "
            "detuned by megahertz. To try again, use a new folder."
        )

    def _take_job(self, part: Part) -> bool:
        """Run one of the user's jobs, if it is time for one. Return whether they are all done."""
        watched = self._watched()
        if not self._jobs.is_due(part, watched, may_be_overdue=self.are_alarms_routine()):
            return False
        if (row := self._jobs.run(watched, self.history)) is None:
            return self._jobs.are_done(self.history)
        self.emit(self._event(part, self._commit(part, Outcome(row))))
        return False

    def _pause(self, part: Part, interval: float | None) -> None:
        last = part.history.last_block
        if not interval or last is None:
            return

        def left() -> float:
            # A clock that was set back must not lengthen it.
            return interval - max((clock.now() - last.started).total_seconds(), 0.0)

        if left() > SECONDS_PER_JOB:
            part.connection.close_sessions()
        if (seconds := left()) > 0:
            due = clock.now() + timedelta(seconds=seconds)
            self.emit(events.Pausing(self.history.blocks + 1, due))
            clock.sleep(seconds)

    def _attempt(self, working: events.Working, action: Callable[[], _T]) -> _T:
        """Do something, and again if its job fails, which happens now and then on hardware."""
        for pause in self.retry_pauses:
            try:
                with self._working(working):
                    return action()
            except JobError as error:
                self.warn(f"{error.message} Trying again in {show_duration(pause)}.")
            self._close_sessions()
            clock.sleep(pause)
        try:
            with self._working(working):
                return action()
        except JobError as error:
            if not self.retry_pauses:
                raise
            tries = len(self.retry_pauses) + 1
            kind = JobTimeoutError if isinstance(error, JobTimeoutError) else JobError
            raise kind(f"A job failed {tries} times in a row: {error.message}") from error

    @contextlib.contextmanager
    def _working(self, working: events.Working) -> Iterator[None]:
        try:
            self.emit(working)
            yield
        finally:
            self.emit(events.Idle())

    def _commit(self, part: Part, outcome: Outcome) -> Row:
        self.emit(events.Saving())
        if len(self.parts) > 1:
            blocks = self.history.blocks + (outcome.row.kind == BLOCK)
            outcome = outcome._replace(row=dataclasses.replace(outcome.row, chip_blocks=blocks))
        return part.commit(outcome)

    def _event(self, part: Part, row: Row) -> events.RowAdded:
        history = self.history
        where = part.layer, part.pairs, history.spent
        if isinstance(row, JobRow):
            return events.JobFinished(row, *where)
        if isinstance(row, RestartRow):
            return events.Restarted(row, *where, history.latest(part.name))
        if isinstance(row, LearningRow) and isinstance(part, LearningPart) and part.learnings:
            is_first = len(part.history.rows) == 1
            return events.Learned(row, *where, is_first, part.learnings.fit, part.size())
        return self._block_event(part)

    def _block_event(self, part: Part) -> BlockCounted:
        history, own = self.history, part.history
        row, number = own.block(own.blocks), history.latest(part.name)
        alarm = history.alarm(part.name, own.blocks) if row.alarm else None
        return BlockCounted(
            row,
            part.layer,
            part.pairs,
            history.spent,
            block=number,
            step=own.series.step,
            alarm=alarm,
            returned=list(filter(own.series.is_back, moved_terms(alarm))),
            notices=[each for each in history.notices if each.block == number],
            judged_job=history.row_of(history.jobs[-1]).job if row.verdict else None,
            run=part.step.previous,
        )

    def _record_stop(self, reason: str = "interrupted", detail: str = "") -> None:
        # The first part that is watched has the rows of the user's jobs.
        first = next((part for part in self.parts if part.is_watched), self.parts[0])
        unfinished = self.queue.names_not_in(first.history.jobs_done)
        for part in self.parts:
            part.journal.stop(reason, detail, unfinished, self.queue.has_more)

    def _close_sessions(self, but: Part | None = None) -> None:
        """Close the sessions of the parts that wait, which would be billed for that."""
        for part in self.parts:
            if part is not but:
                part.connection.close_sessions()
