"""The user's jobs, ranked by what the chip's changes did to them."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import Enum
from typing import Any

import pandas as pd

from qiskit_hamcert.history.history import Answer
from qiskit_hamcert.history.rows import JOB
from qiskit_hamcert.report.alarms import AlarmSummary
from qiskit_hamcert.report.record import ChipRecord
from qiskit_hamcert.wording import named_qubits


class JobStanding(Enum):
    """What is known of a job, the worst first, and how the page says so."""

    HURT = "Hurt"
    FAILED = "Failed"
    UNJUDGED = "Cannot be judged"
    UNCHECKED = "Not checked yet"
    UNHURT = "Not hurt"
    QUIET = "No alarm touches it"


@dataclass(frozen=True)
class JobSummary:
    """One of the user's functions.

    Attributes:
        name: Its name.
        ids: The ids of its jobs.
        time: When it ended.
        verdict: What is known of it.
        impact: The infidelity that drift caused in its worst circuit, if that is known.
        reason: What the verdict rests on.
        event: The index of its row among the page's events, if it has one.
        noise_impact: The infidelity from noise that got worse, if that is known.
        attempt: 1, or more if it ran again after a repair.
        ran_again: Whether a later attempt has taken its place.
    """

    name: str
    ids: Sequence[str]
    time: datetime
    verdict: JobStanding
    impact: float | None = None
    reason: str = ""
    event: int | None = None
    noise_impact: float | None = None
    attempt: int = 1
    ran_again: bool = False

    @property
    def loss(self) -> float:
        """What it is known to have lost, for ranking."""
        return (self.impact or 0.0) + (self.noise_impact or 0.0)

    @property
    def needs_rerun(self) -> bool:
        """Whether it was hurt, or may have been, and has not run again since."""
        spoiled = JobStanding.HURT, JobStanding.FAILED, JobStanding.UNJUDGED
        return self.verdict in spoiled and not self.ran_again


def jobs_of(chip: ChipRecord, alarms: Sequence[AlarmSummary]) -> list[JobSummary]:
    """Return the jobs by verdict, then by impact, then the newest first."""
    jobs, found, ranks = (
        chip.events[chip.events.kind == JOB],
        list(_failed(chip)),
        list(JobStanding),
    )
    for index, own in jobs.groupby("watch"):
        members = range(len(chip.watches)) if chip.is_joint else [index]
        judge = _Judge(chip, members, [each for each in alarms if each.watch in members])
        found += map(judge.summary, own.itertuples())
    found.sort(key=lambda job: job.time, reverse=True)
    return sorted(found, key=lambda job: (job.ran_again, ranks.index(job.verdict), -job.loss))


class _Judge:
    """Judges jobs by their verdicts, or else by the blocks of some watches that ran around them."""

    def __init__(
        self, chip: ChipRecord, members: Sequence[int], alarms: Sequence[AlarmSummary]
    ) -> None:
        self._parts = [
            (chip.numbers[index], list(chip.watches[index].blocks.blind_qubits))
            for index in members
            if chip.numbers[index]
        ]
        self._has_terms = any(chip.watches[index].epsilon for index in members)
        self._alarms = sorted(alarms, key=lambda each: each.block)
        # A hook is taken to have put the device right. Tracking leaves it as it is.
        lasting = (each.block for each in alarms if each.answer in (Answer.H0, Answer.KEPT))
        self._changed = min(lasting, default=math.inf)

    def summary(self, job: Any) -> JobSummary:
        cells = job.hurt, job.impact, job.noise_impact, job.impact_note
        hurt, impact, noise, note = (None if pd.isna(each) else each for each in cells)
        if hurt:
            verdict = JobStanding.HURT
        elif hurt is not None:
            verdict = JobStanding.UNHURT
        elif not job.suspect and any(numbers[-1] <= job.block for numbers, _ in self._parts):
            verdict, impact, note = JobStanding.UNCHECKED, None, None
        elif noise is not None:  # It was weighed, and its note says what is left open.
            verdict = JobStanding.UNJUDGED
        elif (doubt := self._doubt(job)) is not None:
            verdict, note = JobStanding.UNJUDGED, f"{doubt} {note or ''}".strip()
        else:
            verdict, note = JobStanding.QUIET, None
        found = verdict, impact, note or "", job.Index, noise
        return JobSummary(job.job, job.job_ids, job.time, *found, job.attempt, job.ran_again)

    def _doubt(self, job: Any) -> str | None:
        """Say why a job of unknown impact may have been hurt, if anything speaks for that."""
        later = [each for each in self._alarms if each.block > job.block] if job.suspect else []
        if later:
            own = next((each for each in later if each.alarm.earliest_time <= job.time), later[0])
            return f"It ran before the alarm in block {own.block}."
        if job.block >= self._changed:
            return f"It ran after the change that block {self._changed} found."
        unseen: set[int] = set()
        for numbers, blind in self._parts:
            after = bisect.bisect(numbers, job.block)
            unseen.update(*blind[max(after - 1, 0) : after + 1])
        if unseen:
            return f"The watch was blind to {named_qubits(unseen)}."
        # Its circuits may be on qubits that nobody watched.
        return "" if job.job_ids and self._has_terms else None


def _failed(chip: ChipRecord) -> Iterator[JobSummary]:
    for watch in chip.watches:
        done = watch.events[watch.events.kind == JOB].groupby("job").finished.max()
        for name, each in watch.journal.pending.failed_jobs.items():
            if name not in done or done[name] < each.time:
                reason = f"It raised {each.error}."
                yield JobSummary(name, each.job_ids, each.time, JobStanding.FAILED, None, reason)
