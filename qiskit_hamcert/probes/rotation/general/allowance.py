"""What the tolerance grows by near a qubit that has lost most of its contrast.

The least squares is blind to noise at first order only. A qubit that decays within a small part of
the time stops following H0, which looks like a drift on it and on the qubits that it is coupled to.
A wider tolerance only lowers scores, so it may depend on the run's own outcomes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_hamcert.terms import Term

# Above this contrast there is no allowance.
_FAINT = 0.6
# At no contrast, the measured bias is below this angle, and on a coupled qubit below this part of
# the angle by which H0's couplings turn the faint one.
_LARGEST, _PART_OF_COUPLINGS = 0.25, 0.3


class Allowance:
    """Gives each watched term its allowance, as ``time * coefficient``.

    Args:
        h0: The terms of the hypothesis.
        time: The evolution time.
        ends: The first and the last qubit of each watched term.
    """

    def __init__(self, h0: Sequence[Term], time: float, ends: np.ndarray) -> None:
        self._ends, size = ends, int(ends.max()) + 1
        squares = np.zeros((size, size))
        for _, qubits, coefficient in h0:
            squares[np.ix_(qubits, qubits)] += (len(qubits) > 1) * (time * coefficient) ** 2
        # A weak coupling passes on no more than its own angle.
        angles = np.minimum(np.sqrt(squares), _PART_OF_COUPLINGS * np.sqrt(np.diagonal(squares)))
        self._passed = np.minimum(angles, _LARGEST)
        np.fill_diagonal(self._passed, _LARGEST)

    def __call__(self, contrast: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """Return the allowances for these contrasts and turns of the terms."""
        faintest, alone = np.ones(len(self._passed)), self._ends[:, 0] == self._ends[:, 1]
        # A large turn makes a contrast negative, and no decay does.
        np.minimum.at(faintest, self._ends[alone, 0], np.abs(contrast[alone]))
        # A turn that is too large for a bias has taken from the contrast what no noise took.
        turned = np.zeros(len(self._passed))
        np.maximum.at(turned, self._ends, np.abs(turn)[:, None])
        across = 2 * turned * np.clip(3 * turned / _LARGEST - 2, 0, 1)
        loss = np.maximum(1 - np.hypot(faintest, across) / _FAINT, 0.0) ** 2
        return np.asarray((self._passed * loss).max(axis=1)[self._ends].max(axis=1))
