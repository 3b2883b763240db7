"""What follows from the rows of one journal. Blocks are counted within that journal."""

from __future__ import annotations

import bisect
import itertools
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from enum import Enum
from typing import NamedTuple

from pydantic_core import from_json, to_json

from qiskit_hamcert.execution.backend_status import BackendReport
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.history.alarm import Alarm
from qiskit_hamcert.history.bill import Bill
from qiskit_hamcert.history.notices import Notice, NoticeFinder
from qiskit_hamcert.history.repairs import Repairs
from qiskit_hamcert.history.rows import (
    BLOCK,
    BlockRow,
    Document,
    JobRow,
    LearningRow,
    RestartRow,
    Row,
)
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.terms import Term


class Answer(Enum):
    """What followed an alarm, and how the page says so."""

    H0 = "H0 updated"
    BASELINE = "baseline updated"
    HOOK = "your hook ran"
    KEPT = "H0 kept"
    OPEN = "still open"


class Recalibration(NamedTuple):
    """Where the restarts in a row of one program have taken its monitor.

    Attributes:
        first: The monitor that the program began with, as a :class:`RestartRow` has it.
        hamiltonian: The latest H0 that a restart gave, if any did.
        baseline: The latest baseline.
    """

    first: Document | str | None
    hamiltonian: tuple[Term, ...] | None = None
    baseline: Document | None = None


class History:
    """Takes in rows one by one, and keeps what any reader needs of them.

    Attributes:
        rows: Every row so far, without its bulky fields.
        series: Every reading so far.
        bill: What the rows have cost.
        learnings: The whole row of each learning, by its place among the rows.
        recalibrations: What the restarts have changed, the latest last.
        answers: By its block, what followed each alarm.
        repairs: Where the terms stand that the user's function has answered for.
        reading_only: The blocks that the charts have not counted.
        origins: Each number of blocks after which all charts started from zero.
        jobs: The place among the rows of each of the user's jobs, and the blocks before it.
        jobs_done: For each name, the fingerprint of each finished job, without reruns.
        last_kind: The kind of the latest block, job or restart.
        restless: Every term that has been restless, by its kind and its qubits.
        backend_report: The latest report on the backend.
    """

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self.rows: list[Row] = []
        self.series, self.bill = PartSeries(), Bill(self.rows)
        self.learnings: dict[int, LearningRow] = {}
        self.recalibrations: list[Recalibration] = []
        self.answers: dict[int, Answer] = {}
        self.repairs = Repairs()
        self.reading_only: list[int] = []
        self.origins = [0]
        self.jobs: dict[int, int] = {}
        self.jobs_done: dict[str, list[str | None]] = defaultdict(list)
        self.last_kind: str | None = None
        self.restless: set[tuple[str, tuple[int, ...]]] = set()
        self.backend_report: BackendReport | None = None
        self._notice_finder = NoticeFinder()
        self._block_rows: list[int] = []
        # Each change of the backend's calibration: the block that first ran under it, and its time.
        self._calibrations: list[tuple[int, datetime]] = []
        # Decoding an estimate takes longer than all else in its row, so it waits as JSON.
        self._estimates: dict[int, bytes | HamiltonianEstimate] = {}
        for row in rows:
            self.add(row)

    @property
    def blocks(self) -> int:
        """How many blocks have been counted."""
        return len(self._block_rows)

    @property
    def last_block(self) -> BlockRow | None:
        """The latest block's row."""
        return self.block(self.blocks) if self.blocks else None

    @property
    def notices(self) -> list[Notice]:
        """Every notice of worse noise so far."""
        return self._notice_finder.read(self.series)

    @property
    def is_alarm_open(self) -> bool:
        """Whether the latest block alarmed, and no restart has followed yet."""
        return self.last_kind == BLOCK and self.block(self.blocks).alarm

    def block(self, number: int) -> BlockRow:
        """Return the row of a block, counted from 1."""
        row = self.rows[self._block_rows[number - 1]]
        assert isinstance(row, BlockRow)
        return row

    def origin_at(self, block: int) -> int:
        """Return the blocks before the charts last started from zero, as a block found them."""
        return self.origins[bisect.bisect_left(self.origins, block) - 1]

    def add(self, row: Row) -> None:
        """Take in the next row."""
        self.rows.append(row.without_bulk())
        self.bill.add_last_row()
        self.series.add(row)
        if row.backend_report is not None:
            self.backend_report = row.backend_report
            self._calibrations.append((self.blocks + 1, row.backend_report.calibrated))
        if isinstance(row, LearningRow):
            self.learnings[len(self.rows) - 1] = row
        else:
            self.last_kind = row.kind
        if isinstance(row, BlockRow):
            self._add_block(row)
        elif isinstance(row, RestartRow):
            self._add_restart(row)
        elif isinstance(row, JobRow):
            self.jobs[len(self.rows) - 1] = self.blocks
            if row.rerun_of is None:
                self.jobs_done[row.job].append(row.fingerprint)

    def alarm(self, block: int) -> Alarm:
        """Return what a block found. The suspect jobs are left to :class:`ChipHistory`."""
        row, origin = self.block(block), self.origin_at(block)
        assert row.changepoint is not None
        assert row.earliest is not None

        def start_of(number: int) -> datetime:
            return self.block(max(number, origin + 1)).span[0]

        qubits = list(row.drifted_qubits or ())
        own = [earliest for _, earliest in row.changepoints] or [row.earliest] * len(qubits)
        is_first = row.changepoint <= origin
        return Alarm(
            block=block,
            time=row.span[1],
            changepoint=row.changepoint,
            change_time=start_of(origin) if is_first else self.block(row.changepoint).span[1],
            earliest_changepoint=row.earliest,
            earliest_time=start_of(row.earliest),
            drifted_qubits=qubits,
            cause=row.cause,
            suspect_jobs=[],
            estimate=self._estimate(block),
            recalibrated=self._recalibration_between(row.changepoint, block),
            suspect_since=dict(zip(qubits, map(start_of, own), strict=True)),
        )

    def _add_block(self, row: BlockRow) -> None:
        self._block_rows.append(len(self.rows) - 1)
        self.restless.update((each.kind, each.qubits) for each in row.newly_restless)
        self.repairs.add_block(row)
        if row.is_reading_only:
            self.reading_only.append(self.blocks)
        if not row.alarm:
            return
        if (row.changepoint or 0) > self.blocks:
            raise ValueError(f"block {self.blocks} has its changepoint at {row.changepoint}.")
        self.answers[self.blocks] = Answer.OPEN
        if row.estimate:
            self._estimates[self.blocks] = to_json(row.estimate)

    def _add_restart(self, row: RestartRow) -> None:
        self.repairs.add_restart(row.without_bulk(), self.blocks)
        if not row.is_local:
            self.origins.append(self.blocks)
        if not (self.recalibrations and self.recalibrations[-1].first == row.first):
            self.recalibrations.append(Recalibration(row.first))
        _, hamiltonian, baseline = self.recalibrations[-1]
        hamiltonian = hamiltonian if row.hamiltonian is None else row.hamiltonian
        self.recalibrations[-1] = Recalibration(row.first, hamiltonian, row.baseline or baseline)
        answer = Answer.HOOK if row.is_hooked else Answer.KEPT
        if row.baseline is not None:
            answer = Answer.BASELINE
        # Tracking writes H0 down even if it could settle no term.
        if row.hamiltonian is not None and row.changes != ():
            answer = Answer.H0
        # A block that was in flight may have alarmed again before the answer. And there may be no
        # alarm at all, since tracking also follows a term that has come to rest.
        for block in itertools.takewhile(
            lambda b: self.answers[b] is Answer.OPEN, reversed(self.answers)
        ):
            self.answers[block] = answer

    def _estimate(self, block: int) -> HamiltonianEstimate | None:
        estimate = self._estimates.get(block)
        if isinstance(estimate, bytes):
            decoded = HamiltonianEstimate.__json_decode__(from_json(estimate))
            self._estimates[block] = estimate = decoded
        return estimate

    def _recalibration_between(self, first: int, last: int) -> datetime | None:
        """Return the time of the first calibration that came after the one a block ran under."""
        before = [time for block, time in self._calibrations if block <= first]
        times = before[-1:] + [time for block, time in self._calibrations if first < block <= last]
        return next((time for time in times if time != times[0]), None)
