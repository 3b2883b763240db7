"""The mean time that a two-step random walk, held at zero, takes to reach a threshold.

Page's formula splits the walk into cycles. One starts with a step up from zero, and ends at zero or
at the threshold. With the chance ``rise`` of a step up::

    mean run length = (1 / rise + mean steps of a cycle) / P(a cycle ends at the threshold)

Both are sums of positive terms, so they keep their digits however rare an alarm is. They come from
a banded linear system if the steps lie on a lattice, and else from a sum over paths. Where that is
too slow, Wald's diffusion approximation or a coarser walk stands in. No benchmark chose the
switches in :func:`run_length`; ``test/statistics/test_run_length.py`` compares the approximations
with the sum over paths.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, special

#: Scores closer than this fraction of a step count as equal, so that ties survive rounding.
TIE = 1e-9

# Entries of arrays that the exact methods may work through: about half a second, and five.
_BUDGET = 5e7
_LATTICE_BUDGET = 5e8
_MAX_ARRAY = 4e6
# The exponential of more than this overflows a float.
_LARGEST_EXPONENT = 709.0
# A streak this many times its mean length is less likely than a rounding error.
_LONGEST_STREAK = 40


@dataclass(frozen=True)
class Walk:
    """A score that gains ``up`` with probability ``rise`` and loses ``down`` with ``fall``."""

    up: float
    down: float
    rise: float
    fall: float

    @property
    def big(self) -> float:
        return max(self.up, self.down)

    @property
    def small(self) -> float:
        return min(self.up, self.down)

    @cached_property
    def lattice(self) -> tuple[int, int] | None:
        """The steps up and down as whole multiples of one unit, if they are such."""
        ratio = Fraction(self.big / self.small).limit_denominator(100)
        if ratio > 1e5 or abs(ratio * self.small / self.big - 1) > 1e-11:
            return None
        longer, shorter = ratio.as_integer_ratio()
        return (longer, shorter) if self.up >= self.down else (shorter, longer)

    @cached_property
    def tilt(self) -> float:
        """The nonzero root of ``E[exp(tilt * step)] = 1``; positive if the walk drifts down."""
        log_odds = math.log(self.rise) - math.log(self.fall)

        def excess(tilt: float) -> float:
            gain = math.log(self.up) + _log_exprel(tilt * self.up)
            return log_odds + gain - math.log(self.down) - _log_exprel(-tilt * self.down)

        low = (math.log(self.fall) - 1) / self.down
        high = (1 - math.log(self.rise)) / self.up
        return optimize.brentq(excess, low, high, xtol=1e-14 / self.big, maxiter=2000)

    @property
    def spread(self) -> float:
        """Minus the drift over the tilt, in a form that tends to half the variance at no drift."""
        rising = self.rise * self.up**2 * _exprel2(self.tilt * self.up)
        return rising + self.fall * self.down**2 * _exprel2(-self.tilt * self.down)


def run_length(walk: Walk, threshold: float) -> float:
    """Return the mean number of steps from zero to the threshold, by the best affordable method."""
    if threshold <= walk.up * (1 + TIE):
        return 1 / walk.rise
    tilt = walk.tilt
    if tilt * threshold > _LARGEST_EXPONENT:
        return math.inf
    width, rounds = _path_cost(walk, threshold)
    work = (width + 2000) * rounds
    if walk.lattice:
        ups, downs = walk.lattice
        levels = lattice_levels(walk.up / ups, threshold)
        if levels * (ups + 2 * downs) <= _MAX_ARRAY:
            return _on_lattice(walk, ups, downs, levels)
    if width <= _MAX_ARRAY and work <= (_LATTICE_BUDGET if walk.lattice else _BUDGET):
        return _over_paths(walk, threshold, 1e-13)

    gentle = abs(tilt) * walk.big < 0.2 and tilt * walk.small < 0.012
    if gentle and threshold > max(20 * walk.big, 150 * walk.small):
        return _diffusion(walk, threshold)
    if tilt < 0 and threshold > 200 * walk.big:
        return _diffusion(walk, threshold)
    if tilt > 0 and threshold > (enough := max(70 / tilt, 50 * walk.big)) + 2 * walk.small:
        # Far beyond 1e30 steps, the growth is purely exponential.
        excess = (threshold - enough) // walk.small * walk.small
        return run_length(walk, threshold - excess) * math.exp(tilt * excess)
    # The small steps are too many to follow one by one, so take them in groups.
    finest = 0.003 / max(abs(tilt), 1 / threshold)
    small = min(walk.small * max(work / _BUDGET, width / _MAX_ARRAY), finest, walk.big / 20)
    if small <= walk.small:
        return _over_paths(walk, threshold, 1e-5)
    coarse = _coarsened(walk, small)
    return _over_paths(coarse, threshold, 1e-5) * (coarse.spread / walk.spread)


def lattice_levels(unit: float, threshold: float) -> int:
    """Return the first multiple of a unit that reaches the threshold, counted in units."""
    return max(1, math.ceil(threshold / unit * (1 - 1e-12) - TIE))


def _on_lattice(walk: Walk, ups: int, downs: int, levels: int) -> float:
    """Solve for the mean visits of one cycle to each of the levels between its two ends."""
    if levels <= ups:
        return 1 / walk.rise
    # Each column is diagonally dominant, so the solver swaps no rows and no sign is mixed.
    bands = np.zeros((ups + downs + 1, levels - 1))
    bands[0], bands[downs], bands[-1] = -walk.fall, 1, -walk.rise
    start = np.zeros(levels - 1)
    start[ups - 1] = 1
    # SciPy 1.14 reads the wrong band when there is one unknown, and that one is visited once.
    visits = start if levels == 2 else linalg.solve_banded((ups, downs), bands, start)
    return _page(walk, visits.sum(), walk.rise * visits[-ups:].sum())


def _path_cost(walk: Walk, threshold: float) -> tuple[float, float]:
    """Estimate the length of the arrays in :func:`_over_paths`, and its number of rounds."""
    height, slope = threshold / walk.big, abs(walk.tilt) * walk.big
    decay = min(slope, 3) ** 2 / 8 + 5 / height**2
    rounds = height + (30 + min(slope, 3) * height / 2) / decay
    width = threshold / walk.small
    if walk.up >= walk.down:
        width = min(width, rounds * _LONGEST_STREAK / walk.rise)
    return width, rounds


def _over_paths(walk: Walk, threshold: float, tolerance: float) -> float:
    """Sum over all the paths of a cycle, which is exact for any two steps.

    A position is fixed by the numbers of big and of small steps so far. Each round takes one more
    big step, and holds the probabilities for all the numbers of small ones in an array. Positions
    are mirrored if need be, so that big steps lead towards the threshold and small ones to zero.
    """
    big, small, tie = walk.big, walk.small, TIE * walk.big
    mirrored = walk.up < walk.down
    jump, stay = (walk.fall, walk.rise) if mirrored else (walk.rise, walk.fall)
    start = threshold - walk.up if mirrored else walk.up
    streak = math.inf if mirrored else _LONGEST_STREAK / jump
    tie = min(tie, small / 100)

    mass, top = np.ones(1), start
    steps = alarm = 0.0
    bigs = smalls = 0
    while len(mass):
        count = max(len(mass), math.ceil(min((top - tie) / small, len(mass) + streak)))
        visits = _decaying_sums(mass, count, stay)
        steps += visits.sum()
        bigs += 1
        beyond = max(0, math.floor((start + bigs * big - threshold + tie) / small) + 1 - smalls)
        alarm += stay * visits[-1] if mirrored else jump * visits[:beyond].sum()
        mass = jump * visits[beyond:]
        smalls += beyond
        top = start + bigs * big - smalls * small
        if bigs % 8 == 0 and mass.sum() <= tolerance:
            # Lundberg's inequality bounds the alarms that are still to come.
            positions = top - small * np.arange(len(mass))
            gaps = positions if mirrored else threshold - positions
            if mass @ np.exp(-max(walk.tilt, 0) * gaps) <= tolerance * alarm:
                break
    return _page(walk, steps, alarm)


def _decaying_sums(values: np.ndarray, count: int, factor: float) -> np.ndarray:
    """Return ``sums[i] = values[i] + factor * sums[i - 1]``, with zeros after the values."""
    sums = np.zeros(count)
    sums[: len(values)] = values
    bidiagonal = np.full((2, count), -factor, order="F")
    return linalg.blas.dtbsv(1, bidiagonal, sums, lower=1, diag=1, overwrite_x=1)


def _page(walk: Walk, steps: float, alarm: float) -> float:
    """Apply Page's formula, adding the wait at zero to the steps of a cycle."""
    return (1 / walk.rise + float(steps)) / float(alarm) if alarm > 0 else math.inf


def _diffusion(walk: Walk, threshold: float) -> float:
    """Return Wald's approximation, with the threshold raised by the mean overshoot of both ends."""
    height = threshold + (walk.big + 2 * walk.small) / 3
    return height * height * _exprel2(walk.tilt * height) / walk.spread


def _coarsened(walk: Walk, small: float) -> Walk:
    """Lengthen the small step but keep the tilt, on which run lengths depend exponentially."""
    up, down = (walk.up, small) if walk.up >= walk.down else (small, walk.down)
    gain, loss = up * special.exprel(walk.tilt * up), down * special.exprel(-walk.tilt * down)
    rise, fall = float(loss / (gain + loss)), float(gain / (gain + loss))
    return replace(walk, up=up, down=down, rise=rise, fall=fall)


def _log_exprel(x: float) -> float:
    """Return ``log((exp(x) - 1) / x)`` without overflow."""
    return max(x, 0) + math.log(special.exprel(-abs(x)))


def _exprel2(x: float) -> float:
    """Return ``(exp(x) - 1 - x) / x**2`` without cancellation."""
    return 0.5 + x / 6 + x * x / 24 if abs(x) < 1e-4 else float(special.exprel(x) - 1) / x
