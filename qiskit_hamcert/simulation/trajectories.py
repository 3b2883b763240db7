"""Quantum trajectories for wide circuits under a diagonal Hamiltonian. There is no approximation.

Each shot has a pure state. In a time t, a qubit with the excitation p decays with the chance
``p (1 - exp(-t/T1))``, at a random moment. Otherwise its amplitudes in 1 shrink by ``exp(-t/2T1)``.
The rest of the dephasing is a Z with the chance ``(1 - exp(-t (1/T2 - 1/2T1))) / 2``. Given the
moments of decay, every ``z_j(s) = ±1`` of a basis state is known, and so its amplitude gains::

    exp(-i Σ_terms coefficient · ∫ Π_j z_j(s) ds)

with no time steps. A qubit that is never again taken out of the Z basis can be measured before the
evolution. Its neighbours then see a classical bit that decays at a random time. In a whole-chip
circuit this leaves every other qubit alone, or in a small group, whatever the width.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np
from qiskit.circuit import Clbit, QuantumCircuit

from qiskit_hamcert.simulation.clusters import Cluster, connected
from qiskit_hamcert.simulation.conditions import evaluate
from qiskit_hamcert.simulation.layered import as_words
from qiskit_hamcert.simulation.physics import HeldSigns, Physics
from qiskit_hamcert.simulation.timeline import Branch, Evolve, Gate, Read, Wait
from qiskit_hamcert.simulation.transfer import paulis
from qiskit_hamcert.terms import Term

_AMPLITUDES_PER_BATCH = 2**22
_ALL = slice(None)


def is_permutation(gate: Gate) -> bool:
    """Tell whether a one-qubit gate takes 0 and 1 to 0 and 1, for every set of its angles."""
    return bool(2 * np.count_nonzero(gate.matrix) == gate.matrix.size)


def _keeps_classical(gate: Gate, *, evolved: bool) -> bool:
    """Tell whether a gate's qubits may still be measured at the first delay."""
    if len(gate.qubits) == 1:
        return not evolved or is_permutation(gate)
    return np.count_nonzero(gate.matrix) == np.count_nonzero(np.diagonal(gate.matrix))


class Trajectories:
    """Samples a cluster, all shots at once.

    Args:
        cluster: What to sample.
        source: Its circuit.
        physics: The device.
        bystanders: Qubits that are known to be in 0 or 1 whenever time passes, until they are read.

    Attributes:
        groups: The sets of qubits that need a joint state vector.
    """

    def __init__(
        self,
        cluster: Cluster,
        source: QuantumCircuit,
        physics: Physics,
        bystanders: Collection[int] = (),
    ) -> None:
        self._cluster, self._source, self._physics = cluster, source, physics
        self._classical = set(cluster.qubits)
        links: list[Sequence[int]] = [(qubit,) for qubit in cluster.qubits]
        evolved = False
        for event in cluster.events:
            evolved |= isinstance(event, Evolve)
            gates = event.if_true + event.if_false if isinstance(event, Branch) else [event]
            for gate in gates:
                if isinstance(gate, Gate):
                    links.append(gate.qubits)
                    if not _keeps_classical(gate, evolved=evolved):
                        self._classical.difference_update(gate.qubits)
        self._classical.update(bystanders)
        quantum = [[q for q in term.qubits if q not in self._classical] for term in cluster.terms]
        self.groups = connected(links + quantum)
        self._where = {
            q: (g, bit) for g, group in enumerate(self.groups) for bit, q in enumerate(group)
        }
        self._terms: dict[int, list[Term]] = defaultdict(list)
        for term, qubits in zip(cluster.terms, quantum, strict=True):
            if qubits:
                self._terms[self._where[qubits[0]][0]].append(term)

    def run(self, shots: int, seed: int, held: HeldSigns, shots_a_set: int = 1) -> list[int]:
        """Return the clbits of each shot as an integer. A sweep's sets take turns."""
        sets = np.arange(shots) // shots_a_set
        self._rng = np.random.default_rng(seed)
        step = max(_AMPLITUDES_PER_BATCH // sum(2 ** len(group) for group in self.groups), 1)
        batches = [
            self._batch(
                sets[done : done + step], {q: s[done : done + step] for q, s in held.items()}
            )
            for done in range(0, shots, step)
        ]
        return as_words(np.vstack(batches))

    def _batch(self, sets: np.ndarray, held: HeldSigns) -> np.ndarray:
        shots, self._sets = len(sets), sets
        self._shots = np.arange(shots)
        self._bits = np.zeros((self._source.num_clbits, shots), dtype=bool)
        # Shots run along the last axis, where NumPy's loops are long.
        self._states = [np.zeros((2 ** len(group), shots), complex) for group in self.groups]
        for state in self._states:
            state[0] = 1
        self._beats = [
            (qubit, field * held.get(qubit, self._rng.choice([-1, 1], shots)))
            for _, (qubit,), field in self._physics.beat_terms(self._cluster.qubits)
        ]
        for event in self._cluster.events:
            if isinstance(event, Gate):
                self._gate(event, self._shots)
            elif isinstance(event, Wait):
                self._relax(event.qubits[0], event.seconds)
            elif isinstance(event, Evolve):
                self._evolve(event.seconds)
            elif isinstance(event, Read):
                self._read(event)
            else:
                holds = np.full(shots, evaluate(event.condition, self._shots_of), dtype=bool)
                for gates, chosen in (event.if_true, holds), (event.if_false, ~holds):
                    for gate in gates:
                        self._gate(gate, self._shots[chosen])
        return self._bits.T

    def _halves(self, qubit: int) -> tuple[np.ndarray, np.ndarray]:
        """Return views of the amplitudes with the qubit in 0 and in 1."""
        group, bit = self._where[qubit]
        split = self._states[group].reshape(-1, 2, 2**bit, len(self._shots))
        return split[:, 0], split[:, 1]

    def _gate(self, gate: Gate, shots: np.ndarray) -> None:
        if len(gate.qubits) == 1 and shots is self._shots:
            self._turn(gate.matrix, gate.qubits[0])
        else:
            self._apply(gate.matrix, gate.qubits, shots)
        for shot in shots[self._rng.random(len(shots)) < gate.noise] if gate.noise else ():
            for qubit in gate.qubits:
                self._apply(paulis(1)[self._rng.integers(4)], (qubit,), np.array([shot]))

    def _turn(self, matrix: np.ndarray, qubit: int) -> None:
        """Apply a one-qubit gate to every shot, each with its own set of angles."""
        (a, b), (c, d) = matrix if matrix.ndim == 2 else matrix.transpose(1, 2, 0)[..., self._sets]
        lower, upper = self._halves(qubit)
        lower[...], upper[...] = a * lower + b * upper, c * lower + d * upper

    def _apply(self, matrix: np.ndarray, qubits: Sequence[int], shots: np.ndarray) -> None:
        group = self._where[qubits[0]][0]
        state, size = self._states[group], len(self.groups[group])
        if size == 1:
            state[:, shots] = matrix @ state[:, shots]
        elif len(shots):
            axes = [size - 1 - self._where[qubit][1] for qubit in reversed(qubits)]
            front = np.moveaxis(state[:, shots].reshape(*[2] * size, -1), axes, range(len(axes)))
            turned = (matrix @ front.reshape(len(matrix), -1)).reshape(front.shape)
            state[:, shots] = np.moveaxis(turned, range(len(axes)), axes).reshape(len(state), -1)

    def _excitation(self, qubit: int, shots: np.ndarray | slice = _ALL) -> np.ndarray:
        halves = (half[..., shots] for half in self._halves(qubit))
        lower, upper = ((half.real**2 + half.imag**2).sum(axis=(0, 1)) for half in halves)
        return upper / (lower + upper)

    def _collapse(self, qubit: int) -> np.ndarray:
        probability = self._excitation(qubit)
        excited = self._rng.random(len(probability)) < probability
        lower, upper = self._halves(qubit)
        scale = np.where(excited, probability, 1 - probability) ** -0.5
        lower *= scale * ~excited
        upper *= scale * excited
        return excited

    def _read(self, read: Read) -> None:
        excited = self._collapse(read.qubits[0])
        if read.clbit is None:
            self._apply(paulis(1)[1], read.qubits, self._shots[excited])
        else:
            misread = self._rng.random(len(excited)) < np.take(read.misreading, excited * 1)
            self._bits[read.clbit] = excited ^ misread

    def _relax(self, qubit: int, seconds: float) -> np.ndarray:
        """Relax a qubit, and return when it decayed: infinity if it did not.

        The amplitudes of a decayed qubit move to 0. They are left unnormalised.
        """
        t1, t2 = self._physics.lifetimes(qubit)
        count = len(self._shots)
        times = np.full(count, np.inf)
        lower, upper = self._halves(qubit)
        if math.isfinite(t1):
            drawn = self._rng.exponential(t1, count)
            due, chances = np.flatnonzero(drawn < seconds), self._rng.random(count)
            decayed = due[chances[due] < self._excitation(qubit, due)]
            times[decayed] = drawn[decayed]
            lower[..., decayed] = upper[..., decayed]
            # Held above zero, so that a long wait cannot leave a state without norm.
            upper *= max(math.exp(-seconds / (2 * t1)), 1e-30)
            upper[..., decayed] = 0
        flip = -math.expm1(-seconds * (1 / t2 - 1 / (2 * t1))) / 2
        upper[..., np.flatnonzero(self._rng.random(count) < flip)] *= -1
        return times

    def _evolve(self, seconds: float) -> None:
        excited = {qubit: self._collapse(qubit) for qubit in sorted(self._classical)}
        decays = {qubit: self._relax(qubit, seconds) for qubit in self._cluster.qubits}

        def time_excited(qubit: int, shots: np.ndarray) -> np.ndarray:
            decay = decays[qubit][shots]
            if qubit in excited:
                return excited[qubit][shots] * np.minimum(decay, seconds)
            group, bit = self._where[qubit]
            stays_up = np.arange(2 ** len(self.groups[group]))[:, None] >> bit & 1
            return np.where(np.isfinite(decay), decay, seconds * stays_up)

        for group, terms in self._terms.items():
            # Shots with no decay and no classical qubit in 1 share their phases, and are the most.
            is_own = np.zeros(len(self._shots), dtype=bool)
            for qubit in {qubit for term in terms for qubit in term.qubits}:
                is_own |= excited[qubit] if qubit in excited else np.isfinite(decays[qubit])
            own, state = np.flatnonzero(is_own), self._states[group]
            shots = np.append(own, np.argmin(is_own))
            phase = np.zeros((len(state), len(shots)))
            for term in terms:
                times = (time_excited(qubit, shots) for qubit in term.qubits)
                ends = np.sort(np.broadcast_arrays(*times), axis=0)[::-1]
                # The product of Zs is -1 while an odd number of its qubits are excited.
                phase += term.coefficient * (seconds - 2 * (ends[::2].sum(0) - ends[1::2].sum(0)))
            factors, before = np.exp(-1j * phase), state[:, own]
            state *= factors[:, -1:]
            state[:, own] = before * factors[:, :-1]
        for qubit, field in self._beats:
            # A shot in which the qubit decayed has nothing left in the upper half.
            upper = self._halves(qubit)[1]
            upper *= np.exp(2j * field * seconds)

    def _shots_of(self, clbit: Clbit) -> np.ndarray:
        return self._bits[self._source.find_bit(clbit).index]
