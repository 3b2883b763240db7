"""From a part's series to each figure's best value at one time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from qiskit_hamcert.history.series import (
    GATES,
    REJECTION_RATE,
    RESOLVED,
    PartSeries,
    ReadingTable,
    RunReadings,
)
from qiskit_hamcert.measured.snapshot import (
    NOISE,
    SECONDS,
    Z_PHASE,
    ZZ_PHASE,
    ChipSnapshot,
    Reading,
    Status,
    TermKey,
)
from qiskit_hamcert.statistics.ranges import RANGE_BLOCKS
from qiskit_hamcert.statistics.wander import scatter

# Errors include a bias that does not average away, and terms wander, so few readings are pooled.
_MOST_POOLED, _LONGEST_POOL_SECONDS = 6, 3600.0
# Readings are pooled, newest first, while the means of all shorter runs agree within these errors.
_AGREEMENT = 2.5
# A reading that just fails to be settled is no news if it is within this many errors of the last.
_SAME = 3.0
# A term has moved if it is this many errors from its start.
_MOVED_ERRORS = 4.0
_FEWEST_FOR_WANDER = 3


def snapshot_of(
    part: PartSeries,
    at: datetime | None = None,
    *,
    epsilon: float | None = None,
    backend: str | None = None,
) -> ChipSnapshot:
    """Return what a part's runs had found by a time. ``epsilon`` is its monitor's."""
    looks = [look for look in part.looks if not (at and look.time and look.time > at)]
    return _snapshot(part, looks, epsilon, backend)


def block_snapshot(part: PartSeries, block: int, *, backend: str | None = None) -> ChipSnapshot:
    """Return the chip as one block read it. ``block`` indexes the part's blocks, as in a list.

    Each term has that block's own value and error, restless or not, so the shot noise of two blocks
    is independent. Its wander and its usual range are those known by then. One block says little
    about a qubit's noise, so that is pooled with the earlier readings that agree with it.
    """
    place = [index for index, look in enumerate(part.looks) if look.is_block][block]
    look, pooled = part.looks[place], _snapshot(part, part.looks[: place + 1], None, backend)
    readings = {key: each for key, each in pooled.readings.items() if key.name in NOISE}
    own = ReadingTable(*look.numbers)
    for column, value, error, is_settled in zip(
        look.columns.tolist(), own.values.tolist(), own.errors.tolist(), own.settled, strict=True
    ):
        key = part.keys[column]
        if key.name in NOISE or key not in pooled.readings or not math.isfinite(value + error):
            continue
        usual = pooled.readings[key]
        status = usual.status if is_settled else "unsettled"
        readings[key] = Reading(from_ideal(key, value), error, look.time, status, *usual[4:])
    return replace(pooled, readings=readings)


def _snapshot(
    part: PartSeries, looks: Sequence[RunReadings], epsilon: float | None, backend: str | None
) -> ChipSnapshot:
    if not looks:
        return ChipSnapshot({}, backend)
    named = frozenset().union(*(look.moved for look in looks))
    blocks = [look for look in looks if look.is_block]
    recent = {id(look) for look in blocks[-RANGE_BLOCKS:]}
    looks = [look for look in looks if id(look) in recent or not look.is_block]
    table = part.table(looks)
    values, errors, newest, is_settled = _best(table, looks, np.array(part.units) == SECONDS)
    is_watched = np.full(len(part.keys), not blocks)
    for look in looks[max(i for i, look in enumerate(looks) if look.is_block) :] if blocks else ():
        is_watched[look.columns] = True
    blind = set(blocks[-1].blind_qubits if blocks else ())
    restless = blocks[-1].restless if blocks else frozenset()
    of_blocks = ReadingTable(*(each[[look.is_block for look in looks]] for each in table))
    centres, centre_errors, wander, widths = _habits(of_blocks).tolist()

    readings = {}
    for column in np.flatnonzero(np.isfinite(values + errors)).tolist():
        key, unit = part.keys[column], part.units[column]
        if unit == GATES or key.name == REJECTION_RATE:
            continue
        value, error = float(values[column]), float(errors[column])
        status: Status = "steady"
        if not is_settled[column]:
            status = "unsettled"
        elif key.name in NOISE:
            pass
        elif not (is_watched[column] and blind.isdisjoint(key.qubits)):
            status = "blind"
        elif column in restless:
            status, value, error = "restless", centres[column], centre_errors[column]
        elif column in part.starts:
            drift, size = abs(value - part.starts[column]), part.epsilon_in(unit, epsilon or 0.0)
            is_large = column in named or (size and drift - 2 * error > size)
            # What lies within its usual range of the start is only wander.
            is_clear = drift > _MOVED_ERRORS * error + np.fmax(size / 4, widths[column])
            status = "moved" if is_large and is_clear else status
        elif column in named:
            status = "moved"
        time, usual = looks[newest[column]].time, (wander[column], widths[column])
        readings[key] = Reading(from_ideal(key, value), error, time, status, *usual)
    restless_qubits = {qubit for column in restless for qubit in part.keys[column].qubits}
    layer = tuple((k.gate[0], k.gate[1]) for k in readings if k.name == ZZ_PHASE and k.gate)
    return ChipSnapshot(readings, backend, tuple(sorted(restless_qubits)), (layer,) * bool(layer))


def _habits(blocks: ReadingTable) -> np.ndarray:
    """Return each term's centre, the error of that, its wander and the width of its range."""
    found = np.full((4, blocks.values.shape[1]), np.nan)
    is_read = (blocks.settled == 1) & np.isfinite(blocks.h0)
    if (terms := is_read.any(axis=0)).any():
        values, errors = (np.where(is_read, each, np.nan)[:, terms] for each in blocks[:2])
        centre, wander, count, since_jump = scatter(values, errors)[:4]
        error = np.hypot(wander, np.nanmedian(errors, axis=0)) / np.sqrt(np.maximum(since_jump, 1))
        wander = np.where(count >= _FEWEST_FOR_WANDER, wander, np.nan)
        found[:, terms] = centre, error, wander, (blocks.high - blocks.low)[-1, terms] / 2
    return found


def _best(
    table: ReadingTable, looks: Sequence[RunReadings], is_lifetime: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each column's value, its error, the look that dates it, and whether it is settled."""
    values, errors, usable = table.values.copy(), table.errors.copy(), table.settled == 1
    # A decay rate has an even error, and a lifetime far beyond the delay has not.
    errors[:, is_lifetime] /= values[:, is_lifetime] ** 2
    values[:, is_lifetime] **= -1
    seconds = np.array([look.time.timestamp() if look.time else 0.0 for look in looks])
    newest, columns = _last(usable), np.arange(values.shape[1])
    is_fresh = seconds[newest] - seconds[:, None] <= _LONGEST_POOL_SECONDS
    value, error = _pooled(values, errors, usable & is_fresh)
    is_settled = usable.any(axis=0)

    # Where blocks are too short to show a lifetime, the learning may have shown it.
    is_resolved = usable & (values > RESOLVED * errors)
    is_faint = is_lifetime & ~(value > RESOLVED * error)
    last = _last(is_resolved)
    is_settled &= ~is_faint | is_resolved.any(axis=0)
    older = is_faint & is_settled
    value, error = np.where(older, [values[last, columns], errors[last, columns]], [value, error])
    newest = np.where(older, last, newest)

    # A term that the latest run did not settle may be anywhere that this run allows.
    last = _last(np.isfinite(values + errors))
    guess, doubt = values[last, columns], errors[last, columns]
    is_same = (doubt < _SAME * errors[newest, columns]) & (np.abs(guess - value) < _SAME * doubt)
    is_lost = ~is_lifetime & ~usable[last, columns] & ~(is_settled & is_same)
    value = np.where(is_lost & ~is_settled, guess, value)
    error = np.where(is_lost, np.hypot(doubt, guess - value), error)
    newest = np.where(is_lost, last, newest)

    error[is_lifetime] /= value[is_lifetime] ** 2
    value[is_lifetime] **= -1
    return value, error, newest, is_settled & ~is_lost


def _pooled(
    values: np.ndarray, errors: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Average each column's latest readings, as far back as they agree (Lepski's method)."""
    order = np.argsort(~usable[::-1], axis=0, kind="stable")[:_MOST_POOLED]
    values, errors, usable = (
        np.take_along_axis(each[::-1], order, 0) for each in (values, errors, usable)
    )
    weights = np.where(usable, np.fmax(errors, 1e-150), np.nan) ** -2
    totals = np.cumsum(weights, axis=0)
    means, spreads = np.cumsum(weights * values, axis=0) / totals, totals**-0.5
    # By longer run, shorter run and column. One run holds the other, so their variances subtract.
    allowed = _AGREEMENT**2 * (spreads**2 - spreads[:, None] ** 2)
    differs = ((means - means[:, None]) ** 2 > allowed) & (allowed > 0)
    agrees = np.logical_and.accumulate(usable & ~differs.any(axis=1))
    longest = np.maximum(agrees.sum(axis=0) - 1, 0), np.arange(values.shape[1])
    return means[longest], spreads[longest]


def _last(chosen: np.ndarray) -> np.ndarray:
    return np.asarray(len(chosen) - 1 - np.argmax(chosen[::-1], axis=0))


def from_ideal(key: TermKey, phase: float) -> float:
    """Return a phase of a layer of CZ gates as its error."""
    if not key.gate or key.name not in (Z_PHASE, ZZ_PHASE):
        return phase
    return math.remainder(phase - math.pi * (key.name == ZZ_PHASE), 2 * math.pi)
