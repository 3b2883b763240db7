"""Noise that shots share, such as a beat that keeps its sign, and how much it inflates a variance.

The scores assume independent shots. If shared noise multiplies a cell's variance by f, they are
about f times too large. Several circuits repeat each cell, so f can be measured from their
standardised residuals about the cell's mean, whose squares are χ² for independent shots.

A job takes one shot of each circuit in turn. Noise that lasts for part of such a round moves the
counts of nearby circuits together, in slow waves along the job. Noise that lasts longer moves all
of them, which only shows in that they then agree better than independent shots could. Each term
counts only if it is beyond chance::

    f - 1 = 2 (χ²_waves / their number - 1) + freedom · (1 - χ²_all / its degrees of freedom)

Here ``freedom`` is the degrees of freedom of one run. Positive evidence is then divided by
``2f - 1``. That raises no score, so independent shots keep their error rates. For shared noise this
is a heuristic, without a proof.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnOutcome, TurnTally

#: For each qubit: the squares of its waves and their number, then the same for all its residuals.
SUMS = 4

# No benchmark chose these. test/benchmarks/usual_ranges.py counts the alarms under beats whose sign
# lasts from 1 ms to 1 s.

# Such noise turns a target across its axis, and most at long times. So only this many of the
# longest times are used, and the axes from this index on.
_TIMES, _ACROSS = 2, 2
# The slow waves have these numbers of periods along the job.
_HARMONICS = np.array([1, 2])
# How often independent shots may pass for shared ones.
_BY_CHANCE = 1e-4
# A run's squares count for at most this many times their number. A real jump between two jobs of a
# run looks like a wave too, of any size, and must not be able to discount its own evidence.
_MOST_IN_ONE_RUN = 3.5
# The measured excess counts this many times, since a long dwell is shared between rounds too, which
# no count shows.
_MARGIN = 2.0


def scatter_sums(outcomes: Sequence[TurnOutcome], tally: TurnTally, layout: Layout) -> np.ndarray:
    """Return how the circuits of each cell differ, in units of independent shots' variance.

    Args:
        outcomes: In the order of the job.
        tally: Their sum.
        layout: The groups and patterns.
    """
    sums = np.zeros((SUMS, layout.size))
    settings = np.array([each.setting for each in outcomes], dtype=int).reshape(-1, 4)
    for group, members in enumerate(layout.groups):
        targets = np.array(members, dtype=int)
        for time in range(_TIMES if members else 0):
            is_own = (settings[:, 0] == group) & (settings[:, 2] == time)
            places = np.flatnonzero(is_own & (settings[:, 3] >= _ACROSS))
            if not len(places):
                continue
            _, pattern, _, axis = settings[places].T
            own = [outcomes[place] for place in places.tolist()]
            kept = np.array([each.kept for each in own]).T
            ones = np.array([each.ones[targets] for each in own]).T
            total = tally.kept[targets][:, pattern, time, axis]
            rate = tally.ones[targets][:, pattern, time, axis] / np.maximum(total, 1)
            # Given its cell's total, a circuit's count is hypergeometric.
            variance = kept * rate * (1 - rate) * total / np.maximum(total - 1, 1)
            residuals = (ones - kept * rate) / np.sqrt(np.maximum(variance, 1e-12))
            residuals *= np.where(axis == _ACROSS, 1, -1)
            freedom = (variance > 0) * (1 - kept / np.maximum(total, 1))
            waves = _waves(places / len(outcomes), pattern + layout.patterns * axis)
            sums[:, targets] += [
                ((residuals @ waves) ** 2).sum(axis=1),
                (variance > 0) @ (waves**2).sum(axis=1),
                (residuals**2).sum(axis=1),
                freedom.sum(axis=1),
            ]
    sums[::2] = np.minimum(sums[::2], _MOST_IN_ONE_RUN * sums[1::2])
    return sums


def inflation(sums: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """Return what to divide each qubit's evidence by: ``2f - 1``, or 1 unless f is clearly more.

    Args:
        sums: Those of some runs.
        latest: Those of the run to judge.
    """
    waves, count, squares, freedom = sums
    count, freedom = np.maximum(count, 1), np.maximum(freedom, 1)
    has_waves = waves > special.chdtri(count, _BY_CHANCE)
    agrees = (sums[3] >= 1) & (squares < special.chdtri(freedom, 1 - _BY_CHANCE))
    # The mean of all circuits is the slowest wave, and holds the variance that the others lack.
    excess = has_waves * _TIMES * (waves / count - 1) + agrees * latest[3] * (1 - squares / freedom)
    return np.asarray(1 + _MARGIN * excess)


def _waves(positions: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return orthonormal slow waves along the job, which no change of a cell's mean excites."""
    angles = 2 * np.pi * positions[:, None] * _HARMONICS
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    same = cells[:, None] == cells
    directions, sizes, _ = np.linalg.svd(
        waves - same @ waves / same.sum(axis=1, keepdims=True), full_matrices=False
    )
    return np.asarray(directions[:, sizes > 1e-6])
