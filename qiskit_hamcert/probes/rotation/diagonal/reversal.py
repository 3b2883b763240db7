"""Half-turns, which lie inside every double wedge: a dead CZ, a phase of π, a swapped readout.

The wedges test a turn modulo π, so they cannot tell ``(c, 0)`` from ``(-c, 0)``. A beat may reverse
a vector at a long time, but not at the shortest. So there the sign is tested too, with the e-value
of ``rotation.reversal``. A repeated step comes an odd number of times there, so that its half-turns
do not undo each other.
"""

from __future__ import annotations

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally
from qiskit_hamcert.probes.rotation.reversal import is_far_off, mixed_in, reversal_evidence


def with_reversals(scores: np.ndarray, tally: TurnTally) -> np.ndarray:
    """Mix into each qubit's own series the e-value for a reversal at its shortest time."""
    vectors, size = tally.bounded, len(tally.kept)
    evidence = reversal_evidence(vectors.along[..., -1], vectors.along_variance[..., -1])
    # A readout that is swapped reverses every vector, and is no fault of the evolution.
    evidence = np.where(_visibility(tally)[0].max(axis=1) > 0, evidence, -np.inf)
    return np.concatenate([mixed_in(scores[:size], evidence), scores[size:]])


def far_off(tally: TurnTally, turns: np.ndarray | float, *, is_repeated: bool) -> np.ndarray:
    """Tell which qubits are further from these turns, at the shortest time, than noise allows."""
    vectors, sine, cosine = tally.bounded, np.sin(turns), np.cos(turns)
    along = vectors.along * cosine + vectors.across * sine
    variance = vectors.along_variance * cosine**2 + vectors.across_variance * sine**2
    is_turned = is_far_off(along, variance, revives=is_repeated)
    return np.asarray(is_turned | is_far_off(*_visibility(tally), revives=is_repeated))


def _visibility(tally: TurnTally) -> tuple[np.ndarray, np.ndarray]:
    """Return how well each qubit tells a prepared 0 from a 1 at each time, and the variance."""
    shots = np.maximum(tally.prepared, 1e-9)
    return 1 - (tally.flipped / shots).sum(axis=-1), (0.25 / shots).sum(axis=-1)
