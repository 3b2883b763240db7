"""The page's answers in words: the state of the device, its alarms, and the jobs to run again."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from qiskit_hamcert.history.history import Alarm
from qiskit_hamcert.history.rows import JOB
from qiskit_hamcert.probes.units import describe_change
from qiskit_hamcert.report.record import WatchRecord
from qiskit_hamcert.report.series import readable

# A check is overdue after this many of the watch's usual pauses, but not within an hour.
_PAUSES, _HOUR = 3, 3600.0


@dataclass(frozen=True)
class Status:
    """Whether the device is as calibrated.

    Attributes:
        level: ``"good"``, ``"warn"``, ``"bad"`` or ``"none"``.
        headline: The answer.
        reason: What it rests on.
        checked: When the latest block ended. Of several watches, the one that ended longest ago.
        overdue: The seconds after that at which the answer is too old to trust.
    """

    level: str
    headline: str
    reason: str
    checked: datetime | None = None
    overdue: float = _HOUR


@dataclass(frozen=True)
class AlarmSummary:
    """An alarm, and what followed.

    Attributes:
        label: Its watch's label.
        alarm: What the watch found.
        moves: The qubits of each term that moved, and its change in words.
        outcome: What the watch did next.
    """

    label: str
    alarm: Alarm
    moves: list[tuple[tuple[int, ...], str]]
    outcome: str


def status(sources: Sequence[WatchRecord]) -> Status:
    """Answer for all the watches together. The worst news wins."""
    started = [each for each in sources if len(each.blocks)]
    if not started:
        return Status("none", "Not checked yet", "No block has finished so far.")
    pauses = [each.about.get("interval") or _usual_pause(each) for each in started]
    checked = min(each.blocks.time.iloc[-1] for each in started)
    return Status(*_verdict(sources, started), checked, max(_PAUSES * max(pauses), _HOUR))


def findings(sources: Sequence[WatchRecord]) -> list[AlarmSummary]:
    """Return every alarm, the newest first."""
    found = [
        AlarmSummary(source.label, alarm, _moves(alarm), _outcome(source, alarm))
        for source in sources
        for alarm in source.ledger.history.alarms
    ]
    return sorted(found, key=lambda each: each.alarm.time)[::-1]


def jobs(sources: Sequence[WatchRecord]) -> list[dict[str, Any]]:
    """Return the user's jobs, the newest first, each with its ``verdict`` and its ``alarm``."""
    found = []
    for source in sources:
        alarms = source.ledger.history.alarms
        blocks = [alarm.block for alarm in alarms]
        for job in source.events[source.events.kind == JOB].to_dict("records"):
            job.update(verdict="clear", alarm=None)
            if job["suspect"]:
                job.update(verdict="suspect", alarm=alarms[bisect.bisect(blocks, job["block"])])
            elif job["block"] == len(source.blocks):
                job.update(verdict="unchecked")
            found.append(job)
    return sorted(found, key=lambda job: job["time"])[::-1]


def notes(sources: Sequence[WatchRecord]) -> list[dict[str, Any]]:
    """Return the events that the watch made a note on, the newest first."""
    noted = (source.events[source.events.note.notna()].to_dict("records") for source in sources)
    return sorted((row for rows in noted for row in rows), key=lambda row: row["time"])[::-1]


def epsilons(sources: Sequence[WatchRecord]) -> list[str]:
    """Put in words each size of drift that the watches look for."""
    sizes = [(each.epsilon[0], *readable(each.epsilon[1])) for each in sources if each.epsilon]
    return sorted({f"{size / multiple:.3g} {unit}".rstrip() for size, multiple, unit in sizes})


def left_out(sources: Sequence[WatchRecord]) -> dict[int, str]:
    """Return why the command does not watch some qubits. One that any layer has is watched."""
    reasons = {qubit: why for each in sources for qubit, why in each.about.get("left_out", ())}
    watched = {qubit for each in sources for qubit in each.qubits}
    return {qubit: reasons[qubit] for qubit in sorted(reasons.keys() - watched)}


def counted(number: int, noun: str) -> str:
    """Return a number with its noun.

    >>> counted(1, "block"), counted(1200, "block")
    ('1 block', '1,200 blocks')
    """
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _verdict(
    sources: Sequence[WatchRecord], started: Sequence[WatchRecord]
) -> tuple[str, str, str]:
    alarmed = [each for each in started if each.blocks.alarm.iloc[-1]]
    open_ = [each for each in alarmed if len(each.blocks) not in each.recalibrated]
    if open_:
        reason = f"The latest block found a change on {_qubits(open_)}, and nothing was updated."
        return "bad", "No: the device has changed", reason
    if alarmed:
        reason = (
            f"The latest block found a change on {_qubits(alarmed)}. The watch has taken up the "
            "new values, and no block has checked them yet."
        )
        return "warn", "It has just changed", reason
    if all(set(each.qubits) == set(each.blind_qubits) != set() for each in started):
        return "warn", "Cannot tell", "The latest block could not have seen a drift on any qubit."
    updates = sum(len(each.recalibrated) for each in started)
    reason = " ".join(_quiet_reasons(started, updates))
    if waiting := [each.label for each in sources if each not in started]:
        return "warn", "Yes, as far as checked", f"{reason} No block yet: {', '.join(waiting)}."
    if blind := {qubit for each in started for qubit in each.blind_qubits}:
        return "good", f"Yes, on all but {counted(len(blind), 'blind qubit')}", reason
    return "good", "It has changed, and is steady now" if updates else "Yes, no drift found", reason


def _quiet_reasons(started: Sequence[WatchRecord], updates: int) -> Iterator[str]:
    yield "The latest block raised no alarm."
    latest = [each.blocks.iloc[-1] for each in started]
    if (share := max(block.cusum / block.threshold for block in latest)) >= 0.5:
        yield f"But the evidence of a change is {math.floor(100 * share)}% of the way to one."
    if updates:
        what = {name for each in started for name in each.recalibrated.values()}
        subject = "H0" if "H0" in what else "The baseline"
        yield f"{subject} was updated after {counted(updates, 'alarm')}."
    far = sum(
        abs(series.drift) - 2 * series.drift_error > source.epsilon[0]
        for source in started
        for series in source.series
        if series.drift is not None and source.epsilon is not None
    )
    if far:
        yield f"Since the start, {counted(far, 'term')} moved by more than ε."


def _qubits(alarmed: Sequence[WatchRecord]) -> str:
    qubits = sorted({q for each in alarmed for q in each.ledger.history.alarms[-1].drifted_qubits})
    if not qubits:
        return "the watched qubits"
    if len(qubits) > 8:
        return counted(len(qubits), "qubit")
    return f"qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits))}"


def _usual_pause(source: WatchRecord) -> float:
    pauses = source.blocks.time.diff().dropna()
    return float(pauses.median().total_seconds()) if len(pauses) else 0.0


def _moves(alarm: Alarm) -> list[tuple[tuple[int, ...], str]]:
    if alarm.estimate is not None and alarm.estimate.fit.moved:
        fit = alarm.estimate.fit
        moved = (fit.quantities[index] for index in fit.moved)
        return [(each.qubits, describe_change(each, fit.step)) for each in moved]
    what = "preparation or readout" if alarm.cause == "spam" else "evolution"
    return [((qubit,), f"{what} changed") for qubit in alarm.drifted_qubits]


def _outcome(source: WatchRecord, alarm: Alarm) -> str:
    if alarm.block in source.recalibrated:
        return f"{source.recalibrated[alarm.block]} updated"
    return "still open" if alarm is source.ledger.history.open_alarm else "H0 kept"
