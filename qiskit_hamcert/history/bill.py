"""What the rows of a watch have cost, with the corrections that the service made later."""

from __future__ import annotations

import dataclasses
from collections import defaultdict, deque
from collections.abc import Iterable
from datetime import datetime

from qiskit_hamcert.execution import cost
from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.history.rows import JOB, Row

# How many of the latest rows of a kind a forecast looks at.
_RECENT = 20


class Bill:
    """Sums the costs of a list of rows, and replaces a row in it when its cost is corrected.

    Attributes:
        seconds: The cost of all rows.
        session_seconds: The part of it that the bills of the watch's own sessions cover.
    """

    def __init__(self, rows: list[Row]) -> None:
        self.seconds = self.session_seconds = 0.0
        self._rows = rows
        self._recent: dict[str, deque[int]] = defaultdict(lambda: deque(maxlen=_RECENT))
        self._pending: dict[str, int] = {}

    def add_last_row(self) -> None:
        """Take in the row that the list has gained."""
        index, row = len(self._rows) - 1, self._rows[-1]
        self.correct(row.corrections)
        seconds = row.qpu_seconds or 0.0
        self.seconds += seconds
        # Earlier releases set all costs against the sessions' bills.
        self.session_seconds += seconds if row.session_seconds is None else row.session_seconds
        self._pending.update({each.id: index for each in row.provisional if _is_pending(each)})
        if row.rate is not None or row.kind == JOB:
            self._recent[row.kind].append(index)

    def pending(self) -> list[tuple[Receipt, datetime]]:
        """Return the receipts that may still be corrected and their rows' times, oldest first."""
        return [(self._receipt(name), self._rows[i].finished) for name, i in self._pending.items()]

    def correct(self, receipts: Iterable[Receipt]) -> list[Receipt]:
        """Put later receipts in the place of pending ones, and return those that were news."""
        news = [r for r in receipts if r.id in self._pending and r != self._receipt(r.id)]
        for receipt in news:
            self._correct(receipt)
        return news

    def rates(self, kind: str | None = None) -> list[float]:
        """Return the latest settled ratios of the bill to our estimate, for a kind or for all."""
        return [
            row.rate
            for each in (list(self._recent) if kind is None else [kind])
            for row in map(self._rows.__getitem__, self._recent[each])
            if row.rate is not None and not any(map(_is_pending, row.provisional))
        ]

    def excess(self, kind: str) -> float:
        """Return a ratio of the service's bill to our estimate that the next run should not pass.

        That is the highest of the latest ratios, and their spread once more.
        """
        recent = self.rates(kind)
        return 2 * max(recent) - min(recent) if recent else max([1.0, *self.rates()])

    def forecast(self, kind: str, estimate: float) -> float:
        """Return the seconds that a budget must have left for a run that we estimate so."""
        seconds = self.excess(kind) * estimate
        return seconds if self.rates(kind) else cost.with_margin(seconds)

    def dearest_recent_job(self) -> float:
        """Return the highest cost among the user's latest functions."""
        return max((self._rows[i].qpu_seconds or 0.0 for i in self._recent[JOB]), default=0.0)

    def _receipt(self, job_id: str) -> Receipt:
        row = self._rows[self._pending[job_id]]
        return next(each for each in row.provisional if each.id == job_id)

    def _correct(self, new: Receipt) -> None:
        index, old = self._pending[new.id], self._receipt(new.id)
        row, change = self._rows[index], new.seconds - old.seconds
        # What a job in a session costs beyond its booking shows on the session's own bill.
        in_session = min(change, 0.0) if old.is_metered else 0.0
        change = in_session if old.is_metered else change
        before, rate = row.qpu_seconds or 0.0, row.rate
        if rate is not None and before and new.id in row.job_ids:
            rate *= (before + change) / before
        others = tuple(each for each in row.provisional if each.id != new.id)
        self._rows[index] = dataclasses.replace(
            row,
            qpu_seconds=before + change,
            session_seconds=(row.session_seconds or 0.0) + in_session,
            rate=rate,
            provisional=others if new.basis == "final" else (*others, new),
        )
        self.seconds += change
        self.session_seconds += in_session
        if not _is_pending(new):
            del self._pending[new.id]


def _is_pending(receipt: Receipt) -> bool:
    return receipt.basis == "pending"
