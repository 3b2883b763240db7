"""Half-turns, which lie inside every double wedge: a dead CZ, a phase of π, a swapped readout.

A beat may reverse a vector at a long time, but not at the shortest. A repeated step comes an odd
number of times there, so that its half-turns do not undo each other.
"""

from __future__ import annotations

import math

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally

# The reversed contrasts to bet on.
_STAKES = np.array([0.85, 0.4])
# The part of a qubit's stake that goes on a reversal.
_SHARE = 0.02
# How often chance alone may flag a run.
_RISK = 1e-4
# Noise only takes contrast away. A qubit that has this much more at a longer time is turning round.
_REVIVAL = 0.15


def with_reversals(scores: np.ndarray, tally: TurnTally) -> np.ndarray:
    """Mix into the first series, one for each qubit, a bet that its shortest time is reversed."""
    vectors, size = tally.bounded, len(tally.kept)
    along, variance = vectors.along[..., -1, None], vectors.along_variance[..., -1, None]
    bets = (_STAKES * (-along - _STAKES / 2) / variance).reshape(size, -1)
    evidence = np.logaddexp.reduce(bets, axis=1) - math.log(bets.shape[1])
    # A readout that is swapped reverses every vector, and is no fault of the evolution.
    evidence = np.where(_visibility(tally)[0].max(axis=1) > 0, evidence, -np.inf)
    own = np.logaddexp(scores[:size] + math.log1p(-_SHARE), evidence[:, None] + math.log(_SHARE))
    return np.concatenate([own, scores[size:]])


def far_off(tally: TurnTally, turns: np.ndarray | float, *, is_repeated: bool) -> np.ndarray:
    """Tell which qubits are further from these turns, at the shortest time, than noise allows.

    Such a qubit is reversed there. A repeated step's may also be further off than at a longer time.
    """
    vectors, sine, cosine = tally.bounded, np.sin(turns), np.cos(turns)
    errors = math.sqrt(2 * math.log(4 * vectors.along.size / _RISK))

    def is_off(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        first, spread = means[..., -1:], variances[..., -1:]
        revives = np.abs(means) - first - _REVIVAL > errors * np.sqrt(variances + spread)
        is_reversed = first < -errors * np.sqrt(spread)
        return np.asarray((is_reversed | (revives & is_repeated)).any(axis=-1))

    along = vectors.along * cosine + vectors.across * sine
    variance = vectors.along_variance * cosine**2 + vectors.across_variance * sine**2
    return np.asarray(is_off(along, variance).any(axis=1) | is_off(*_visibility(tally)))


def _visibility(tally: TurnTally) -> tuple[np.ndarray, np.ndarray]:
    """Return how well each qubit tells a prepared 0 from a 1 at each time, and the variance."""
    shots = np.maximum(tally.prepared, 1e-9)
    return 1 - (tally.flipped / shots).sum(axis=-1), (0.25 / shots).sum(axis=-1)
