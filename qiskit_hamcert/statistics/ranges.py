"""Each term's usual range, from its own latest readings.

A range depends only on earlier blocks, so the evidence against it stays an e-value. It is tied to
H0, and not to the mean of the readings, or it would follow a slow drift for ever.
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
from qiskit_hamcert.statistics.wander import Scatter, scatter

#: How many of the latest blocks a range rests on.
RANGE_BLOCKS = 50
#: With fewer readings than this, a range is young: too little is known of the term's habits.
YOUNG_BLOCKS = 10
# A restless term's range is this many times its wander.
_RESTLESS_WANDERS = 4.0
# A steady term is to alarm at this many wanders. An alarm takes some errors beyond the range, so
# the range is narrower by those, which leaves room for a jump. It keeps one wander.
_STEADY_WANDERS, _ALARM_ERRORS = 2.5, 6.0
# It ends within this part of epsilon from H0, or a drift of epsilon would take many blocks.
_STEADY_REACH = 0.7
# A term is restless if this many times its wander is over epsilon.
_TELLING_WANDERS = 3.3
# Few readings tend to show too little wander, so it counts 1 + this / readings times.
_FEW_READINGS = 3.0
# H0 is one reading among many, so a range leans to the others, by at most this many wanders. A
# restless term's leans to their centre. A steady one's wander is slow, so it leans to the recent.
_RESTLESS_LEAN, _STEADY_LEAN, _FEWEST_TO_LEAN = 1.0, 2.0, 5
# A term stays restless, with a range of over epsilon, until its measure is down to this part.
_CALM, _JUST_OVER = 0.65, 1.01
_PACKED = np.dtype("<f4")


class UsualRange(NamedTuple):
    """Where one term usually lies. Its numbers have the unit of the estimate's term.

    Attributes:
        kind: ``"detuning"``, ``"zz_rate"``, or the letters of a Pauli term.
        qubits: Its physical qubits.
        centre: The mean of its readings since its last jump, or H0's value without any.
        wander: Their root mean square scatter, less shot noise, a trend and one jump.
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
        return RecentReadings(table, tuple(np.flatnonzero(limits.is_restless).tolist()))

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
        is_restless = _TELLING_WANDERS * likely > np.where(was_restless, _CALM, 1.0) * epsilon
        wide = np.maximum(_RESTLESS_WANDERS * likely, _JUST_OVER * epsilon)
        usual = np.minimum(caution * found.suspected, epsilon / _TELLING_WANDERS)
        narrow = np.maximum(_STEADY_WANDERS * usual - _ALARM_ERRORS * found.error, usual)
        width = np.where(is_restless, wide, narrow)

        offset = np.where(is_restless, found.centre, found.recent) - h0
        most = np.where(is_restless, _RESTLESS_LEAN * found.wander, _STEADY_LEAN * found.suspected)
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
