"""Samples the circuits of one job, each with the first engine that fits it.

1. ``layered`` takes all qubits and shots at once. It needs the evolution between full barriers and
   one-qubit gates. That must be gates on disjoint pairs, or delays under Z and ZZ terms where one
   of any two coupled qubits is prepared or read along Z.
2. ``trajectories`` takes a diagonal Hamiltonian if at most eight qubits need a joint state. It is
   used for clusters of more than eight qubits, or with beats.
3. ``histories`` takes circuits with conditions and without beats. It keeps one state for all shots
   that have read the same bits, in clusters of 10 qubits, or 8 with noise.
4. Aer takes the rest, one cluster of interacting qubits at a time.

The first two are exact. The others alternate up to 64 slices of the Hamiltonian and of relaxation.
"""

from __future__ import annotations

import math

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_hamcert._progress import Progress
from qiskit_hamcert.simulation.aer_engine import run_on_aer
from qiskit_hamcert.simulation.clusters import Cluster, split
from qiskit_hamcert.simulation.histories import Histories
from qiskit_hamcert.simulation.layered import LayeredEngine
from qiskit_hamcert.simulation.physics import HeldSigns, Physics
from qiskit_hamcert.simulation.scheduled import scheduled_timeline
from qiskit_hamcert.simulation.timeline import Angles, Branch, Event, KnownGates, timeline
from qiskit_hamcert.simulation.trajectories import Trajectories
from qiskit_hamcert.terms import is_diagonal

#: Wider clusters take the trajectory shortcut, if it splits them into groups of at most this size.
MAX_AER_QUBITS = 8


class SimulatedJob:
    """What the circuits of a job share: the device as it was, and the course of its beats.

    IBM's hardware runs the first shot of every circuit in order, then the second of every
    circuit, and so on (its guide "Qubit initialization"). So the shots that are close in time
    belong to neighbouring circuits.

    Args:
        physics: The device during the job.
        num_circuits: How many circuits the job has.
        shot_seconds: The time from one shot to the next.
    """

    def __init__(self, physics: Physics, num_circuits: int, shot_seconds: float) -> None:
        self.physics, self.engine = physics, LayeredEngine(physics)
        self._num_circuits, self._shot_seconds = num_circuits, shot_seconds
        self._signs: dict[int, np.ndarray] = {}
        self.gates: KnownGates = {}
        self._done = 0
        self.progress = Progress("Simulating a job's circuits", num_circuits)

    def next_signs(self, shots: int, rng: np.random.Generator) -> HeldSigns:
        """Return the signs of the beats that dwell, in the shots of the job's next circuit."""
        position = self._done % self._num_circuits
        self._done += 1
        if not position:
            for qubit, dwell in self.physics.dwell_times.items():
                if dwell and self.physics.beats.get(qubit):
                    chance = -math.expm1(-2 * self._shot_seconds / dwell) / 2
                    flips = rng.random(shots * self._num_circuits) < chance
                    flips[0] = rng.random() < 0.5
                    is_up = np.logical_xor.accumulate(flips).reshape(shots, -1)
                    self._signs[qubit] = 2 * is_up.astype(np.int8) - 1
        return {qubit: signs[:, position] for qubit, signs in self._signs.items()}


def sample(
    circuit: QuantumCircuit, job: SimulatedJob, shots: int, rng: np.random.Generator
) -> list[int]:
    """Return the clbits of each shot as an integer, for the job's next circuit."""
    words = _sample(circuit, job, shots, rng)
    job.progress.advance()
    return words


def _sample(
    circuit: QuantumCircuit, job: SimulatedJob, shots: int, rng: np.random.Generator
) -> list[int]:
    physics, held = job.physics, job.next_signs(shots, rng)
    if (layered := job.engine.run(circuit, shots, rng, held)) is not None:
        return layered
    events = events_in(circuit, physics, job.gates)
    # Aer seeds its shots one after another, so the seeds of two runs must lie far apart.
    words, *others = [
        sample_cluster(cluster, circuit, physics, shots, int(rng.integers(2**48)), held)
        for cluster in split(events, physics.terms)
    ] or [[0] * shots]
    for part in others:
        words = [word | more for word, more in zip(words, part, strict=True)]
    return words


def events_in(
    circuit: QuantumCircuit, physics: Physics, known: KnownGates, angles: Angles | None = None
) -> list[Event]:
    """Return a circuit's events, on the clock that the device keeps."""
    if physics.acts_during == "circuit":
        return scheduled_timeline(circuit, physics, angles)
    return timeline(circuit, physics, known, angles)


def sample_cluster(
    cluster: Cluster,
    circuit: QuantumCircuit,
    physics: Physics,
    shots: int,
    seed: int,
    held: HeldSigns,
) -> list[int]:
    """Return the clbits that one cluster writes in each shot, as an integer."""
    has_beats = bool(physics.beat_terms(cluster.qubits))
    # Aer would need a run for each pattern of the beats' signs.
    if (has_beats or len(cluster.qubits) > MAX_AER_QUBITS) and is_diagonal(cluster.terms):
        shortcut = Trajectories(cluster, circuit, physics)
        if max(map(len, shortcut.groups)) <= MAX_AER_QUBITS:
            return shortcut.run(shots, seed, held)
    if not has_beats and any(isinstance(event, Branch) for event in cluster.events):
        histories = Histories(cluster, circuit, physics)
        if histories.is_worthwhile(shots):
            return histories.run(shots, seed)
    return run_on_aer(cluster, circuit, physics, shots, seed, held)
