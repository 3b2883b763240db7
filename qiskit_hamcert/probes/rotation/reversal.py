"""Tests of whether a qubit points the wrong way, where a healthy one has lost little contrast.

Means are along the predicted axis, with the qubit first and Hoeffding's variances.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qiskit_hamcert.probes.scorer import Reason

# The reversed contrasts to bet on.
_STAKES = np.array([0.85, 0.4])
# The part of a series' stake that goes on a reversal.
_SHARE = 0.02
# How often chance alone may flag a run.
_RISK = 1e-4
# Noise only takes contrast away. A qubit that has this much more at a longer time is turning round.
_REVIVAL = 0.15


def reversal_evidence(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return each qubit's evidence that one of its means is below zero."""
    scores = _STAKES * (-means[..., None] - _STAKES / 2) / variances[..., None]
    scores = np.where(np.isinf(variances)[..., None], -np.inf, scores).reshape(len(means), -1)
    return np.asarray(np.logaddexp.reduce(scores, axis=1) - math.log(scores.shape[1]))


def mixed_in(scores: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Move a small part of every stake of each series onto that series' evidence of a reversal."""
    return np.logaddexp(scores + math.log1p(-_SHARE), evidence[:, None] + math.log(_SHARE))


def is_far_off(means: np.ndarray, variances: np.ndarray, *, revives: bool) -> np.ndarray:
    """Tell which qubits are reversed at the last time, which is the shortest, beyond chance.

    With ``revives``, it is enough to be further off there than at a longer time.
    """
    errors = math.sqrt(2 * math.log(4 * means.size / _RISK))
    last, spread = means[..., -1:], variances[..., -1:]
    is_off = last < -errors * np.sqrt(spread)
    if revives:
        is_off = is_off | (np.abs(means) - last - _REVIVAL > errors * np.sqrt(variances + spread))
    return np.asarray(is_off.reshape(len(means), -1).any(axis=1))


def gross_fault(qubits: Sequence[int]) -> Reason | None:
    """Say that these physical qubits, if any, are too far from H0 to be measured."""
    if not qubits:
        return None
    return Reason(
        "gross_fault",
        f"Qubits {list(qubits)} are far from what H0 predicts, as with a dead gate, an error that "
        "adds up to half a turn or more, or a swapped readout. Their terms cannot be measured "
        "until that is repaired, or H0 is corrected.",
    )
