"""What a chip's watch tells after each step, once for programs and once for people."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

from qiskit_hamcert.chip.parts import ChipPart
from qiskit_hamcert.history.history import Alarm, describe_recalibration
from qiskit_hamcert.history.joint import JointHistory
from qiskit_hamcert.history.rows import JobRow, LearningRow, RestartRow, Row
from qiskit_hamcert.measured.units import describe, display
from qiskit_hamcert.statistics.fit import Quantity
from qiskit_hamcert.statistics.ranges import UsualRange
from qiskit_hamcert.watch.judge import describe_hurt
from qiskit_hamcert.watch.part_watch import PartWatch
from qiskit_hamcert.wording import Event, counted, first_few, named_qubits, show_qpu


def latest(part: PartWatch, parts: Sequence[PartWatch]) -> Event:
    """Say what a part's latest row holds."""
    row = part.ledger.history.rows[-1]
    if isinstance(row, LearningRow):
        is_first = len(part.ledger.history.rows) == 1
        event = _learned(part, row) if is_first else _retried(part, row)
    elif isinstance(row, RestartRow):
        event = _tracked(part, row, joint(parts))
    elif isinstance(row, JobRow):
        event = Event("job", {"job": row.job}, f"Job {row.job} finished.{_note(row)}")
    else:
        event = _block(part, joint(parts), spent_by(parts))
    cost = {
        "job_ids": row.job_ids,
        "shots": row.shots or 0,
        "qpu_seconds": row.qpu_seconds,
        "total_qpu_seconds": spent_by(parts),
        "provisional": bool(row.provisional),
        "note": row.note,
    }
    return event._replace(fields=event.fields | cost)


def joint(parts: Iterable[PartWatch]) -> JointHistory:
    """Return the history of all parts."""
    return JointHistory({part.name: part.ledger.history for part in parts})


def spent_by(parts: Iterable[PartWatch]) -> float:
    """Return the QPU seconds of all parts."""
    return sum(part.ledger.spent for part in parts)


def size(watched: PartWatch) -> dict[str, Any]:
    """Return what a part's blocks cover and cost."""
    part, (shots, seconds) = watched.part, watched.block_size()
    timing = {"repetitions": int(part.time)} if part.gate else {"idle_time": part.time}
    layer = {"gate": part.gate, "pairs": part.pairs} if part.gate else {}
    cost = {"block_shots": shots, "block_qpu_seconds": seconds}
    return {"layer": watched.layer, "qubits": part.qubits, **layer, **timing, **cost}


def of_layer(part: PartWatch, joint: str = " ") -> str:
    """Name a part, if it is a layer."""
    return f"{joint}{part.name}" if part.layer else ""


def _learned(part: PartWatch, row: Row) -> Event:
    terms, (shots, seconds) = part.fit.quantities, part.block_size()
    settled = sum(each.settled for each in terms)
    fields = {**size(part), "terms": len(terms), "settled": settled, "left_out": part.unsettled}
    text = f"Learned{of_layer(part)}: {settled} of {counted(len(terms), 'term')} settled"
    text += f", in {show_qpu(row.qpu_seconds or 0.0)}."
    if part.unsettled:
        text += f" Left out for terms that did not settle: {named_qubits(part.unsettled)}."
    if part.part.qubits:
        text += f" A block takes {shots:,} shots, {show_qpu(seconds)}."
    return Event("learned", fields, text + _note(row))


def _retried(part: PartWatch, row: Row) -> Event:
    text = (
        f"Tried the left-out qubits{of_layer(part, ' of ')} again, in {_seconds(row)}.{_note(row)}"
    )
    text += f" Still left out: {named_qubits(part.unsettled)}." if part.unsettled else ""
    return Event("retried", {**size(part), "left_out": part.unsettled}, text)


def _block(part: PartWatch, history: JointHistory, spent: float) -> Event:
    own = part.ledger.history
    row, alarm, number = (
        own.block(own.blocks),
        own.open_alarm,
        history.number(part.name, own.blocks),
    )
    blind, time = row.blind_qubits, row.span[1]
    notices = [each for each in history.notices if each.block == number]
    moved, step = _moved(alarm)
    fields = {
        "block": number,
        "layer": part.layer,
        "time": time,
        "alarm": alarm is not None,
        "cusum": row.cusum,
        "threshold": row.threshold,
        "blind_qubits": blind,
        "restless_qubits": row.restless_qubits,
        "newly_restless": [_range(each, part) for each in row.newly_restless],
        "no_history": row.is_young,
        "notices": [vars(each) for each in notices],
        "drifted_qubits": alarm.drifted_qubits if alarm else [],
        "changes": [_term(each, step, part.part) for each in moved],
        "change_time": alarm and alarm.change_time,
        "recalibrated": alarm and alarm.recalibrated,
        "suspect_since": alarm and alarm.earliest_time,
        "qubits_suspect_since": list(alarm.suspect_since.values()) if alarm else [],
    }
    verdict = f"no alarm (evidence {row.cusum:.1f} of {row.threshold:.1f})"
    if alarm is not None:
        what = _in_words(moved, step, part.part) or named_qubits(alarm.drifted_qubits)
        verdict = f"ALARM, {what}. Jobs since {_utc(alarm.earliest_time, time)} are suspect"
    text = f"Block {number}{of_layer(part, ', ')}, {_utc(time)}: {verdict}."
    if alarm is not None and alarm.recalibrated:
        text += f" {describe_recalibration(alarm.recalibrated)}"
    text += f" Blind: {named_qubits(blind)}." if blind else ""
    text += f" QPU {_seconds(row)}, {spent:.0f} s in all.{_note(row)}"
    lines = [text, *(f"Notice: {each}" for each in notices), describe_hurt(history.jobs, row)]
    return Event("block", fields, "\n".join(filter(None, lines)))


def _tracked(part: PartWatch, row: RestartRow, history: JointHistory) -> Event:
    moved = [each.quantity for each in row.changes or ()]
    fields = {
        "block": history.number(part.name, part.ledger.history.blocks),
        "layer": part.layer,
        "changes": [_term(each, row.step, part.part) for each in moved],
    }
    words = _in_words(moved, row.step, part.part)
    text = f"Tracked{of_layer(part)}: {f'H0 now follows {words}' if moved else 'H0 is unchanged'}."
    text += _note(row) + (f" QPU {_seconds(row)}." if row.qpu_seconds else "")
    return Event("tracked", fields, text)


def _moved(alarm: Alarm | None) -> tuple[list[Quantity], float | None]:
    if alarm is None or alarm.estimate is None:
        return [], None
    fit = alarm.estimate.fit
    return [fit.quantities[index] for index in fit.moved], fit.step


def _term(quantity: Quantity, step: float | None, part: ChipPart) -> dict[str, Any]:
    name, scale, unit = display(quantity.kind, step)
    numbers = {"change": scale * quantity.change, "error": scale * quantity.error}
    gates = _gates(quantity, part)
    where = {"qubits": quantity.qubits, "gate": gates[0] if len(gates) == 1 else None}
    return {"term": name, **where, **numbers, "unit": unit}


def _range(usual: UsualRange, part: PartWatch) -> dict[str, Any]:
    name, scale, unit = display(usual.kind, part.fit.step)
    return {"term": name, "qubits": usual.qubits, "range": scale * usual.width, "unit": unit}


def _in_words(quantities: Sequence[Quantity], step: float | None, part: ChipPart) -> str:
    phrases = []
    for each in quantities:
        gates = [f"{first}-{second}" for first, second in _gates(each, part)]
        named = f"gate{'s' * (len(gates) > 1)} {' and '.join(gates)}, " if gates else ""
        phrases.append(named + describe(each, step))
    return first_few(phrases)


def _gates(quantity: Quantity, part: ChipPart) -> list[list[int]]:
    """Return the gate that a layer's term belongs to, or both of those that it lies between."""
    return sorted(sorted(pair) for pair in part.pairs if not set(pair).isdisjoint(quantity.qubits))


def _seconds(row: Row) -> str:
    return f"{row.qpu_seconds:.1f} s{' (provisional)' * bool(row.provisional)}"


def _note(row: Row) -> str:
    return f" {' '.join(row.note.split())}" if row.note else ""


def _utc(time: datetime, now: datetime | None = None) -> str:
    return (
        f"{time:%H:%M:%S}" if now and now.date() == time.date() else f"{time:%Y-%m-%d %H:%M:%S} UTC"
    )
