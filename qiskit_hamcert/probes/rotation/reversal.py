"""Tests of whether a qubit points the wrong way, where a healthy one has lost little contrast.

A dead gate or a half-turn leaves nothing across the predicted axis, so no test of the turn sees it.
But it makes the mean I along that axis negative, which at a short time noise does not. With the
variance v that fair coins would give I, Hoeffding's lemma makes::

    exp(m (-I - m/2) / v)

an e-value against ``I ≥ 0``, for any fixed m > 0. It suits a contrast of ``-m``.

Arrays have the qubit first and the time last, longest first. No benchmark chose the constants, and
none measures them; ``test/probes/rotation/diagonal/test_reversal.py`` stages the faults.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qiskit_hamcert.probes.scorer import Reason

# The values of m that are mixed: a good qubit reversed, and a faint one.
_STAKES = np.array([0.85, 0.4])
# The weight of a reversal in a series' mixture. It costs the other alternatives 0.02 nats.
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
    """Mix each series' e-value for a reversal, with a small weight, into all its alternatives."""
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
