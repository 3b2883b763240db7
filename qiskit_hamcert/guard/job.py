"""The job of a guarded primitive: the primitive's own, with a verdict."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit.primitives import BasePrimitiveJob
from qiskit_ibm_runtime import QuantumProgram
from qiskit_ibm_runtime.exceptions import RuntimeJobTimeoutError

from qiskit_hamcert.execution.qiskit_internals import decoded
from qiskit_hamcert.execution.retry import RetryPolicy
from qiskit_hamcert.guard.collecting import Collector, SentJob
from qiskit_hamcert.guard.folder import FolderBusy
from qiskit_hamcert.guard.rides import Ride
from qiskit_hamcert.guard.unpacking import users_part
from qiskit_hamcert.history.rows import BLOCK
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.transpiler.drift import distance
from qiskit_hamcert.wording import show_duration

# A check this near to all of a job's shots counts as part of the job. Frequencies wander by 0.5 to
# 1 kHz in an hour, so by a tenth of that in this time.
_NEAR_SECONDS = 60.0
_RETRY_SECONDS = 30.0


class Passage(NamedTuple):
    """What a guard did to one job.

    Attributes:
        asked: The program that the primitive would have sent.
        sent: The program that was sent.
        notes: Sentences on the compensation, and on a check that is missing or ran apart.
        ride: The checks, if any.
        carrier: The job that carries them.
        is_dry_run: Whether the job never reaches a QPU.
    """

    asked: QuantumProgram
    sent: QuantumProgram
    notes: Sequence[str]
    ride: Ride | None = None
    carrier: SentJob | None = None
    is_dry_run: bool = False


class GuardedJob(BasePrimitiveJob):
    """A job from :meth:`ChipWatch.guard`. Whatever the primitive's own job has, this has too."""

    def __init__(self, sent: SentJob, passage: Passage, collector: Collector) -> None:
        super().__init__(sent.job.job_id())
        self._sent, self._passage = sent, passage
        self._collector, self._folder = collector, collector.folder

    def result(
        self, timeout: float | None = None, decoder: Any = None, poll_interval: float | None = None
    ) -> Any:
        """Return the primitive's result, and count the check that the job carried.

        A ``decoder`` of your own gets the whole program's result, in which your items come first.
        """
        if decoder is not None:
            return self._sent.job.result(timeout, decoder, poll_interval)
        raw, passage = self._sent.raw(timeout=timeout, poll_interval=poll_interval), self._passage
        if raw is None:
            return None
        try:
            own = users_part(raw, passage.asked, passage.sent)
        except Exception as error:  # No fault of ours may keep users from their results.
            self._folder.warn(f"The check's items stay at the end of this result: {error!r}")
            own = copy.deepcopy(raw)
        result = decoded(own)
        self._collector.try_to_collect(passage.ride)
        return result

    def verdict(self, timeout: float | None = None) -> JobVerdict:
        """Wait for the job, and say whether the chip hurt it, by the block that it carried.

        The note says whether the circuits were compensated, and how near in time the block ran.
        A job without a block is judged by the nearest ones, as :meth:`ChipWatch.check` does.

        Args:
            timeout: The seconds to wait for the job. After them this raises as ``result`` does.
        """
        retry = RetryPolicy(_RETRY_SECONDS, self._folder.warn)
        try:
            verdict, *notes = retry("judge the job", lambda: self._judged(timeout))
        except RuntimeJobTimeoutError:
            raise
        except FolderBusy:
            verdict, notes = JobVerdict.unknown("another watch is using the folder; ask again"), []
        except Exception as error:
            reason = self._folder.hide(f"judging it failed with {error!r}")
            verdict, notes = JobVerdict.unknown(reason), []
        note = " ".join(filter(None, [verdict.note, *self._passage.notes, *notes]))
        return dataclasses.replace(verdict, note=note)

    def _judged(self, timeout: float | None) -> tuple[JobVerdict, str]:
        sent, passage = self._sent, self._passage
        ride, carrier = passage.ride, passage.carrier
        for each in filter(None, [sent, carrier]):
            each.job.wait_for_final_state(timeout=timeout)
        if passage.is_dry_run:
            return JobVerdict.unknown("it was a dry run"), ""
        try:
            self._collector.collect(ride)
        except Exception:
            # The trouble may be another job's.
            if ride is not None and ride.tag in (each.tag for each in self._collector.rides()):
                raise
        if not sent.job.done():
            return JobVerdict.unknown("it failed or was cancelled"), ""
        spans, note = sent.spans(range(len(passage.asked.items))), ""
        if ride is not None and carrier is not None and not carrier.job.done():
            note = "The job that carried its check failed."
        elif ride is not None and carrier is not None:
            ours = sorted(span for step in ride.steps for span in carrier.spans(step.items))
            moments = (moment for span in spans for moment in span)
            gaps = (min(distance(moment, span) for span in ours) for moment in moments)
            seconds = max(gaps).total_seconds()
            with self._collector.lock:
                counted = self._folder.counted(carrier.job.job_id())
            note = _nearness(counted, carrier is sent, seconds)
            spans = sorted([*spans, *ours]) if seconds <= _NEAR_SECONDS else spans
        with self._collector.lock:
            return self._folder.judge(passage.sent, spans[0][0], spans[-1][1]), note

    @property
    def tags(self) -> list[str] | None:
        """The job's tags, without the one by which the folder would find it after a crash."""
        tags, ride = self._sent.job.tags, self._passage.ride
        return tags and [tag for tag in tags if ride is None or tag != ride.tag]

    def status(self) -> Any:
        """Return the job's status."""
        return self._sent.job.status()

    def done(self) -> bool:
        """Tell whether the job has run successfully."""
        return bool(self._sent.job.done())

    def running(self) -> bool:
        """Tell whether the job is running."""
        return bool(self._sent.job.running())

    def cancelled(self) -> bool:
        """Tell whether the job has been cancelled."""
        return bool(self._sent.job.cancelled())

    def in_final_state(self) -> bool:
        """Tell whether the job has ended."""
        return bool(self._sent.job.in_final_state())

    def cancel(self) -> Any:
        """Cancel the job, and with it the check that it carries."""
        return self._sent.job.cancel()

    def __getattr__(self, name: str) -> Any:
        if "_sent" not in vars(self):  # It is being copied or unpickled.
            raise AttributeError(name)
        return getattr(self._sent.job, name)

    def __repr__(self) -> str:
        return f"<GuardedJob of {self._sent.job!r}>"


def _nearness(counted: Sequence[tuple[str, str]], is_inside: bool, seconds: float) -> str:
    """Say which of a job's checks went into the folder, and how near to its shots they ran."""
    if not counted:
        return "Its check could not be counted."
    part = next((part for part, kind in counted if kind == BLOCK), None)
    if part is None:
        what = "A learning, and no block,"
    else:
        what = "The block" if part == "idle" else f"A block of {part}, and of no idle qubit,"
    where = "in this job" if is_inside else "in a job of its own"
    when = f", within {show_duration(seconds)} of all your shots" if seconds else ""
    return f"{what} ran {where}{when}."
