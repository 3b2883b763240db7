"""Whether the watch still runs, and how old its latest answer may get."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta

from qiskit_hamcert.history.pending import CARRIED, Stop
from qiskit_hamcert.report.record import ChipRecord, WatchRecord
from qiskit_hamcert.transpiler.compensation import STALE_AFTER

# A check is old after this many of the watch's usual pauses, but not within an hour.
_PAUSES, _HOUR = 3, 3600.0
# A block is late once it has had twice its usual time, and at least this many seconds.
_LEAST_GRACE = 120.0
# An open page looks for news this often: once a pause, within these bounds.
_QUICKEST_REFRESH, _SLOWEST_REFRESH = 15.0, 120.0
_RECENT_BLOCKS = 20


@dataclass(frozen=True)
class WatchStatus:
    """The times by which an open page tells a live watch from a dead one.

    Attributes:
        stop: The end of the latest run, unless a watch may still be running.
        refresh: The seconds after which an open page loads itself again.
        old_after: The seconds after the latest check at which the advice is too old to trust.
        due: When the next block should begin, if a watch may be running.
        grace: The seconds after that at which it is late.
    """

    stop: Stop | None
    refresh: float
    old_after: float
    due: datetime | None
    grace: float


def status(chip: ChipRecord, alive: datetime | None) -> WatchStatus:
    """Answer for all the watches together. ``alive`` is a time at which they were seen to run."""
    started = [each for each in chip.watches if len(each.blocks)]
    pause = max((each.header.interval or _usual_pause(each) for each in started), default=0)
    old_after = max(_PAUSES * pause, _HOUR)
    if all(chip.stops):
        stop = max(filter(None, chip.stops), key=lambda each: each.time)
        # Blocks that ride in the user's jobs keep no pace.
        old_after = STALE_AFTER.total_seconds() if stop.reason == CARRIED else old_after
        return WatchStatus(stop, _SLOWEST_REFRESH, old_after, None, 0.0)
    refresh = min(max(pause, _QUICKEST_REFRESH), _SLOWEST_REFRESH)
    running = [each for each, stop in zip(chip.watches, chip.stops, strict=True) if not stop]
    # No part's block can begin before the step of another has ended.
    rows = [each.history.rows[-1] for each in running if each.history.rows]
    steps = filter(None, (each.journal.step for each in running))
    times = [alive, *(row.finished for row in rows), *(step.started for step in steps)]
    turns = [_next_turn(each) for each in running if each.history.blocks]
    due = max(filter(None, [min(turns, default=None), *times]), default=None)
    grace = max([_LEAST_GRACE, *(2 * _usual_wait(each) for each in started)])
    return WatchStatus(None, refresh, old_after, due, grace)


def _next_turn(watch: WatchRecord) -> datetime:
    latest = watch.history.block(watch.history.blocks)
    return latest.started + timedelta(seconds=watch.header.interval or 0.0)


def _usual_pause(watch: WatchRecord) -> float:
    pauses = watch.blocks.time.tail(_RECENT_BLOCKS).diff().dropna()
    return float(pauses.median().total_seconds()) if len(pauses) else 0.0


def _usual_wait(watch: WatchRecord) -> float:
    """Return the seconds from when a block is due to its end. The user's job may come between."""
    recent = watch.blocks.tail(_RECENT_BLOCKS)
    running = float((recent.finished - recent.started).median().total_seconds())
    return running if watch.header.interval else max(running, _usual_pause(watch))
