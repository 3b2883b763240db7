"""Fits of ``y(t) = start · exp(-rate t) · cos(2π beat t)`` to many qubits at once.

The points are means of a few hundred shots. A variance taken from a point's own counts is small
just when the point is high by chance, which biases a weighted fit. So the variances come from the
fitted curve, anew in each step, as in the maximum-likelihood fit of a binomial.

Inside, time is in units of the longest, T. The parameters are then ``start``, ``rate T`` and
``(2π beat T)²``. The curve is linear in that square near zero, so its error is Gaussian there.

test/benchmarks/readings.py measures the bias and the errors of both fits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: Gives each point's variance, by qubit and time, if the points have these means.
Variances = Callable[[np.ndarray], np.ndarray]

# A grid finds the right valley, and Gauss-Newton steps its floor.
_RATES = np.concatenate([[0.0], np.geomspace(0.03, 100, 30)])
_ANGLE_STEP, _LARGEST_ANGLE = 0.3, 12 * np.pi
_STEPS = 5
# The grid is tried on this many qubits at a time, which bounds the memory.
_BATCH = 64
# Errors are scaled up where the chi-square for each degree of freedom is above this.
_MISFIT = 4.0
# Another beat is still open if its chi-square is within this of the best, which is two errors.
_OPEN = 4.0


class Decay(NamedTuple):
    """Each qubit's fitted parameters with their standard errors, in the unit of the times.

    The error of a beat is ``sqrt(beat² + σ) - beat``, for the error σ of its square.
    """

    start: np.ndarray
    start_error: np.ndarray
    rate: np.ndarray
    rate_error: np.ndarray
    beat: np.ndarray
    beat_error: np.ndarray


def fit_exponential(times: np.ndarray, values: np.ndarray, variances: Variances) -> Decay:
    """Fit each row without a beat. A row that has one gets errors as large as its misfit."""
    start, *_ = _search(times / times.max(), values, variances, np.zeros(1))
    return _refined(times, values, variances, start[:, :2], np.full((len(values), 2), -np.inf))


def fit_beat(
    times: np.ndarray, values: np.ndarray, variances: Variances, slowest: np.ndarray
) -> Decay:
    """Fit each row with a beat, and a rate of at least ``slowest``.

    The beat must leave the sign alone at the shortest time above zero.
    """
    longest = times.max()
    largest = min(np.pi / 2 * longest / times[times > 0].min(), _LARGEST_ANGLE)
    angles = np.arange(0, largest, _ANGLE_STEP)
    start, spans, gains = _search(times / longest, values, variances, angles)
    least = np.outer(slowest * longest, [0, 1, 0])
    found = _refined(times, values, variances, np.maximum(start, least), least)
    # The next angle on the grid lies in the same valley, whose width the fit has already measured.
    spans = np.where(spans > 1.5 * _ANGLE_STEP, spans, 0.0)
    # The valley may be narrow and yet shallow. A square lies at most sqrt(gain) errors above zero.
    shallow = found.beat * (np.sqrt(1 + 1 / np.sqrt(np.maximum(gains, 1))) - 1)
    errors = found.beat_error, spans / (4 * np.pi * longest), shallow
    return found._replace(beat_error=np.max(errors, axis=0))


def _search(
    moments: np.ndarray, values: np.ndarray, variances: Variances, angles: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the best parameters on a grid, the span of the open angles, and the gain.

    The span is the distance to the furthest angle that is still open. The gain is the chi-square
    by which the best curve beats the best one without a beat.
    """
    curves = np.cos(angles[:, None, None] * moments) * np.exp(-_RATES[:, None] * moments)
    curves = curves.reshape(-1, len(moments)).T
    points = np.array([values, 1 / variances(values)])
    batches = np.array_split(points, 1 + len(values) // _BATCH, axis=1)
    found = zip(*(_best_of(curves, angles, *each) for each in batches), strict=True)
    return tuple(map(np.concatenate, found))


def _best_of(
    curves: np.ndarray, angles: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    rows = np.arange(len(values))
    overlaps, norms = (weights * values) @ curves, weights @ curves**2 + 1e-12
    explained = (overlaps * np.abs(overlaps) / norms).reshape(len(values), len(angles), -1)
    # Where the points cannot choose, a small beat is likelier: a Cauchy prior of half a turn.
    by_angle = explained.max(axis=2) - 2 * np.log1p((angles / np.pi) ** 2)
    angle = by_angle.argmax(axis=1)
    rate = explained[rows, angle].argmax(axis=1)
    is_open = by_angle >= by_angle.max(axis=1, keepdims=True) - _OPEN
    spans = (np.abs(angles - angles[angle, None]) * is_open).max(axis=1)
    best = rows, angle * len(_RATES) + rate
    parameters = np.column_stack([overlaps[best] / norms[best], _RATES[rate], angles[angle] ** 2])
    return parameters, spans, explained.max(axis=(1, 2)) - explained[:, 0].max(axis=1)


def _refined(
    times: np.ndarray,
    values: np.ndarray,
    variances: Variances,
    parameters: np.ndarray,
    least: np.ndarray,
) -> Decay:
    """Improve two or three parameters for each row, and keep them at or above ``least``."""
    longest, size = times.max(), parameters.shape[1]
    for _ in range(_STEPS):
        curve, slopes = _curve(times / longest, parameters)
        weights = 1 / variances(curve)
        normal = np.einsum("qti,qt,qtj->qij", slopes, weights, slopes) + 1e-9 * np.eye(size)
        pull = np.einsum("qti,qt->qi", slopes, weights * (values - curve))
        # A parameter that presses against its bound stays there while the others move.
        is_held = (parameters <= least) & (pull < 0)
        held = normal + 1e15 * is_held[:, None] * np.eye(size)
        step = np.linalg.solve(held, pull[..., None])[..., 0]
        reach = (np.abs(step) / (0.2 + 0.3 * np.abs(parameters))).max(axis=1, keepdims=True)
        parameters = np.maximum(parameters + step / np.maximum(reach, 1), least)
    misfit = (weights * (values - curve) ** 2).sum(axis=1) / max(len(times) - size, 1)
    scale = np.where(misfit > _MISFIT, misfit, 1)
    errors = np.sqrt(np.abs(np.einsum("qii->iq", np.linalg.inv(normal))) * scale)
    square, square_error = (parameters[:, 2], errors[2]) if size > 2 else np.zeros((2, len(values)))
    beat, upper = np.sqrt([square, square + square_error]) / (2 * np.pi * longest)
    rate, rate_error = parameters[:, 1] / longest, errors[1] / longest
    return Decay(parameters[:, 0], errors[0], rate, rate_error, beat, upper - beat)


def _curve(moments: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's curve, and its derivative by each parameter."""
    start, rate, *square = parameters.T[..., None]
    turns = np.sqrt(square[0]) * moments if square else np.zeros(len(moments))
    envelope = np.exp(-rate * moments)
    shape = envelope * np.cos(turns)
    by_square = -start * envelope * moments**2 / 2 * np.sinc(turns / np.pi)
    slopes = shape, -start * moments * shape, by_square
    return start * shape, np.stack(slopes[: parameters.shape[1]], axis=-1)
