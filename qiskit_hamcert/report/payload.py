"""The numbers that the page's scripts draw and save."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Sequence
from typing import Any

import pandas as pd

from qiskit_hamcert.report.record import WatchRecord
from qiskit_hamcert.report.summary import findings


def packed(sources: Sequence[WatchRecord]) -> str:
    """Return the series and the events of all watches, as compressed JSON."""
    events = pd.concat([each.events.assign(watch=index) for index, each in enumerate(sources)])
    events = events.sort_values("finished", kind="stable")
    table = events.to_json(orient="records", date_format="iso", date_unit="ms")
    numbers = {
        "watches": list(map(_watch, sources)),
        "events": json.loads(table),
        "columns": list(events.columns.drop(["time", "label", "watch"])),
    }
    text = json.dumps(numbers, separators=(",", ":"), allow_nan=False)
    # Harder compression takes three times as long, for a tenth of the size.
    return base64.b64encode(zlib.compress(text.encode(), 4)).decode()


def _watch(source: WatchRecord) -> dict[str, Any]:
    return {
        "label": source.label,
        "epsilon": source.epsilon and source.epsilon[0],
        "blind": source.blind_qubits,
        "moves": [
            (each.alarm.block, qubits) for each in findings([source]) for qubits, _ in each.moves
        ],
        "series": [each.to_dict() for each in source.series],
    }
