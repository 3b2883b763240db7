"""The one reader of a watch. The model, the page, the verdicts and the watch itself all use it."""

from __future__ import annotations

import bisect
import dataclasses
from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.history.alarm import Alarm
from qiskit_hamcert.history.history import History
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.notices import Notice
from qiskit_hamcert.history.pooling import snapshot_of
from qiskit_hamcert.history.rows import JobRow, Row
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.measured.snapshot import READOUT_ERROR, ChipSnapshot
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.storage import damage_reported

#: ``"idle"``, ``"layer 1"`` and so on. The only part of a ``Watch`` has no name.
PartName = str | None


class JobEntry(NamedTuple):
    """Where one of the user's jobs stands in the history.

    Attributes:
        after: The blocks of all parts that came before it.
        part: The part whose journal has its row.
        place: The place of that row.
    """

    after: int
    part: PartName
    place: int


class JobName(NamedTuple):
    """One of the user's jobs, however often it ran: its ``name``, and its ``place`` among those."""

    name: str
    place: int


class ChipHistory:
    """The journals of a watch's parts, read as one. Blocks are numbered over all of them.

    In a run the parts take turns, one block each, which makes a *round*. The user's jobs run
    between rounds. Blocks that other jobs carry come in any order.

    Args:
        journals: Each part's journal by its name, in the order of their turns.
    """

    def __init__(self, journals: Mapping[PartName, Journal]) -> None:
        self.journals = dict(journals)

    def load(self) -> ChipHistory:
        """Catch up with the files, whose watch may be running, and return this object."""
        for journal in self.journals.values():
            journal.load()
        return self

    @property
    def blocks(self) -> int:
        """The blocks of all parts."""
        return sum(each.blocks for each in self._parts.values())

    @property
    def spent(self) -> float:
        """The QPU seconds of all parts."""
        return sum(each.spent for each in self.journals.values())

    @property
    def backend(self) -> str | None:
        """The device's name, if it was saved."""
        return next(filter(None, (each.header.backend for each in self.journals.values())), None)

    @property
    def series(self) -> list[PartSeries]:
        """What each part has measured."""
        return [each.series for each in self._parts.values()]

    def snapshot(self, at: datetime | None = None) -> ChipSnapshot:
        """Return what was known of the chip at a time, by default the latest."""
        found = []
        for journal in self.journals.values():
            subject, backend = journal.head.subject, journal.header.backend
            with damage_reported(f"The history of {journal.path}"):
                epsilon = subject.epsilon if subject else None
                found.append(
                    snapshot_of(journal.history.series, at, epsilon=epsilon, backend=backend)
                )
        return ChipSnapshot.merged(found)

    def number(self, part: PartName, block: int) -> int:
        """Return the number over all parts of a part's own block. Block 0 stays 0."""
        history = self.journals[part].history
        saved = self._saved_count(history.block(block)) if block else None
        return saved or self._in_turn(part, block)

    def latest(self, part: PartName) -> int:
        """Return the number over all parts of a part's latest block, or 0 if it has none."""
        return self.number(part, self.journals[part].history.blocks)

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm, in order."""
        jobs = self.jobs
        found = (self._alarm(part, block, jobs) for part, block in self._alarmed())
        return sorted(found, key=lambda alarm: alarm.block)

    @property
    def alarm_count(self) -> int:
        """How many alarms there were. This is quicker than to list them."""
        return len(self._alarmed())

    def alarm(self, part: PartName, block: int) -> Alarm:
        """Return the alarm of a part's own block."""
        return self._alarm(part, block, self.jobs)

    @property
    def notices(self) -> list[Notice]:
        """Every notice, in order. Of the parts that see a readout error, only the first counts."""
        found: list[Notice] = []
        first: dict[int, PartName] = {}
        own = ((name, notice) for name, each in self._parts.items() for notice in each.notices)
        for name, notice in sorted(own, key=lambda each: self.number(each[0], each[1].block)):
            if notice.quantity != READOUT_ERROR or first.setdefault(notice.qubit, name) == name:
                found.append(dataclasses.replace(notice, block=self.number(name, notice.block)))
        return found

    @property
    def jobs(self) -> list[JobEntry]:
        """The user's jobs, in order."""
        last = list(self.journals)[-1]
        found = (
            JobEntry(
                self._saved_count(history.rows[place]) or self._in_turn(last, blocks), part, place
            )
            for part, history in self._parts.items()
            for place, blocks in history.jobs.items()
        )
        return sorted(found, key=lambda job: job.after)

    def row_of(self, job: JobEntry) -> JobRow:
        """Return a job's row."""
        row = self.journals[job.part].history.rows[job.place]
        assert isinstance(row, JobRow)
        return row

    def attempts(self) -> dict[JobName, list[JobEntry]]:
        """Return each job's runs: the first, and then those after a repair."""
        found: dict[JobName, list[JobEntry]] = {}
        earlier: Counter[str] = Counter()
        for job in self.jobs:
            row = self.row_of(job)
            place = earlier[row.job] if row.rerun_of is None else row.rerun_of
            earlier[row.job] += row.rerun_of is None
            found.setdefault(JobName(row.job, place), []).append(job)
        return found

    def is_checked(self, job: JobEntry) -> bool:
        """Tell whether every part that has blocks has had one since a job."""
        return all(number > job.after for number in map(self.latest, self.journals) if number)

    def verdicts(self) -> dict[JobEntry, JobVerdict]:
        """Return the verdicts on jobs. Each is in the block that ended the round after its job."""
        jobs, found = self.jobs, {}
        for part, history in self._parts.items():
            for block in range(1, history.blocks + 1):
                verdict = history.block(block).verdict
                if verdict and (before := _jobs_before(jobs, self.number(part, block))):
                    found[jobs[before - 1]] = verdict
        return found

    def suspects(self) -> set[JobEntry]:
        """Return the jobs that may have run between a change and its alarm."""
        jobs = self.jobs
        return {job for alarmed in self._alarmed() for job in self._suspects(*alarmed, jobs)}

    def suspects_of(self, part: PartName, block: int) -> list[JobEntry]:
        """Return those of the alarm of a part's own block."""
        return self._suspects(part, block, self.jobs)

    @property
    def _parts(self) -> dict[PartName, History]:
        return {name: journal.history for name, journal in self.journals.items()}

    def _saved_count(self, row: Row) -> int | None:
        # A part that is read alone keeps its own numbers.
        return row.chip_blocks if len(self.journals) > 1 else None

    def _in_turn(self, part: PartName, block: int) -> int:
        """Return the number that a part's own block has if the parts take turns in order."""
        place = list(self.journals).index(part)
        rounds = (block - (index > place) for index in range(len(self.journals)))
        counts = zip(self._parts.values(), rounds, strict=True)
        return sum(min(each.blocks, done) for each, done in counts) if block else 0

    def _alarmed(self) -> list[tuple[PartName, int]]:
        return [(name, block) for name, each in self._parts.items() for block in each.answers]

    def _alarm(self, part: PartName, block: int, jobs: list[JobEntry]) -> Alarm:
        own = self.journals[part].history.alarm(block)
        estimate = own.estimate and HamiltonianEstimate(own.estimate.fit, own.time, self.backend)
        return dataclasses.replace(
            own,
            block=self.number(part, block),
            changepoint=self.number(part, own.changepoint),
            earliest_changepoint=self.number(part, own.earliest_changepoint),
            suspect_jobs=[self.row_of(job).job for job in self._suspects(part, block, jobs)],
            estimate=estimate,
            part=part,
        )

    def _suspects(self, part: PartName, block: int, jobs: list[JobEntry]) -> list[JobEntry]:
        """Return the jobs that the device may have run from an alarm's earliest changepoint on."""
        history = self.journals[part].history
        earliest, origin = history.block(block).earliest or 0, history.origin_at(block)
        first, last = (self.number(part, each) for each in (max(earliest, origin + 1), block))
        between = jobs[_jobs_before(jobs, first) : _jobs_before(jobs, last)]
        # A function may return a job that ran long before. Only the service's own clock can clear
        # it, and only if a block has vouched for that time.
        since = history.block(earliest).ran_from if earliest > origin else None
        ends = ((job, self.row_of(job).ran_until) for job in between)
        return [job for job, end in ends if not (since and end and end < since)]


def _jobs_before(jobs: list[JobEntry], block: int) -> int:
    return bisect.bisect_left(jobs, block, key=lambda job: job.after)
