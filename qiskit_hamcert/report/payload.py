"""The numbers that the page's scripts draw and save."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Sequence

from qiskit_hamcert.report.alarms import AlarmSummary
from qiskit_hamcert.report.jobs import JobSummary
from qiskit_hamcert.report.record import ChipRecord


def packed(chip: ChipRecord, alarms: Sequence[AlarmSummary], jobs: Sequence[JobSummary]) -> str:
    """Return the series and the events of all watches, as compressed JSON."""
    gates = {(each.watch, each.block): _gates(each) for each in alarms}
    rows = zip(chip.events.watch, chip.events.block, chip.events.alarm, strict=True)
    events = chip.events.assign(
        drifted_gates=[gates[watch, block] if alarm else None for watch, block, alarm in rows],
        rerun=chip.events.index.isin([j.event for j in jobs if j.needs_rerun]),
    )
    watches = [
        {
            "label": watch.label,
            "epsilon": watch.epsilon and watch.epsilon[0],
            "blind": watch.blind_qubits,
            "moves": [
                (each.block, move.qubits, move.is_back)
                for each in alarms
                if each.watch == index
                for move in each.moves
            ],
            "series": [each.to_dict(chip.numbers[index]) for each in watch.curves],
        }
        for index, watch in enumerate(chip.watches)
    ]
    numbers = {
        "watches": watches,
        "events": json.loads(events.to_json(orient="records", date_format="iso", date_unit="ms")),
        "columns": list(events.columns.drop(["time", "label", "watch", "rerun"])),
    }
    text = json.dumps(numbers, separators=(",", ":"), allow_nan=False)
    # Harder compression takes three times as long, for a tenth of the size.
    return base64.b64encode(zlib.compress(text.encode(), 4)).decode()


def _gates(alarm: AlarmSummary) -> str:
    # A spreadsheet would take "2-3" for a date.
    pairs = sorted({pair for move in alarm.moves for pair in move.gates})
    return "; ".join(" ".join(map(str, pair)) for pair in pairs)
