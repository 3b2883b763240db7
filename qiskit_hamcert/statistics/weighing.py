"""Weighs measured errors with the ones that a backend reported.

The true error is the reported one times ``exp(u)``. From one of ibm_fez's reports to the next, most
errors change by a tenth or so, and a few by a large factor. So before the measurement ``u`` follows
Student's t with two degrees of freedom, which has such tails, and after it::

    p(u) ∝ (2 + (u / change)²)^(-3/2) exp(-(measured - reported exp(u))² / (2 error²))

The result is ``reported exp(mean of u)``. A measurement that is vague, or near the report, moves it
little. One that clearly differs replaces it.
"""

from __future__ import annotations

import numpy as np

# The values of u: from a thirtieth of the report to a thousand times it.
_STEP = 0.04
_LOG_RATIOS = np.arange(-3.5, 7.0, _STEP, dtype=np.float32)
# So that a few bad gates do not pass for a scale, this many ratios of 1 join the median.
_ONES = 8


def weighed(
    measured: np.ndarray, errors: np.ndarray, reported: np.ndarray, change: float
) -> np.ndarray:
    """Return the best value of each figure. Every report must be above 0.

    Args:
        measured: What was measured.
        errors: The standard error of each.
        reported: What the backend says.
        change: The scale of ``u``.

    >>> weighed(np.array([0.03, 0.03]), np.array([0.002, 1.0]), np.full(2, 0.004), 0.12).round(3)
    array([0.03 , 0.004])
    """
    ratios, spreads = (np.array([measured, errors]) / reported).astype(np.float32)[..., None]
    # An error much below the grid's step would fall between its points.
    spreads = np.maximum(spreads, 0.7 * _STEP * np.maximum(ratios, 0.03))
    log_prior = -1.5 * np.log(2 + (_LOG_RATIOS / change) ** 2)
    log_weights = log_prior - ((ratios - np.exp(_LOG_RATIOS)) / spreads) ** 2 / 2
    weights = np.exp(np.maximum(log_weights - log_weights.max(axis=1, keepdims=True), -50))
    return np.asarray(reported * np.exp(weights @ _LOG_RATIOS / weights.sum(axis=1)))


def common_scale(measured: np.ndarray, reported: np.ndarray, most: float) -> float:
    """Return the median of measured over reported, held within a factor ``most`` of 1."""
    ratios = np.append(measured / reported, np.ones(_ONES))
    return float(np.clip(np.median(ratios), 1 / most, most))
