"""The note in a circuit's metadata of the terms that compensation took out of it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from qiskit_hamcert import _checks, storage
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Reading, TermKey
from qiskit_hamcert.transpiler.corrections import EMPTY_DELAYS, KEY, LABEL
from qiskit_hamcert.transpiler.schedule import Action, TimedCircuit, UnsupportedCircuitError

_SOURCE = f"circuit.metadata[{KEY!r}]"


def stamp(snapshot: ChipSnapshot, terms: list[TermKey], gates: int) -> dict[str, Any]:
    """Return the note, as plain JSON, for a circuit that was given this many ``rz`` gates."""
    rows = [
        [key.name, [*map(int, key.qubits)], [*map(int, key.gate)], float(each.value)]
        for key, each in ((key, snapshot.readings[key]) for key in terms)
    ]
    measured = snapshot.time and snapshot.time.isoformat()
    body = {"backend": snapshot.backend, "measured": measured, "gates": gates, "terms": rows}
    return storage.stamped("compensation", body)


def recorded(metadata: Mapping[str, Any] | None) -> tuple[dict[TermKey, Reading], int]:
    """Return the terms that a circuit was compensated for, and how many gates it was given."""
    if not metadata or KEY not in metadata:
        return {}, 0
    with storage.reading("compensation", metadata[KEY], _SOURCE) as body:
        terms = {
            TermKey(name, tuple(qubits), tuple(gate)): Reading(_checks.real(name, value), 0.0)
            for name, qubits, gate, value in body["terms"]
        }
        gates = _checks.integer("gates", body["gates"], minimum=0)
    return terms, gates


def taken_out(metadata: Mapping[str, Any] | None, schedule: TimedCircuit) -> dict[TermKey, Reading]:
    """Return the terms that a circuit was compensated for, if any.

    Raises:
        UnsupportedCircuitError: If its ``rz`` gates can no longer be told from the others.
    """
    terms, gates = recorded(metadata)
    if np.count_nonzero(schedule.action == Action.CORRECTION) < gates:
        raise UnsupportedCircuitError(
            "circuit was compensated and then optimised again, which merged the corrections into "
            "its own gates. Start from the circuit before compensation, and compensate last. If it "
            f"only has another circuit's metadata, delete {_SOURCE}."
        )
    return terms


def doubt(metadata: Mapping[str, Any] | None, schedule: TimedCircuit) -> str | None:
    """Say why a circuit may hold corrections that can no longer be told from its own gates."""
    found = np.count_nonzero(schedule.action == Action.CORRECTION)
    if metadata and KEY in metadata:
        gates = metadata[KEY]["gates"]
        # Repeating or folding a circuit multiplies them.
        is_whole = found % gates == 0 if gates else not found
        sign = None if is_whole else f"has {found} corrections, where it was given {gates}"
    elif found or _has_empty_delays(schedule):
        sign = "was compensated before, and has lost the record of that in its metadata"
    else:
        phases = schedule.place[schedule.action == Action.PHASE].tolist()
        is_labelled = any(schedule.nodes[place].label == LABEL for place in phases)
        sign = f"has gates labelled {LABEL!r}, which count as its own" if is_labelled else None
    return sign and (
        f"This circuit {sign}. {found} earlier corrections were found and replaced. Any others, "
        "such as those that an optimiser has merged into other gates, stay and now do harm. Start "
        "from the circuit before compensation, and compensate last."
    )


def _has_empty_delays(schedule: TimedCircuit) -> bool:
    is_empty = (schedule.action == Action.WAIT) & (schedule.duration == 0)
    places = np.column_stack([schedule.first[is_empty], schedule.start[is_empty]])
    return bool((np.unique(places, axis=0, return_counts=True)[1] >= EMPTY_DELAYS).any())
