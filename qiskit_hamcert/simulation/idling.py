"""A delay or gate layer under Z and ZZ terms, where no two coupled qubits both show their phase.

A qubit that is prepared or read along Z is a classical bit that decays at a random time. Given
those times, every other qubit is a Bloch vector that shrinks, and turns by a known angle. Let it
have the field ``h Z`` while its neighbours are in 0, and let neighbour j, with the coupling
``J_j ZZ``, spend the time ``τ_j`` in 1. After a time t it has turned about +Z by::

    φ = 2ht - 4 Σ_j J_j τ_j ± 2π · beat · t

The part of its vector on the equator has shrunk by ``exp(-t/T2)``, and its excitation by
``exp(-t/T1)``. Coefficients are in rad/s, and the beat in hertz, with one sign for a whole shot. So
a chip's shots are drawn exactly, with no state vector.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from qiskit_hamcert.simulation.physics import HeldSigns, Physics
from qiskit_hamcert.simulation.repeated_layer import RepeatedLayer
from qiskit_hamcert.simulation.segments import Run
from qiskit_hamcert.terms import is_diagonal

#: Takes a number of shots, and tells for each qubit and shot whether it is found in 1.
Draw = Callable[[int, np.random.Generator, HeldSigns], np.ndarray]
_ROUNDING = 1e-12


class Idling:
    """The idle physics of some qubits, while all others stay in 0."""

    def __init__(self, qubits: Sequence[int], physics: Physics) -> None:
        self._qubits, self._physics = qubits, physics
        self._t1, self._t2 = np.array([physics.lifetimes(qubit) for qubit in qubits]).T
        self._beats = np.pi * np.array([physics.beats.get(qubit, 0.0) for qubit in qubits])

    @cached_property
    def _hamiltonian(self) -> tuple[np.ndarray, sparse.csr_array] | None:
        """Each qubit's field with its neighbours in 0, and the couplings; if that is all of H."""
        if not is_diagonal(self._physics.terms):
            return None
        position = {qubit: row for row, qubit in enumerate(self._qubits)}
        fields, entries = np.zeros(len(position)), [(0, 0, 0.0)]
        for term in self._physics.terms:
            rows = [position[qubit] for qubit in term.qubits if qubit in position]
            if len(rows) > 2:
                return None
            for row in rows:
                fields[row] += term.coefficient
                entries += [(row, other, term.coefficient) for other in rows if other != row]
        first, second, strengths = zip(*entries, strict=True)
        return fields, sparse.csr_array((strengths, (first, second)), shape=(len(fields),) * 2)

    def sampler(
        self,
        states: np.ndarray,
        runs: Sequence[Run],
        axes: np.ndarray,
        margins: tuple[float, float] = (0.0, 0.0),
    ) -> Draw | None:
        """Return a sampler from Bloch vectors and measurement axes, or ``None`` if out of reach.

        ``margins`` are more seconds, before and after the runs.
        """
        seconds = sum(margins) + sum(segment.seconds * repeats for segment, repeats in runs)
        layer = None
        if any(run.segment.gates for run in runs):
            if len(runs) > 1 or not RepeatedLayer.fits(runs[0], self._physics):
                return None
            layer = RepeatedLayer(runs[0], self._qubits, self._physics)
            seconds += layer.seconds
        if not (seconds or layer):
            chance = (1 - np.sum(states * axes, axis=1, keepdims=True)) / 2
            return lambda shots, rng, _: rng.random((len(chance), shots)) < chance
        if self._hamiltonian is None:
            return None
        fields, couplings = self._hamiltonian
        fringe = (states[:, 0] + 1j * states[:, 1]) * (axes[:, 0] - 1j * axes[:, 1])
        shows_phase = np.abs(fringe) > _ROUNDING
        if (abs(couplings) @ shows_phase)[shows_phase].any():
            return None

        targets, others = np.flatnonzero(shows_phase), np.flatnonzero(~shows_phase)
        if layer and not _is_lone_and_across(layer.partners, targets, axes):
            return None
        excitation = (1 - states[:, 2]) / 2
        height = axes[:, 2] * (1 - 2 * excitation * np.exp(-seconds / self._t1))
        contrast = np.abs(fringe) * np.exp(-seconds / self._t2)
        angle = np.angle(fringe) + 2 * fields * seconds
        beats = 2 * seconds * self._beats[targets, None]

        def draw(shots: int, rng: np.random.Generator, held: HeldSigns) -> np.ndarray:
            size = len(others), shots
            was_excited = rng.random(size) < excitation[others, None]
            phase, visible = angle[targets, None], contrast[targets, None]
            time_excited = np.zeros((len(states), shots))
            if layer:
                time_excited[others] = was_excited
                history = layer.draw(time_excited > 0, self._t1, margins, rng)
                time_excited, is_excited = history.time_excited, history.is_excited[others]
                phase = phase + history.phase[targets]
                visible = visible * history.is_coherent[targets]
            else:
                lives = (rng.standard_exponential(size) + _ROUNDING) * self._t1[others, None]
                time_excited[others] = was_excited * np.minimum(lives, seconds)
                is_excited = was_excited & (lives > seconds)
            phase = phase - 4 * (couplings @ time_excited)[targets]
            if beats.any():
                signs = np.where(rng.random(phase.shape) < 0.5, 1, -1)
                for row, target in enumerate(targets.tolist() if held else ()):
                    signs[row] = held.get(self._qubits[target], signs[row])
                phase += signs * beats
            means = np.empty_like(time_excited)
            means[others] = axes[others, 2:] * (1 - 2 * is_excited)
            means[targets] = height[targets, None] + visible * np.cos(phase)
            return rng.uniform(-1, 1, means.shape) >= means

        return draw


def _is_lone_and_across(partners: np.ndarray, targets: np.ndarray, axes: np.ndarray) -> bool:
    """Tell whether no two targets share a gate, and each is read in the plane of the equator."""
    is_shared = np.isin(partners[targets], targets) & (partners[targets] != targets)
    return not is_shared.any() and bool(np.all(np.abs(axes[targets, 2]) < _ROUNDING))
