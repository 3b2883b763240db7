"""How far terms wander from block to block, apart from shot noise, a trend and one event."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

# With fewer readings, a line through them would take up the wander itself.
_FEWEST_FOR_A_TREND = 6
# A jump that is undone within this many blocks is still one event.
_LONGEST_EXCURSION = 3
# An event must explain this many variances of the rest. One that is over must explain more, above
# all where few readings are left, for coming back is what wander does.
_JUMP_VARIANCES, _EXCURSION_VARIANCES, _FEW_READINGS = 10.0, 12.0, 40.0
# How often shot noise alone may give a wander that is clear, and one that is suspected.
_CLEAR, _SUSPECTED = 1e-5, 0.05
# In the recent mean, a reading weighs this part of the next.
_FADING = 0.55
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


def scatter(values: np.ndarray, errors: np.ndarray) -> Scatter:
    """Measure the wander of terms, given by block and term, with NaN for what was not settled.

    A straight line is taken out, or a slow drift would widen the range that is to catch it. So is
    the one largest jump, if it stands out, or it would make a steady term look restless.
    """
    is_read = np.isfinite(values) & np.isfinite(errors)
    count = is_read.sum(axis=0)
    values, noise = np.where(is_read, values, 0.0), np.where(is_read, errors, 0.0) ** 2
    # A poor reading counts for less, but a sharp one cannot outvote the others.
    typical = np.ma.median(np.ma.array(noise, mask=~is_read), axis=0).filled(1.0)
    weights = is_read / np.maximum(noise / np.maximum(typical, _TINY**2), 1.0)
    blocks = np.broadcast_to(np.arange(len(values), dtype=float)[:, None], values.shape)
    has_trend = count >= _FEWEST_FOR_A_TREND
    ramp = (blocks - _mean(blocks, weights)) * has_trend
    residuals = values - _mean(values, weights)
    residuals -= ramp * _mean(ramp * residuals, weights) / (_mean(ramp**2, weights) + _TINY)

    squares = (weights * residuals**2).sum(axis=0)
    shot_noise = (weights * noise).sum(axis=0) / np.maximum(count, 1)
    explained, first, end = _largest_event(residuals, ramp, weights)
    freedom = np.maximum(count - 2 - has_trend, 1)
    rest = np.maximum((squares - explained) / freedom, shot_noise)
    has_lasted = ~(is_read & (blocks >= end)).any(axis=0)
    needed = np.where(has_lasted, _JUMP_VARIANCES, _EXCURSION_VARIANCES + _FEW_READINGS / freedom)
    has_event = explained > needed * rest
    freedom = np.maximum(count - 1 - has_trend - has_event, 1)
    variance = (squares - explained * has_event) / freedom
    # Shot noise alone must not pass for wander, least of all in the first few readings of a chip.
    excess = np.maximum(variance - shot_noise, 0.0) * count / np.maximum(weights.sum(axis=0), _TINY)
    wander, suspected = (
        np.sqrt(excess) * (variance * freedom > shot_noise * special.chdtri(freedom, chance))
        for chance in (_CLEAR, np.where(has_trend, _SUSPECTED, _CLEAR))
    )

    is_inside = (blocks >= first) & (blocks < end)
    level = weights * (~has_event | (is_inside == has_lasted))
    centre = np.where(count > 0, _mean(values, level), np.nan)
    fading = weights[:-1] * _FADING ** (blocks[-1] - blocks[:-1])
    recent = np.where(fading.sum(axis=0) > _TINY, _mean(values[:-1], fading), centre)
    since_jump = (level > 0).sum(axis=0)
    return Scatter(centre, wander, count, since_jump, suspected, np.sqrt(typical), recent)


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray((weights * values).sum(axis=0) / np.maximum(weights.sum(axis=0), _TINY))


def _largest_event(
    residuals: np.ndarray, ramp: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the run of blocks whose own level explains most: the squares, its first block, its end.

    A run lasts to the latest block, or is short.
    """
    size = len(residuals)
    runs = [(first, size) for first in range(size)]
    runs += [
        (first, first + length)
        for length in range(1, _LONGEST_EXCURSION + 1)
        for first in range(1, size - length)
        if size >= 2 * length + 2
    ]
    firsts, ends = np.array(runs).T
    totals = np.pad(
        np.cumsum([weights * residuals, weights, weights * ramp], axis=1), ((0, 0), (1, 0), (0, 0))
    )
    height, width, tilt = totals[:, ends] - totals[:, firsts]
    # What a mean and a line leave of the run's indicator.
    norm = width - width**2 / (totals[1, -1] + _TINY)
    norm -= tilt**2 / ((weights * ramp**2).sum(axis=0) + _TINY)
    explained = np.where(norm > 1e-6, height**2 / np.maximum(norm, 1e-6), 0.0)
    best = np.argmax(explained, axis=0)
    return explained.max(axis=0), firsts[best], ends[best]
