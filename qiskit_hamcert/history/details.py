"""What a block measured, in the form that its row of the history keeps for later readers."""

from __future__ import annotations

import math
from collections.abc import Iterable

import pandas as pd
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.experiments.record import MONITOR, one_record
from qiskit_hamcert.history.rows import BlockDetails, BlockRow, RestartRow, Row, TermReading
from qiskit_hamcert.probes.units import display

_COLUMNS = ["term", "qubits", "start", "h0", "measured", "error", "moved", "unit"]


def block_details(data: ExperimentData) -> BlockDetails:
    """Return what a block measured, with no more digits than mean something."""
    assessment = one_record(data, MONITOR, None).assessment
    fit, health, rates = assessment.fit(), assessment.health() or {}, assessment.rates()
    return BlockDetails(
        step=None if fit is None else fit.step,
        terms=tuple(
            TermReading(kind, qubits, _short(value, 9), _short(change), _short(error, 4), settled)
            for kind, qubits, value, change, error, settled in (fit.quantities if fit else ())
        ),
        health={name: [_short(x, 3) for x in each] for name, each in health.items()},
        rates=() if rates is None else tuple((_short(r.n, 4), _short(r.s, 3)) for r in rates),
    )


def movement(rows: Iterable[Row]) -> pd.DataFrame:
    """Return, for each term, its first H0, its present H0 and its latest settled measurement."""
    terms: dict[tuple[str, tuple[int, ...]], dict[str, float]] = {}
    step = None
    for row in rows:
        if isinstance(row, BlockRow) and row.details and row.details.terms:
            step = row.details.step
            for each in row.details.terms:
                value, change, error = (math.nan if x is None else x for x in each[2:5])
                blank = {"start": value - change, "measured": math.nan, "error": math.nan}
                term = terms.setdefault((each.kind, each.qubits), blank)
                term.update(h0=value - change)
                if each.settled:
                    term.update(measured=value, error=error)
        elif isinstance(row, RestartRow):
            for kind, qubits, change, _ in row.changes or ():
                if (kind, qubits) in terms:
                    terms[kind, qubits]["h0"] += change
    records = []
    for (kind, qubits), term in terms.items():
        name, scale, unit = display(kind, step)
        numbers = {**term, "moved": term["measured"] - term["start"]}
        scaled = {column: scale * number for column, number in numbers.items()}
        records.append({"term": name, "qubits": qubits, "unit": unit, **scaled})
    return pd.DataFrame(records, columns=_COLUMNS)


def _short(number: float, digits: int = 7) -> float | None:
    return float(f"{number:.{digits}g}") if math.isfinite(number) else None
