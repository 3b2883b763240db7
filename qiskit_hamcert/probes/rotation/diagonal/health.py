"""T1, T2*, the readout error and a beat, from the shots that the rotation probe takes anyway.

While a qubit is no target, it waits in 0 or 1. Its *visibility*, 1 - P(1|0) - P(0|1), is then
``(1 - 2 readout_error) exp(-t / t1)``. As a target it waits on the equator, and its *contrast*, the
length of its Bloch vector, falls as ``exp(-t / t2_star)``. A qubit with the two frequencies
``f ± beat`` has ``exp(-t / t2_envelope) cos(2π beat t)`` instead. One block can hardly tell a
small beat from a decay, so both fits are given, and the history chooses between them.
"""

from __future__ import annotations

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.decay import (
    Decay,
    Variances,
    fit_beat,
    fit_exponential,
)
from qiskit_hamcert.probes.rotation.diagonal.phases import Fields
from qiskit_hamcert.probes.rotation.diagonal.search import projection
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally

# A curve is there to be fitted if its start is this many errors above zero.
_CLEAR = 4.0
# Errors of the pulses may make the contrast start this much below the visibility.
_PULSE_ERROR = 0.015
# The slowest decay to report, in units of one over the longest time.
_SLOWEST = 1e-6
# Where the field is quite unknown, a vector that has vanished must still count as a fast decay.
# This limit is a judgement, with which test_health.py reads a T2* of 3 to 12 µs within 1 µs.
_LEAST_KEPT = 0.3
# What the direction misses of a faint vector is itself uncertain, as if that had this length.
# Without it, test/benchmarks/verdicts.py finds beats on still qubits whose T2* is short.
_FAINT = 0.5


def health(
    tally: TurnTally, fields: Fields, times: np.ndarray, *, is_idle: bool = False
) -> dict[str, np.ndarray]:
    """Return each qubit's ``t1``, ``t2_star`` and ``readout_error``, and their errors.

    Idle qubits also get ``beat`` and ``t2_envelope``. Shot noise can make a readout error negative.
    It is left so, or the mean of many would be too high.
    """
    visibility, contrast = _Visibility(tally), Contrast(tally, fields, times, _kept(fields, times))
    start = visibility.values[:, -1], np.sqrt(visibility.variances(visibility.values)[:, -1])
    columns = dict.fromkeys(("t1", "t2_star"), np.full((2, len(start[0])), np.nan))
    if len(times) > 1:
        relaxation = fit_exponential(times, visibility.values, visibility.variances)
        # A qubit without visibility has no decay to extrapolate along.
        start = tuple(np.where(_is_clear(relaxation), relaxation[:2], start))
        dephasing = _dephasing(contrast, fields.has_contrast, times, *start)
        columns = {"t1": _lifetime(relaxation, times), "t2_star": _lifetime(dephasing, times)}
    columns["readout_error"] = np.array([1 - start[0], start[1]]) / 2
    if is_idle and len(times) > 2:
        # T2 is at most twice T1.
        slowest = np.fmax(0.5 / columns["t1"][0], 0.01 / times[0])
        found = _beat(contrast, times, *start, slowest)
        columns["beat"] = np.where(_is_clear(found), [found.beat, found.beat_error], np.nan)
        columns["t2_envelope"] = _lifetime(found, times)
    return {
        name + suffix: column
        for name, pair in columns.items()
        for suffix, column in zip(("", "_error"), pair, strict=True)
    }


class _Visibility:
    """How well each qubit tells a prepared 0 from a prepared 1, by time."""

    def __init__(self, tally: TurnTally) -> None:
        self._shots = np.maximum(tally.prepared, 1)
        self.values = 1 - (tally.flipped / self._shots).sum(axis=-1)
        flips = (tally.flipped.sum(axis=1) + 1) / self._shots.sum(axis=1)
        self._shares = (flips / flips.sum(axis=-1, keepdims=True))[:, None]

    def variances(self, means: np.ndarray) -> np.ndarray:
        """Return the binomial variances. Half a flip is added, so that none is zero."""
        rates = ((1 - means[..., None]) * self._shares).clip(0, 1)
        rates = (rates * self._shots + 0.5) / (self._shots + 1)
        return np.asarray((rates * (1 - rates) / self._shots).sum(axis=-1))


class Contrast:
    """Each target's vector along its fitted direction, by time. Cells weigh as their shots do.

    ``kept`` is the share of each vector's length that this direction is expected to show.
    """

    def __init__(
        self, tally: TurnTally, fields: Fields, times: np.ndarray, kept: np.ndarray | float = 1.0
    ) -> None:
        turns, vectors = 2 * fields.values[..., None] * times, tally.bounded
        sine, cosine = np.sin(turns), np.cos(turns)
        length, self._shots = (x.sum(axis=1) for x in projection(vectors, sine, cosine))
        self.values, self._kept = length / self._shots / kept, kept
        fourth = cosine**4 / vectors.along_variance + sine**4 / vectors.across_variance
        self._alignment = fourth.sum(axis=1) / (self._shots + 2)

    def variances(self, means: np.ndarray) -> np.ndarray:
        """Return the variances. A shot at the angle θ to the vector has 1 - contrast² cos² θ."""
        squares = np.minimum((means * self._kept) ** 2, 1)
        shot_noise = (1 - squares * self._alignment) / self._shots / self._kept**2
        return np.asarray(shot_noise + (_FAINT * (1 - self._kept)) ** 2)


def _kept(fields: Fields, times: np.ndarray) -> np.ndarray:
    """Return the share of a vector's length that lies in its fitted direction 2ht, on average.

    A faint time takes no part in the fit of the field h, so there that is ``exp(-2 t² σ_h²)``.
    """
    share = np.exp(-2 * (fields.errors[..., None] * times) ** 2).mean(axis=1)
    return np.where(fields.has_contrast, 1.0, np.maximum(share, _LEAST_KEPT))


def _dephasing(
    contrast: Contrast,
    has_contrast: np.ndarray,
    times: np.ndarray,
    start: np.ndarray,
    error: np.ndarray,
) -> Decay:
    """Fit a plain decay. One that is over early has too few points, and also gets one at time 0."""
    # A beat may turn a vector round. Mere noise keeps its sign, or it would pass for contrast.
    lengths = np.where(has_contrast, np.abs(contrast.values), contrast.values)
    free = fit_exponential(times, lengths, contrast.variances)
    points = np.append(times, 0.0), np.column_stack([lengths, start])
    anchored = fit_exponential(*points, _with_time_zero(contrast, error))
    return Decay(*np.where(has_contrast[:, :2].any(axis=1), free, anchored))


def _beat(
    contrast: Contrast,
    times: np.ndarray,
    start: np.ndarray,
    error: np.ndarray,
    slowest: np.ndarray,
) -> Decay:
    """Fit a beat. Three parameters need another point, and the visibility gives one at time 0."""
    values = np.column_stack([contrast.values, start])
    return fit_beat(np.append(times, 0.0), values, _with_time_zero(contrast, error), slowest)


def _with_time_zero(contrast: Contrast, error: np.ndarray) -> Variances:
    """Return the contrast's variances, and last that of the visibility which stands for time 0."""
    at_zero = error**2 + _PULSE_ERROR**2
    return lambda means: np.column_stack([contrast.variances(means[:, :-1]), at_zero])


def _is_clear(decay: Decay) -> np.ndarray:
    return np.asarray(decay.start > _CLEAR * decay.start_error)


def _lifetime(decay: Decay, times: np.ndarray) -> np.ndarray:
    """Return one over the rate and its error, or NaN where no decay was seen."""
    is_measured = (decay.rate > _SLOWEST / times[0]) & _is_clear(decay)
    lifetime = 1 / np.where(is_measured, decay.rate, np.nan)
    return np.array([lifetime, decay.rate_error * lifetime**2])
