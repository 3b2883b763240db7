"""What the command reports, each thing once for programs and once for people."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from qiskit_hamcert.chip.parts import MOST_GROWTH
from qiskit_hamcert.cli.console import Event
from qiskit_hamcert.cli.folder import Settings
from qiskit_hamcert.cli.lane import Lane
from qiskit_hamcert.cli.quantities import counted, show_duration, show_epsilon, show_qubits
from qiskit_hamcert.history.history import Alarm, describe_changes
from qiskit_hamcert.history.rows import RestartRow, Row
from qiskit_hamcert.probes.units import display

_TERMS_SHOWN, _WIDTH = 4, 100
# A block that takes longer than this earns a hint.
_DEAR_SECONDS = 30.0
_WRAPPING: dict[str, Any] = {
    "subsequent_indent": " " * 11,
    "break_long_words": False,
    "break_on_hyphens": False,
}


class Limits(NamedTuple):
    """How long one run goes on: more ``blocks``, seconds between rounds, and QPU seconds in all."""

    blocks: int | None
    every: float | None
    budget: float | None


def plan(
    settings: Settings, lanes: Sequence[Lane], limits: Limits, folder: Path, simulated: bool
) -> Event:
    """Say what will be watched, and at what cost."""
    request, parts = settings.request, [_size(lane) for lane in lanes]
    qubits = sorted({qubit for lane in lanes for qubit in lane.part.qubits})
    learning = sum(lane.learning_seconds() for lane in lanes)
    costs = [part["block_qpu_seconds"] for part in parts if part["qubits"]]
    block = sum(costs) / max(len(costs), 1)
    done, spent = blocks_of(lanes), spent_by(lanes)
    total = None if limits.blocks is None else learning + limits.blocks * block
    fields = {
        "backend": request.backend,
        "simulated": simulated,
        "folder": str(folder),
        "gates": request.gates,
        "epsilon": request.epsilon,
        "unit": display("detuning", 1.0 if request.gates else None)[2],
        "qubits": qubits,
        "left_out": [{"qubit": q, "reason": why} for q, why in sorted(settings.left_out.items())],
        "parts": parts,
        **limits._asdict(),
        "blocks_done": done,
        "learning_qpu_seconds": learning,
        "block_qpu_seconds": block,
        "qpu_seconds": total,
        "total_qpu_seconds": spent,
    }

    what = f"the detunings and ZZ rates of {counted(len(qubits), 'idle qubit')}"
    if request.gates:
        gates = sum(len(lane.part.pairs) for lane in lanes)
        what = f"{counted(gates, 'gate')} in {counted(len(costs), 'layer')}"
    size = show_epsilon(request.epsilon, request.gates) + " a gate" * request.gates
    is_learned = all(lane.is_learned for lane in lanes)
    may_grow = f"; up to {MOST_GROWTH} times the shots if learning finds more noise than reported"
    rows = {
        "Device": request.backend
        + ", simulated: that chip's noise, with made-up drifts. Nothing is billed." * simulated,
        "Watching": f"{what}, for drifts of {size} or more",
        "Left out": _left_out(settings, lanes),
        "Folder": str(folder)
        + f", resumed after {counted(done, 'block')} and {_qpu(spent)}" * bool(spent),
        "Learning": (f"{_qpu(learning)} at the start" if learning else "already paid for")
        + "; more only if an alarm's own estimate is too rough",
        "A block": _qpu(block)
        + " on average, for one layer" * (len(costs) > 1)
        + may_grow * (not is_learned and not request.gates)
        + ". Twice the --epsilon takes about a quarter of the shots." * (block > _DEAR_SECONDS),
        "This run": _schedule(limits, total, sum(costs)),
        "Budget": _budget(limits.budget, spent + learning, block),
    }
    lines = (
        textwrap.fill(text, _WIDTH, initial_indent=f"{name}:".ljust(11), **_WRAPPING)
        for name, text in rows.items()
        if text
    )
    return Event("plan", fields, "\n".join(lines))


def learned(lane: Lane, lanes: Sequence[Lane]) -> Event:
    """Say what a learning found, and what blocks follow from it."""
    row, terms, size = lane.ledger.history.rows[-1], lane.fit.quantities, _size(lane)
    settled = sum(each.settled for each in terms)
    fields = {**size, "terms": len(terms), "settled": settled, "left_out": lane.unsettled}
    text = f"Learned{_of(lane)}: {settled} of {counted(len(terms), 'term')} settled"
    text += f", in {_qpu(row.qpu_seconds or 0.0)}."
    if lane.unsettled:
        text += f" Left out for terms that did not settle: {_qubits(lane.unsettled)}."
    if lane.part.qubits:
        text += f" A block takes {size['block_shots']:,} shots, {_qpu(size['block_qpu_seconds'])}."
    return Event("learned", fields | _cost(row, lanes), text + _note(row))


def block(lane: Lane, lanes: Sequence[Lane]) -> Event:
    """Say what the latest block found."""
    row, alarm = lane.ledger.history.last_block, lane.ledger.history.open_alarm
    assert row is not None
    blind, time = row.blind_qubits, row.span[1]
    fields = {
        **_place(lane, lanes),
        "time": time,
        "alarm": alarm is not None,
        "cusum": row.cusum,
        "threshold": row.threshold,
        "blind_qubits": blind,
        **_findings(alarm),
        **_cost(row, lanes),
    }
    verdict = f"no alarm (evidence {row.cusum:.1f} of {row.threshold:.1f})"
    if alarm is not None:
        moved = _some(alarm.estimate.changes()) if alarm.estimate else ""
        verdict = (
            f"ALARM, {moved or _qubits(alarm.drifted_qubits)}. Jobs since "
            f"{_utc(alarm.earliest_time, time)} are suspect"
        )
    text = f"Block {fields['block']}{_of(lane, ', ')}, {_utc(time)}: {verdict}."
    text += f" Blind: {_qubits(blind)}." if blind else ""
    text += f" QPU {row.qpu_seconds:.1f} s, {spent_by(lanes):.0f} s in all."
    return Event("block", fields, text + _note(row))


def tracked(lane: Lane, lanes: Sequence[Lane]) -> Event:
    """Say how H0 has followed the latest alarm."""
    row = lane.ledger.history.rows[-1]
    assert isinstance(row, RestartRow)
    changes = _terms(row.changes or (), row.step)
    fields = {**_place(lane, lanes), "changes": changes, **_cost(row, lanes)}
    moves = f"H0 now follows {_some(describe_changes(row))}." if changes else "H0 is unchanged."
    text = f"Tracked{_of(lane)}: {moves}{_note(row)}"
    text += f" QPU {row.qpu_seconds:.1f} s." if row.qpu_seconds else ""
    return Event("tracked", fields, text)


def stop(reason: str, message: str, lanes: Sequence[Lane], page: Path | None) -> Event:
    """Say why the run ended, and where things stand."""
    alarms = sum(len(lane.ledger.history.alarms) for lane in lanes)
    waiting = [job_id for lane in lanes for job_id in lane.pending_job_ids]
    fields = {
        "reason": reason,
        "message": message,
        "blocks_done": blocks_of(lanes),
        "alarms": alarms,
        "total_qpu_seconds": spent_by(lanes),
        "pending_job_ids": waiting,
        "page": page and str(page),
    }
    text = (
        f"{message} So far: {counted(blocks_of(lanes), 'block')}, {counted(alarms, 'alarm')}, "
        f"{_qpu(spent_by(lanes))}."
    )
    text += f"\nThe same command picks up the job {', '.join(waiting)}." if waiting else ""
    return Event("stop", fields, text + (f"\nThe page: {page}" if page else ""))


def blocks_of(lanes: Iterable[Lane]) -> int:
    """Return the blocks of all layers."""
    return sum(lane.ledger.history.blocks for lane in lanes)


def spent_by(lanes: Iterable[Lane]) -> float:
    """Return the QPU seconds of all layers."""
    return sum(lane.ledger.spent for lane in lanes)


def _size(lane: Lane) -> dict[str, Any]:
    part, (shots, seconds) = lane.part, lane.block_size()
    timing = {"repetitions": int(part.time)} if part.gate else {"idle_time": part.time}
    layer = {"gate": part.gate, "pairs": part.pairs} if part.gate else {}
    size = {"block_shots": shots, "block_qpu_seconds": seconds}
    return {"layer": lane.layer, "qubits": part.qubits, **layer, **timing, **size}


def _place(lane: Lane, lanes: Sequence[Lane]) -> dict[str, Any]:
    return {"block": blocks_of(lanes), "layer": lane.layer}


def _cost(row: Row, lanes: Sequence[Lane]) -> dict[str, Any]:
    return {
        "job_ids": row.job_ids,
        "shots": row.shots or 0,
        "qpu_seconds": row.qpu_seconds,
        "total_qpu_seconds": spent_by(lanes),
        "note": row.note,
    }


def _findings(alarm: Alarm | None) -> dict[str, Any]:
    changes = []
    if alarm is not None and alarm.estimate is not None:
        fit = alarm.estimate.fit
        moved = (fit.quantities[index] for index in fit.moved)
        changes = _terms([(q.kind, q.qubits, q.change, q.error) for q in moved], fit.step)
    return {
        "drifted_qubits": alarm.drifted_qubits if alarm else [],
        "changes": changes,
        "change_time": alarm and alarm.change_time,
        "suspect_since": alarm and alarm.earliest_time,
    }


def _terms(changes: Iterable[Sequence[Any]], step: float | None) -> list[dict[str, Any]]:
    terms = []
    for kind, qubits, change, error in changes:
        name, scale, unit = display(kind, step)
        numbers = {"change": scale * change, "error": scale * error}
        terms.append({"term": name, "qubits": qubits, **numbers, "unit": unit})
    return terms


def _left_out(settings: Settings, lanes: Sequence[Lane]) -> str:
    reasons = sorted(settings.left_out.items())
    found = [f"qubit {qubit} ({reason})" for qubit, reason in reasons]
    if len(found) > _TERMS_SHOWN:
        causes = (
            "out of order or without a working gate"
            if settings.request.gates
            else "too noisy or out of order"
        )
        found = [f"{_qubits(settings.left_out)} ({causes})"]
    found += [
        f"{_qubits(lane.unsettled)}{_of(lane, ' of ')} (not settled in learning)"
        for lane in lanes
        if lane.unsettled
    ]
    return "; ".join(found)


def _schedule(limits: Limits, total: float | None, round_seconds: float) -> str:
    pace = f"everything checked every {show_duration(limits.every)}" if limits.every else "no pause"
    if limits.blocks is not None and total is not None:
        return f"{counted(limits.blocks, 'block')}, {pace}; {_qpu(total)} in all"
    daily = f"; {_qpu(round_seconds * 86400 / limits.every)} a day" if limits.every else ""
    return f"until it is stopped{' or out of budget' * (limits.budget is not None)}, {pace}{daily}"


def _budget(budget: float | None, committed: float, block_seconds: float) -> str:
    if budget is None:
        return "none"
    blocks = int(max(budget - committed, 0.0) // block_seconds) if block_seconds else 0
    return (
        f"{show_duration(budget)} of QPU time in all, which leaves about {counted(blocks, 'block')}"
    )


def _some(lines: Sequence[str]) -> str:
    more = len(lines) - _TERMS_SHOWN
    return "; ".join(lines[:_TERMS_SHOWN]) + f"; and {more} more" * (more > 0)


def _qubits(qubits: Iterable[int]) -> str:
    numbers = list(qubits)
    return f"qubit{'s' * (len(numbers) != 1)} {show_qubits(numbers)}"


def _of(lane: Lane, joint: str = " ") -> str:
    return f"{joint}layer {lane.layer}" if lane.layer else ""


def _note(row: Row) -> str:
    return f" {' '.join(row.note.split())}" if row.note else ""


def _qpu(seconds: float) -> str:
    return f"{seconds:,.{1 if seconds < 10 else 0}f} s of QPU time"


def _utc(time: datetime, now: datetime | None = None) -> str:
    return (
        f"{time:%H:%M:%S}" if now and now.date() == time.date() else f"{time:%Y-%m-%d %H:%M:%S} UTC"
    )
