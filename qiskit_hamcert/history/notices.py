"""Notices of a T1, T2*, readout error or CZ error that has become twice as bad, or has recovered.

Each figure is turned into a *badness*: a lifetime into its decay rate, while a probability stays as
it is. Unlike lifetimes, those have even errors and can be averaged. The test on them is that of
:mod:`~qiskit_hamcert.statistics.worsening`.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from qiskit_hamcert.history.series import PartSeries, RunReadings
from qiskit_hamcert.measured.snapshot import GATE_ERROR, READOUT_ERROR, SECONDS, T1, T2_STAR
from qiskit_hamcert.statistics.worsening import Change, DoublingTest

#: The figures that give notices, and what a notice calls them.
_WORDS = {T1: "T1", T2_STAR: "T2*", READOUT_ERROR: "readout error", GATE_ERROR: "CZ error"}


@dataclass(frozen=True)
class Notice:
    """The noise of a qubit or of a CZ now reads at least twice as bad, or has recovered from that.

    It is no alarm, and stops nothing.

    Attributes:
        block: The block that showed it.
        time: When that block finished, in UTC.
        qubit: The physical qubit, or the lower of a gate's two.
        quantity: ``"t1"``, ``"t2_star"``, ``"readout_error"`` or ``"gate_error"``.
        before: Its value early in the watch, or since it last doubled or halved. For a recovery,
            the worst value that a notice gave.
        after: Its value now.
        unit: ``"s"``, ``"gates"`` for a lifetime under repeated gates, or ``""``.
        recovered: Whether it is back near the value that it had before it got worse.
        gate: For a gate's error, its sorted pair.
    """

    block: int
    time: datetime
    qubit: int
    quantity: str
    before: float
    after: float
    unit: str
    recovered: bool = False
    gate: tuple[int, ...] = ()

    def __str__(self) -> str:
        where = f"Qubits {self.gate[0]}, {self.gate[1]}" if self.gate else f"Qubit {self.qubit}"
        return f"{where}: {self.change}."

    @property
    def change(self) -> str:
        """What happened, in words."""
        scale, unit = {"s": (1e6, " µs"), "gates": (1, " gates"), "": (100, "%")}[self.unit]
        before, after = (f"{float(f'{scale * x:.2g}'):g}{unit}" for x in (self.before, self.after))
        verb = "recovered" if self.recovered else "fallen" if self.unit else "risen"
        return f"{_WORDS[self.quantity]} has {verb} from {before} to {after}"


class NoticeFinder:
    """Reads a part's runs in order. So notices need no saving, and old histories get them."""

    def __init__(self) -> None:
        self._test, self._notices = DoublingTest(), list[Notice]()
        self._runs, self._blocks, self._is_reading = 0, 0, False
        # The place among the test's figures of each column of the series.
        self._places: dict[int, int] = {}

    def read(self, series: PartSeries) -> list[Notice]:
        """Return every notice of a series, which may have gained runs since the last call."""
        if self._is_reading:  # An interruption has left the test in the middle of a run.
            vars(self).update(vars(NoticeFinder()))
        self._is_reading = True
        for run in series.runs[self._runs :]:
            self._runs, self._blocks = self._runs + 1, self._blocks + run.is_block
            self._add(run, series)
        self._is_reading = False
        return list(self._notices)

    def _add(self, run: RunReadings, series: PartSeries) -> None:
        def counts(column: int) -> bool:
            name = series.keys[column].name
            # A fringe is no exponential, so T2* over a learning's longer times is another figure.
            # And only blocks give notices, so a later learning must not use up a doubling.
            is_new = name != T2_STAR and column not in self._places
            return name in _WORDS and (run.is_block or is_new)

        chosen = np.array(list(map(counts, run.columns.tolist())), bool)
        if not (columns := run.columns[chosen].tolist()):
            return
        places = [self._places.setdefault(column, len(self._places)) for column in columns]
        values, errors = run.numbers[:2, chosen]
        is_lifetime = np.array([series.keys[column].unit == SECONDS for column in columns])
        errors[is_lifetime] /= values[is_lifetime] ** 2
        values[is_lifetime] **= -1
        badness = np.full((2, len(self._places)), np.nan)
        badness[:, places] = values, errors
        changes, known = self._test.add(*badness), list(self._places)
        if run.is_block:
            found = [self._notice(each, known[each.figure], run, series) for each in changes]
            # A worse CZ also shortens its qubits' lifetimes in gates, which is no further news.
            told = {qubit for each in found for qubit in each.gate}
            self._notices += [each for each in found if not (each.unit and each.qubit in told)]

    def _notice(self, change: Change, column: int, run: RunReadings, series: PartSeries) -> Notice:
        """Put a change of badness back in its figure's unit."""
        assert run.time is not None
        key, unit = series.keys[column], ""
        before, after = max(float(change.before), 0.0), max(float(change.after), 0.0)
        if key.unit == SECONDS:
            before, after, unit = 1 / before, 1 / after, series.units[column]
        figure = key.qubits[0], key.name, before, after, unit
        return Notice(self._blocks, run.time, *figure, change.has_recovered, key.gate)
