"""How far terms wander from block to block, apart from shot noise, a trend and rare jumps.

A term's readings are fitted by weighted least squares as

    reading(b) = level + slope · b + Σ height_j · [b ≥ block_j] + residual(b)

for the blocks b, with at most two jumps j. Then ``wander² = Var(residual) - shot noise²``. The
slope is taken out, or a slow drift would widen the range that is to catch it. The jumps are taken
out, or a term that moved once, or moved and came back, would look restless. Jumps that keep coming
stay in the residual, and are wander.

The constants were chosen on measured traces, with test/benchmarks/usual_ranges.py.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

#: A figure's jumps are rare events, and no wander, if there are at most this many.
RARE_JUMPS = 2
#: With fewer readings than this, too little is known of a term's habits. No slope is fitted, since
#: it would take up the wander itself.
YOUNG_BLOCKS = 10
# One jump counts if it takes this many residual variances off the sum of squares.
_JUMP_VARIANCES = 12.0
# Two fit almost any slow wander, above all in a few readings. So both must stand out by themselves:
# height² > (_JUMP_VARIANCES + _PAIR_PENALTY / degrees of freedom) · Var(residual).
_PAIR_PENALTY = 400.0
# The chance that shot noise alone gives a wander that is called clear, or suspected.
_CLEAR, _SUSPECTED = 1e-5, 0.05
# In the recent mean, a reading weighs this part of the next.
_FADING = 0.7
_TINY = 1e-12


class Scatter(NamedTuple):
    """What the readings of each term show.

    Attributes:
        centre: Their mean since the last jump, or NaN without a reading.
        wander: Their root mean square scatter, less shot noise. It is zero unless it is clear.
        readings: How many there are.
        since_jump: How many of them the centre rests on.
        suspected: The wander, even if it is only likely.
        error: The shot noise of a typical reading.
        recent: The mean of the last few readings but the latest, which may be the first of a jump.
    """

    centre: np.ndarray
    wander: np.ndarray
    readings: np.ndarray
    since_jump: np.ndarray
    suspected: np.ndarray
    error: np.ndarray
    recent: np.ndarray


class _Jumps(NamedTuple):
    """For each term: the squares that its jumps explain, their number, and the last one's block."""

    explained: np.ndarray
    number: np.ndarray
    block: np.ndarray


def scatter(values: np.ndarray, errors: np.ndarray) -> Scatter:
    """Measure the wander of terms, given by block and term, with NaN for what was not settled."""
    is_read = np.isfinite(values) & np.isfinite(errors)
    count = is_read.sum(axis=0)
    values, noise = np.where(is_read, values, 0.0), np.where(is_read, errors, 0.0) ** 2
    # A poor reading counts for less, but a sharp one cannot outvote the others.
    typical = median(noise, is_read)
    weights = is_read / np.maximum(noise / np.maximum(typical, _TINY**2), 1.0)
    blocks = np.broadcast_to(np.arange(len(values), dtype=float)[:, None], values.shape)
    has_trend = count >= YOUNG_BLOCKS
    ramp = (blocks - _mean(blocks, weights)) * has_trend
    residuals = values - _mean(values, weights)
    residuals -= ramp * _mean(ramp * residuals, weights) / (_mean(ramp**2, weights) + _TINY)

    shot_noise = (weights * noise).sum(axis=0) / np.maximum(count, 1)
    jumps = _jumps(residuals, ramp, weights, count - 1 - has_trend, shot_noise)
    freedom = np.maximum(count - 1 - has_trend - jumps.number, 1)
    variance = ((weights * residuals**2).sum(axis=0) - jumps.explained) / freedom
    excess = np.maximum(variance - shot_noise, 0.0) * count / np.maximum(weights.sum(axis=0), _TINY)
    # Shot noise alone must not pass for wander, least of all in the first few readings of a chip.
    wander, suspected = (
        np.sqrt(excess) * (variance * freedom > shot_noise * special.chdtri(freedom, chance))
        for chance in (_CLEAR, np.where(has_trend, _SUSPECTED, _CLEAR))
    )

    level = weights * (blocks >= jumps.block)
    centre = np.where(count > 0, _mean(values, level), np.nan)
    fading = weights[:-1] * _FADING ** (blocks[-1] - blocks[:-1])
    recent = np.where(fading.sum(axis=0) > _TINY, _mean(values[:-1], fading), centre)
    since_jump = (level > 0).sum(axis=0)
    return Scatter(centre, wander, count, since_jump, suspected, np.sqrt(typical), recent)


def median(values: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Return the median of each column's counted entries, or 1 where there is none."""
    ordered, count = np.sort(np.where(is_counted, values, np.inf), axis=0), is_counted.sum(axis=0)
    middle = np.take_along_axis(ordered, np.array([np.maximum(count - 1, 0), count]) // 2, 0)
    return np.where(count > 0, middle.mean(axis=0), 1.0)


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray((weights * values).sum(axis=0) / np.maximum(weights.sum(axis=0), _TINY))


def _jumps(
    residuals: np.ndarray,
    ramp: np.ndarray,
    weights: np.ndarray,
    freedom: np.ndarray,
    shot_noise: np.ndarray,
) -> _Jumps:
    """Find each term's best jump and best pair of jumps, and keep what stands out.

    Let s_a be the step at block a, less the mean and the line that fit it. With h_a = <s_a, r> for
    the residuals r, and G_ab = <s_a, s_b>, some steps have the heights G⁻¹h and explain hᵀG⁻¹h.
    """
    squares, (size, terms) = (weights * residuals**2).sum(axis=0), residuals.shape
    summands = weights * np.array([residuals, np.ones_like(ramp), ramp])
    overlap, later, tilt = summands[:, ::-1].cumsum(axis=1)[:, ::-1]
    flat = later / np.sqrt(later[0] + _TINY)
    tilt = tilt / np.sqrt((weights * ramp**2).sum(axis=0) + _TINY)
    norm = later - flat**2 - tilt**2

    def rest(explained: np.ndarray, jumps: int) -> np.ndarray:
        return np.maximum((squares - explained) / np.maximum(freedom - jumps, 1), shot_noise)

    alone = np.where(norm > 1e-6, overlap**2 / np.maximum(norm, 1e-6), 0.0)
    has_one = alone.max(axis=0) > _JUMP_VARIANCES * rest(alone.max(axis=0), 1)
    found = _Jumps(alone.max(axis=0) * has_one, 1 * has_one, alone.argmax(axis=0) * has_one)

    # The search for pairs is the costly part, and most terms have too little scatter to hold one.
    has_room = squares - found.explained > (freedom + _JUMP_VARIANCES) * shot_noise
    where = np.flatnonzero(has_room & (freedom > RARE_JUMPS))
    if not len(where):
        return found
    a, b = np.triu_indices(size, 1)
    overlap, later, flat, tilt, norm = (x[:, where] for x in (overlap, later, flat, tilt, norm))
    cross = later[b] - flat[a] * flat[b] - tilt[a] * tilt[b]
    determinant = norm[a] * norm[b] - cross**2
    determinant[determinant < 1e-6] = np.inf
    first = (norm[b] * overlap[a] - cross * overlap[b]) / determinant
    second = (norm[a] * overlap[b] - cross * overlap[a]) / determinant
    together = first * overlap[a] + second * overlap[b]
    best = together.argmax(axis=0), np.arange(len(where))
    explained, smaller, block = np.zeros(terms), np.zeros(terms), np.zeros(terms, int)
    explained[where], block[where] = together[best], b[best[0]]
    smaller[where] = np.minimum(first[best] ** 2, second[best] ** 2)
    needed = _JUMP_VARIANCES + _PAIR_PENALTY / np.maximum(freedom - 2, 1)
    has_two = smaller > needed * rest(explained, 2)
    return _Jumps(
        np.where(has_two, explained, found.explained),
        np.where(has_two, 2, found.number),
        np.where(has_two, block, found.block),
    )
