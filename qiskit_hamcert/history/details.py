"""What a block measured, in the form that its row of the history keeps for later readers."""

from __future__ import annotations

import math

from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.experiments.design import MONITOR
from qiskit_hamcert.experiments.record import one_record
from qiskit_hamcert.history.rows import BlockDetails, TermReading


def block_details(data: ExperimentData) -> BlockDetails:
    """Return what a block measured, with no more digits than mean something."""
    assessment = one_record(data, MONITOR, None).assessment
    fit, health, rates = assessment.fit(), assessment.health() or {}, assessment.rates()
    ranges = assessment.ranges()
    h0 = [each.value - each.change for each in fit.quantities] if fit and ranges else []
    return BlockDetails(
        step=None if fit is None else fit.step,
        terms=tuple(
            TermReading(kind, qubits, _short(value, 9), _short(change), _short(error, 4), settled)
            for kind, qubits, value, change, error, settled in (fit.quantities if fit else ())
        ),
        health={name: [_short(x, 3) for x in each] for name, each in health.items()},
        rates=() if rates is None else tuple((_short(r.n, 4), _short(r.s, 3)) for r in rates),
        ranges=tuple(
            (_short(each.low - own, 3), _short(each.high - own, 3))
            for each, own in zip(ranges, h0, strict=True)
        ),
        restless=tuple(index for index, each in enumerate(ranges) if each.restless),
    )


def _short(number: float, digits: int = 7) -> float | None:
    return float(f"{number:.{digits}g}") if math.isfinite(number) else None
