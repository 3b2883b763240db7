"""Notices of qubits whose T1, T2* or readout error has become twice as bad."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from qiskit_hamcert.history.rows import BlockRow, HealthColumns, LearningRow, Row
from qiskit_hamcert.measured.snapshot import NOISE, READOUT_ERROR, T1, T2_STAR
from qiskit_hamcert.statistics.worsening import DoublingTest

_WORDS = {T1: "T1", T2_STAR: "T2*", READOUT_ERROR: "readout error"}


@dataclass(frozen=True)
class Notice:
    """A qubit's noise now reads at least twice as bad. It is no alarm, and stops nothing.

    Attributes:
        block: The block that showed it.
        time: When that block finished, in UTC.
        qubit: The physical qubit.
        quantity: ``"t1"``, ``"t2_star"`` or ``"readout_error"``.
        before: Its value early in the watch, or since it last doubled or halved.
        after: Its value now.
        unit: ``"s"``, ``"gates"`` for a lifetime under repeated gates, or ``""``.
    """

    block: int
    time: datetime
    qubit: int
    quantity: str
    before: float
    after: float
    unit: str

    def __str__(self) -> str:
        return f"Qubit {self.qubit}: {self.change}."

    @property
    def change(self) -> str:
        """What happened, in words."""
        scale, unit = {"s": (1e6, " µs"), "gates": (1, " gates"), "": (100, "%")}[self.unit]
        before, after = (f"{float(f'{scale * x:.2g}'):g}{unit}" for x in (self.before, self.after))
        verb = "risen" if self.quantity == READOUT_ERROR else "fallen"
        return f"{_WORDS[self.quantity]} has {verb} from {before} to {after}"


class NoticeFinder:
    """Reads a history's rows in order. So notices need no saving, and old histories get them."""

    def __init__(self) -> None:
        self._test = DoublingTest()
        self._places: dict[int, int] = {}

    def read(self, row: Row, block: int) -> list[Notice]:
        """Return what the next row shows. ``block`` counts the blocks up to and with it."""
        if isinstance(row, LearningRow) and row.details and row.estimate:
            # A fringe is no exponential, so T2* over learning's longer times is another figure.
            health = {k: v for k, v in row.details.learning.health.items() if T2_STAR not in k}
            known = len(self._places) * len(NOISE)
            readings = self._badness(row.estimate["physical_qubits"], health)
            # Only blocks give notices, so a later learning must not use up a qubit's doubling.
            readings[:, :known] = np.nan
            self._test.add(*readings)
        if not (isinstance(row, BlockRow) and row.details and row.details.health):
            return []
        qubits = [each.qubits[0] for each in row.details.terms if len(each.qubits) == 1]
        doublings = self._test.add(*self._badness(qubits, row.details.health))
        notices, step = [], row.details.step
        for figure, before, after, _ in doublings:
            place, kind = divmod(figure, len(NOISE))
            unit = "" if NOISE[kind] == READOUT_ERROR else "gates" if step else "s"
            if unit:
                before, after = (1 / rate / (step or 1) for rate in (before, after))
            qubit = list(self._places)[place]
            notices.append(
                Notice(block, row.span[1], qubit, NOISE[kind], float(before), float(after), unit)
            )
        return notices

    def _badness(self, qubits: Sequence[int], health: HealthColumns) -> np.ndarray:
        """Return decay rates and readout errors, and their errors. Unlike lifetimes they add up."""
        places = [self._places.setdefault(qubit, len(self._places)) for qubit in qubits]
        table = np.full((2, len(self._places), len(NOISE)), np.nan)
        for kind, name in enumerate(NOISE):
            if name in health:
                value, error = np.array([health[name], health[f"{name}_error"]], dtype=float)
                is_rate = name != READOUT_ERROR
                table[:, places, kind] = (
                    (1 / value, error / value**2) if is_rate else (value, error)
                )
        return table.reshape(2, -1)
