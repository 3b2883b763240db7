"""Gates on disjoint pairs, however often repeated, as one transfer matrix for each pair.

A pair's state is the vector v of its 16 Pauli expectations, and a noisy step is a matrix R, as in
``transfer``. So n steps give ``Rⁿ v``, in ``log n`` products. Let a and b be the outcomes, ±1, of
the lower and the higher qubit. They are drawn in turn, with the means::

    ⟨a⟩,        and given a,        (⟨b⟩ + a ⟨ab⟩) / (1 + a ⟨a⟩)
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_hamcert.simulation.idling import Draw
from qiskit_hamcert.simulation.physics import PULSE_POWERS, HeldSigns, Physics
from qiskit_hamcert.simulation.segments import Run, Segment
from qiskit_hamcert.simulation.transfer import relaxation, transfer_matrices

#: Two physical qubits, the lower first. A qubit without a partner stands twice.
Pair = tuple[int, ...]
_SWAPPED = np.ix_([0, 2, 1, 3], [0, 2, 1, 3])


class Pairs:
    """The noisy gates of some qubits."""

    def __init__(self, qubits: Sequence[int], physics: Physics) -> None:
        self._qubits, self._physics = qubits, physics
        self._channels: dict[tuple[Segment, tuple[Pair, ...]], np.ndarray | None] = {}

    def sampler(self, states: np.ndarray, runs: Sequence[Run], axes: np.ndarray) -> Draw | None:
        """Return a sampler from Bloch vectors and measurement axes, or ``None`` if out of reach."""
        linked = set().union(*(run.segment.pairs for run in runs))
        paired = {qubit for pair in linked for qubit in pair}
        is_disjoint = all(len(pair) == 2 for pair in linked) and len(paired) == 2 * len(linked)
        if not is_disjoint or any(run.segment.seconds for run in runs):
            return None
        pairs = (*sorted(linked), *((q, q) for q in self._qubits if q not in paired))
        low, high = np.searchsorted(self._qubits, pairs).T

        vectors = np.column_stack([np.ones(len(states)), states])
        joint = (vectors[high, :, None] * vectors[low, None, :]).reshape(-1, 16, 1)
        for segment, repeats in runs:
            if (segment, pairs) not in self._channels:
                self._channels[segment, pairs] = self._channel(segment, pairs)
            if (channel := self._channels[segment, pairs]) is None:
                return None
            joint = np.linalg.matrix_power(channel, repeats) @ joint
        joint = joint.reshape(-1, 4, 4)
        mean_low = np.einsum("pi,pi->p", joint[:, 0, 1:], axes[low])[:, None]
        mean_high = np.einsum("pi,pi->p", joint[:, 1:, 0], axes[high])[:, None]
        product = np.einsum("pi,pij,pj->p", axes[high], joint[:, 1:, 1:], axes[low])[:, None]

        def draw(shots: int, rng: np.random.Generator, _held: HeldSigns) -> np.ndarray:
            first, second = rng.uniform(-1, 1, (2, len(pairs), shots))
            sign = np.where(first >= mean_low, -1, 1)
            excited = np.empty((len(states), shots), dtype=bool)
            excited[high] = second * (1 + sign * mean_low) >= mean_high + sign * product
            # Last, so that a qubit without a partner keeps this one.
            excited[low] = sign < 0
            return excited

        return draw

    def _channel(self, segment: Segment, pairs: Sequence[Pair]) -> np.ndarray | None:
        """Return a segment's transfer matrices, up to its barrier. ``None`` if out of reach."""
        physics, calibration = self._physics, self._physics.calibration
        row_of = {qubit: row for row, pair in enumerate(pairs) for qubit in pair}
        channels, busy = np.tile(np.eye(16), (len(pairs), 1, 1)), np.zeros(len(pairs))
        for name, qubits, ideal in segment.gates:
            spills = name in PULSE_POWERS and qubits[0] in physics.turned_by
            if spills or not calibration.target.instruction_supported(name, qubits):
                return None
            row, unitary = row_of[qubits[0]], physics.unitary(name, qubits, ideal)
            is_low = qubits[0] == pairs[row][0]
            step = transfer_matrices(unitary if is_low or len(qubits) == 1 else unitary[_SWAPPED])
            step[1:] *= 1 - physics.depolarisation(name, qubits)
            if len(qubits) == 1:
                step = np.kron(np.eye(4), step) if is_low else np.kron(step, np.eye(4))
            else:
                step = self._relaxation(pairs[row], calibration.duration(name, qubits)) @ step
                busy[row] += calibration.duration(name, qubits)
            channels[row] = step @ channels[row]
        waits = zip(pairs, busy.max() - busy, strict=True)
        return np.array([self._relaxation(pair, seconds) for pair, seconds in waits]) @ channels

    def _relaxation(self, pair: Pair, seconds: float) -> np.ndarray:
        low, high = (relaxation(*self._physics.decay(qubit, seconds)) for qubit in pair)
        return np.kron(high, low)
