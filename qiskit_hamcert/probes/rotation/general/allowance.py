"""What the tolerance grows by near a qubit that has lost most of its contrast.

The least squares is blind to noise at first order only. A qubit that decays within a small part of
the time stops following H0, which looks like a drift on it and on the qubits that it is coupled to.
So a qubit j with the contrast ``c_j`` widens the tolerance of the terms on qubit i by::

    L_ij · max(1 - c_j / 0.6, 0)²

as an angle, ``time * coefficient``. ``L_jj`` is 0.25. For a coupled qubit, L is at most that, the
angle of their own coupling, and 0.3 of the angle of all of j's couplings. A term takes the largest
allowance on its qubits. A wider tolerance only lowers scores, so it may depend on the run's own
outcomes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_hamcert.terms import Term

# The form and the numbers are empirical, and no benchmark reproduces them. With too small an
# allowance, the test of a dead qubit in test/probes/rotation/general/test_mathematics.py alarms.

# Above this contrast there is no allowance.
_FAINT = 0.6
# The bias to allow for at no contrast: on the qubit itself, and on a coupled one as a part of the
# angle by which H0's couplings turn the faint qubit.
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
        # A real drift lowers the contrast too, and must not widen its own tolerance. So a turn
        # that is too large for a bias counts towards the vector's length.
        turned = np.zeros(len(self._passed))
        np.maximum.at(turned, self._ends, np.abs(turn)[:, None])
        across = 2 * turned * np.clip(3 * turned / _LARGEST - 2, 0, 1)
        loss = np.maximum(1 - np.hypot(faintest, across) / _FAINT, 0.0) ** 2
        return np.asarray((self._passed * loss).max(axis=1)[self._ends].max(axis=1))
