"""From a part's series to the chip at one time: the model's values, or one block's own.

:mod:`~qiskit_hamcert.statistics.level` averages each figure's readings. Lifetimes are averaged as
rates and beats as squares, because the errors of those are Gaussian and do not grow with the value.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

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
    BEAT,
    FRACTION,
    NOISE,
    SECONDS,
    T2_ENVELOPE,
    T2_STAR,
    Z_PHASE,
    ZZ_PHASE,
    ChipSnapshot,
    Reading,
    Status,
    TermKey,
)
from qiskit_hamcert.statistics.level import Course
from qiskit_hamcert.statistics.ranges import RANGE_BLOCKS
from qiskit_hamcert.statistics.wander import median

# Readings are not averaged across a longer pause. Measured frequencies move by about a block's
# error in that time.
_PAUSE_SECONDS = 3600.0
# A reading that just fails to be settled is no news if it is within this many errors of the last.
_SAME = 3.0
# A term has moved if it is this many errors from its start.
_MOVED_ERRORS = 4.0
# The error of a count of rare flips grows with the count, so weights of 1 / error² would favour low
# readings. Blocks whose error is within this factor of the usual one weigh alike instead.
_ALIKE = 3.0
# A qubit has a beat if its square is this many errors above zero: in a learning, in one block, or
# in two blocks in a row. With less, test/benchmarks/readings.py would find false beats. With more,
# test/benchmarks/verdicts.py would take true ones for a T2* that has collapsed.
_BEAT_BY_LEARNING, _BEAT_BY_ONE_BLOCK, _BEAT_BY_TWO = 4.0, 6.0, 3.0


class _Figures(NamedTuple):
    """What is known of each column of a part. ``newest`` is the run that dates it."""

    value: np.ndarray
    error: np.ndarray
    wander: np.ndarray
    newest: np.ndarray
    is_settled: np.ndarray


def snapshot_of(
    part: PartSeries,
    at: datetime | None = None,
    *,
    epsilon: float | None = None,
    backend: str | None = None,
) -> ChipSnapshot:
    """Return what a part's runs had found by a time. ``epsilon`` is its monitor's."""
    runs = [run for run in part.runs if not (at and run.time and run.time > at)]
    return _snapshot(part, runs, epsilon, backend, of_one_block=False)


def block_snapshot(part: PartSeries, block: int, *, beating: Collection[int] = ()) -> ChipSnapshot:
    """Return the chip as one block read it. ``block`` indexes the part's blocks, as in a list.

    Each term has that block's own value and error, restless or not, so the shot noise of two blocks
    is independent. Its wander and its usual range are those known by then. One block says little
    about a qubit's noise, so that is averaged with the earlier readings since its last jump.
    ``beating`` are qubits that a later block has shown to have a beat.
    """
    place = [index for index, run in enumerate(part.runs) if run.is_block][block]
    found = _snapshot(part, part.runs[: place + 1], None, None, of_one_block=True, beating=beating)
    read = {part.keys[column] for column in part.runs[place].columns.tolist()}
    readings = {key: each for key, each in found.readings.items() if key in read}
    return replace(found, readings=readings)


def from_ideal(key: TermKey, phase: float) -> float:
    """Return a phase of a layer of CZ gates as its error."""
    if not key.gate or key.name not in (Z_PHASE, ZZ_PHASE):
        return phase
    return math.remainder(phase - math.pi * (key.name == ZZ_PHASE), 2 * math.pi)


def _snapshot(
    part: PartSeries,
    runs: Sequence[RunReadings],
    epsilon: float | None,
    backend: str | None,
    *,
    of_one_block: bool,
    beating: Collection[int] = (),
) -> ChipSnapshot:
    if not runs:
        return ChipSnapshot({}, backend)
    named = frozenset().union(*(run.moved for run in runs))
    blocks = [run for run in runs if run.is_block]
    recent = {id(run) for run in blocks[-RANGE_BLOCKS:]}
    runs = [run for run in runs if id(run) in recent or not run.is_block]
    table, size = part.table(runs), len(part.keys)
    is_watched, widths = np.full(size, not blocks), np.full(size, np.nan)
    if blocks:
        latest = max(index for index, run in enumerate(runs) if run.is_block)
        is_watched[np.concatenate([run.columns for run in runs[latest:]])] = True
        widths = (table.high - table.low)[latest] / 2
    blind = set(blocks[-1].blind_qubits if blocks else ())
    restless = blocks[-1].restless if blocks else frozenset()
    pool = _Pool(part, runs, table, beating)
    figures = pool.figures(np.isin(np.arange(size), [*restless]), of_one_block=of_one_block)

    readings = {}
    for column, key in pool.keys().items():
        value, error, wander, newest, is_settled = (each[column].item() for each in figures)
        if not math.isfinite(value + error):
            continue
        status: Status = "steady"
        if not is_settled:
            status = "unsettled"
        elif key.name in NOISE:
            pass
        elif not (is_watched[column] and blind.isdisjoint(key.qubits)):
            status = "blind"
        elif column in restless:
            status = "restless"
        elif column in part.starts:
            drift = abs(value - part.starts[column])
            large = part.epsilon_in(part.units[column], epsilon or 0.0)
            is_large = column in named or (large and drift - 2 * error > large)
            # What lies within its usual range of the start is only wander.
            is_clear = drift > _MOVED_ERRORS * error + np.fmax(large / 4, widths[column])
            status = "moved" if is_large and is_clear else status
        elif column in named:
            status = "moved"
        usual = wander, float(widths[column])
        readings[key] = Reading(from_ideal(key, value), error, runs[newest].time, status, *usual)
    restless_qubits = {qubit for column in restless for qubit in part.keys[column].qubits}
    layer = tuple((k.gate[0], k.gate[1]) for k in readings if k.name == ZZ_PHASE and k.gate)
    return ChipSnapshot(readings, backend, tuple(sorted(restless_qubits)), (layer,) * bool(layer))


class _Pool:
    """Averages the readings of some runs, column by column."""

    def __init__(
        self,
        part: PartSeries,
        runs: Sequence[RunReadings],
        table: ReadingTable,
        beating: Collection[int],
    ) -> None:
        self._part, names = part, np.array([key.name for key in part.keys])
        self._is_lifetime, self._is_beat = np.array(part.units) == SECONDS, names == BEAT
        self._is_noise = np.isin(names, NOISE)
        self._is_probability = np.array(part.units) == FRACTION
        values, errors = table.values.copy(), table.errors.copy()
        lifetimes, beats = values[:, self._is_lifetime], values[:, self._is_beat]
        values[:, self._is_lifetime], values[:, self._is_beat] = 1 / lifetimes, beats**2
        errors[:, self._is_lifetime] /= lifetimes**2
        errors[:, self._is_beat] *= 2 * beats + errors[:, self._is_beat]
        self._values, self._errors, self._is_usable = values, errors, table.settled == 1
        seconds = np.array([run.time.timestamp() if run.time else 0.0 for run in runs])
        follows_pause = np.diff(seconds, prepend=seconds[0]) > _PAUSE_SECONDS
        is_block = np.array([run.is_block for run in runs])[:, None]
        usual = median(errors, is_block & self._is_usable)
        is_alike = is_block & self._is_noise & (errors < _ALIKE * usual) & (usual < _ALIKE * errors)
        usable, expected = (
            np.where(self._is_usable, values, np.nan),
            np.where(is_alike, usual, errors),
        )
        self._course = Course(usable, errors, expected, follows_pause)

        # A beat comes from the qubit's design and changes in size, so once seen, the qubit has one.
        # Deciding block by block would make T2* flicker between two meanings.
        is_sure = values > np.where(is_block, _BEAT_BY_ONE_BLOCK, _BEAT_BY_LEARNING) * errors
        is_likely = (values > _BEAT_BY_TWO * errors)[is_block[:, 0]]
        is_shown = is_sure.any(axis=0) | (is_likely[1:] & is_likely[:-1]).any(axis=0)
        is_known = np.array([key.qubits[0] in beating for key in part.keys], dtype=bool)
        has_beat = self._is_beat & (is_shown | is_known)
        columns = {key: column for column, key in enumerate(part.keys)}
        self._beating = [
            [columns[part.keys[column]._replace(name=x)] for x in (BEAT, T2_ENVELOPE, T2_STAR)]
            for column in np.flatnonzero(has_beat).tolist()
        ]

    def keys(self) -> dict[int, TermKey]:
        """Return the columns that a snapshot shows. With a beat, T2* is the envelope."""
        keys, units = self._part.keys, self._part.units
        shown = {
            column: key
            for column, key in enumerate(keys)
            if units[column] != GATES and key.name not in (REJECTION_RATE, BEAT, T2_ENVELOPE)
        }
        for beat, envelope, plain in self._beating:
            shown[beat], shown[envelope] = keys[beat], shown.pop(plain)
        return shown

    def figures(self, is_restless: np.ndarray, *, of_one_block: bool) -> _Figures:
        """Return every column in its own unit. ``of_one_block`` takes the last run's terms."""
        found = self._with_unsettled(self._averaged(is_restless))
        if of_one_block:
            wander = self._course.wander(is_restless, of_one_reading=True)
            last = np.full(len(wander), len(self._values) - 1)
            own = self._values[-1], self._errors[-1], wander, last, self._is_usable[-1]
            is_own = ~self._is_noise & np.isfinite(self._values[-1] + self._errors[-1])
            found = _Figures(*(np.where(is_own, *each) for each in zip(own, found, strict=True)))
        value, error, wander = found[:3]
        rates, squares = value[self._is_lifetime], value[self._is_beat]
        for spread in error, wander:
            spread[self._is_lifetime] /= rates**2
            spread[self._is_beat] = np.sqrt(squares + spread[self._is_beat]) - np.sqrt(squares)
        value[self._is_lifetime], value[self._is_beat] = 1 / rates, np.sqrt(squares)
        value[self._is_probability] = value[self._is_probability].clip(0, 1)
        return found

    def _averaged(self, is_restless: np.ndarray) -> _Figures:
        first = self._course.last_jump.copy()
        # A beat and its envelope trade off in the fit, so they must rest on the same runs. The
        # plain T2* has the smallest error, and is the first to show that either has changed.
        for columns in self._beating:
            first[columns] = first[columns].max()
        value, error, _ = self._course.level(first)
        # A lifetime far beyond a block's delay takes all readings, and above all the learning's.
        # Their mean decides that too, or just the readings that are short by chance would stand.
        lasting = self._course.level(first, lasting=True)
        is_faint = self._is_lifetime & ~(np.minimum(value, lasting.value) > RESOLVED * error)
        recent = value, error, _last(self._is_usable)
        value, error, newest = (
            np.where(is_faint, *each) for each in zip(lasting, recent, strict=True)
        )
        is_settled = np.isfinite(value) & (~self._is_lifetime | (value > RESOLVED * error))
        return _Figures(value, error, self._course.wander(is_restless), newest, is_settled)

    def _with_unsettled(self, found: _Figures) -> _Figures:
        """Let a term that its latest run did not settle be anywhere that this run allows."""
        value, error, wander, newest, is_settled = found
        last, columns = _last(np.isfinite(self._values + self._errors)), np.arange(len(value))
        guess, doubt = self._values[last, columns], self._errors[last, columns]
        is_same = doubt < _SAME * self._errors[newest, columns]
        is_same &= np.abs(guess - value) < _SAME * doubt
        is_lost = ~self._is_lifetime & ~self._is_usable[last, columns] & ~(is_settled & is_same)
        value = np.where(is_lost & ~is_settled, guess, value)
        error = np.where(is_lost, np.hypot(doubt, guess - value), error)
        newest = np.where(is_lost, last, newest)
        return _Figures(value, error, wander, newest, is_settled & ~is_lost)


def _last(chosen: np.ndarray) -> np.ndarray:
    return np.asarray(len(chosen) - 1 - np.argmax(chosen[::-1], axis=0))
