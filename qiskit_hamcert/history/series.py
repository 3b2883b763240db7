"""Each term's series over time. The page, ``movement()`` and ``ChipModel`` all read it here."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.history.rows import (
    BlockDetails,
    BlockRow,
    LearningRow,
    RestartRow,
    Row,
    TermReading,
)
from qiskit_hamcert.measured.snapshot import (
    BEAT,
    CROSSTALK,
    FRACTION,
    GATE_ERROR,
    NOISE,
    READOUT_ERROR,
    SECONDS,
    T2_ENVELOPE,
    ZZ_PHASE,
    TermKey,
)
from qiskit_hamcert.measured.units import HERTZ, display, gates_of
from qiskit_hamcert.statistics.fit import DETUNING, Fit, Quantity

REJECTION_RATE = "rejection_rate"
GATES = "gates"
#: A lifetime counts as measured if it is this many times its error.
RESOLVED = 3.0
# A term is back if it is within this many errors of its start. That leaves room for the start's own
# error, and for the kilohertz by which a frequency wanders meanwhile.
_BACK_ERRORS = 6.0
_MOVEMENT = ["term", "qubits", "start", "h0", "measured", "error", "moved", "unit"]


class ReadingTable(NamedTuple):
    """What is kept of each reading: arrays by run and by term, with NaN where there is none.

    Attributes:
        values: What was measured.
        errors: The standard error of each.
        settled: 1 where the data singled out one value.
        h0: What H0 had, for a term of the Hamiltonian.
        low: The least change from H0 in its usual range after that block, if ranges are learned.
        high: The greatest.
    """

    values: np.ndarray
    errors: np.ndarray
    settled: np.ndarray
    h0: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class RunReadings:
    """One run's readings: a block's, or a learning's.

    Attributes:
        time: When the device finished it.
        is_block: Whether it was a block.
        columns: The place of each of its figures in :attr:`PartSeries.keys`.
        numbers: Their :class:`ReadingTable`, as one array.
        blind_qubits: Those on which a block would not have seen epsilon.
        moved: The columns to which its alarm was put down.
        restless: The columns whose usual range is wider than epsilon.
    """

    time: datetime | None
    is_block: bool
    columns: np.ndarray
    numbers: np.ndarray
    blind_qubits: tuple[int, ...] = ()
    moved: frozenset[int] = frozenset()
    restless: frozenset[int] = frozenset()


@dataclass(frozen=True)
class TimeSeries:
    """One figure over all the blocks of a part. A block that did not measure it has NaN.

    Attributes:
        key: Its name, its qubits and its gate.
        unit: The unit of the numbers.
        values: What each block measured.
        errors: The standard error of each.
        settled: Whether each block singled out one value.
        h0: What each block's H0 had, for a term of the Hamiltonian.
        start: What drift is counted from. It is ``None`` for noise, which is not drift.
        start_error: Its standard error, if it was measured.
        ranges: The ends of the usual range after each block, as changes from that block's H0.
        next_h0: What H0 has now.
    """

    key: TermKey
    unit: str
    values: np.ndarray
    errors: np.ndarray
    settled: np.ndarray
    h0: np.ndarray | None
    start: float | None
    start_error: float = 0.0
    ranges: tuple[np.ndarray, np.ndarray] | None = None
    next_h0: float | None = None

    @property
    def is_lifetime(self) -> bool:
        """Whether it is T1 or T2*. One that is not settled is then too long to tell."""
        return self.unit in (SECONDS, GATES)

    def was_near_h0(self, tolerance: float, after: int) -> bool:
        """Tell whether a block after the first so many found it within a tolerance of H0."""
        if self.h0 is None:
            return False
        is_near = self.settled & (np.abs(self.values - self.h0) < tolerance + 3 * self.errors)
        return bool(is_near[after:].any())

    @property
    def latest(self) -> int | None:
        """The index of the latest block that settled it."""
        found = np.flatnonzero(self.settled)
        return int(found[-1]) if len(found) else None

    @property
    def drift(self) -> float | None:
        """How far that block's value is from the start."""
        latest = self.latest
        is_known = latest is not None and self.start is not None
        return float(self.values[latest] - self.start) if is_known else None

    @property
    def drift_error(self) -> float:
        """The standard error of the drift."""
        latest = self.latest
        return math.nan if latest is None else math.hypot(self.errors[latest], self.start_error)


class _Layout(NamedTuple):
    """The ``names`` of a run's figures, their ``columns``, and the ``scales`` to their units."""

    names: object
    columns: np.ndarray
    scales: np.ndarray


class PartSeries:
    """Takes in the rows of one checkpoint, one by one, and keeps only their numbers.

    Attributes:
        runs: Every block and learning so far.
        keys: What each column holds.
        units: The unit of each column.
        step: The time that one gate takes, if the part is a layer.
        starts: By column, a term's value in the first block's H0.
    """

    def __init__(self) -> None:
        self.runs: list[RunReadings] = []
        self.keys: list[TermKey] = []
        self.units: list[str] = []
        self.step: float | None = None
        self.starts: dict[int, float] = {}
        self._columns: dict[tuple[str, tuple[int, ...]], int] = {}
        self._scales: list[float] = []
        self._gates: dict[int, tuple[int, ...]] = {}
        self._h0: dict[int, float] = {}
        self._layout: _Layout | None = None

    def add(self, row: Row) -> None:
        """Take in the next row."""
        if isinstance(row, BlockRow):
            self._add_block(row)
        elif isinstance(row, LearningRow) and row.estimate:
            fit = HamiltonianEstimate.__json_decode__(row.estimate).fit
            health = row.details.learning.health if row.details else None
            self.add_fit(fit._replace(health=fit.health or health), row.span[1])
        elif isinstance(row, RestartRow) and row.changes:
            self._add_restart(row)

    def with_row(self, row: Row) -> PartSeries:
        """Return a copy that has taken in one more row."""
        twin = PartSeries()
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        twin.add(row)
        return twin

    def add_fit(self, fit: Fit, time: datetime | None) -> None:
        """Take in a run that is no block."""
        readings = self._readings(fit.quantities, fit.step, fit.health or {})
        self.runs.append(RunReadings(time, False, *readings, moved=self._moved(fit)))

    def table(self, runs: Sequence[RunReadings]) -> ReadingTable:
        """Return the readings of some of the runs."""
        table = np.full((len(ReadingTable._fields), len(runs), len(self.keys)), np.nan)
        for index, run in enumerate(runs):
            table[:, index, run.columns] = run.numbers
        return ReadingTable(*table)

    def series(self, qubits: Sequence[int] = ()) -> list[TimeSeries]:
        """Return every figure that a block measured. Rejection rates need the watch's qubits."""
        blocks = [run for run in self.runs if run.is_block]
        values, errors, settled, h0, *ends = self.table(blocks)
        found = []
        for column in np.flatnonzero(np.isfinite(values).any(axis=0)).tolist():
            key, own = self.keys[column], (values[:, column], errors[:, column])
            if key.name in (BEAT, T2_ENVELOPE):
                continue  # One block's fit says little. Snapshots have their mean.
            if key.name == READOUT_ERROR:
                own = own[0].clip(0, 1), own[1]
            is_settled, start, error = settled[:, column] == 1, self.starts.get(column), 0.0
            expected = None if start is None else h0[:, column]
            if self.units[column] in (SECONDS, GATES):
                is_settled &= own[0] > RESOLVED * own[1]
            low, high = (each[:, column] for each in ends)
            aims = (low, high) if np.isfinite(low).any() else None, self._h0.get(column)
            if key.name == REJECTION_RATE:
                if not qubits:
                    continue
                key = key._replace(qubits=(qubits[key.qubits[0]],))
                if is_settled.any():
                    start, error = (float(each[is_settled][0]) for each in own)
            found.append(
                TimeSeries(key, self.units[column], *own, is_settled, expected, start, error, *aims)
            )
        return found

    def is_back(self, term: Quantity) -> bool:
        """Tell whether a term's change has taken it back to its value in the first H0."""
        column = self._columns.get((term.kind, term.qubits), -1)
        if column not in self.starts or not term.settled:
            return False
        left = abs(term.value - self.starts[column] / self._scales[column])
        return left < min(abs(term.change) / 3, _BACK_ERRORS * term.error)

    def epsilon_in(self, unit: str, epsilon: float) -> float:
        """Return a monitor's epsilon as the size of a one-qubit term that has this unit."""
        return display(DETUNING, self.step)[1] * epsilon / math.pi if unit else epsilon

    def movement(self) -> pd.DataFrame:
        """Return, for each term, its first H0, its present H0 and its latest settled reading."""
        records = []
        for each in self.series():
            if each.start is not None:
                name = ZZ_PHASE if each.key.name == CROSSTALK else each.key.name
                value = math.nan if each.latest is None else each.values[each.latest]
                numbers = each.next_h0, value, each.drift_error, value - each.start
                records.append([name, each.key.qubits, each.start, *numbers, each.unit])
        return pd.DataFrame(records, columns=_MOVEMENT)

    def _add_block(self, row: BlockRow) -> None:
        details = row.details or BlockDetails()
        terms = details.terms
        columns, numbers = self._readings(terms, details.step, details.health)
        own, h0 = columns[: len(terms)], ReadingTable(*numbers).h0[: len(terms)]
        if row.is_reading_only:  # Its changes are from an H0 that has since moved.
            h0[:] = [self._h0.get(*each) for each in zip(own.tolist(), h0, strict=True)]
        self._h0.update(zip(own.tolist(), h0.tolist(), strict=True))
        if not self.starts.keys() >= self._h0.keys():
            self.starts = {**self._h0, **self.starts}
        if details.ranges:
            numbers[-2:, : len(terms)] = (
                np.array(self._scales)[own] * np.array(details.ranges, float).T
            )
        restless = frozenset(columns[list(details.restless)].tolist())
        if details.rates:
            # A row does not say which qubits these are, so they are known by their places.
            where = [self._column(REJECTION_RATE, (each,)) for each in range(len(details.rates))]
            columns = np.append(columns, where)
            numbers = np.hstack([numbers, _plain(*np.array(details.rates, float).T)])
        # Decoding the whole estimate would take ten times as long as the rest of the row.
        saved = row.estimate or {"moved": ()}
        named = (saved["quantities"][int(index)] for index in saved["moved"])
        moved = frozenset(self._column(kind, tuple(qubits)) for kind, qubits, *_ in named)
        self.runs.append(
            RunReadings(row.span[1], True, columns, numbers, row.blind_qubits, moved, restless)
        )

    def _add_restart(self, row: RestartRow) -> None:
        """Follow H0. If that took a learning, its values are news."""
        learned = []
        for kind, qubits, change, error in row.changes or ():
            if (column := self._columns.get((kind, qubits))) in self._h0:
                self._h0[column] += self._scales[column] * change
                value = self._h0[column] / self._scales[column]
                learned.append(Quantity(kind, qubits, value, change, error))
        if row.shots and learned:
            self.runs.append(
                RunReadings(row.span[1], False, *self._readings(learned, row.step, {}))
            )

    def _readings(
        self,
        terms: Sequence[Quantity] | Sequence[TermReading],
        step: float | None,
        health: Mapping[str, Sequence[float | None]],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns of a run's terms and of its qubits' noise, and their numbers."""
        self.step = step or self.step
        kinds, places, *numbers = zip(*terms, strict=True) if terms else [()] * 6
        values, changes, errors, settled = np.array(numbers, float)
        names = [name for name in NOISE if name in health]
        # Nearly every run has the figures of the one before, and looking them up takes long.
        if self._layout is None or self._layout.names != (kinds, places, names):
            quantities = list(map(Quantity, kinds, places, values, changes, errors))
            columns = self._columns_of(quantities, names)
            self._layout = _Layout((kinds, places, names), columns, np.array(self._scales)[columns])
        noise = [np.array([health[name], health[f"{name}_error"]], float) for name in names]
        settled = (settled == 1) & np.isfinite(values + errors)
        blank = np.full((2, len(terms)), np.nan)
        own = np.array([values, errors, settled, values - changes, *blank])
        table = np.hstack([own, *(_plain(*each) for each in noise)])
        table[[0, 1, 3]] *= self._layout.scales
        return self._layout.columns, table

    def _columns_of(self, terms: Sequence[Quantity], noise: Sequence[str]) -> np.ndarray:
        """Return the columns of some terms, and then those of each kind of their qubits' noise."""
        if any((each.kind, each.qubits) not in self._columns for each in terms):
            self._gates = {**gates_of(terms, self.step), **self._gates}
        columns = [self._column(each.kind, each.qubits) for each in terms]
        qubits = [each.qubits for each in terms if each.kind == DETUNING]
        # Both qubits of a CZ carry its error, and so share a column.
        pairs = [self._gates.get(each[0], each) for each in qubits]
        for name in noise:
            columns += [self._column(name, x) for x in (pairs if name == GATE_ERROR else qubits)]
        return np.array(columns, np.int32)

    def _column(self, kind: str, qubits: tuple[int, ...]) -> int:
        if (kind, qubits) in self._columns:
            return self._columns[kind, qubits]
        name, scale, unit = display(kind, self.step)
        gate: tuple[int, ...] = ()
        if kind in (REJECTION_RATE, READOUT_ERROR):
            unit = FRACTION
        elif kind == GATE_ERROR:
            unit, gate = FRACTION, qubits
        elif kind == BEAT:
            unit, scale = HERTZ, 1.0
        elif kind in NOISE:
            # In a layer of gates, time is counted in gates.
            unit, scale = (SECONDS, 1.0) if self.step is None else (GATES, 1 / self.step)
        elif self._gates.keys() >= set(qubits):
            pairs = dict.fromkeys(self._gates[qubit] for qubit in qubits)
            gate = tuple(qubit for pair in pairs for qubit in pair)
            name = CROSSTALK if name == ZZ_PHASE and len(pairs) > 1 else name
        self.keys.append(TermKey(name, qubits, gate))
        self.units.append(unit)
        self._scales.append(scale)
        return self._columns.setdefault((kind, qubits), len(self._columns))

    def _moved(self, fit: Fit) -> frozenset[int]:
        return frozenset(self._column(*fit.quantities[index][:2]) for index in fit.moved)


def _plain(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the numbers of figures that are no part of H0."""
    return np.array(
        [values, errors, np.isfinite(values + errors), *np.full((3, len(values)), np.nan)]
    )
