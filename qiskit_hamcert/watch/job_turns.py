"""When the user's jobs get their turn between the blocks, and what the blocks then say of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence

from qiskit_hamcert.history.chip_history import ChipHistory, JobEntry
from qiskit_hamcert.history.repairs import MOST_ATTEMPTS
from qiskit_hamcert.history.rows import BLOCK, JOB, BlockRow, JobRow
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.watch.job_queue import JobQueue, QueuedJob
from qiskit_hamcert.watch.judge import JobJudge
from qiskit_hamcert.watch.part import Part
from qiskit_hamcert.watch.reruns import reruns_due
from qiskit_hamcert.watch.user_jobs import UserJobs
from qiskit_hamcert.wording import first_few

# Where alarms are routine, a job waits for a quiet round at most this many rounds more.
_ROUNDS_OF_WAITING = 1


class JobTurns:
    """Runs one job between two rounds of blocks. The first watched part's journal gets its row.

    Args:
        queue: The user's jobs.
        warn: Takes a line about jobs that are skipped.
    """

    def __init__(self, queue: JobQueue, warn: Callable[[str], object]) -> None:
        self._queue, self._warn, self._user_jobs = queue, warn, UserJobs()

    def is_due(self, part: Part, watched: Sequence[Part], *, may_be_overdue: bool) -> bool:
        """Tell whether a job comes before a part's block.

        It does if that block starts a round, and the last round was quiet. With
        ``may_be_overdue``, it also does once a job has waited too long for such a round.
        """
        histories = [each.history for each in watched]
        first = histories[0]
        if part is not watched[0] or first.last_kind == JOB:
            return False
        if all(each.last_kind == BLOCK for each in histories):
            return True
        # A repair gets the rounds that it takes to show whether it worked.
        is_repairing = any(0 < each.repairs.latest_block == each.blocks for each in histories)
        patience = _ROUNDS_OF_WAITING + MOST_ATTEMPTS * (is_repairing and part.bounds_repairs)
        return may_be_overdue and first.blocks - max(first.jobs.values(), default=0) > patience

    def run(self, watched: Sequence[Part], history: ChipHistory) -> JobRow | None:
        """Run the next job, or pick up the one under way, and return its row if there is one."""
        first, *others = watched
        if row := self._user_jobs.pick_up(first):
            return row
        if (entry := self._next(first, history)) is None:
            return None
        # A job is worth running only if the round of blocks that vouches for it can follow.
        more = sum(each.connection.forecast(BLOCK, each.monitor) for each in others)
        more += first.history.bill.dearest_recent_job()
        first.connection.require_budget(BLOCK, first.monitor, more)
        return self._user_jobs.run(first, entry)

    def are_done(self, history: ChipHistory) -> bool:
        """Tell whether a run without a next job may end. Not so while one waits to run again."""
        return self._queue.is_given and next(self._reruns(history), None) is None

    def verdict(
        self, part: Part, row: BlockRow, watched: Sequence[Part], history: ChipHistory
    ) -> JobVerdict | None:
        """Judge the latest job, if a part's next row ends the round of blocks that follows it."""
        job = next(reversed(history.jobs), None)
        if job is None or [p for p in watched if history.latest(p.name) <= job.after] != [part]:
            return None
        if not part.monitor.subject.measures_terms:
            return JobVerdict.unknown("only probe='rotation' measures the terms")
        connection, sent = watched[0].connection, history.row_of(job)
        played = self._user_jobs.played(sent, connection.route)
        series = [
            each.history.series.with_row(row) if each is part else each.history.series
            for each in watched
        ]
        verdict = JobJudge(series, connection.status.blueprint).verdict(played, *sent.span)
        return _despite_repairs(verdict, job, watched, history)

    def _next(self, first: Part, history: ChipHistory) -> QueuedJob | None:
        """Return a job that is to run again, or else the next new one."""
        queue = self._queue
        new = queue.first_not_in(first.history.jobs_done)
        if skipped := queue.skipped:
            self._warn(f"Skipped, as the history has their names: {first_few(skipped)}.")
            queue.skipped = []
        return next((job for job, is_ready in self._reruns(history) if is_ready), new)

    def _reruns(self, history: ChipHistory) -> Iterator[tuple[QueuedJob, bool]]:
        """Yield each spoiled job that the queue has, and whether its repair has been checked."""
        for name, is_ready in reruns_due(history) if self._queue.keeps_finished else ():
            if job := self._queue.again(*name):
                yield job, is_ready


def _despite_repairs(
    verdict: JobVerdict, job: JobEntry, watched: Sequence[Part], history: ChipHistory
) -> JobVerdict:
    """Withdraw a verdict that rests on a block which met another chip than the job did."""
    repairs = [history.number(part.name, part.history.repairs.latest_block) for part in watched]
    if verdict.hurt is False and max(repairs) > job.after:
        reason = "the chip was repaired after it, before all its parts had been checked"
    elif verdict.hurt and any(max(job.after - len(watched), 0) < n <= job.after for n in repairs):
        reason = "the chip was repaired between it and the blocks before it"
    else:
        return verdict
    return dataclasses.replace(JobVerdict.unknown(reason), qubits=verdict.qubits)
