"""Finds the noisy figures that have doubled, or recovered, among many that are read repeatedly.

A figure is a decay rate or an error probability, so more is worse. Its reference is the weighted
mean of its first readings. That is compared with the mean of its latest 1, 2, 4, ... or 32:

    z = (latest - 1.5 reference) / sqrt(σ_latest² + 1.5² σ_reference²)

It has doubled if ``latest ≥ 2 reference`` and z is above the Gaussian quantile of 1 / (1,000 n),
for the n comparisons of one reading. By the union bound, growth of under 1.5 times is then reported
at most once in 1,000 readings, over all figures. test/benchmarks/notices.py measures that.

Let ``good`` be a figure's level before it doubled, and ``bad`` its worst reported level. It has
recovered once it reads at most ``1.5 good``, and is below ``max(2 good, sqrt(good bad))`` by such a
quantile. The geometric mean lets a collapse end even where ``good`` is too small to measure well.
"""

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


class Change(NamedTuple):
    """One figure's pooled values, before and after it doubled or recovered."""

    figure: int
    before: float
    after: float
    has_recovered: bool = False


class DoublingTest:
    """Compares each figure's latest readings with its first, taking their errors as Gaussian.

    A figure that has doubled, halved or recovered starts afresh. So one change is reported once,
    and a relapse after a recovery is reported again.
    """

    def __init__(self) -> None:
        # Each reading is its weight, and that times its value. The first ones are kept summed up.
        self._first = np.zeros((_REFERENCE_READINGS + 1, 2, 0))
        self._latest = np.zeros((_WINDOWS[-1], 2, 0))
        self._counts = np.zeros(0, dtype=int)
        # The good and the bad level of each figure that has doubled and not recovered.
        self._worse: dict[int, tuple[float, float]] = {}

    def add(self, values: np.ndarray, errors: np.ndarray) -> list[Change]:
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
        return self._changes(figures) if len(figures) else []

    def _changes(self, figures: np.ndarray) -> list[Change]:
        since_start = self._counts[figures] - _WINDOWS[:, None]
        earlier = since_start.clip(0, _REFERENCE_READINGS)
        before = _pooled(np.moveaxis(self._first[earlier, :, figures], -1, 0))
        after = _pooled(self._latest[:, :, figures].cumsum(axis=0)[_WINDOWS - 1].swapaxes(0, 1))
        threshold = stats.norm.isf(1 / (FALSE_INTERVAL * earlier.size))
        rise, fall = _growth(before, after), _growth(after, before)
        has_risen, has_fallen = ((each > threshold).any(axis=0) for each in (rise, fall))

        is_worse = np.isin(figures, [*self._worse]) & ~has_risen
        changes = self._recoveries(
            figures[is_worse], np.where(since_start >= 0, after, np.nan)[..., is_worse]
        )
        for index in np.flatnonzero(has_risen):
            figure, window = int(figures[index]), rise[:, index].argmax()
            (old, old_variance), new = before[:, window, index], after[0, window, index]
            changes.append(Change(figure, old, new))
            # A level within its error of zero may as well be as high as that error.
            good, bad = self._worse.get(figure, (max(old, old_variance**0.5), new))
            self._worse[figure] = good, max(bad, new)
        self._counts[[*figures[has_fallen], *(each.figure for each in changes)]] = 0
        return sorted(changes)

    def _recoveries(self, figures: np.ndarray, latest: np.ndarray) -> list[Change]:
        """Tell which worse figures are back, given their means and variances by window."""
        if not len(figures):
            return []
        good, bad = np.array([self._worse[each] for each in figures]).T
        means, errors = latest[0], np.sqrt(latest[1])
        margins = (np.maximum(FACTOR * good, np.sqrt(good * bad)) - means) / errors
        margins = np.where(means <= TOLERATED * good, margins, 0.0)
        threshold, found = stats.norm.isf(1 / (FALSE_INTERVAL * margins.size)), []
        for index in np.flatnonzero(margins.max(axis=0) > threshold):
            figure, best = int(figures[index]), (margins[:, index].argmax(), index)
            found.append(Change(figure, bad[index], means[best], has_recovered=True))
            del self._worse[figure]
        return found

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
