"""From the cells' vectors to fields: each time's phase is unwrapped by the others.

One time gives ``φ = 2ht`` only modulo a turn. ``search`` finds the field h that fits all times on a
grid, and Gauss-Newton steps refine it. With the part ``r = Q cos φ - I sin φ`` of each measured
vector that lies across the fitted one, its variance v, and the contrast c at each time::

    h ← h + Σ_t (2tc) r / v / information,        information = Σ_t (2tc)² / v

The standard error is ``information^-1/2``. Only r enters, so an error in c does not bias h. The
error grows by ``sqrt(χ²)`` if the times disagree. If another unwrapping fits about as well, the
error is the distance to it: a field is never given as precise where it may be an alias.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from qiskit_hamcert.probes.rotation.diagonal.search import OPEN_NATS, FieldSearch, projection
from qiskit_hamcert.probes.rotation.diagonal.search import search_range as search_range
from qiskit_hamcert.probes.rotation.diagonal.turns import Vectors
from qiskit_hamcert.probes.rotation.diagonal.wedge import transverse

# No benchmark chose these. The two chances are small because a chip's block has about a thousand
# cells. test/benchmarks/rotation_truth.py and test/benchmarks/learning.py check the error bars, and
# test/benchmarks/tracking.py counts precise but wrong values.

# The chance that a time without contrast is taken for one that has some.
_FALSE_CONTRAST = 1e-4
# The chance that times which agree are taken not to.
_FALSE_MISFIT = 1e-5
# A misfit by an angle with this squared sine is no small bias, but another frequency.
_WRONG = 0.1
_NEWTON_STEPS = 4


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


def unwrap(
    vectors: Vectors, times: np.ndarray, scale: float, phases: np.ndarray | None = None
) -> Fields:
    """Estimate every field.

    Args:
        vectors: The means, with their measured variances.
        times: The times, longest first.
        scale: Fields far above this are taken to be less likely, when the data cannot choose.
        phases: What the pulses add to each turn, by target and pattern. The search can ignore them.
    """
    has_contrast, search = _has_contrast(vectors), FieldSearch(times, scale)
    widest, step = search_range(times), search.step
    values, spans = search.run(vectors, has_contrast)

    for _ in range(_NEWTON_STEPS):
        turns = 2 * values[..., None] * times + (0.0 if phases is None else phases[..., None])
        sine, cosine = np.sin(turns), np.cos(turns)
        fit, weight = projection(vectors, sine, cosine)
        contrast = fit.sum(axis=1) / weight.sum(axis=1)
        # Only the part across the fitted vector counts, so a wrong contrast biases nothing.
        residual, variance = transverse(vectors, sine, cosine)
        slope = (2 * times * contrast * has_contrast)[:, None]
        information = (slope**2 / variance).sum(axis=-1) + widest**-2
        values += np.clip((slope * residual / variance).sum(axis=-1) / information, -step, step)

    errors = information**-0.5
    # One Gaussian peak stays within OPEN_NATS of its top this far out. Much more is a second peak.
    expected_span = np.sqrt(2 * OPEN_NATS) * errors + step
    errors = np.where(spans > 1.5 * expected_span, spans, errors)
    # Times that no one field fits mean a jump out of range, or a beat with uneven halves.
    misfit = has_contrast[:, None] * residual**2 / variance
    is_misfit = misfit.sum(axis=-1) > stats.chi2.isf(_FALSE_MISFIT, len(times))
    errors = errors * np.sqrt(np.where(is_misfit, misfit.sum(axis=-1), 1.0))
    # If a time with much of the misfit is off by a large angle, the field is not known at all.
    sines = residual**2 / np.maximum(vectors.along**2 + vectors.across**2, 1e-9)
    is_wrong = is_misfit & (
        (misfit > misfit.sum(axis=-1, keepdims=True) / 4) & (sines > _WRONG)
    ).any(-1)
    errors = np.where(is_wrong, widest, np.minimum(errors, widest))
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
