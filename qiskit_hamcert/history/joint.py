"""The histories of a chip's parts, read as one."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import pandas as pd

from qiskit_hamcert.history.history import Alarm, History
from qiskit_hamcert.history.notices import Notice
from qiskit_hamcert.history.rows import JOB
from qiskit_hamcert.measured.snapshot import READOUT_ERROR


class JointHistory:
    """Numbers the blocks of all parts in the order in which they ran.

    The parts take turns, one block each, which makes a *round*. The user's jobs run between
    rounds, and are in the history of the first part that has blocks.

    Args:
        parts: Each part's history by its name, in the order of their turns.
    """

    def __init__(self, parts: Mapping[str, History]) -> None:
        self._parts = dict(parts)
        self._first = next((name for name, each in parts.items() if each.blocks), None)

    @property
    def blocks(self) -> int:
        """The blocks of all parts."""
        return sum(each.blocks for each in self._parts.values())

    @property
    def jobs(self) -> History:
        """The part that has the user's jobs, once there is a block."""
        assert self._first is not None
        return self._parts[self._first]

    @property
    def judge(self) -> History | None:
        """The part whose block ends a round, and so has the verdict on the job before."""
        started = [each for each in self._parts.values() if each.blocks]
        judges = [each for each in started if each.verdicts] or started
        return judges[-1] if judges else None

    def number(self, part: str, block: int) -> int:
        """Return the number over all parts of a part's own block. Block 0 stays 0."""
        place = list(self._parts).index(part)
        rounds = (block - (index > place) for index in range(len(self._parts)))
        counts = zip(self._parts.values(), rounds, strict=True)
        return sum(min(each.blocks, done) for each, done in counts) if block else 0

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm, in order."""
        found = (self.alarm(name, a) for name, each in self._parts.items() for a in each.alarms)
        return sorted(found, key=lambda alarm: alarm.block)

    def alarm(self, part: str, own: Alarm) -> Alarm:
        """Return one of a part's alarms, with the joint numbers and the jobs of the whole watch."""
        return dataclasses.replace(
            own,
            block=self.number(part, own.block),
            changepoint=self.number(part, own.changepoint),
            earliest_changepoint=self.number(part, own.earliest_changepoint),
            suspect_jobs=list(self._suspects(part, own).values()),
            part=part,
        )

    @property
    def notices(self) -> list[Notice]:
        """Every notice, in order. Of the parts that see a readout error, the first one tells."""
        found: list[Notice] = []
        tellers: dict[int, str] = {}
        own = ((name, notice) for name, each in self._parts.items() for notice in each.notices)
        for name, notice in sorted(own, key=lambda each: each[1].block):
            if notice.quantity != READOUT_ERROR or tellers.setdefault(notice.qubit, name) == name:
                found.append(dataclasses.replace(notice, block=self.number(name, notice.block)))
        return found

    def table(self) -> pd.DataFrame:
        """Return one row for each event, in order, with the ``part`` that it belongs to."""
        tables = {name: self._table(name) for name in self._parts}
        table = pd.concat(tables.values()).sort_values(["block", "is_job"], kind="stable")
        return table.drop(columns="is_job").reset_index(drop=True)

    def _table(self, part: str) -> pd.DataFrame:
        table = self._parts[part].table(self.judge)
        is_job, last = table.kind == JOB, list(self._parts)[-1]
        if part == self._first:
            alarms = ((name, a) for name, each in self._parts.items() for a in each.alarms)
            table["suspect"] = table.index.isin([i for a in alarms for i in self._suspects(*a)])
        turns = zip(table.block, is_job, strict=True)
        table["block"] = pd.array(
            [self.number(last if job else part, n) for n, job in turns], "int64"
        )
        table["changepoint"] = pd.array(
            [None if pd.isna(n) else self.number(part, n) for n in table.changepoint], "Int64"
        )
        table.insert(1, "part", pd.Series(part, table.index, dtype="object").mask(is_job, None))
        return table.assign(is_job=is_job)

    def _suspects(self, part: str, own: Alarm) -> dict[int, str]:
        return self.jobs.jobs_between(own.earliest_changepoint, own.block, self._parts[part])
