"""What the blocks measured, turned from one row a block into one series for each quantity."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_hamcert.history.rows import BlockDetails, BlockRow, Row
from qiskit_hamcert.probes.units import READABLE, display, in_words

REJECTION_RATE, FRACTION = "rejection_rate", "fraction"
_LIFETIMES = {"t1": "T1", "t2_star": "T2*"}
_READABLE = {**READABLE, FRACTION: (0.01, "%"), "s": (1e-6, "µs"), "gates": (1.0, "gates")}
# Numbers are kept to this many digits of their error, which makes the page several times smaller.
_DIGITS = 3


@dataclass(frozen=True)
class TimeSeries:
    """One quantity over all the blocks of a watch. A block that did not measure it has NaN.

    Attributes:
        name: Its name in tables.
        label: Its name in sentences.
        qubits: Its physical qubits.
        unit: The unit of the numbers.
        values: What each block measured.
        errors: The standard error of each.
        settled: Whether each block singled out one value.
        h0: What each block's H0 had, for a term of the Hamiltonian.
        start: What drift is counted from. It is ``None`` for noise, which is not drift.
        start_error: Its standard error, if it was measured.
        is_relative: Whether only the change is worth a chart, as the phase of a whole gate is not.
    """

    name: str
    label: str
    qubits: tuple[int, ...]
    unit: str
    values: np.ndarray
    errors: np.ndarray
    settled: np.ndarray
    h0: np.ndarray | None = None
    start: float | None = None
    start_error: float = 0.0
    is_relative: bool = False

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

    def in_words(self, number: float, error: float, sign: str = "") -> str:
        """Return a number and its error as people read them."""
        multiple, unit = readable(self.unit)
        number, error = number / multiple, error / multiple
        digits = max(-math.floor(math.log10(error / 0.95)), 0) if error > 0 else 1
        return f"{number:{sign}.{digits}f} ± {error:.{digits}f} {unit}".rstrip()

    def drift_in_words(self) -> str:
        """Describe the drift."""
        if self.drift is None:
            return "not settled"
        return self.in_words(self.drift, self.drift_error, "+")

    def to_dict(self) -> dict[str, Any]:
        """Return what the page's script draws and saves."""
        multiple, shown_unit = readable(self.unit)
        latest, is_measured = self.latest, np.isfinite(self.values)
        return {
            "name": self.name,
            "label": self.label,
            "qubits": self.qubits,
            "unit": self.unit,
            "shownUnit": shown_unit,
            "multiple": multiple,
            "values": _rounded(self.values, self.errors),
            "errors": _rounded(self.errors, self.errors),
            "unsettled": np.flatnonzero(is_measured & ~self.settled).tolist(),
            "h0": None if self.h0 is None else _steps(self.h0, self.errors),
            "start": self.start,
            "isRelative": self.is_relative,
            "drift": self.drift,
            "driftText": self.drift_in_words(),
            "latest": None if latest is None else latest + 1,
            "latestText": None
            if latest is None
            else self.in_words(self.values[latest], self.errors[latest]),
        }


def readable(unit: str) -> tuple[float, str]:
    """Return the multiple of a unit that people read best, and its name."""
    return _READABLE[unit]


class Measurements:
    """Takes in a watch's rows one by one, and keeps only their numbers."""

    def __init__(self) -> None:
        self.step: float | None = None
        self._blocks = 0
        self._columns: dict[tuple[str, tuple[int, ...]], int] = {}
        # By block: the columns of its terms, and a reading of each.
        self._terms: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._by_qubit: dict[str, dict[int, np.ndarray]] = defaultdict(dict)

    def add(self, row: Row) -> None:
        """Take in the next row."""
        if not isinstance(row, BlockRow):
            return
        details, block, columns = row.details or BlockDetails(), self._blocks, self._columns
        self._blocks += 1
        self.step = details.step or self.step
        if terms := details.terms:
            where = [columns.setdefault((each.kind, each.qubits), len(columns)) for each in terms]
            self._terms[block] = np.array(where), np.array([each[2:] for each in terms], float)
        by_qubit: dict[str, Sequence[float | None]] = dict(details.health)
        if details.rates:
            rates, errors = zip(*details.rates, strict=True)
            by_qubit.update({REJECTION_RATE: rates, f"{REJECTION_RATE}_error": errors})
        for name, numbers in by_qubit.items():
            self._by_qubit[name][block] = np.array(numbers, float)

    def series(self, qubits: Sequence[int]) -> list[TimeSeries]:
        """Return every quantity that some block measured on a watch's physical qubits."""
        found = [*self._of_terms(), *self._of_qubits(qubits)]
        return [each for each in found if np.isfinite(each.values).any()]

    def _of_terms(self) -> Iterator[TimeSeries]:
        table = np.full((self._blocks, len(self._columns), 4), np.nan)
        for block, (columns, readings) in self._terms.items():
            table[block, columns] = readings
        for (kind, qubits), column in self._columns.items():
            name, scale, unit = display(kind, self.step)
            values, changes, errors = scale * table[:, column, :3].T
            h0 = values - changes
            yield TimeSeries(
                name,
                in_words(name) if unit else f"{name} term",
                qubits,
                unit,
                values,
                errors,
                settled=(table[:, column, 3] == 1) & np.isfinite(values + errors),
                h0=h0,
                start=_first(h0),
                is_relative=self.step is not None,
            )

    def _of_qubits(self, qubits: Sequence[int]) -> Iterator[TimeSeries]:
        # In a layer of gates, time is counted in gates.
        lifetime = ("s", 1.0) if self.step is None else ("gates", 1 / self.step)
        for name, label, (unit, scale) in (
            (REJECTION_RATE, "rejection rate", (FRACTION, 1.0)),
            *((name, label, lifetime) for name, label in _LIFETIMES.items()),
            ("readout_error", "readout error", (FRACTION, 1.0)),
        ):
            table = np.full((2, self._blocks, len(qubits)), np.nan)
            for part, key in zip(table, (name, f"{name}_error"), strict=True):
                for block, numbers in self._by_qubit[key].items():
                    part[block] = scale * numbers
            for index, qubit in enumerate(qubits):
                values, errors = table[:, :, index]
                settled = np.isfinite(values + errors)
                series = TimeSeries(name, label, (qubit,), unit, values, errors, settled)
                if name == REJECTION_RATE and settled.any():
                    start, error = table[:, settled, index][:, 0].tolist()
                    series = replace(series, start=start, start_error=error)
                yield series


def _first(numbers: np.ndarray) -> float | None:
    known = numbers[np.isfinite(numbers)]
    return float(known[0]) if len(known) else None


def _rounded(numbers: np.ndarray, errors: np.ndarray) -> list[float | None]:
    """Round each number to a few digits of its error, so that it prints short."""
    # An error far above its number must not round the number away.
    sizes = np.fmin(errors, np.where(numbers == 0, np.nan, np.abs(numbers)))
    places = _DIGITS - 1 - np.floor(np.log10(np.where(sizes > 0, sizes, 1e-6)))
    # Powers of ten are exact only upward.
    up, down = 10.0 ** np.clip(places, 0, 22), 10.0 ** np.clip(-places, 0, 22)
    short = np.round(numbers * up / down) * down / up
    return list(np.where(np.isfinite(short), short, np.array(None)).tolist())


def _steps(h0: np.ndarray, errors: np.ndarray) -> list[tuple[int, float]]:
    """Return each block at which H0 takes a new value, and that value."""
    known = np.flatnonzero(np.isfinite(h0))
    # H0 is a difference of two rounded numbers, so it jitters far below the errors.
    is_new = ~(np.abs(np.diff(h0[known], prepend=np.nan)) <= 1e-3 * errors[known])
    return [(int(block), float(f"{h0[block]:.8g}")) for block in known[is_new]]
