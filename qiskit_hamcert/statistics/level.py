"""Where a figure lies now, from its readings so far, and how far it may move by the next one.

The level is a weighted mean of the readings x_i since the last jump, with their errors σ_i:

    level = Σ w_i x_i / Σ w_i,    w_i = age_i^-1.5 / (σ_i² + spread²)

The latest reading has age 1. A qubit's frequency has about 1/f noise, so old readings still say
something, but ever less. ``spread`` is the figure's usual scatter beyond shot noise, taken from the
steps between readings without the largest. A reading far from the level is a jump.

The wander is measured, not modelled. Each reading is compared with the level before it, and

    wander² = mean (reading - level before)² - shot noise of both.

The constants were chosen on measured traces, with test/benchmarks/readings.py.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qiskit_hamcert.statistics.ranges import REST_BLOCKS
from qiskit_hamcert.statistics.wander import RARE_JUMPS, median

# The power of a reading's age by which its weight falls.
_FADING = 1.5
# A reading is a jump if it is this many standard deviations from the level.
_JUMP = 3.0
# A rare jump is left out of the wander if it is this many times the rms of the other misses.
_STANDS_OUT = 5.0
# The chance that shot noise alone gives a wander above zero.
_CHANCE = 0.1
# Older readings weigh next to nothing, and the work grows with the square of their number.
_MOST_READINGS = 64
# A wander needs this many steps between readings.
_FEWEST_STEPS = 2
# The median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455


class Level(NamedTuple):
    """Each figure's value and its standard error, and the row of the reading that weighs most."""

    value: np.ndarray
    error: np.ndarray
    heaviest: np.ndarray


class Course:
    """Follows many figures through their readings.

    Args:
        values: The readings, by run and figure, with NaN where there is none.
        errors: Their standard errors.
        expected_errors: The errors to weigh them by, which must not depend on the readings' chance.
        follows_pause: For each run, whether the one before is too old to be averaged with it.

    Attributes:
        last_jump: For each figure, the first run at its present level.
    """

    def __init__(
        self,
        values: np.ndarray,
        errors: np.ndarray,
        expected_errors: np.ndarray,
        follows_pause: np.ndarray,
    ) -> None:
        is_read = np.isfinite(values + errors)
        # Each figure's readings are moved to the end, so that a row is an age.
        self._runs = np.argsort(is_read, axis=0, kind="stable")[-_MOST_READINGS:]
        self._is_read = np.take_along_axis(is_read, self._runs, 0)
        self._values, self._noise, expected_noise = (
            np.take_along_axis(np.where(is_read, each, 1.0), self._runs, 0)
            for each in (values, errors**2, expected_errors**2)
        )
        # Which stretch between two pauses each reading is in.
        self._stretch = np.cumsum(follows_pause)[self._runs]
        self._spread = self._spread_squared()
        self._variances = np.fmax(expected_noise + self._spread, 1e-150)
        self._misses, self._miss_noise, self._is_jump = self._predict()
        self.last_jump = (self._runs[1:] * self._is_jump).max(axis=0, initial=0)

    def level(self, first: np.ndarray, *, lasting: bool = False) -> Level:
        """Average each figure from the run ``first`` on. If ``lasting``, age does not count."""
        weights = (
            self._is_read * (self._runs >= np.minimum(first, self._runs[-1])) / self._variances
        )
        if not lasting:
            weights *= _by_age(len(weights))[:, None] * (self._stretch == self._stretch[-1])
        weights /= np.where(self._is_read[-1], weights.sum(axis=0), np.nan)
        heaviest = len(weights) - 1 - np.nan_to_num(weights[::-1]).argmax(axis=0)
        return Level(
            (weights * self._values).sum(axis=0),
            np.sqrt((weights**2 * self._noise).sum(axis=0)),
            np.take_along_axis(self._runs, heaviest[None], 0)[0],
        )

    def wander(self, is_restless: np.ndarray, *, of_one_reading: bool = False) -> np.ndarray:
        """Return the rms by which each figure moves from its level, or its reading, to the next.

        It is NaN with too few readings, and 0 if it does not stand out of the shot noise. Unless
        the figure is restless, rare jumps are left out, and so is all before a lasting level.
        """
        misses, noise = self._misses, self._miss_noise
        if of_one_reading:
            misses, noise = np.diff(self._values, axis=0), self._noise[1:] + self._noise[:-1]
        is_ordinary = self._is_read[:-1] & ~self._is_jump
        usual = (self._misses**2 * is_ordinary).sum(axis=0) / np.maximum(is_ordinary.sum(axis=0), 1)
        is_event = self._is_jump & (self._misses**2 > _STANDS_OUT**2 * usual)
        keeps_jumping = is_restless | (is_event.sum(axis=0) > RARE_JUMPS)
        is_at_rest = keeps_jumping & ~is_restless & ~self._is_jump[-REST_BLOCKS:].any(axis=0)
        is_counted = self._is_read[:-1] & (keeps_jumping | ~is_event)
        is_counted &= ~is_at_rest | (self._runs[1:] > self.last_jump)
        count = np.maximum(is_counted.sum(axis=0), 1)
        total, shot_noise = ((each * is_counted).sum(axis=0) for each in (misses**2, noise))
        is_seen = total > shot_noise * special.chdtri(count, _CHANCE) / count
        # The mean of n squares is uncertain. Student's t then has the variance 1 + 2 / n, about.
        excess = np.maximum(total * (1 + 2 / count) - shot_noise, 0) / count
        is_known = self._is_read[:-1].sum(axis=0) >= _FEWEST_STEPS
        return np.where(is_known, np.sqrt(excess) * is_seen, np.nan)

    def _spread_squared(self) -> np.ndarray:
        """Return half the usual square of a step between readings, less shot noise."""
        has_step = self._is_read[:-1]
        if len(has_step) <= RARE_JUMPS:
            return np.zeros(has_step.shape[1])
        squares, count = np.diff(self._values, axis=0) ** 2 * has_step, has_step.sum(axis=0)
        # A median ignores even many jumps, but of a few steps it is often far too high by chance.
        ordinary = np.sort(squares, axis=0)[:-RARE_JUMPS].sum(axis=0)
        mean = ordinary / np.maximum(count - RARE_JUMPS, 1)
        usual = np.minimum(median(squares, has_step) / _MEDIAN_SQUARE, mean)
        shot_noise = median(self._noise[1:] + self._noise[:-1], has_step)
        return np.asarray(np.maximum(usual - shot_noise, 0) / 2)

    def _predict(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each reading but the first: its miss, the shot noise of that, and if it is a jump."""
        weights = self._is_read / self._variances
        sums = np.array([weights, weights * self._values, weights**2 * self._noise])
        misses, noise = np.zeros((2, len(weights) - 1, weights.shape[1]))
        is_jump, fading = np.zeros(misses.shape, bool), _by_age(len(weights))
        for row in range(1, len(weights)):
            total, weighted = fading[-row:] @ sums[:2, :row]
            total = np.where(self._is_read[row - 1], total, np.inf)
            miss = self._values[row] - weighted / total
            level_noise = fading[-row:] ** 2 @ sums[2, :row] / total**2
            allowed = _JUMP**2 * (self._variances[row] + level_noise + self._spread)
            is_jump[row - 1] = self._is_read[row - 1] & (miss**2 > allowed)
            misses[row - 1], noise[row - 1] = miss, level_noise + self._noise[row]
            is_new = is_jump[row - 1] | (self._stretch[row] != self._stretch[row - 1])
            sums[:, :row, is_new] = 0
        return misses, noise, is_jump


def _by_age(count: int) -> np.ndarray:
    return np.arange(count, 0, -1.0) ** -_FADING
