"""An engine's events as lines for people."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import datetime

from qiskit_hamcert.history.alarm import Alarm, describe_recalibration
from qiskit_hamcert.history.rows import Row
from qiskit_hamcert.measured.units import describe
from qiskit_hamcert.statistics.fit import Quantity
from qiskit_hamcert.watch import events
from qiskit_hamcert.wording import counted, first_few, named_qubits, show_qpu

Pairs = Sequence[tuple[int, int]]


def monitor_lines(event: events.Event) -> Iterator[str]:
    """Yield the progress lines of a ``Watch``, whose probe may know no more than its chart."""
    if isinstance(event, events.BlockCounted):
        yield from event.run.news if event.run else ()
        yield from map(str, event.notices)
        yield from _hurt(event)
        row = event.row
        yield str(
            event.alarm or f"Block {event.block}: CUSUM {row.cusum:.1f} of {row.threshold:.1f}"
        )
    elif isinstance(event, events.JobFinished):
        yield f"Job {event.row.job} finished"
    elif isinstance(event, events.Restarted) and event.row.changes is not None:
        changes = "; ".join(event.row.described_changes())
        yield f"{event.row.note or ''} {f'H0 now follows {changes}.' * bool(changes)}".strip()
    elif isinstance(event, events.Mishap):
        yield event.text
    elif isinstance(event, events.Stopped) and event.shortfall:
        yield f"Stopped: {event.shortfall}"


def chip_lines(event: events.Event) -> Iterator[str]:
    """Yield the progress lines of a chip's watch, which the command prints too."""
    if isinstance(event, events.BlockCounted):
        notices = (f"Notice: {each}" for each in event.notices)
        yield "\n".join([_block(event), *notices, *_hurt(event)])
    elif isinstance(event, events.Learned):
        yield _learned(event) if event.is_first else _retried(event)
    elif isinstance(event, events.JobFinished):
        yield f"Job {event.row.job} finished.{_note(event.row)}"
    elif isinstance(event, events.Restarted):
        yield _tracked(event)
    elif isinstance(event, events.Mishap):
        yield event.text
    elif isinstance(event, events.Pausing):
        yield f"Block {event.block} is due at {_utc(event.due)}."
    elif isinstance(event, events.Stopped) and event.shortfall:
        yield f"Stopped: {event.shortfall} A larger qpu_budget goes on."


def of_layer(layer: int | None, joint: str = " ") -> str:
    """Name a part, if it is a layer."""
    return f"{joint}layer {layer}" if layer else ""


def moved_terms(alarm: Alarm | None) -> list[Quantity]:
    """Return the terms that an alarm names."""
    if alarm is None or alarm.estimate is None:
        return []
    fit = alarm.estimate.fit
    return [fit.quantities[index] for index in fit.moved]


def gates_at(term: Quantity, pairs: Pairs) -> list[list[int]]:
    """Return the gate that a layer's term belongs to, or both of those that it lies between."""
    return sorted(sorted(pair) for pair in pairs if not set(pair).isdisjoint(term.qubits))


def _learned(event: events.Learned) -> str:
    terms, size, row = event.fit.quantities, event.size, event.row
    settled = sum(each.settled for each in terms)
    text = f"Learned{of_layer(event.layer)}: {settled} of {counted(len(terms), 'term')} settled"
    text += f", in {show_qpu(row.qpu_seconds)}." if row.qpu_seconds else "."
    if size.unsettled:
        text += f" Left out for terms that did not settle: {named_qubits(size.unsettled)}."
    if size.watched.qubits:
        text += f" A block takes {size.block_shots:,} shots, {show_qpu(size.block_seconds)}."
    return text + _note(row)


def _retried(event: events.Learned) -> str:
    row, left_out = event.row, event.size.unsettled
    text = f"Tried the left-out qubits{of_layer(event.layer, ' of ')} again, in {_seconds(row)}."
    return text + _note(row) + (f" Still left out: {named_qubits(left_out)}." if left_out else "")


def _block(event: events.BlockCounted) -> str:
    row, alarm, time = event.row, event.alarm, event.row.span[1]
    verdict = f"no alarm (evidence {row.cusum:.1f} of {row.threshold:.1f})"
    if alarm is not None:
        what = _in_words(moved_terms(alarm), event.step, event.pairs)
        what = what or named_qubits(alarm.drifted_qubits)
        verdict = f"ALARM, {what}. Jobs since {_utc(alarm.earliest_time, time)} are suspect"
    text = f"Block {event.block}{of_layer(event.layer, ', ')}, {_utc(time)}: {verdict}."
    if alarm is not None and alarm.recalibrated:
        text += f" {describe_recalibration(alarm.recalibrated)}"
    text += f" Blind: {named_qubits(row.blind_qubits)}." if row.blind_qubits else ""
    return f"{text} QPU {_seconds(row)}, {event.spent:.0f} s in all.{_note(row)}"


def _hurt(event: events.BlockCounted) -> Iterator[str]:
    verdict = event.row.verdict
    if verdict is not None and verdict.hurt:
        yield f"Job {event.judged_job}: {verdict}"


def _tracked(event: events.Restarted) -> str:
    row = event.row
    words = _in_words([each.quantity for each in row.changes or ()], row.step, event.pairs)
    text = f"H0 now follows {words}" if words else "H0 is unchanged"
    cost = f" QPU {_seconds(row)}." if row.qpu_seconds else ""
    return f"Tracked{of_layer(event.layer)}: {text}.{_note(row)}{cost}"


def _in_words(terms: Sequence[Quantity], step: float | None, pairs: Pairs) -> str:
    phrases = []
    for each in terms:
        gates = [f"{first}-{second}" for first, second in gates_at(each, pairs)]
        named = f"gate{'s' * (len(gates) > 1)} {' and '.join(gates)}, " if gates else ""
        phrases.append(named + describe(each, step))
    return first_few(phrases)


def _seconds(row: Row) -> str:
    return f"{row.qpu_seconds:.1f} s{' (provisional)' * bool(row.provisional)}"


def _note(row: Row) -> str:
    return f" {' '.join(row.note.split())}" if row.note else ""


def _utc(time: datetime, now: datetime | None = None) -> str:
    is_today = now and now.date() == time.date()
    return f"{time:%H:%M:%S}" if is_today else f"{time:%Y-%m-%d %H:%M:%S} UTC"
