"""What a watch has seen: its blocks, the user's jobs, and the restarts after alarms."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import pandas as pd

from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.workflow.checkpoint import Row

BLOCK, JOB, RESTART = "block", "job", "restart"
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
}


@dataclass(frozen=True)
class Alarm:
    """What a watch found. Blocks count from 1 over the whole watch, and times are in UTC.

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

    def __str__(self) -> str:
        return (
            f"Alarm at block {self.block}: a change in {self.cause} on qubits "
            f"{self.drifted_qubits}, most likely after block {self.changepoint} "
            f"({self.change_time:%Y-%m-%d %H:%M:%S} UTC). Suspect jobs: {self.suspect_jobs}."
        )


class History:
    """The rows of a watch, and what follows from them."""

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self.rows: list[Row] = []
        self.alarms: list[Alarm] = []
        self._block_rows: list[int] = []
        # The blocks before the charts last started from zero.
        self.origin = 0
        self._suspects: set[int] = set()
        for row in rows:
            self.add(row)

    @property
    def blocks(self) -> int:
        """How many blocks have been counted."""
        return len(self._block_rows)

    @property
    def ends_with_block(self) -> bool:
        """Whether the latest event is a block."""
        return bool(self.rows) and self.rows[-1]["kind"] == BLOCK

    @property
    def open_alarm(self) -> Alarm | None:
        """The alarm that has not been followed by a restart yet."""
        return self.alarms[-1] if self.ends_with_block and self.rows[-1]["alarm"] else None

    def block_row(self, state: MonitorState) -> Row:
        """Return the fields of the next block, with its changepoints counted over the watch."""
        row: Row = {"cusum": state.cusum, "threshold": state.threshold, "alarm": state.alarm}
        if state.changepoint is not None and state.earliest_changepoint is not None:
            # A monitor may bring a state with blocks from before the watch.
            offset = self.blocks + 1 - state.blocks
            row.update(
                changepoint=max(offset + state.changepoint, self.origin),
                earliest=max(offset + state.earliest_changepoint, self.origin),
                drifted_qubits=state.drifted_qubits,
                cause=state.cause,
            )
        return row

    def add(self, row: Row) -> None:
        """Take in one event."""
        self.rows.append(row)
        if row["kind"] == RESTART:
            self.origin = self.blocks
        elif row["kind"] == BLOCK:
            self._block_rows.append(len(self.rows) - 1)
            if row["alarm"]:
                self.alarms.append(self._alarm(row))

    def table(self) -> pd.DataFrame:
        """Return one row for each event."""
        records, block = [], 0
        for index, row in enumerate(self.rows):
            block += row["kind"] == BLOCK
            blank = {**dict.fromkeys(_COLUMNS), "alarm": False}
            records.append({**blank, **row, "block": block, "suspect": index in self._suspects})
        table = pd.DataFrame(records, columns=list(_COLUMNS)).astype(_COLUMNS)
        for column in "started", "finished":
            table[column] = pd.to_datetime(table[column], utc=True, format="ISO8601")
        return table

    def _alarm(self, row: Row) -> Alarm:
        first = self._block_rows[max(row["earliest"], self.origin + 1) - 1]
        suspects = [i for i in range(first, len(self.rows)) if self.rows[i]["kind"] == JOB]
        self._suspects.update(suspects)
        return Alarm(
            block=self.blocks,
            time=_time(row["finished"]),
            changepoint=row["changepoint"],
            change_time=self._moment(row["changepoint"], "finished"),
            earliest_changepoint=row["earliest"],
            earliest_time=self._moment(row["earliest"], "started"),
            drifted_qubits=list(row["drifted_qubits"]),
            cause=row["cause"],
            suspect_jobs=[self.rows[index]["job"] for index in suspects],
        )

    def _moment(self, block: int, edge: str) -> datetime:
        if block <= self.origin:
            block, edge = self.origin + 1, "started"
        return _time(self.rows[self._block_rows[block - 1]][edge])


def _time(text: Any) -> datetime:
    return datetime.fromisoformat(text)
