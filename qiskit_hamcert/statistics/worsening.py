"""Finds the noisy figures that have doubled, among many that are read together again and again."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

#: A figure is reported once its estimate has grown by this factor.
FACTOR = 2.0
#: Growth by less than this is reported at most once in so many readings, over all the figures.
TOLERATED, FALSE_INTERVAL = 1.5, 1000
# The latest readings are pooled in windows of these lengths.
_WINDOWS = np.array([1, 2, 4, 8, 16, 32])
# No later reading joins a figure's reference, which would otherwise follow a slow rise.
_REFERENCE_READINGS = 32


class Doubling(NamedTuple):
    """One figure's pooled values, before and after it grew."""

    figure: int
    before: float
    after: float
    error: float


class DoublingTest:
    """Compares each figure's latest readings with its first, taking their errors as Gaussian.

    A figure that has doubled or halved starts afresh. So one change is reported once, and a relapse
    after a recovery is reported again.
    """

    def __init__(self) -> None:
        # Each reading is its weight, and that times its value. The first ones are kept summed up.
        self._first = np.zeros((_REFERENCE_READINGS + 1, 2, 0))
        self._latest = np.zeros((_WINDOWS[-1], 2, 0))
        self._counts = np.zeros(0, dtype=int)

    def add(self, values: np.ndarray, errors: np.ndarray) -> list[Doubling]:
        """Take a reading of every figure, or NaN. New figures may join at the end."""
        self._grow(len(values))
        is_read = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
        figures, weights = np.flatnonzero(is_read), errors[is_read] ** -2.0
        reading = np.array([weights, weights * values[is_read]])
        self._latest[1:, :, figures] = self._latest[:-1, :, figures]
        self._latest[0][:, figures] = reading
        self._counts[figures] += 1
        is_early = self._counts[figures] <= _REFERENCE_READINGS
        early, places = figures[is_early], self._counts[figures[is_early]]
        self._first[places, :, early] = self._first[places - 1, :, early] + reading.T[is_early]
        return self._doublings(figures) if len(figures) else []

    def _doublings(self, figures: np.ndarray) -> list[Doubling]:
        earlier = (self._counts[figures] - _WINDOWS[:, None]).clip(0, _REFERENCE_READINGS)
        before = _pooled(np.moveaxis(self._first[earlier, :, figures], -1, 0))
        after = _pooled(self._latest[:, :, figures].cumsum(axis=0)[_WINDOWS - 1].swapaxes(0, 1))
        threshold = stats.norm.isf(1 / (FALSE_INTERVAL * earlier.size))
        rise, fall = _growth(before, after), _growth(after, before)
        has_risen, has_fallen = ((each > threshold).any(axis=0) for each in (rise, fall))
        self._counts[figures[has_risen | has_fallen]] = 0
        windows = rise.argmax(axis=0)
        return [
            Doubling(int(figures[i]), before[0, w, i], after[0, w, i], after[1, w, i] ** 0.5)
            for i, w in zip(np.flatnonzero(has_risen), windows[has_risen], strict=True)
        ]

    def _grow(self, size: int) -> None:
        if more := size - len(self._counts):
            padding = (0, 0), (0, 0), (0, more)
            self._first, self._latest = np.pad(self._first, padding), np.pad(self._latest, padding)
            self._counts = np.pad(self._counts, (0, more))


def _pooled(sums: np.ndarray) -> np.ndarray:
    """Return the weighted means and their variances, which are NaN where nothing was read."""
    weights = np.where(sums[0] > 0, sums[0], np.nan)
    return np.array([sums[1] / weights, 1 / weights])


def _growth(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the standard errors by which growth passes the tolerated, where it is large enough."""
    excess = (high[0] - TOLERATED * low[0]) / np.sqrt(high[1] + TOLERATED**2 * low[1])
    return np.where(high[0] >= FACTOR * low[0], excess, 0.0)
