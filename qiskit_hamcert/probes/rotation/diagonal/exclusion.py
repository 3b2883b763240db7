"""The rotation probe's evidence against drifts: all fields from epsilon up must be ruled out.

Here the hypotheses change places. The range of fields is cut into intervals, each a double wedge at
each time. Every interval gets an e-value from :func:`wedge_score`, whose alternative is the healthy
vector ``(c, 0)``. The true field lies in one of them, so the *least* evidence over all that make up
a drift is valid against every such drift.

The P patterns are orthogonal, so a qubit's fields ``h_p`` give the 2-norm of its Z and ZZ terms::

    Σ_terms coefficient² = (1/P) Σ_p h_p²

The evidence against a 2-norm of epsilon is therefore the least sum over the patterns, among all
choices of intervals that allow ``Σ_p h_p² ≥ P ε²``. Dynamic programming finds it.

The alternative needs a contrast c. It is chosen from a fixed list after seeing the counts, at a
*penalty* of ``-log(weight)``, which keeps the result below the mixture over that list. A qubit
without contrast lies in every wedge, so nothing is ruled out for it.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.turns import Vectors
from qiskit_hamcert.probes.rotation.diagonal.wedge import wedge_score

# Any grid and any list of contrasts keep the error rate; coarser ones take more shots. No benchmark
# chose these. test/benchmarks/rotation_quick.py measures the shots of a certification, and
# test/benchmarks/rotation_truth.py how many quiet blocks are cleared.

# Near zero, the square of the field is cut into this many intervals for each epsilon squared.
_STEPS = 8
# Further out, an interval spans this angle at the longest time.
_FAR_WIDTH = 0.3
# The contrasts that a healthy qubit is taken to have: what decay leaves at the longest time, and
# the angle of a beat by then. Each pair costs the logarithm of its weight.
_DECAYS = (0.9, 0.65, 0.42, 0.22, 0.08, 0.01)
_BEATS = np.arange(10) * 0.5
_BEAT_WEIGHTS = np.array([0.73, *[0.03] * 9])
_ENTRIES_PER_BATCH = 2**16


class Exclusion(NamedTuple):
    """Evidence in nats, before each qubit's ``penalty`` for choosing its contrasts is taken off.

    Attributes:
        norms: For each qubit, against a root mean square field of epsilon over the patterns.
        intervals: Against each interval of fields, by qubit, pattern, sign and interval.
        edges: The sizes of field between which the intervals lie.
    """

    norms: np.ndarray
    intervals: np.ndarray
    edges: np.ndarray
    penalty: np.ndarray

    def of_terms(self, cells: Any, sizes: np.ndarray) -> np.ndarray:
        """Return the evidence against terms that moved alone, by at least their sizes.

        Such a term adds one and the same field to each of its ``cells``, a row of that matrix.
        """
        intervals = self.intervals.reshape(cells.shape[1], -1)
        summed = (cells @ intervals).reshape(len(sizes), 2, len(self.edges) - 1)
        is_covered = self.edges[1:] > np.minimum(sizes * (1 + 1e-12), self.edges[-2])[:, None]
        return np.asarray(np.where(is_covered, summed.min(axis=1), np.inf).min(axis=1))


def exclude(
    vectors: Vectors,
    times: np.ndarray,
    slack: np.ndarray,
    epsilon: float,
    reach: float,
) -> Exclusion:
    """Score a run against all drifts of epsilon or more whose fields are within ``reach``.

    Args:
        vectors: The cells' means, with Hoeffding's variances.
        times: The times, longest first.
        slack: The most that leaks can turn each cell.
        epsilon: The size of drift to rule out.
        reach: The largest field to rule out.
    """
    size, patterns, _ = slack.shape
    contrast, penalty = _contrasts(vectors, times)
    # Intervals are even in h² up to P ε², where one pattern alone makes the drift, then even in h.
    near = epsilon * np.sqrt(np.arange(patterns * _STEPS + 1) / _STEPS)
    near = np.append(near[near < reach], min(reach, near[-1] * (1 + 1e-9)))
    count = int(np.ceil(2 * times[0] * (reach - near[-1]) / _FAR_WIDTH))
    edges = np.append(near, np.linspace(near[-1], reach, count + 1)[1:])

    step = max(_ENTRIES_PER_BATCH // (slack[0].size * len(edges)), 1)
    intervals = np.concatenate(
        [
            _against_intervals(
                Vectors(*(each[part] for each in vectors)),
                times,
                slack[part],
                contrast[part],
                edges,
            )
            for part in (slice(start, start + step) for start in range(0, size, step))
        ]
    )
    # Entry j is the evidence against any field from edges[j] up, of either sign.
    at_least = np.minimum.accumulate(intervals.min(axis=2)[..., ::-1], axis=-1)[..., ::-1]
    return Exclusion(_least_over_spreads(at_least, patterns), intervals, edges, penalty)


def _contrasts(vectors: Vectors, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each qubit's likeliest contrasts from the list, by time, and their penalty."""
    fraction = times / times[0]
    choices = list(itertools.product(_DECAYS, zip(_BEATS, _BEAT_WEIGHTS, strict=True)))
    # The readout is taken to leave 0.93 of the contrast.
    profiles = np.array([0.93 * d**fraction * np.cos(b * fraction) for d, (b, _) in choices])
    penalties = -np.log([weight / len(_DECAYS) for _, (_, weight) in choices])
    # Each time counts as much as it would against a small drift.
    weights = fraction**2 / vectors.along_variance
    means = (weights * vectors.along).sum(axis=1)
    fits = means @ profiles.T - weights.sum(axis=1) @ profiles.T**2 / 2
    best = np.argmax(fits - penalties, axis=1)
    return profiles[best], penalties[best]


def _against_intervals(
    vectors: Vectors, times: np.ndarray, slack: np.ndarray, contrast: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Return the evidence against each interval, by qubit, pattern and sign."""
    angles = (2 * times[:, None] * edges).astype(np.float32)
    slack = slack[..., None].astype(np.float32)
    low, high = angles[:, :-1] - slack, angles[:, 1:] + slack
    sines = np.sin(low), np.sin(high)
    # A wedge that holds the healthy axis cannot be ruled out, and gets no stake.
    is_apart = (sines[0] * sines[1] > 0) & (high - low < np.pi)
    distance = np.sign(sines[0]) * np.minimum(*map(np.abs, sines)) * is_apart
    stake = contrast[:, None, :, None].astype(np.float32) * distance
    upper = Vectors(*(each[..., None].astype(np.float32) for each in vectors))
    lower = upper._replace(across=-upper.across)
    sums = [wedge_score(each, low, high, stake).sum(axis=2, dtype=float) for each in (upper, lower)]
    return np.stack(sums, axis=2)


def _least_over_spreads(at_least: np.ndarray, patterns: int) -> np.ndarray:
    """Return the least total evidence over all ways to spread the squared field on the patterns.

    A pattern in interval j has a squared field below j + 1 steps, so those must sum to the whole.
    """
    whole = patterns * _STEPS
    # Entry k is the least evidence of the patterns so far, if they may hold k steps or more.
    least = np.full((len(at_least), whole + 1), np.inf)
    least[:, 0] = 0.0
    held = np.arange(whole + 1)
    for pattern in range(patterns):
        before, least = least, np.full_like(least, np.inf)
        for j in range(min(at_least.shape[-1], whole)):
            rest = before[:, np.maximum(held - j - 1, 0)]
            np.minimum(least, rest + at_least[:, pattern, j, None], out=least)
    return least[:, whole]
