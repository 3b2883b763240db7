"""Each term's usual range, from its own latest readings.

The monitor tests whether a term lies outside its range. A range depends only on earlier blocks, so
the evidence against it stays an e-value, and the false-alarm rate holds. With the wander w of
:mod:`~qiskit_hamcert.statistics.wander` and the shot noise σ of one reading:

    restless, if 3.3 w > epsilon:    half_width = 4 w
    steady:                          half_width = max(2.5 w - 6 σ, w)

A steady term should alarm 2.5 w from its place. An alarm takes about 6 σ beyond the range, so the
range is narrower by that, which leaves room to see a jump of epsilon.

The range lies about H0. If it lay about the mean of the readings, it would follow a slow drift for
ever. But H0 is itself only one reading, so the range leans towards the others: by at most w to
their centre if the term is restless, and else by at most 2 w to the most recent. It always includes
the tolerance on both sides of H0.

The constants were chosen on measured traces, with test/benchmarks/usual_ranges.py.
"""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.statistics.fit import Quantity
from qiskit_hamcert.statistics.wander import YOUNG_BLOCKS as YOUNG_BLOCKS
from qiskit_hamcert.statistics.wander import Scatter, scatter

#: How many of the latest blocks a range rests on.
RANGE_BLOCKS = 50
#: A restless term has come to rest, and its earlier readings are dropped, once so many readings
#: scatter by less than ``_AT_REST`` of its wander. With 12, measured spikes alarm again and again.
REST_BLOCKS, _AT_REST = 20, 0.4
# The factors of the equations above.
_RESTLESS_IF, _RESTLESS_WIDTH = 3.3, 4.0
_STEADY_WIDTH, _ALARM_ERRORS = 2.5, 6.0
# A range leans by at most this many wanders, and only to a level that has this many readings.
_RESTLESS_LEAN, _STEADY_LEAN, _FEWEST_TO_LEAN = 1.0, 2.0, 5
# A steady range ends within this part of epsilon from H0, or a drift of epsilon would take many
# blocks to alarm.
_STEADY_REACH = 0.7
# A few readings tend to show too little wander, so w is taken times 1 + this / readings.
_FEW_READINGS = 3.0
# So that the label does not flicker, a restless term stays so until 3.3 w is below this part of
# epsilon. Its half-width stays just over epsilon meanwhile.
_CALM = 0.65
_PACKED = np.dtype("<f4")


class UsualRange(NamedTuple):
    """Where one term usually lies. Its numbers have the unit of the estimate's term.

    Attributes:
        kind: ``"detuning"``, ``"zz_rate"``, or the letters of a Pauli term.
        qubits: Its physical qubits.
        centre: The mean of its readings since its last jump, or H0's value without any.
        wander: Their root mean square scatter, less shot noise, a trend and up to two jumps.
        low: The least value that counts as healthy, while H0 stays.
        high: The greatest.
        blocks: How many readings it rests on.
        restless: Whether its width is over epsilon.
    """

    kind: str
    qubits: tuple[int, ...]
    centre: float
    wander: float
    low: float
    high: float
    blocks: int
    restless: bool

    @property
    def width(self) -> float:
        """How far it reaches to either side of its middle."""
        return (self.high - self.low) / 2

    @property
    def is_young(self) -> bool:
        """Whether it rests on too few readings to tell a jump from the term's usual wander."""
        return self.blocks < YOUNG_BLOCKS

    @classmethod
    def from_list(cls, row: Sequence[Any]) -> UsualRange:
        """Read a saved range, and refuse one that no monitor could have had."""
        kind, qubits, *numbers, blocks, restless = row
        centre, wander, low, high = (_checks.real("A range's number", each) for each in numbers)
        if not (isinstance(kind, str) and isinstance(restless, bool) and low <= high):
            raise ValueError(f"it holds the impossible range {row}")
        where = _checks.qubit_indices("A range's qubits", qubits)
        count = _checks.integer("A range's blocks", blocks, minimum=0)
        return cls(kind, where, centre, wander, low, high, count, restless)


class Limits(NamedTuple):
    """The least and the greatest change from H0 that count as healthy, for each term."""

    low: np.ndarray
    high: np.ndarray
    is_restless: np.ndarray


@dataclass(frozen=True, eq=False)
class RecentReadings:
    """The latest readings of every term. They are the device's own values, so H0 may move.

    Attributes:
        table: By block, then value or error, then term. What was not settled is NaN.
        restless: The indices of the terms that were restless before the latest block.
    """

    table: np.ndarray
    restless: tuple[int, ...] = ()

    @classmethod
    def empty(cls, terms: int) -> RecentReadings:
        """Return the readings before the first block."""
        return cls(np.full((1, 2, terms), np.nan, _PACKED))

    def added(self, quantities: Sequence[Quantity], limits: Limits) -> RecentReadings:
        """Return the readings after a block, which was judged by ``limits``."""
        row = [(each.value, each.error) if each.settled else (np.nan,) * 2 for each in quantities]
        table = np.concatenate([self.table[1 - RANGE_BLOCKS :], np.array(row, _PACKED).T[None]])
        latest = np.ma.masked_invalid(table[-REST_BLOCKS:, 0].astype(float))
        is_quiet = (latest.std(axis=0) < _AT_REST * self._scatter.wander).filled(False)
        # A term that blocks often fail to settle may have been anywhere meanwhile.
        is_seen = latest.count(axis=0) > 0.75 * REST_BLOCKS
        table[:-REST_BLOCKS, :, limits.is_restless & is_quiet & is_seen] = np.nan
        return RecentReadings(table, tuple(np.flatnonzero(limits.is_restless).tolist()))

    def without(self, terms: Sequence[int]) -> RecentReadings:
        """Return the readings less all those of some terms."""
        every = np.arange(self.table.shape[-1])
        return self.rearranged(np.where(np.isin(every, terms), -1, every))

    def rearranged(self, terms: np.ndarray) -> RecentReadings:
        """Return the readings of some terms, and none for each index of -1."""
        table = np.where(terms < 0, np.nan, self.table[..., terms]).astype(_PACKED)
        return RecentReadings(table, tuple(np.flatnonzero(np.isin(terms, self.restless)).tolist()))

    def limits(self, quantities: Sequence[Quantity], tolerance: float, epsilon: float) -> Limits:
        """Return the limits for a block with these terms, of which only H0's values are used.

        They always include ``tolerance`` on either side of H0.
        """
        found, h0 = self._scatter, _expected(quantities)
        caution = 1 + _FEW_READINGS / np.maximum(found.readings, 1)
        likely = caution * found.wander
        was_restless = np.isin(np.arange(len(h0)), self.restless)
        is_restless = _RESTLESS_IF * likely > np.where(was_restless, _CALM, 1.0) * epsilon
        wide = np.maximum(_RESTLESS_WIDTH * likely, 1.01 * epsilon)
        usual = np.minimum(caution * found.suspected, epsilon / _RESTLESS_IF)
        narrow = np.maximum(_STEADY_WIDTH * usual - _ALARM_ERRORS * found.error, usual)
        width = np.where(is_restless, wide, narrow)

        offset = np.where(is_restless, found.centre, found.recent) - h0
        most = np.where(is_restless, _RESTLESS_LEAN, _STEADY_LEAN) * found.suspected
        lean = np.where(found.since_jump >= _FEWEST_TO_LEAN, np.clip(offset, -most, most), 0.0)
        reach = np.where(is_restless, np.inf, max(_STEADY_REACH * epsilon, tolerance))
        low, high = (np.clip(width + side * lean, tolerance, reach) for side in (-1, 1))
        return Limits(-low, high, is_restless)

    def ranges(self, quantities: Sequence[Quantity], limits: Limits) -> tuple[UsualRange, ...]:
        """Return the limits as ranges of the device's own values."""
        h0, (centre, wander, count, *_) = _expected(quantities), self._scatter
        columns = np.where(count > 0, centre, h0), wander, h0 + limits.low, h0 + limits.high
        rows = zip(*(each.tolist() for each in (*columns, count, limits.is_restless)), strict=True)
        return tuple(
            UsualRange(each.kind, each.qubits, *row)
            for each, row in zip(quantities, rows, strict=True)
        )

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON. A chip has 30,000 readings, which as numbers would slow each block."""
        packed = base64.b64encode(self.table.astype(_PACKED).tobytes()).decode()
        return {"table": packed, "restless": list(self.restless)}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], terms: int) -> RecentReadings:
        """Read :meth:`to_dict`'s form, and refuse one that is not of so many terms."""
        numbers = np.frombuffer(base64.b64decode(value["table"], validate=True), _PACKED)
        restless = tuple(_checks.integer("A restless term", x, 0) for x in value["restless"])
        blocks, left_over = divmod(len(numbers), 2 * terms)
        if left_over or not 0 < blocks <= RANGE_BLOCKS or max(restless, default=0) >= terms:
            raise ValueError("its readings are not those of its terms")
        return cls(numbers.reshape(blocks, 2, terms), restless)

    @cached_property
    def _scatter(self) -> Scatter:
        return scatter(self.table[:, 0].astype(float), self.table[:, 1].astype(float))


def _expected(quantities: Sequence[Quantity]) -> np.ndarray:
    """Return what H0 has for each term."""
    return np.array([each.value - each.change for each in quantities])
