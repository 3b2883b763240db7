"""A figure's series as the page shows it: its place on the map, its words, and its numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_hamcert.history.series import GATES, REJECTION_RATE, TimeSeries
from qiskit_hamcert.measured.snapshot import (
    FRACTION,
    GATE_ERROR,
    READOUT_ERROR,
    SECONDS,
    T1,
    T2_STAR,
    Reading,
    TermKey,
)
from qiskit_hamcert.measured.units import READABLE, in_words
from qiskit_hamcert.report.drawing import Where

_LABELS = {
    REJECTION_RATE: "rejection rate",
    T1: "T1",
    T2_STAR: "T2*",
    READOUT_ERROR: "readout error",
    GATE_ERROR: "CZ error",
}
_READABLE = {**READABLE, FRACTION: (0.01, "%"), SECONDS: (1e-6, "µs"), GATES: (1.0, "gates")}
# Numbers are kept to this many digits of their error, which makes the page several times smaller.
_DIGITS = 3


@dataclass(frozen=True)
class Curve:
    """One figure of one watch.

    Attributes:
        series: What each block measured.
        reading: What the chip's model makes of that, if it holds the figure.
        is_relative: Whether only the change is worth a chart, as the phase of a whole gate is not.
    """

    series: TimeSeries
    reading: Reading | None
    is_relative: bool

    @property
    def label(self) -> str:
        """Its name in sentences."""
        return label_of(self.series.key)

    @property
    def places(self) -> list[Where]:
        """The qubit or coupler that it is of. A gate's terms are also on that gate's coupler."""
        _, qubits, gate = self.series.key
        return [gate, qubits] if len(gate) == 2 and gate != qubits else [qubits]

    @property
    def status(self) -> str | None:
        """Whether it is steady, restless, moved, blind or unsettled."""
        return self.reading.status if self.reading else None

    @property
    def drift(self) -> tuple[float, float] | None:
        """How far its latest reading is from the start, and the error of that."""
        series = self.series
        if series.drift is None or self.status == "unsettled":
            return None
        return series.drift, series.drift_error

    @property
    def size(self) -> float:
        """The size of the drift, or 0 if that is not known."""
        return abs(self.drift[0]) if self.drift else 0.0

    def in_words(self, number: float, error: float, sign: str = "") -> str:
        """Return a number and its error as people read them."""
        multiple, unit = readable(self.series.unit)
        number, error = number / multiple, error / multiple
        digits = max(-math.floor(math.log10(error / 0.95)), 0) if error > 0 else 1
        return f"{number:{sign}.{digits}f} ± {error:.{digits}f} {unit}".rstrip()

    def drift_in_words(self) -> str:
        """Describe the drift."""
        return "not settled" if self.drift is None else self.in_words(*self.drift, "+")

    def range_in_words(self) -> str | None:
        """Describe the usual range, if one was learned."""
        if self.reading is None or math.isnan(self.reading.usual_range):
            return None
        return f"±{rounded_words(self.reading.usual_range, self.series.unit)}"

    def remarks(self, numbers: list[int]) -> list[str]:
        """Return the lines of its caption. ``numbers`` are those of its watch's blocks."""
        series, lines = self.series, []
        latest, is_noise = series.latest, series.start is None
        value = latest is not None and self.in_words(series.values[latest], series.errors[latest])
        if latest == len(numbers) - 1:
            lines += [] if self.is_relative else [f"Latest {value}"]
        elif np.isfinite(least := self._least()[-1]):
            lines.append(f"Latest: over {rounded_words(least, series.unit)}")
        else:
            lines.append(f"The latest block could not {'measure' if is_noise else 'settle'} it")
            if latest is not None and not self.is_relative:
                lines.append(f"Block {numbers[latest]} gave {value}")
        if self.drift is not None:
            lines.append(f"Drift since the start {self.drift_in_words()}")
        if usual := self.range_in_words():
            lines.append(
                f"{'Restless: usual' if self.status == 'restless' else 'Usual'} range {usual}"
            )
        return lines

    def to_dict(self, numbers: list[int]) -> dict[str, Any]:
        """Return what the page's script draws and saves."""
        series = self.series
        multiple, shown_unit = readable(series.unit)
        unsettled = np.flatnonzero(np.isfinite(series.values) & ~series.settled)
        least = self._least()[unsettled]
        return {
            **series.key._asdict(),
            "label": self.label,
            "places": ["-".join(map(str, each)) for each in self.places],
            "unit": series.unit,
            "shownUnit": shown_unit,
            "multiple": multiple,
            "values": _rounded(series.values, series.errors),
            "errors": _rounded(series.errors, series.errors),
            "unsettled": unsettled.tolist(),
            "least": _rounded(least, least) if series.is_lifetime else None,
            "h0": None if series.h0 is None else _steps(series.h0, series.errors),
            "nextH0": series.next_h0,
            "ranges": series.ranges and [_rounded(x, np.abs(x)) for x in series.ranges],
            "start": series.start,
            "isRelative": self.is_relative,
            "size": self.size,
            "remarks": self.remarks(numbers),
        }

    def _least(self) -> np.ndarray:
        """Return the least that a lifetime can be: that of its decay rate, two errors up."""
        values, errors = self.series.values, self.series.errors
        return values**2 / (values + 2 * errors) if self.series.is_lifetime else values * np.nan


def label_of(key: TermKey) -> str:
    """Return what a figure is called in sentences."""
    return _LABELS.get(key.name) or (in_words(key.name) if key.unit else f"{key.name} term")


def readable(unit: str) -> tuple[float, str]:
    """Return the multiple of a unit that people read best, and its name."""
    return _READABLE[unit]


def rounded_words(number: float, unit: str, digits: int = 2) -> str:
    """Return a number without an error, as people read it.

    >>> rounded_words(1.234e-4, "s")
    '120 µs'
    """
    multiple, name = readable(unit)
    return f"{float(f'{number / multiple:.{digits}g}'):g} {name}".rstrip()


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
