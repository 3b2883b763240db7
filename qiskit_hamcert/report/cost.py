"""What the watches have cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from qiskit_hamcert.history.rows import BLOCK, JOB, LEARNING, RESTART
from qiskit_hamcert.report.record import ChipRecord, WatchRecord

_PURPOSES = {"Blocks": [BLOCK], "Learning H0": [LEARNING, RESTART], "Your jobs": [JOB]}
_RECENT = 20


class BillLine(NamedTuple):
    """One line of the bill. What was not recorded is ``None``."""

    purpose: str
    runs: int | None
    shots: int | None
    seconds: float | None


@dataclass(frozen=True)
class Cost:
    """The bill.

    Attributes:
        items: Its lines.
        shots: The shots that the watches took for themselves.
        seconds: All QPU seconds, or ``None`` if the files are too old to hold any.
        budget: The limit on them.
        blocks_left: How many blocks like the recent ones the rest would buy. It is 0 if the watch
            has stopped at the budget, for which it also counts a job and its whole round of blocks.
        unrecorded: How many blocks are too old to have a cost.
        provisional: The seconds of the jobs for which IBM has given none.
    """

    items: list[BillLine]
    shots: int
    seconds: float | None
    budget: float | None
    blocks_left: int | None
    unrecorded: int
    provisional: float


def cost(chip: ChipRecord, spent_elsewhere: float) -> Cost:
    """Add up some watches, which share one budget, and the seconds of others that share it."""
    sources, events = chip.watches, chip.events
    # A restart that learned nothing is no run.
    events = events[(events.kind != RESTART) | (events.qpu_seconds > 0)]
    items = [
        BillLine(purpose, len(own), _sum(own.shots), _sum(own.qpu_seconds))
        for purpose, kinds in _PURPOSES.items()
        if len(own := events[events.kind.isin(kinds)])
    ]
    spent = sum(each.journal.spent for each in sources)
    for purpose, seconds in (
        ("Open sessions and failed jobs", spent - events.qpu_seconds.sum()),
        ("Other watches on this budget", spent_elsewhere),
    ):
        if seconds > 1e-6:
            items.append(BillLine(purpose, None, None, seconds))
    spent += spent_elsewhere
    budget = _budget(sources)
    blocks = events[events.kind == BLOCK].qpu_seconds
    recent = blocks.dropna().tail(_RECENT)
    left = None
    if any(stop and stop.reason == "qpu_budget" for stop in chip.stops):
        left = 0
    elif budget is not None and recent.sum() > 0:
        left = int(max(budget - spent, 0.0) / recent.mean())
    is_recorded = spent or events.empty or events.qpu_seconds.notna().any()
    shots, unrecorded = int(events.shots.sum()), int(blocks.isna().sum())
    rows = (row for each in sources for row in each.history.rows)
    provisional = sum(receipt.seconds for row in rows for receipt in row.provisional)
    return Cost(items, shots, spent if is_recorded else None, budget, left, unrecorded, provisional)


def _budget(sources: Sequence[WatchRecord]) -> float | None:
    """Return the budget that the watch with the latest event ran under."""
    active = [each for each in sources if len(each.events) and each.header.id]
    latest = max(active, key=lambda each: each.events.finished.iloc[-1], default=sources[0])
    return latest.header.qpu_budget


def _sum(column: pd.Series) -> Any:
    return column.sum() if column.notna().any() else None
