"""The watch loop: monitor blocks between the user's own jobs, as in the paper's Figure 1."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import TypeVar

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.cost import SECONDS_PER_JOB
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.rows import BLOCK, JOB, RESTART, BlockRow, JobRow
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.watch.budget import OverBudget
from qiskit_hamcert.watch.job_queue import JobQueue
from qiskit_hamcert.watch.judge import JobJudge
from qiskit_hamcert.watch.steps import MonitorSteps

# An impatient watch lets a job wait for a quiet round at most this many rounds more.
_ROUNDS_OF_WAITING = 1

_T = TypeVar("_T")


class LoopHooks:
    """What a watch does around each step of the loop."""

    #: Whether a job stops waiting for a quiet round even with a fixed tolerance.
    is_impatient = False

    def take(self, part: MonitorSteps, kind: str, step: Callable[[], None]) -> None:
        """Take a step that gives a row of this kind."""
        step()

    def tell(self, part: MonitorSteps) -> None:
        """Tell of a part's latest row. If this raises for an alarm, the next run tells it again."""

    def prepare(self, part: MonitorSteps) -> None:
        """Do what is due before a part's next block, and before the job that may precede that."""

    def pausing(self, seconds: float) -> None:
        """Hear that the next block is this far off."""


class WatchLoop:
    """Gives each part a block in turn, answers alarms, and runs a job after each quiet round.

    It keeps nothing of its own: every decision follows from the ledgers, which the caller has
    locked and started. So it goes on after any interruption.

    Args:
        parts: The monitors, in the order of their turns. The first one's ledger gets the jobs.
        queue: The user's jobs.
        interval: The seconds from one block of a part to its next.
        hooks: Takes and tells the steps.
    """

    def __init__(
        self,
        parts: Sequence[MonitorSteps],
        queue: JobQueue,
        interval: float | None,
        hooks: LoopHooks,
    ) -> None:
        self._parts, self._queue, self._interval, self._hooks = parts, queue, interval, hooks

    def blocks(self, most: int | None, report: Callable[[], _T]) -> Generator[_T, None, str]:
        """Yield a report after each block, up to ``most`` in all, and return why that ended.

        Raises:
            OverBudget: If the next job does not fit the budget.
        """
        while True:
            for part in self._parts:
                if part.ledger.history.open_alarm is not None:
                    yield from self._report_alarm(part, report)
                    self._hooks.take(part, RESTART, part.restart)
                    self._hooks.tell(part)
                    if part.recalibrate is None:
                        return "alarm"
            if most is not None and sum(map(_blocks, self._parts)) >= most:
                return "max_blocks"
            part = min(self._parts, key=_blocks)
            self._close_sessions(but=part)
            if not part.is_block_sent:
                self._hooks.prepare(part)
                if self._is_time_for_a_job():
                    if part.run_job(self._queue, self._require_budget):
                        self._hooks.tell(part)
                    elif self._queue.is_given and most is None:
                        return "jobs"
                part.runner.require_budget(BLOCK, part.monitor)
                self._pause(part)
            self._hooks.take(part, BLOCK, partial(part.run_block, partial(self._verdict, part)))
            if part.ledger.history.open_alarm is None:
                self._hooks.tell(part)
                yield report()

    def _report_alarm(self, part: MonitorSteps, report: Callable[[], _T]) -> Iterator[_T]:
        ledger, block = part.ledger, _blocks(part)
        if ledger.pending.reported == block:
            return
        self._hooks.tell(part)
        try:
            yield report()
        except GeneratorExit:  # The user has it, and has left the loop.
            ledger.remember(reported=block)
            raise
        ledger.remember(reported=block)

    def _is_time_for_a_job(self) -> bool:
        first, history = self._parts[0], self._parts[0].ledger.history
        if len(set(map(_blocks, self._parts))) > 1 or history.last_kind == JOB:
            return False
        # On a large chip that never stands still, a round without any alarm may be long in coming.
        is_restless = first.monitor.subject.learns_ranges and first.recalibrate is not None
        is_impatient = is_restless or self._hooks.is_impatient
        is_overdue = is_impatient and history.blocks - history.last_job > _ROUNDS_OF_WAITING
        return is_overdue or all(part.ledger.history.last_kind == BLOCK for part in self._parts)

    def _verdict(self, part: MonitorSteps, row: BlockRow) -> JobVerdict | None:
        """Judge the job before the round that this row ends, if there is one."""
        first, history = self._parts[0], self._parts[0].ledger.history
        if part is not self._parts[-1] or not 0 < history.last_job == _blocks(part):
            return None
        if part.monitor.subject.tolerance is None:
            return JobVerdict.unknown("only probe='rotation' measures the terms")
        job = next(each for each in reversed(history.rows) if isinstance(each, JobRow))
        circuits = first.user_jobs.circuits(job)
        if isinstance(circuits, str):
            return JobVerdict.unknown(circuits)
        series = [each.series(row if each is part else None) for each in self._parts]
        backend = first.runner.bound(first.monitor).backend
        return JobJudge(series, backend).verdict(circuits, *job.span)

    def _require_budget(self, job_seconds: float) -> None:
        first, *others = self._parts
        rest = sum(part.runner.forecast(BLOCK, part.monitor) for part in others)
        first.runner.require_budget(BLOCK, first.monitor, more=job_seconds + rest)

    def _pause(self, part: MonitorSteps) -> None:
        last, interval = part.ledger.history.last_block, self._interval
        if not interval or last is None:
            return

        def left() -> float:
            # A clock that was set back must not lengthen it.
            return interval - max((clock.now() - last.started).total_seconds(), 0.0)

        if left() > SECONDS_PER_JOB:
            part.runner.close_sessions()
        if (seconds := left()) > 0:
            self._hooks.pausing(seconds)
            clock.sleep(seconds)

    def _close_sessions(self, but: MonitorSteps) -> None:
        """Close the sessions of the parts that wait their turn, which would be billed for that."""
        for part in self._parts:
            if part is not but:
                part.runner.close_sessions()


@contextlib.contextmanager
def early_stop_recorded(ledgers: Sequence[Ledger]) -> Iterator[None]:
    """Tell the ledgers' readers of a run that ends in an exception."""
    try:
        yield
    except BaseException as error:
        # An error's text may quote a token, so only its class is saved.
        stop = "interrupted", ""
        if isinstance(error, OverBudget):
            stop = "qpu_budget", str(error)
        elif isinstance(error, Exception):
            stop = "error", type(error).__name__
        # What ended the run matters more than that it cannot be saved.
        with contextlib.suppress(OSError, ValueError):
            for ledger in ledgers:
                ledger.stop(*stop)
        raise


def _blocks(part: MonitorSteps) -> int:
    return part.ledger.history.blocks
