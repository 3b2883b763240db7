"""Notices of qubits whose T1, T2* or readout error has become twice as bad, or has recovered.

Each figure is turned into a *badness*: a lifetime into its decay rate, while a probability stays as
it is. Unlike lifetimes, those have even errors and can be averaged. The test on them is that of
:mod:`~qiskit_hamcert.statistics.worsening`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from qiskit_hamcert.history.rows import BlockRow, HealthColumns, LearningRow, Row
from qiskit_hamcert.measured.snapshot import READOUT_ERROR, SECONDS, T1, T2_STAR, TermKey
from qiskit_hamcert.statistics.worsening import Change, DoublingTest

#: The figures that give notices, and what a notice calls them.
_WORDS = {T1: "T1", T2_STAR: "T2*", READOUT_ERROR: "readout error"}
#: Each figure's value in one run, and its error. Either is ``None`` where it was not measured.
_Figures = dict[TermKey, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Notice:
    """A qubit's noise now reads at least twice as bad, or has recovered from that.

    It is no alarm, and stops nothing.

    Attributes:
        block: The block that showed it.
        time: When that block finished, in UTC.
        qubit: The physical qubit.
        quantity: ``"t1"``, ``"t2_star"`` or ``"readout_error"``.
        before: Its value early in the watch, or since it last doubled or halved. For a recovery,
            the worst value that a notice gave.
        after: Its value now.
        unit: ``"s"``, ``"gates"`` for a lifetime under repeated gates, or ``""``.
        recovered: Whether it is back near the value that it had before it got worse.
    """

    block: int
    time: datetime
    qubit: int
    quantity: str
    before: float
    after: float
    unit: str
    recovered: bool = False

    def __str__(self) -> str:
        return f"Qubit {self.qubit}: {self.change}."

    @property
    def change(self) -> str:
        """What happened, in words."""
        scale, unit = {"s": (1e6, " µs"), "gates": (1, " gates"), "": (100, "%")}[self.unit]
        before, after = (f"{float(f'{scale * x:.2g}'):g}{unit}" for x in (self.before, self.after))
        verb = "recovered" if self.recovered else "fallen" if self.unit else "risen"
        return f"{_WORDS[self.quantity]} has {verb} from {before} to {after}"


class NoticeFinder:
    """Reads a history's rows in order. So notices need no saving, and old histories get them."""

    def __init__(self) -> None:
        self._test = DoublingTest()
        self._places: dict[TermKey, int] = {}

    def read(self, row: Row, block: int) -> list[Notice]:
        """Return what the next row shows. ``block`` counts the blocks up to and with it."""
        if isinstance(row, LearningRow) and row.details and row.estimate:
            figures = _of_qubits(row.estimate["physical_qubits"], row.details.learning.health)
            # A fringe is no exponential, so T2* over learning's longer times is another figure. And
            # only blocks give notices, so a later learning must not use up a qubit's doubling.
            new = {k: x for k, x in figures.items() if k.name != T2_STAR and k not in self._places}
            self._add(new)
        if not (isinstance(row, BlockRow) and row.details and row.details.health):
            return []
        qubits = [each.qubits[0] for each in row.details.terms if len(each.qubits) == 1]
        changes, keys = self._add(_of_qubits(qubits, row.details.health)), list(self._places)
        step = row.details.step
        return [_notice(keys[each.figure], each, block, row.span[1], step) for each in changes]

    def _add(self, figures: _Figures) -> list[Change]:
        places = [self._places.setdefault(key, len(self._places)) for key in figures]
        values, errors = np.array([*figures.values()], float).reshape(-1, 2).T
        is_lifetime = np.array([key.unit == SECONDS for key in figures], bool)
        errors[is_lifetime] /= values[is_lifetime] ** 2
        values[is_lifetime] **= -1
        badness = np.full((2, len(self._places)), np.nan)
        badness[:, places] = values, errors
        return self._test.add(*badness)


def _of_qubits(qubits: Sequence[int], health: HealthColumns) -> _Figures:
    return {
        TermKey(name, (qubit,)): (health[name][index], health[f"{name}_error"][index])
        for index, qubit in enumerate(qubits)
        for name in _WORDS
        if name in health
    }


def _notice(key: TermKey, change: Change, block: int, time: datetime, step: float | None) -> Notice:
    """Put a change of badness back in its figure's unit. ``step`` is the time of a layer's gate."""
    before, after, unit = max(float(change.before), 0.0), max(float(change.after), 0.0), ""
    if key.unit == SECONDS:
        before, after = (1 / rate / (step or 1) for rate in (before, after))
        unit = "gates" if step else "s"
    return Notice(block, time, key.qubits[0], key.name, before, after, unit, change.has_recovered)
