"""An engine's events as the command's results, each with the fields of its JSON line."""

from __future__ import annotations

from typing import Any

from qiskit_hamcert.history.alarm import moved_terms
from qiskit_hamcert.measured.units import display
from qiskit_hamcert.report.advice import Advice
from qiskit_hamcert.report.findings import Action
from qiskit_hamcert.statistics.fit import Quantity
from qiskit_hamcert.statistics.ranges import UsualRange
from qiskit_hamcert.watch import events
from qiskit_hamcert.watch.lines import Pairs, gates_at
from qiskit_hamcert.wording import Event

Fields = dict[str, Any]


def result_of(event: events.RowAdded, text: str) -> Event:
    """Return what a step found and what it cost, beside the ``text`` that says so."""
    if isinstance(event, events.BlockCounted):
        kind, fields = "block", _block(event)
    elif isinstance(event, events.Learned):
        kind, fields = "learned" if event.is_first else "retried", _learned(event)
    else:
        assert isinstance(event, events.Restarted)  # The command runs no jobs of the user's.
        kind, fields = "tracked", _tracked(event)
    row = event.row
    cost = {
        "job_ids": row.job_ids,
        "shots": row.shots or 0,
        "qpu_seconds": row.qpu_seconds,
        "total_qpu_seconds": event.spent,
        "provisional": bool(row.provisional),
        "note": row.note,
    }
    return Event(kind, fields | cost, text)


def size_fields(size: events.PartSize) -> Fields:
    """Return what a part's blocks cover and cost."""
    part = size.watched
    timing = {"repetitions": int(part.time)} if part.gate else {"idle_time": part.time}
    layer = {"gate": part.gate, "pairs": part.pairs} if part.gate else {}
    cost = {"block_shots": size.block_shots, "block_qpu_seconds": size.block_seconds}
    return {"layer": size.layer, "qubits": part.qubits, **layer, **timing, **cost}


def advice_fields(advice: Advice) -> Fields:
    """Return the qubits for each action with their reasons."""
    found: Fields = {action.name.lower(): [] for action in Action}
    for group in advice.groups:
        found[group.action.name.lower()] = [
            {"qubits": place.qubits, "reason": reason}
            for places, reason in group.points
            for place in places
        ]
    fine = [] if advice.doubts else advice.fine
    return {"headline": advice.headline, "checked": advice.checked, **found, "fine": fine}


def _learned(event: events.Learned) -> Fields:
    terms = event.fit.quantities
    counts = {"terms": len(terms), "settled": sum(each.settled for each in terms)}
    return {
        **size_fields(event.size),
        **(counts if event.is_first else {}),
        "left_out": event.size.unsettled,
    }


def _block(event: events.BlockCounted) -> Fields:
    row, alarm = event.row, event.alarm
    return {
        "block": event.block,
        "layer": event.layer,
        "time": row.span[1],
        "alarm": alarm is not None,
        "cusum": row.cusum,
        "threshold": row.threshold,
        "blind_qubits": row.blind_qubits,
        "restless_qubits": row.restless_qubits,
        "newly_restless": [_range(each, event.step) for each in row.newly_restless],
        "no_history": row.is_young,
        "notices": [vars(each) for each in event.notices],
        "drifted_qubits": alarm.drifted_qubits if alarm else [],
        "changes": [
            _term(each, event.step, event.pairs) | {"back": each in event.returned}
            for each in moved_terms(alarm)
        ],
        "change_time": alarm and alarm.change_time,
        "recalibrated": alarm and alarm.recalibrated,
        "suspect_since": alarm and alarm.earliest_time,
        "qubits_suspect_since": list(alarm.suspect_since.values()) if alarm else [],
    }


def _tracked(event: events.Restarted) -> Fields:
    row = event.row
    changes = [_term(each.quantity, row.step, event.pairs) for each in row.changes or ()]
    return {"block": event.block, "layer": event.layer, "changes": changes}


def _term(term: Quantity, step: float | None, pairs: Pairs) -> Fields:
    name, scale, unit = display(term.kind, step)
    numbers = {"change": scale * term.change, "error": scale * term.error}
    gates = gates_at(term, pairs)
    where = {"qubits": term.qubits, "gate": gates[0] if len(gates) == 1 else None}
    return {"term": name, **where, **numbers, "unit": unit}


def _range(usual: UsualRange, step: float | None) -> Fields:
    name, scale, unit = display(usual.kind, step)
    return {"term": name, "qubits": usual.qubits, "range": scale * usual.width, "unit": unit}
