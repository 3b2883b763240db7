"""Turns that do not grow with time. They come from the pulses, and are no drift of H.

A target's own pulses turn it alike in every cell, and each neighbour's ``x`` adds to that::

    φ(t) = 2ht + a,        a = a_own + Σ_j b_j a_j        for the neighbours' bits b.

So the phase a is where the line through a pattern's turns at the several times meets time zero. A
run gives it a weight W and a weighted estimate u, which add over blocks. Fitting a costs precision
in h, so it is done only where a is clearly there. With a Gaussian prior of covariance Σ over the
patterns::

    C = (1 + ΣW)⁻¹ Σ,        a = C u,        log Bayes factor = (u·a - log det(1 + ΣW)) / 2

C is the covariance of the estimate. The prior odds come from the chip's other qubits, since pulse
phases tend to afflict many qubits or none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.phases import Fields
from qiskit_hamcert.probes.rotation.diagonal.turns import Vectors
from qiskit_hamcert.probes.rotation.diagonal.wedge import transverse

# No hardware data and no benchmark chose these. test/benchmarks/usual_ranges.py counts the alarms
# under phases of about the expected sizes, and without any.

# The sizes to expect, in radians, from a qubit's own pulses and from one neighbour's.
_OWN, _NEIGHBOUR = 0.12, 0.05
# No more than this is ever taken out, which limits how much of a drift a phase can hide.
_LARGEST = 0.4
# A qubit is taken to have phases above these posterior log odds. Its prior is the share of the
# other qubits that show phases, or at least this share. The two are found by so many iterations.
_CLEAR_NATS, _LEAST_SHARE, _ROUNDS = 2.0, 0.05, 8
# A field whose error is this angle at the longest time says nothing about a phase.
_UNSETTLED_TURN = 1.0


class PulsePhases(NamedTuple):
    """The phase of each target in each pattern, and its variance. Both are zero unless clear."""

    values: np.ndarray
    variances: np.ndarray


def phase_sums(vectors: Vectors, fields: Fields, times: np.ndarray) -> np.ndarray:
    """Return what a run says of each cell's phase: a weight, and that times the phase."""
    turns = 2 * fields.values[..., None] * times
    residual, variance = transverse(vectors, np.sin(turns), np.cos(turns))
    contrast = (fields.contrast * fields.has_contrast)[:, None]
    weights, weighted = contrast**2 / variance, contrast * residual / variance
    # What a change of the field could explain does not count: project the constant off the times.
    slope = (weights @ times) / np.maximum(weights @ times**2, np.finfo(float).tiny)
    free = 1 - slope[..., None] * times
    is_settled = 2 * fields.errors * times[0] < _UNSETTLED_TURN
    return np.asarray((np.array([weights * free**2, weighted * free])).sum(axis=-1) * is_settled)


def pulse_phases(sums: np.ndarray, layout: Layout) -> PulsePhases:
    """Estimate the phases from the sums of some runs."""
    (weights, weighted), bits = sums, layout.neighbour_bits.astype(float)
    prior = _OWN**2 + _NEIGHBOUR**2 * bits @ bits.transpose(0, 2, 1)
    gain = np.eye(layout.patterns) + prior * weights[:, None]
    covariance = np.linalg.solve(gain, prior)
    values = np.einsum("qpr,qr->qp", covariance, weighted)
    log_bayes = ((values * weighted).sum(axis=1) - np.linalg.slogdet(gain)[1]) / 2
    odds = np.full(len(log_bayes), special.logit(_LEAST_SHARE))
    for _ in range(_ROUNDS):
        chances = special.expit(log_bayes + odds)
        odds = special.logit(np.maximum((chances.sum() - chances) / len(log_bayes), _LEAST_SHARE))
    is_clear = (log_bayes + odds > _CLEAR_NATS)[:, None]
    values = values.clip(-_LARGEST, _LARGEST)
    return PulsePhases(values * is_clear, np.einsum("qpp->qp", covariance) * is_clear)
