"""T1, T2* and the readout error, from the shots that the rotation probe takes anyway."""

from __future__ import annotations

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.phases import Fields
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally

# The decay rates to try first, in units of one over the longest time.
_RATES = np.concatenate([[0.0], np.geomspace(0.01, 100, 60)])
_NEWTON_STEPS = 4


def health(tally: TurnTally, fields: Fields, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return each qubit's ``t1``, ``t2_star`` and ``readout_error``, and their errors."""
    shots = np.maximum(tally.prepared, 1)
    rates, smoothed = tally.flipped / shots, (tally.flipped + 1) / (shots + 2)
    # How well a qubit tells a prepared 0 from a prepared 1. It starts at 1 - 2 * readout error.
    visibility, variance = 1 - rates.sum(axis=-1), (smoothed * (1 - smoothed) / shots).sum(axis=-1)
    if len(times) == 1:
        t1 = t2 = np.full((2, len(rates)), np.nan)
        start = visibility[:, 0], np.sqrt(variance[:, 0])
    else:
        start, t1 = _decay(times, visibility, variance)
        _, t2 = _decay(times, np.abs(fields.contrast), fields.contrast_variance)
    return {
        "t1": t1[0],
        "t1_error": t1[1],
        "t2_star": t2[0],
        "t2_star_error": t2[1],
        "readout_error": np.clip((1 - start[0]) / 2, 0.0, 1.0),
        "readout_error_error": start[1] / 2,
    }


def _decay(
    times: np.ndarray, values: np.ndarray, variances: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Fit an exponential to each row. Return its start and its lifetime, each with its error.

    A row that is no exponential, as with a beat, gets errors as large as its misfit.
    """
    moments, weights = times / times[0], 1 / variances
    curves = np.exp(-_RATES[:, None] * moments)
    overlaps, norms = (weights * values) @ curves.T, weights @ curves.T**2
    rate = _RATES[np.argmax(overlaps**2 / norms, axis=1)]
    for _ in range(_NEWTON_STEPS):
        curve = np.exp(-rate[:, None] * moments)
        start = (weights * values * curve).sum(axis=1) / (weights * curve**2).sum(axis=1)
        residual = values - start[:, None] * curve
        slopes = np.stack([curve, -start[:, None] * moments * curve], axis=-1)
        normal = np.einsum("qti,qt,qtj->qij", slopes, weights, slopes)
        covariance = np.linalg.inv(normal + 1e-9 * np.eye(2))
        step = np.einsum("qj,qtj,qt->q", covariance[:, 1], slopes, weights * residual)
        rate = rate + np.clip(step, -0.02 - 0.1 * np.abs(rate), 0.02 + 0.1 * np.abs(rate))
    misfit = (weights * residual**2).sum(axis=1) / max(len(times) - 2, 1)
    errors = np.sqrt(np.abs(np.einsum("qii->iq", covariance)) * np.where(misfit > 4, misfit, 1))
    is_measured = (rate > 1e-6) & (start > 4 * errors[0])
    lifetime = np.where(is_measured, times[0] / np.maximum(rate, 1e-6), np.nan)
    # A qubit without contrast has no decay to extrapolate along.
    start = np.where(start > 4 * errors[0], start, values[:, -1])
    start_error = np.where(start > 4 * errors[0], errors[0], np.sqrt(variances[:, -1]))
    return (start, start_error), np.array([lifetime, errors[1] * lifetime**2 / times[0]])
