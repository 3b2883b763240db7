"""The note in a circuit's metadata of the terms that compensation took out of it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from qiskit_hamcert import _checks, storage
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Reading, TermKey
from qiskit_hamcert.transpiler.schedule import Action, TimedCircuit, UnsupportedCircuitError

KEY = "hamcert_compensation"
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


def taken_out(metadata: Mapping[str, Any] | None, schedule: TimedCircuit) -> dict[TermKey, Reading]:
    """Return the terms that a circuit was compensated for, if any.

    Raises:
        UnsupportedCircuitError: If its ``rz`` gates can no longer be told from the others.
    """
    if not metadata or KEY not in metadata:
        return {}
    with storage.reading("compensation", metadata[KEY], _SOURCE) as body:
        gates = _checks.integer("gates", body["gates"], minimum=0)
        terms = {
            TermKey(name, tuple(qubits), tuple(gate)): Reading(_checks.real(name, value), 0.0)
            for name, qubits, gate, value in body["terms"]
        }
    if np.count_nonzero(schedule.action == Action.CORRECTION) < gates:
        raise UnsupportedCircuitError(
            "circuit was compensated and then optimised again, which merged the corrections into "
            "its own gates. Start from the circuit before compensation, and compensate last. If it "
            f"only has another circuit's metadata, delete {_SOURCE}."
        )
    return terms
