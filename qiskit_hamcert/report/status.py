"""The page's first answer: whether the device is as calibrated, and whether the watch runs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from qiskit_hamcert.history.history import Answer
from qiskit_hamcert.history.pending import Stop
from qiskit_hamcert.report.alarms import AlarmSummary
from qiskit_hamcert.report.curves import Curve
from qiskit_hamcert.report.record import ChipRecord, WatchRecord
from qiskit_hamcert.statistics.ranges import YOUNG_BLOCKS
from qiskit_hamcert.wording import counted

# A check is overdue after this many of the watch's usual pauses, but not within an hour.
_PAUSES, _HOUR = 3, 3600.0
# An open page looks for news this often: once a pause, within these bounds.
_REFRESH_SECONDS = 15.0, 120.0
_UNANSWERED = Answer.OPEN, Answer.KEPT
_MOST_NAMED = 8


@dataclass(frozen=True)
class DeviceStatus:
    """Whether the device is as calibrated.

    Attributes:
        level: ``"good"``, ``"warn"``, ``"bad"`` or ``"none"``.
        headline: The answer.
        reason: What it rests on.
        stop: The end of the latest run, unless a watch may still be running.
        refresh: Until then, the seconds after which an open page loads itself again.
        checked: When the latest block ended. Of several watches, the one that ended longest ago.
        overdue: The seconds after that at which the answer is too old to trust.
    """

    level: str
    headline: str
    reason: str
    stop: Stop | None
    refresh: float
    checked: datetime | None
    overdue: float


def status(chip: ChipRecord, alarms: Sequence[AlarmSummary]) -> DeviceStatus:
    """Answer for all the watches together. The worst news wins."""
    started = [each for each in chip.watches if len(each.blocks)]
    pause = max((each.header.interval or _usual_pause(each) for each in started), default=0)
    stops = [each.journal.pending.stop for each in chip.watches]
    stop = max(filter(None, stops), key=lambda each: each.time) if all(stops) else None
    refresh = sorted([pause, *_REFRESH_SECONDS])[1]
    checked = min((each.blocks.time.iloc[-1] for each in started), default=None)
    verdict = _verdict(chip, started, alarms)
    return DeviceStatus(*verdict, stop, refresh, checked, max(_PAUSES * pause, _HOUR))


def _verdict(
    chip: ChipRecord, started: Sequence[WatchRecord], alarms: Sequence[AlarmSummary]
) -> tuple[str, str, str]:
    if not started:
        return "none", "Not checked yet", "No block has finished so far."
    fresh = [each for each in alarms if each.block == chip.numbers[each.watch][-1]]
    if open_ := [each for each in fresh if each.answer in _UNANSWERED]:
        reason = f"The latest block found a change on {_places(open_)}, and nothing was updated."
        return "bad", "No: the device has changed", reason
    moved = [curve for each in started for curve in each.curves if _has_moved(curve, each)]
    remarks = " ".join(_remarks(chip, started, moved))
    if standing := list(_standing(chip, alarms)):
        reason = (
            f"Block {standing[0].block} found a change on {_places(standing[:1])}. Nothing was "
            f"updated, and no later block shows that it is gone. {remarks}"
        )
        return "bad", "No: an alarm is unanswered", reason
    if fresh:
        is_hook = all(each.answer is Answer.HOOK for each in fresh)
        answer = "Your hook has run" if is_hook else "The watch has taken up the new values"
        reason = f"The latest block found a change on {_places(fresh)}. {answer}, and no block"
        return "warn", "It has just changed", f"{reason} has checked since. {remarks}"
    if all(set(each.qubits) == set(each.blind_qubits) != set() for each in started):
        return "warn", "Cannot tell", "The latest block could not have seen a drift on any qubit."
    level, headline = _quiet_headline(chip, started, alarms, moved)
    return level, headline, f"The latest block raised no alarm. {remarks}"


def _quiet_headline(
    chip: ChipRecord,
    started: Sequence[WatchRecord],
    alarms: Sequence[AlarmSummary],
    moved: Sequence[Curve],
) -> tuple[str, str]:
    if moved:
        return "warn", f"No: {counted(len(moved), 'term')} moved"
    # Without terms, nothing shows whether the device is back where it began.
    unmeasured = (a for a in alarms if chip.watches[a.watch].epsilon is None)
    if any(each.answer in (Answer.H0, Answer.BASELINE) for each in unmeasured):
        return "warn", "It has changed, and is steady now"
    if _evidence(started) >= 0.5:
        return "warn", "Perhaps not: evidence is building"
    blind = set(chip.blind_qubits)
    lost = [c for each in started for c in each.curves if c.is_lost]
    if count := sum(blind.isdisjoint(each.series.key.qubits) for each in lost):
        return "warn", f"Cannot tell for {counted(count, 'term')}"
    if len(started) < len(chip.watches):
        return "warn", "Yes, as far as checked"
    if noisier := _noisier(started):
        return "warn", f"Yes, but {counted(len(noisier), 'qubit')} got noisier"
    if chip.blind_qubits:
        return "warn", f"Yes, on all but {counted(len(chip.blind_qubits), 'blind qubit')}"
    if chip.restless_qubits:
        return "good", f"Yes, but for {counted(len(chip.restless_qubits), 'restless qubit')}"
    return "good", "Yes, it is as it was" if alarms else "Yes, no drift found"


def _remarks(
    chip: ChipRecord, started: Sequence[WatchRecord], moved: Sequence[Curve]
) -> Iterator[str]:
    quiet = [each for each in started if not each.blocks.alarm.iloc[-1]]
    if (share := _evidence(quiet)) >= 0.5:
        yield f"The evidence of a change is {math.floor(100 * share)}% of the way to an alarm."
    # Hertz and radians do not compare, but their ratios to epsilon do.
    sizes = {
        id(c): c.size / each.epsilon[0] for each in started for c in each.curves if each.epsilon
    }
    if largest := max(moved, key=lambda each: sizes.get(id(each), 0.0), default=None):
        _, qubits, gate = largest.series.key
        where = _named("qubit", qubits) + f" in gate {_joined(gate)}" * (len(gate) == 2)
        term = f"the {largest.label} of {where}"
        yield f"The largest drift since the start is in {term}: {largest.drift_in_words()}."
    if noisier := _noisier(started):
        yield f"The noise of {_named('qubit', noisier)} has doubled."
    unstarted = [each for each in chip.watches if each not in started]
    if waiting := [each.label for each in unstarted if not each.is_left_out]:
        yield f"No block yet: {', '.join(waiting)}."
    if lost := [each.label for each in unstarted if each.is_left_out]:
        yield f"Not watched, since learning did not settle it: {', '.join(lost)}."
    learners = [each for each in started if each.subject and each.subject.learns_ranges]
    if any(len(each.blocks) < YOUNG_BLOCKS for each in learners):
        yield f"Usual ranges take {YOUNG_BLOCKS} blocks to learn, so an alarm may be mere wander."


def _has_moved(curve: Curve, watch: WatchRecord) -> bool:
    """Tell whether a term is far from its start, even if it is restless or has gone blind."""
    if curve.drift is None or watch.epsilon is None:
        return False
    is_far = curve.size - 2 * curve.drift[1] > watch.epsilon[0]
    return curve.status == "moved" or (curve.status in ("blind", "restless") and is_far)


def _standing(chip: ChipRecord, alarms: Sequence[AlarmSummary]) -> Iterator[AlarmSummary]:
    """Yield the alarms that nobody answered, unless their terms are seen to be back."""
    answered: set[tuple[int, tuple[int, ...]]] = set()
    for each in alarms:
        named = {(each.watch, move.qubits) for move in each.moves} or {(each.watch, ())}
        if each.answer not in _UNANSWERED:
            answered |= named
            continue
        watch, block = chip.watches[each.watch], chip.numbers[each.watch].index(each.block) + 1
        if not all(_came_back(watch, qubits, block) for _, qubits in named - answered):
            yield each


def _came_back(watch: WatchRecord, qubits: tuple[int, ...], block: int) -> bool:
    own = [c for c in watch.curves if c.series.key.qubits == qubits and c.series.h0 is not None]
    seen = [each for each in own if each.series.latest is not None]
    return (
        bool(seen)
        and watch.epsilon is not None
        and all(
            each.status == "restless" or each.series.was_near_h0(watch.epsilon[0] / 4, block)
            for each in seen
        )
    )


def _noisier(started: Sequence[WatchRecord]) -> list[int]:
    """Return the qubits with a figure whose latest notice is no recovery."""
    latest = {
        (index, notice.quantity, notice.gate or (notice.qubit,)): notice.recovered
        for index, watch in enumerate(started)
        for notice in watch.history.notices
    }
    return sorted({q for (*_, qubits), is_over in latest.items() if not is_over for q in qubits})


def _evidence(started: Sequence[WatchRecord]) -> float:
    latest = [each.blocks.iloc[-1] for each in started]
    return float(max((block.cusum / block.threshold for block in latest), default=0.0))


def _places(alarms: Sequence[AlarmSummary]) -> str:
    moves = [move for each in alarms for move in each.moves]
    gates = sorted({move.gate for move in moves if move.gate})
    qubits = sorted({qubit for move in moves if not move.gate for qubit in move.qubits})
    named = [_named("gate", list(map(_joined, gates))), _named("qubit", qubits)]
    return " and ".join(filter(None, named)) or "the watched qubits"


def _named(noun: str, names: Sequence[object]) -> str:
    if len(names) > _MOST_NAMED:
        return counted(len(names), noun)
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(map(str, names))}" if names else ""


def _joined(qubits: Sequence[int]) -> str:
    return "–".join(map(str, qubits))


def _usual_pause(source: WatchRecord) -> float:
    pauses = source.blocks.time.diff().dropna()
    return float(pauses.median().total_seconds()) if len(pauses) else 0.0
