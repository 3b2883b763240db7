"""What a watch has seen: its blocks, the user's jobs, and the restarts after alarms."""

from __future__ import annotations

import bisect
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import pandas as pd

from qiskit_hamcert.execution.backend_status import calibrated
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.bill import Bill
from qiskit_hamcert.history.notices import Notice, NoticeFinder
from qiskit_hamcert.history.rows import (
    BLOCK,
    EXPERIMENT,
    JOB,
    BlockDetails,
    BlockRow,
    JobRow,
    RestartRow,
    Row,
)
from qiskit_hamcert.measured.units import describe
from qiskit_hamcert.measured.verdict import JobVerdict

_COLUMNS = {
    "kind": "str",
    "block": "int64",
    "job": "object",
    "started": "object",
    "finished": "object",
    "cusum": "float64",
    "threshold": "float64",
    "alarm": "bool",
    "changepoint": "Int64",
    "drifted_qubits": "object",
    "cause": "object",
    "suspect": "bool",
    "blind_qubits": "object",
    "job_ids": "object",
    "failed_job_ids": "object",
    "shots": "Int64",
    "qpu_seconds": "float64",
    "ran_from": "object",
    "ran_until": "object",
    "note": "object",
    "changes": "object",
    "notices": "object",
    "provisional": "bool",
    "calibrated": "object",
    "restless_qubits": "object",
    "impact": "float64",
    "impact_note": "object",
}
_UNCHECKED = "Impact unknown: no full check has followed it yet."
_UNJUDGED = "Impact unknown: an earlier release ran it."


@dataclass(frozen=True)
class Alarm:
    """What a watch found. Blocks count from 1 over the whole watch, and times are in UTC.

    The times are those at which the device ran the blocks, where the service reports them.

    Attributes:
        block: The block that alarmed.
        time: When that block finished.
        changepoint: The last block that most likely came before the change.
        change_time: When that block finished, or when the charts began if it was the first.
        earliest_changepoint: A 95% lower bound on the changepoint, for drifts of epsilon or more.
        earliest_time: When that block started, or when the charts began.
        drifted_qubits: The physical qubits that changed.
        cause: ``"evolution"``, or ``"spam"`` for preparation and readout.
        suspect_jobs: The user's jobs since the earliest changepoint, which should run again.
        estimate: The Hamiltonian as measured since the changepoint, or ``None`` with
            ``probe="fidelity"``.
        recalibrated: The time of a new calibration by IBM that came between the changepoint and
            this block, and so may be the change; otherwise ``None``.
        part: In a :class:`ChipWatch`, ``"idle"`` or a layer of gates such as ``"layer 1"``.
        suspect_since: Each drifted qubit's own ``earliest_time``.
    """

    block: int
    time: datetime
    changepoint: int
    change_time: datetime
    earliest_changepoint: int
    earliest_time: datetime
    drifted_qubits: list[int]
    cause: str | None
    suspect_jobs: list[str]
    estimate: HamiltonianEstimate | None = None
    recalibrated: datetime | None = None
    part: str | None = None
    suspect_since: dict[int, datetime] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An alarm that an earlier release pickled dates all its qubits alike.
        alike = dict.fromkeys(state["drifted_qubits"], state["earliest_time"])
        vars(self).update({"suspect_since": alike, **state})

    def __str__(self) -> str:
        changes = self.estimate.changes() if self.estimate else []
        return (
            f"Alarm at block {self.block}: a change in {self.cause} on qubits "
            f"{self.drifted_qubits}, most likely after block {self.changepoint} "
            f"({self.change_time:%Y-%m-%d %H:%M:%S} UTC). "
            + (f"Moved: {'; '.join(changes)}. " if changes else "")
            + (f"{describe_recalibration(self.recalibrated)} " if self.recalibrated else "")
            + f"Suspect jobs: {self.suspect_jobs}."
        )


class History:
    """The rows of a watch without their bulky fields, and what follows from them.

    Attributes:
        rows: Every row so far.
        alarms: Every alarm so far.
        notices: Every notice of worse noise so far.
        last_kind: The kind of the latest block, job or restart.
        last_block: The latest block's row.
        jobs_done: For each name, the mark of each finished job.
        verdicts: The verdict on each job, by the number of blocks before that job.
        last_job: That number for the latest job.
        bill: What the rows have cost.
        backend_report: The latest report on the backend.
    """

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self.alarms: list[Alarm] = []
        self.notices: list[Notice] = []
        self._notice_finder = NoticeFinder()
        self._origins = [0]
        self.last_kind: str | None = None
        self.last_block: BlockRow | None = None
        self.jobs_done: dict[str, list[str | None]] = defaultdict(list)
        self.backend_report: dict[str, Any] | None = None
        self.rows: list[Row] = []
        self.bill = Bill(self.rows)
        self._block_rows: list[int] = []
        self.verdicts: dict[int, JobVerdict] = {}
        self.last_job = 0
        self._restless: set[tuple[str, tuple[int, ...]]] = set()
        self._suspects: set[int] = set()
        for row in rows:
            self.add(row)

    @property
    def blocks(self) -> int:
        """How many blocks have been counted."""
        return len(self._block_rows)

    @property
    def recent_job_seconds(self) -> list[float]:
        """The costs of the user's latest functions."""
        return self.bill.recent_costs(JOB)

    @property
    def origin(self) -> int:
        """The blocks before the charts last started from zero."""
        return self._origins[-1]

    @property
    def open_alarm(self) -> Alarm | None:
        """The alarm that has not been followed by a restart yet."""
        is_open = self.last_kind == BLOCK and self.last_block and self.last_block.alarm
        return self.alarms[-1] if is_open else None

    def block_row(self, run: Row, state: MonitorState, details: BlockDetails) -> BlockRow:
        """Return the row of the next block, with its changepoints counted over the watch."""

        def counted(block: int) -> int:
            # A monitor may bring a state with blocks from before the watch.
            return max(self.blocks + 1 - state.blocks + block, self.origin)

        likeliest, earliest, ranges = state.changepoint, state.earliest_changepoint, state.ranges
        restless = (each for each in ranges if each.restless)
        return BlockRow(
            **run.fields(),
            cusum=state.cusum,
            threshold=state.threshold,
            alarm=state.alarm,
            changepoint=None if likeliest is None else counted(likeliest),
            earliest=None if earliest is None else counted(earliest),
            changepoints=tuple((counted(a), counted(b)) for a, b in state.changepoints.values()),
            drifted_qubits=tuple(state.drifted_qubits) if state.alarm else None,
            cause=state.cause,
            blind_qubits=tuple(state.blind_qubits),
            restless_qubits=tuple(state.restless_qubits),
            newly_restless=tuple(r for r in restless if (r.kind, r.qubits) not in self._restless),
            is_young=2 * sum(each.is_young for each in ranges) > len(ranges),
            estimate=None if state.estimate is None else state.estimate.__json_encode__(),
            details=details,
        )

    def add(self, whole_row: Row) -> None:
        """Take in one event."""
        row = whole_row.without_bulk()
        self.rows.append(row)
        self.bill.add_last_row()
        self.backend_report = row.backend_report or self.backend_report
        if row.kind != EXPERIMENT:
            self.last_kind = row.kind
        if isinstance(row, RestartRow) and not row.is_local:
            self._origins.append(self.blocks)
        elif isinstance(row, JobRow):
            self.jobs_done[row.job].append(row.mark)
            self.last_job = self.blocks
        elif isinstance(whole_row, BlockRow):
            self._block_rows.append(len(self.rows) - 1)
            self.last_block = whole_row.without_bulk()
            self._restless.update((each.kind, each.qubits) for each in whole_row.newly_restless)
            if whole_row.verdict is not None:
                self.verdicts[self.blocks - 1] = whole_row.verdict
            if whole_row.alarm:
                self.alarms.append(self._alarm(whole_row))
        self.notices += self._notice_finder.read(whole_row, self.blocks)

    def table(self, judge: History | None = None) -> pd.DataFrame:
        """Return one row for each event. The verdicts on jobs are in the last part, ``judge``."""
        judge = judge or self
        records, block, notices = [], 0, defaultdict(list)
        for notice in self.notices:
            notices[notice.block].append(str(notice))
        report = None
        for index, row in enumerate(self.rows):
            report = row.backend_report or report
            block += row.kind == BLOCK
            fields = {k: list(v) if isinstance(v, tuple) else v for k, v in row.fields().items()}
            if isinstance(row, RestartRow) and row.changes is not None:
                fields["changes"] = describe_changes(row)
            if isinstance(row, BlockRow):
                fields["notices"] = notices[block]
            if isinstance(row, JobRow):
                unknown = JobVerdict(None, _UNJUDGED if block < judge.blocks else _UNCHECKED)
                impact, reason = judge.verdicts.get(block, unknown)
                fields.update(impact=impact, impact_note=reason or None)
                if block in judge.verdicts and not judge.verdicts[block].is_cleared:
                    fields["note"] = row.noting(reason).note
            fields["provisional"] = bool(row.provisional)
            fields["calibrated"] = calibrated(report) if row.shots else None
            place = {"kind": row.kind, "block": block, "suspect": index in self._suspects}
            records.append({**dict.fromkeys(_COLUMNS), "alarm": False, **fields, **place})
        table = pd.DataFrame(records, columns=list(_COLUMNS)).astype(_COLUMNS)
        for column in "started", "finished", "ran_from", "ran_until", "calibrated":
            table[column] = pd.to_datetime(table[column], utc=True).dt.as_unit("us")
        return table

    def jobs_between(self, first: int, last: int, witness: History) -> dict[int, str]:
        """Return by row the jobs that the device may have run from one block's start to another.

        The blocks are those of ``witness``, which takes turns with this history or is the same.
        """
        origin = witness.origin_at(last)
        # A function may return a job that ran long before. Only the service's own clock can clear
        # it, and only if a block has vouched for that time.
        since = witness.block(first).ran_from if first > origin else None
        start, end = self._block_rows[max(first, origin + 1) - 1], self._block_rows[last - 1]
        return {
            index: row.job
            for index, row in enumerate(self.rows[start:end], start)
            if isinstance(row, JobRow) and not (since and row.ran_until and row.ran_until < since)
        }

    def block(self, number: int) -> BlockRow:
        """Return the row of a block, counted from 1."""
        row = self.rows[self._block_rows[number - 1]]
        assert isinstance(row, BlockRow)
        return row

    def origin_at(self, block: int) -> int:
        """Return the blocks before the charts last started from zero, as a block found them."""
        return self._origins[bisect.bisect_left(self._origins, block) - 1]

    def _alarm(self, row: BlockRow) -> Alarm:
        assert row.changepoint is not None
        assert row.earliest is not None
        if row.changepoint > self.blocks:
            raise ValueError(f"block {self.blocks} has its changepoint at {row.changepoint}.")
        suspects = self.jobs_between(row.earliest, self.blocks, self)
        self._suspects.update(suspects)
        qubits = list(row.drifted_qubits or ())
        own = [earliest for _, earliest in row.changepoints] or [row.earliest] * len(qubits)
        return Alarm(
            block=self.blocks,
            time=row.span[1],
            changepoint=row.changepoint,
            change_time=self._moment(row.changepoint, edge=1),
            earliest_changepoint=row.earliest,
            earliest_time=self._moment(row.earliest, edge=0),
            drifted_qubits=qubits,
            cause=row.cause,
            suspect_jobs=list(suspects.values()),
            estimate=HamiltonianEstimate.__json_decode__(row.estimate) if row.estimate else None,
            recalibrated=self._recalibration_after(row.changepoint),
            suspect_since={
                qubit: self._moment(block, edge=0) for qubit, block in zip(qubits, own, strict=True)
            },
        )

    def _recalibration_after(self, block: int) -> datetime | None:
        """Return the time of the first calibration that came after the one a block ran under."""
        end = self._block_rows[block - 1] + 1 if block else 0
        earlier = (self.rows[index].backend_report for index in reversed(range(end)))
        reports = [next(filter(None, earlier), None), *(r.backend_report for r in self.rows[end:])]
        times = [calibrated(report) for report in reports if report]
        return next((time for time in times if time != times[0]), None)

    def _moment(self, block: int, edge: int) -> datetime:
        if block <= self.origin:
            block, edge = self.origin + 1, 0
        return self.block(block).span[edge]


def describe_recalibration(time: datetime) -> str:
    """Say that an alarm coincides with a new calibration."""
    return f"IBM recalibrated the device meanwhile, at {time:%Y-%m-%d %H:%M:%S} UTC."


def describe_changes(row: RestartRow) -> list[str]:
    """Put in words each term by which a restart moved H0."""
    return [describe(each.quantity, row.step) for each in row.changes or ()]
