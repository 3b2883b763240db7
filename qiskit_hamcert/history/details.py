"""From a scored block to its row of the history."""

from __future__ import annotations

import dataclasses
import math

from qiskit_hamcert.experiments.block_result import BlockResult
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.history import History
from qiskit_hamcert.history.rows import BlockDetails, BlockRow, Row, TermReading


def block_row(result: BlockResult, cost: Row, history: History) -> BlockRow:
    """Return the row of a history's next block, whose jobs had the times and the ``cost``."""
    state = result.state

    def counted(block: int) -> int:
        """Turn the state's count of blocks into the history's."""
        number = history.blocks + 1 - state.blocks + block
        for uncounted in reversed(history.reading_only):
            number -= uncounted >= number
        # A monitor may bring a state with blocks from before the watch.
        return max(number, history.origins[-1])

    likeliest, earliest, ranges = state.changepoint, state.earliest_changepoint, state.ranges
    restless = (each for each in ranges if each.restless)
    return BlockRow(
        **cost.fields(),
        cusum=state.cusum,
        threshold=state.threshold,
        alarm=state.alarm,
        changepoint=None if likeliest is None else counted(likeliest),
        earliest=None if earliest is None else counted(earliest),
        changepoints=tuple((counted(a), counted(b)) for a, b in state.changepoints.values()),
        drifted_qubits=tuple(state.drifted_qubits) if state.alarm else None,
        cause=state.cause,
        blind_qubits=tuple(state.blind_qubits),
        restless_qubits=tuple(state.restless_qubits),
        newly_restless=tuple(r for r in restless if (r.kind, r.qubits) not in history.restless),
        is_young=2 * sum(each.is_young for each in ranges) > len(ranges),
        estimate=None if state.estimate is None else state.estimate.__json_encode__(),
        details=_details(result),
    )


def reading_row(result: BlockResult, cost: Row, state: MonitorState | None) -> BlockRow:
    """Return the row of a block from before the last repair or H0. The ``state`` stays as it is."""
    return BlockRow(
        **cost.fields(),
        cusum=state.cusum if state else 0.0,
        threshold=(state or result.state).threshold,
        alarm=False,
        blind_qubits=tuple(result.state.blind_qubits),
        restless_qubits=tuple((state or result.state).restless_qubits),
        is_reading_only=True,
        details=dataclasses.replace(_details(result), ranges=()),
    ).noting("An alarm was answered while this block was in flight, so it is only a reading.")


def _details(result: BlockResult) -> BlockDetails:
    """Return what a block measured, with no more digits than mean something."""
    assessment, ranges = result.record.assessment, result.state.ranges
    fit, health, rates = assessment.fit(), assessment.health() or {}, assessment.rates()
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
