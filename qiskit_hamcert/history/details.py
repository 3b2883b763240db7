"""What a block measured, in the form that its row of the history keeps for later readers."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import pandas as pd
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.experiments.record import MONITOR, one_record
from qiskit_hamcert.history.rows import Row
from qiskit_hamcert.probes.units import display

_COLUMNS = ["term", "qubits", "start", "h0", "measured", "error", "moved", "unit"]


def block_details(data: ExperimentData) -> dict[str, Any]:
    """Return a block's ``terms`` and ``step``, its ``health`` and its ``rates``, if it has them."""
    assessment = one_record(data, MONITOR, None).assessment
    fit, health, rates = assessment.fit(), assessment.health(), assessment.rates()
    details: dict[str, Any] = {}
    if fit is not None:
        details["step"] = fit.step
        details["terms"] = [
            [kind, list(qubits), _short(value, 9), _short(change), _short(error, 4), settled]
            for kind, qubits, value, change, error, settled in fit.quantities
        ]
    if health is not None:
        details["health"] = {name: [_short(x, 3) for x in each] for name, each in health.items()}
    if rates is not None:
        details["rates"] = [[_short(each.n, 4), _short(each.s, 3)] for each in rates]
    return details


def movement(rows: Iterable[Row]) -> pd.DataFrame:
    """Return, for each term, its first H0, its present H0 and its latest settled measurement."""
    terms: dict[tuple[str, tuple[int, ...]], dict[str, float]] = {}
    step = None
    for row in rows:
        details = row.get("details", {})
        step = details.get("step", step)
        for kind, qubits, value, change, error, settled in details.get("terms", ()):
            blank = {"start": value - change, "measured": math.nan, "error": math.nan}
            term = terms.setdefault((kind, tuple(qubits)), blank)
            term.update(
                h0=value - change, **({"measured": value, "error": error} if settled else {})
            )
        for kind, qubits, change, _ in row.get("changes", ()):
            if (kind, tuple(qubits)) in terms:
                terms[kind, tuple(qubits)]["h0"] += change
    records = []
    for (kind, qubits), term in terms.items():
        name, scale, unit = display(kind, step)
        numbers = {**term, "moved": term["measured"] - term["start"]}
        scaled = {column: scale * number for column, number in numbers.items()}
        records.append({"term": name, "qubits": qubits, "unit": unit, **scaled})
    return pd.DataFrame(records, columns=_COLUMNS)


def _short(number: float, digits: int = 7) -> float | None:
    return float(f"{number:.{digits}g}") if math.isfinite(number) else None
