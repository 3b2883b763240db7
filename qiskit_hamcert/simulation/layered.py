"""The fast engine, for circuits that prepare each qubit, evolve, and read each along some axis.

The evolution is a delay under a diagonal Hamiltonian, or gates on disjoint pairs. All qubits and
shots of a circuit are sampled together, and there is no approximation.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_hamcert.simulation.idling import Idling
from qiskit_hamcert.simulation.pairs import Pairs
from qiskit_hamcert.simulation.physics import PULSE_POWERS, HeldSigns, Physics
from qiskit_hamcert.simulation.segments import Run, Segment, read_segments

_BITS_PER_BATCH = 2**18


class LayeredEngine:
    """Samples the circuits of one job, and keeps what they have in common."""

    def __init__(self, physics: Physics) -> None:
        self.physics = physics
        self._registers: dict[tuple[int, ...], _Register] = {}

    def run(
        self, circuit: QuantumCircuit, shots: int, rng: np.random.Generator, held: HeldSigns
    ) -> list[int] | None:
        """Return the clbits of each shot as an integer, or ``None`` for another kind of circuit."""
        target = self.physics.calibration.target
        runs = read_segments(circuit, target.dt)
        if not runs:
            return None
        *earlier, (last, repeats) = runs
        if repeats > 1 or not last.reads or any(run.segment.reads for run in earlier):
            return None
        is_timed = self.physics.acts_during == "circuit"
        timed = [i for i, (segment, _) in enumerate(runs) if segment.seconds or segment.pairs]
        start, stop = (timed[0], timed[-1] + 1) if timed else (is_timed * (len(runs) - 1),) * 2
        if stop == len(runs):
            return None

        qubits = tuple(sorted(set().union(*(run.segment.qubits for run in runs))))
        if qubits[-1] >= target.num_qubits:
            return None
        if qubits not in self._registers:
            self._registers[qubits] = _Register(qubits, self.physics)
        register = self._registers[qubits]
        before, after = register.turn(runs[:start]), register.turn(runs[stop:])
        _, measured, clbits = zip(*last.reads, strict=True)
        rows = np.searchsorted(qubits, measured)
        if before is None or after is None or not register.can_measure[rows].all():
            return None
        states, axes, middle = before[:, :, 2], after[:, 2, :], runs[start:stop]
        states = register.spilled(states, runs[:start])
        up, down = register.misreading[rows].T[:, :, None]
        if is_timed:
            lead, trail = register.margin(runs[:start]), register.margin(runs[stop:])
            if lead is None or trail is None:
                return None
            draw = register.idling.sampler(states, middle, axes, (lead, trail))
            # The rest of the last pulse passes before the measurement.
            stays = np.array([self.physics.decay(qubit, trail)[0] for qubit in measured])
            down = down + (1 - up - down) * (1 - stays[:, None])
        elif any(run.segment.gates for run in middle):
            draw = register.pairs.sampler(states, middle, axes)
        else:
            draw = register.idling.sampler(states, middle, axes)
        if draw is None:
            return None

        words: list[int] = []
        step = max(_BITS_PER_BATCH // len(qubits), 1)
        for done in range(0, shots, step):
            signs = {qubit: each[done : done + step] for qubit, each in held.items()}
            excited = draw(min(step, shots - done), rng, signs)[rows]
            bits = np.zeros((circuit.num_clbits, excited.shape[1]), dtype=bool)
            bits[list(clbits)] = rng.random(excited.shape) < np.where(excited, 1 - down, up)
            words += as_words(bits.T)
        return words


def as_words(bits: np.ndarray) -> list[int]:
    """Return each row of clbits as an integer."""
    packed = np.packbits(bits, axis=1, bitorder="little")
    data, size = packed.tobytes(), packed.shape[1]
    return [int.from_bytes(data[i : i + size], "little") for i in range(0, len(data), size)]


class _Register:
    """The device's properties as arrays over the qubits that a circuit uses."""

    def __init__(self, qubits: tuple[int, ...], physics: Physics) -> None:
        self._qubits, self._physics = list(qubits), physics
        self._errors = {key: u for key, u in physics.faults.items() if len(key[1]) == 1}
        self._gates: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._margins: dict[Segment, float | None] = {}
        self.can_measure = self._supports("measure")
        self.misreading = np.array([physics.misreading("measure", qubit) for qubit in qubits])
        self.idling, self.pairs = Idling(qubits, physics), Pairs(qubits, physics)

    def turn(self, runs: Sequence[Run]) -> np.ndarray | None:
        """Return what noisy one-qubit gates do to Bloch vectors; ``None`` if one is not native."""
        total = np.tile(np.eye(3), (len(self._qubits), 1, 1))
        for segment, repeats in runs:
            rotations = segment.rotations_with(self._errors) if self._errors else segment.rotations
            matrices = rotations[self._qubits]
            for name, everywhere in segment.uses.items():
                uses, (is_native, survival) = everywhere[self._qubits], self._gate(name)
                if uses[~is_native].any():
                    return None
                matrices *= (survival**uses)[:, None, None]
            total = np.linalg.matrix_power(matrices, repeats) @ total
        return total

    def margin(self, runs: Sequence[Run]) -> float | None:
        """Return half the length of a round of pulses that are played at once, if it is one."""
        if len(runs) > 1 or any(run.repeats > 1 for run in runs) or self._physics.turned_by:
            return None
        if not runs:
            return 0.0
        segment = runs[0].segment
        if segment not in self._margins:
            duration = self._physics.calibration.duration
            lengths = [(where, duration(name, where)) for name, where, _ in segment.gates]
            pulses = [each for each in lengths if each[1]]
            seconds = {length for _, length in pulses}
            readings = {duration(name, (qubit,)) for name, qubit, _ in segment.reads}
            is_one_round = len(dict(pulses)) == len(pulses) and max(len(seconds), len(readings)) < 2
            self._margins[segment] = sum(seconds) / 2 if is_one_round else None
        return self._margins[segment]

    def spilled(self, states: np.ndarray, runs: Sequence[Run]) -> np.ndarray:
        """Return Bloch vectors after the turns that the neighbours' pulses give them."""
        if not self._physics.turned_by:
            return states
        powers: dict[int, float] = defaultdict(float)
        for segment, repeats in runs:
            for name, qubits, _ in segment.gates:
                powers[qubits[0]] += repeats * PULSE_POWERS.get(name, 0.0)
        angles = np.zeros(self._physics.calibration.target.num_qubits)
        for (pulsed, turned), angle in self._physics.neighbour_phases.items():
            angles[turned] += powers[pulsed] * angle
        across = (states[:, 0] + 1j * states[:, 1]) * np.exp(1j * angles[self._qubits])
        return np.column_stack([across.real, across.imag, states[:, 2]])

    def _gate(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name not in self._gates:
            noise = [self._physics.depolarisation(name, (qubit,)) for qubit in self._qubits]
            self._gates[name] = self._supports(name), 1 - np.array(noise)
        return self._gates[name]

    def _supports(self, name: str) -> np.ndarray:
        target = self._physics.calibration.target
        return np.array([target.instruction_supported(name, (qubit,)) for qubit in self._qubits])
