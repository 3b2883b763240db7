"""A repeated layer of diagonal two-qubit gates, for qubits that the Hamiltonian acts on meanwhile.

Only one qubit of a gate shows its phase. The other is a classical bit, which may decay, and which a
gate's noise draws anew. With the partner's bit b, a diagonal gate U turns the first qubit about +Z
by ``a_b = arg(⟨1b|U|1b⟩ / ⟨0b|U|0b⟩)``. If k of the n gates find the partner in 1, that adds up
to::

    φ = (n - k) a_0 + k a_1

A gate that depolarises its pair leaves no phase to show in that shot. ``idling`` adds what the
Hamiltonian does meanwhile.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.simulation.physics import Physics
from qiskit_hamcert.simulation.segments import Run

_ROUNDING = 1e-12


class LayerHistory(NamedTuple):
    """What happened to each qubit in each shot.

    Attributes:
        time_excited: The seconds that it spent in 1.
        is_excited: Whether it ends there.
        phase: The angle by which the gates turned it, given its partner's bit.
        is_coherent: Whether no gate has mixed it.
    """

    time_excited: np.ndarray
    is_excited: np.ndarray
    phase: np.ndarray
    is_coherent: np.ndarray


class RepeatedLayer:
    """The gates of one run, as arrays over some qubits. Each gate ends with its step.

    Attributes:
        partners: The row of each qubit's partner, or its own.
        seconds: The length of all steps together.
    """

    def __init__(self, run: Run, qubits: Sequence[int], physics: Physics) -> None:
        self._repeats, count = run.repeats, len(qubits)
        self.partners = np.arange(count)
        self._durations, self._noise = np.zeros(count), np.zeros(count)
        self._angles = np.zeros((2, count))
        for name, pair, ideal in run.segment.gates:
            rows = np.searchsorted(qubits, pair)
            self.partners[rows] = rows[::-1]
            self._durations[rows] = physics.calibration.duration(name, pair)
            self._noise[rows] = physics.depolarisation(name, pair)
            entries = np.diagonal(physics.unitary(name, pair, ideal))
            self._angles[:, rows] = np.angle(entries[[[1, 2], [3, 3]]] / entries[[[0, 0], [2, 1]]])
        self._step = float(self._durations.max())
        self.seconds = self._step * self._repeats

    @staticmethod
    def fits(run: Run, physics: Physics) -> bool:
        """Tell whether a run has only native, diagonal gates on disjoint pairs."""
        gates, supports = run.segment.gates, physics.calibration.target.instruction_supported
        if run.segment.seconds or len(run.segment.qubits) != 2 * len(gates):
            return False
        if not all(len(pair) == 2 and supports(name, pair) for name, pair, _ in gates):
            return False
        unitaries = (physics.unitary(*gate) for gate in gates)
        return all(np.abs(u - np.diag(np.diagonal(u))).max() < _ROUNDING for u in unitaries)

    def draw(
        self,
        is_excited: np.ndarray,
        t1: np.ndarray,
        margins: tuple[float, float],
        rng: np.random.Generator,
    ) -> LayerHistory:
        """Follow bits, by qubit and shot, through the layer and the seconds before and after it."""

        def lives(bits: np.ndarray, lifetimes: np.ndarray) -> np.ndarray:
            drawn = (rng.standard_exponential(bits.shape) + _ROUNDING) * lifetimes
            return np.where(bits, drawn, 0.0)

        left = lives(is_excited, t1[:, None])
        time_excited, gates_excited = np.zeros((2, *left.shape))
        is_coherent = np.ones(left.shape, dtype=bool)
        leaders = np.flatnonzero(self.partners > np.arange(len(left)))
        halves = self._durations[:, None] / 2
        waits: list[np.ndarray | float] = [
            margins[0] + self._step - halves,
            *[self._step] * (self._repeats - 1),
        ]
        for wait in waits:
            spent = np.minimum(left, wait)
            time_excited += spent
            left -= spent
            gates_excited += left > 0
            is_hit = rng.random((len(leaders), left.shape[1])) < self._noise[leaders, None]
            gates, shots = np.nonzero(is_hit)
            for rows in leaders[gates], self.partners[leaders[gates]]:
                left[rows, shots] = lives(rng.random(len(rows)) < 0.5, t1[rows])
                is_coherent[rows, shots] = False
        last = halves + margins[1]
        with_one = gates_excited[self.partners]
        phase = (self._repeats - with_one) * self._angles[0, :, None]
        phase += with_one * self._angles[1, :, None]
        return LayerHistory(time_excited + np.minimum(left, last), left > last, phase, is_coherent)
