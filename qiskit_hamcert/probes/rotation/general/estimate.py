"""From turns and contrasts to coefficients with error bars, and to the terms that moved.

A term with the angle ``θ = time * coefficient`` turns its targets by ``2sθ``. Its *speed* s is 1 if
it commutes with H0, and otherwise allows for the part that H0 averages away. With the contrast c
that noise leaves, and the ``pair_gain`` g, its two statistics have about the means::

    turn Q = g c sin(2sθ) / 2s,        contrast I = c cos(2sθ)

So ``θ = atan2(2sQ / g, I) / 2s``, in which c cancels. The error bar is the shot noise of Q and I,
with a systematic part in quadrature that grows with the loss of contrast. Each term is estimated as
if it alone had moved, so large changes of several terms on one qubit come out too large.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qiskit_hamcert.probes.rotation.general.bets import pair_gain
from qiskit_hamcert.probes.rotation.general.moments import Moments
from qiskit_hamcert.probes.rotation.general.panel import Panel
from qiskit_hamcert.probes.rotation.general.weights import HIDDEN
from qiskit_hamcert.statistics.fit import Fit, Quantity

#: The numbers that :func:`sums_of` holds for each term, after the shots.
SUMS = 4

# No benchmark chose these. test/benchmarks/any_h0.py and test/benchmarks/any_h0_aer.py compare the
# estimates and their error bars with the truth.

# A term is settled if its vector (2sQ / g, I) is this many errors long, and its sθ is below this.
# Nearer a half turn, it looks like a contrast that a beat has made negative.
_CLEAR, _LARGEST_ANGLE = 4.0, 1.2
# The systematic error, fitted to simulations. With a loss of contrast l, a term is off by these
# parts of: l times itself, l times the largest term near it, and l squared.
_GAIN_ERROR, _LEAK, _BIAS = 0.15, 0.12, 0.025
# A term is named if its change is this many errors, and this part of the largest near it.
_NAMING_ERRORS, _NAMING_PART = 3.5, 0.3


def sums_of(moments: Moments, shots: float) -> np.ndarray:
    """Return what can be added up over blocks, each weighted by its shots."""
    turn, contrast, *variances, _ = moments
    parts = [shots], shots * turn, shots * contrast, *(shots**2 * each for each in variances)
    return np.concatenate(parts)


def fit_of(
    panel: Panel, qubits: tuple[int, ...], step: float | None, sums: np.ndarray, blocks: int = 1
) -> Fit:
    """Estimate every watched term from the sums of some blocks."""
    shots, table = sums[0], sums[1:].reshape(SUMS, -1)
    (turn, contrast), (turn_variance, contrast_variance) = table[:2] / shots, table[2:] / shots**2
    speeds, seen = panel.solution.speeds, panel.solution.seen
    # A rare branch that no shot fell into must not look certain.
    turn_variance = np.maximum(turn_variance, panel.estimator.variance[: len(turn)] / shots / 4)
    # The vector (across, contrast) is c (sin 2sθ, cos 2sθ).
    scale = 2 * speeds / pair_gain(np.hypot(2 * speeds * turn, contrast), panel.is_pair)
    across, across_variance = scale * turn, scale**2 * turn_variance
    length = np.maximum(np.hypot(across, contrast), 1e-9)
    angle = np.arctan2(across, contrast) / (2 * speeds)
    variance = contrast**2 * across_variance + across**2 * contrast_variance
    settled = (seen > HIDDEN) & (np.abs(angle * speeds) < _LARGEST_ANGLE)
    settled &= length**2 > _CLEAR**2 * (across_variance + contrast_variance)
    # Without a clear vector or a clear turn, the angle is only noise, and H0's value stands.
    angle = np.where(settled | (turn**2 > _CLEAR**2 * turn_variance), angle, 0.0) * (seen > HIDDEN)

    loss = 1 - np.clip(contrast, 0, 1)
    systematic = (_GAIN_ERROR * angle) ** 2 + (_LEAK * _largest_near(panel, angle * settled)) ** 2
    variance = variance / (2 * speeds * length**2) ** 2
    error = np.sqrt(variance + loss**2 * (systematic + (_BIAS * loss) ** 2))
    error = np.where(settled, error, math.pi / 2)

    time, h0 = panel.strategy.time, tuple(panel.strategy.terms)
    given = {frozenset(zip(t.qubits, t.paulis, strict=True)): t.coefficient for t in h0}
    quantities = []
    rows = zip(panel.terms, (angle / time).tolist(), (error / time).tolist(), settled, strict=True)
    for term, change, spread, is_settled in rows:
        ends = list(zip(term.qubits, term.paulis, strict=True))
        where, letters = zip(*sorted((qubits[q], letter) for q, letter in ends), strict=True)
        value = given.get(frozenset(ends), 0.0) + change
        quantities.append(
            Quantity("".join(letters), where, value, change, spread, bool(is_settled))
        )
    return Fit(qubits, h0, tuple(quantities), step, blocks=blocks)


def moved_terms(
    panel: Panel, fit: Fit, leaders: Sequence[int], tolerance: float
) -> tuple[int, ...]:
    """Choose the terms that explain the leading series, and not those into which they leak."""
    size, num_terms = np.array([abs(each.change) for each in fit.quantities]), len(panel.terms)
    errors = np.array([each.error for each in fit.quantities])
    is_large = size >= _NAMING_PART * _largest_near(panel, size)
    is_clear = is_large & (size >= np.maximum(_NAMING_ERRORS * errors, tolerance / 2))
    moved = {index for index in leaders if index < num_terms and is_large[index]}
    for leader in leaders:
        if leader < num_terms:
            near = panel.terms_within(panel.patches[panel.terms[leader].qubits[0]].qubits)
        else:
            near = panel.regions[leader - num_terms]
        moved.update(near[is_clear[near]].tolist())
        if moved.isdisjoint(near.tolist()):
            moved.add(int(near[np.argmax(size[near])]))
    return tuple(sorted(moved))


def _largest_near(panel: Panel, values: np.ndarray) -> np.ndarray:
    """Return for each term the largest size among the terms that share a qubit with it."""
    on_qubit = np.zeros(len(panel.patches))
    np.maximum.at(on_qubit, panel.ends, np.abs(values)[:, None])
    return np.asarray(on_qubit[panel.ends].max(axis=1))
