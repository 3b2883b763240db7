"""From the cells' vectors to fields: each time's phase is unwrapped by the others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from qiskit_hamcert.probes.rotation.diagonal.turns import Vectors

# The search steps by this angle at the longest time.
_STEP = 0.25
# A beat can make the contrast negative, except at the shortest time. That is less likely by this.
_NEGATIVE_NATS = 2.0
# A field that fits within this many nats of the best is still open.
_OPEN_NATS = 8.0
# The chance that a time without contrast is taken for one that has some.
_FALSE_CONTRAST = 1e-4
# The chance that times which agree are taken not to.
_FALSE_MISFIT = 1e-5
# A misfit by an angle with this squared sine is no small bias, but another frequency.
_WRONG = 0.1
_NEWTON_STEPS = 4
_ENTRIES_PER_BATCH = 2**16


class Fields(NamedTuple):
    """What the vectors say about the drift's field on each target, for each pattern.

    Attributes:
        values: The fields.
        errors: Their standard errors; or where the unwrapping is in doubt, the distance to the
            furthest value that is still open.
        gains: How far a turn of one radian moves each field, by time.
        contrast: Each target's contrast, by time.
        contrast_variance: Its variance.
        has_contrast: Whether it is more than noise.
    """

    values: np.ndarray
    errors: np.ndarray
    gains: np.ndarray
    contrast: np.ndarray
    contrast_variance: np.ndarray
    has_contrast: np.ndarray


def search_range(times: np.ndarray) -> float:
    """Return the largest field that the shortest time tells from all others."""
    return float(np.pi / (2 * times[-1]))


def unwrap(vectors: Vectors, times: np.ndarray, scale: float) -> Fields:
    """Estimate every field.

    Args:
        vectors: The means, with their measured variances.
        times: The times, longest first.
        scale: Fields far above this are taken to be less likely, when the data cannot choose.
    """
    widest, step = search_range(times), _STEP / (2 * times[0])
    grid = step * np.arange(-int(widest / step), int(widest / step) + 1)
    has_contrast = _has_contrast(vectors)
    batch = max(_ENTRIES_PER_BATCH // (vectors.along[0].size * len(grid)), 1)
    parts = [slice(start, start + batch) for start in range(0, len(has_contrast), batch)]
    searches = [
        _search(Vectors(*(each[part] for each in vectors)), has_contrast[part], times, grid, scale)
        for part in parts
    ]
    values, spans = map(np.concatenate, zip(*searches, strict=True))

    for _ in range(_NEWTON_STEPS):
        sine, cosine = np.sin(2 * values[..., None] * times), np.cos(2 * values[..., None] * times)
        fit, weight = _projection(vectors, sine, cosine)
        contrast = fit.sum(axis=1) / weight.sum(axis=1)
        # Only the part across the fitted vector counts, so a wrong contrast biases nothing.
        residual = vectors.across * cosine - vectors.along * sine
        variance = vectors.across_variance * cosine**2 + vectors.along_variance * sine**2
        slope = (2 * times * contrast * has_contrast)[:, None]
        information = (slope**2 / variance).sum(axis=-1) + widest**-2
        values += np.clip((slope * residual / variance).sum(axis=-1) / information, -step, step)

    errors = information**-0.5
    expected_span = np.sqrt(2 * _OPEN_NATS) * errors + step
    errors = np.where(spans > 1.5 * expected_span, spans, errors)
    # Times that no one field fits mean a jump out of range, or a beat with uneven halves.
    misfit = has_contrast[:, None] * residual**2 / variance
    is_misfit = misfit.sum(axis=-1) > stats.chi2.isf(_FALSE_MISFIT, len(times))
    errors = errors * np.sqrt(np.where(is_misfit, misfit.sum(axis=-1), 1.0))
    sines = residual**2 / np.maximum(vectors.along**2 + vectors.across**2, 1e-9)
    is_wrong = is_misfit & (
        (misfit > misfit.sum(axis=-1, keepdims=True) / 4) & (sines > _WRONG)
    ).any(-1)
    errors = np.where(is_wrong, widest, errors)
    gains = slope**2 / (2 * times * variance * information[..., None])
    return Fields(values, errors, gains, contrast, 1 / weight.sum(axis=1), has_contrast)


def _has_contrast(vectors: Vectors) -> np.ndarray:
    """Tell the times at which each target shows a vector. Noise alone would fit some field."""
    squares = (
        vectors.along**2 / vectors.along_variance + vectors.across**2 / vectors.across_variance
    )
    found = squares.sum(axis=1) > stats.chi2.isf(_FALSE_CONTRAST, 2 * squares.shape[1])
    found[:, -1] = found.any(axis=1)
    return np.asarray(found)


def _projection(vectors: Vectors, sine: np.ndarray, cosine: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the weighted length of the vectors in a direction, and that weight."""
    along, across = cosine / vectors.along_variance, sine / vectors.across_variance
    return along * vectors.along + across * vectors.across, along * cosine + across * sine


def _search(
    vectors: Vectors, has_contrast: np.ndarray, times: np.ndarray, grid: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's likeliest field on the grid, and how far off the open ones lie."""
    angles = 2 * times[:, None] * grid
    spread = Vectors(*(each[..., None] for each in vectors))
    fit, weight = _projection(spread, np.sin(angles), np.cos(angles))
    price = np.append(np.full(len(times) - 1, _NEGATIVE_NATS), np.inf)[:, None]
    nats = fit**2 / (2 * weight)
    nats = np.where(fit >= 0, nats, np.maximum(nats - price, 0.0))
    total = (nats * has_contrast[:, None, :, None]).sum(axis=2) - np.log1p((grid / scale) ** 2)
    best = grid[np.argmax(total, axis=-1)]
    is_open = total >= total.max(axis=-1, keepdims=True) - _OPEN_NATS
    return best, (np.abs(grid - best[..., None]) * is_open).max(axis=-1)
