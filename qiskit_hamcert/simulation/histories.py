"""The engine for dynamic circuits on a few qubits. There is no approximation.

Aer follows every shot on its own. But shots that have read the same bits so far, their *history*,
share one state. So this keeps a state for each history, and splits its shots at each measurement.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np
from qiskit.circuit import Clbit, QuantumCircuit

from qiskit_hamcert.noise.splitting import relaxation_times, slice_count
from qiskit_hamcert.simulation.clusters import Cluster
from qiskit_hamcert.simulation.conditions import evaluate
from qiskit_hamcert.simulation.layered import as_words
from qiskit_hamcert.simulation.physics import Physics
from qiskit_hamcert.simulation.timeline import Branch, Evolve, Gate, Read, Wait
from qiskit_hamcert.terms import Term, matrix_on, propagator

# The most numbers in one state, and in those of all histories together.
_MAX_STATE, _MAX_HELD = 4**8, 2**24
# The propagator is a dense matrix.
_MAX_QUBITS = 10
# A density matrix costs about as much as one shot on Aer for each so many of its entries.
_ENTRIES_PER_SHOT = 512

#: An event once the evolution is written out as gates and waits.
Step = Gate | Wait | Read | Branch
Index = tuple[int | slice, ...]


class Histories:
    """Samples a cluster with feed-forward: from state vectors, or with noise density matrices.

    The states are one array. Its first axis is the history. Then comes an axis for each qubit that
    is still in use, and for a density matrix a second one for each.
    """

    def __init__(self, cluster: Cluster, source: QuantumCircuit, physics: Physics) -> None:
        self._cluster, self._source, self._physics = cluster, source, physics
        self._is_mixed = any(map(self._is_noisy, cluster.events))
        self._sides = 1 + self._is_mixed
        self._last_use = {
            qubit: event for event in cluster.events for qubit in event.qubits or cluster.qubits
        }

    def is_worthwhile(self, shots: int) -> bool:
        """Tell whether this fits into memory, and is quicker than following each shot."""
        size = held = 2 ** (self._sides * len(self._cluster.qubits))
        is_dear = self._is_mixed and size > _ENTRIES_PER_SHOT * shots
        if is_dear or size > _MAX_STATE or len(self._cluster.qubits) > _MAX_QUBITS:
            return False
        count = 1
        for read in (each for each in self._cluster.events if isinstance(each, Read)):
            count = min(2 * count, shots)
            size >>= self._sides * (self._last_use[read.qubits[0]] is read)
            held = max(held, count * size)
        return held <= _MAX_HELD

    def run(self, shots: int, seed: int) -> list[int]:
        """Return the clbits of each shot as an integer."""
        self._rng, self._live = np.random.default_rng(seed), list(self._cluster.qubits)
        self._states = np.zeros((1, *[2] * (self._sides * len(self._live))), complex)
        self._states.flat[0] = 1
        self._shots = np.array([shots])
        self._bits = np.zeros((1, self._source.num_clbits), dtype=bool)
        self._places = {clbit: index for index, clbit in enumerate(self._source.clbits)}
        for step in self._steps():
            if isinstance(step, Gate):
                self._states = self._after(step, self._states)
            elif isinstance(step, Wait):
                self._relax(step)
            elif isinstance(step, Read):
                self._read(step)
            else:
                self._branch(step)
        order = self._rng.permutation(np.repeat(np.arange(len(self._shots)), self._shots))
        return list(np.array(as_words(self._bits), dtype=object)[order].tolist())

    def _is_noisy(self, event: Step | Evolve) -> bool:
        if isinstance(event, Gate):
            return event.noise > 0
        if isinstance(event, Read):
            return event.clbit is None or any(event.misreading)
        if isinstance(event, Branch):
            return any(gate.noise for gate in event.if_true + event.if_false)
        qubits = event.qubits or self._cluster.qubits
        return any(self._physics.decay(qubit, event.seconds)[1] < 1 for qubit in qubits)

    def _steps(self) -> Iterator[Step]:
        qubits, events, terms = self._cluster
        for event in events:
            if not isinstance(event, Evolve):
                yield event
                continue
            slices = slice_count(terms, event.seconds) if self._is_noisy(event) else 1
            for index, seconds in enumerate(relaxation_times(event.seconds, slices)):
                if index and terms:
                    yield _slice(terms, qubits, event.seconds / slices)
                yield from (Wait((qubit,), seconds) for qubit in qubits)

    def _axes(self, qubits: Sequence[int], side: int = 0) -> list[int]:
        return [1 + side * len(self._live) + self._live.index(q) for q in reversed(qubits)]

    def _blocks(self, qubits: Sequence[int]) -> Mapping[tuple[int, ...], Index]:
        """Return the index of the entries for each value of some qubits, on each side in turn."""
        axes = [axis for side in range(self._sides) for axis in self._axes(qubits, side)]
        return _indices(tuple(axes), self._states.ndim)

    def _after(self, gate: Gate, states: np.ndarray) -> np.ndarray:
        states = _applied(gate.matrix, self._axes(gate.qubits), states)
        if not self._is_mixed:
            return states
        states = _applied(gate.matrix.conj(), self._axes(gate.qubits, 1), states)
        if gate.noise:
            size, blocks = len(gate.qubits), self._blocks(gate.qubits)
            diagonal = [block for bits, block in blocks.items() if bits[:size] == bits[size:]]
            mixed = sum(states[block] for block in diagonal) * (gate.noise / len(diagonal))
            states *= 1 - gate.noise
            for block in diagonal:
                states[block] += mixed
        return states

    def _relax(self, wait: Wait) -> None:
        population, coherence = self._physics.decay(wait.qubits[0], wait.seconds)
        if coherence < 1:
            states = self._states
            low, up, down, high = self._blocks(wait.qubits).values()
            states[low] += (1 - population) * states[high]
            states[high] *= population
            states[up] *= coherence
            states[down] *= coherence

    def _branch(self, branch: Branch) -> None:
        def of_histories(clbit: Clbit) -> np.ndarray:
            return self._bits[:, self._places[clbit]]

        holds = np.full(len(self._shots), evaluate(branch.condition, of_histories), dtype=bool)
        for gates, chosen in (branch.if_true, holds), (branch.if_false, ~holds):
            for gate in gates if chosen.any() else ():
                self._states[chosen] = self._after(gate, self._states[chosen])

    def _read(self, read: Read) -> None:
        blocks = [self._blocks(read.qubits)[(bit,) * self._sides] for bit in (0, 1)]
        parts = [self._states[block] for block in blocks]
        if read.clbit is None:
            self._states = np.zeros_like(self._states)
            self._states[blocks[0]] = parts[0] + parts[1]
            return
        if self._last_use[read.qubits[0]] is read:
            self._live.remove(read.qubits[0])
        else:
            for bit, block in enumerate(blocks):
                whole = np.zeros_like(self._states)
                whole[block], parts[bit] = parts[bit], whole
        up, down = read.misreading
        # Axis 0 is now the bit that is reported, which a misreading takes from the other part.
        states = np.tensordot([[1 - up, down], [up, 1 - down]], parts, axes=1)
        weights = self._weights(states)
        ones = self._rng.binomial(self._shots, weights[1] / weights.sum(axis=0))
        shots = np.stack([self._shots - ones, ones])
        reported, parent = np.nonzero(shots)
        scale = weights[reported, parent] ** (-self._sides / 2)
        self._states = states[reported, parent] * scale.reshape(-1, *[1] * (states.ndim - 2))
        self._shots, self._bits = shots[reported, parent], self._bits[parent]
        self._bits[:, read.clbit] = reported

    def _weights(self, states: np.ndarray) -> np.ndarray:
        """Return the probability that each state holds, by the first two axes."""
        if not self._is_mixed:
            return np.asarray((np.abs(states.reshape(*states.shape[:2], -1)) ** 2).sum(axis=-1))
        size = 2 ** len(self._live)
        traces = np.trace(states.reshape(*states.shape[:2], size, size), axis1=2, axis2=3)
        return np.asarray(np.maximum(traces.real, 0.0))


@lru_cache(maxsize=1024)
def _indices(axes: tuple[int, ...], num_axes: int) -> dict[tuple[int, ...], Index]:
    return {
        bits: tuple(bits[axes.index(k)] if k in axes else slice(None) for k in range(num_axes))
        for bits in itertools.product((0, 1), repeat=len(axes))
    }


def _applied(matrix: np.ndarray, axes: list[int], states: np.ndarray) -> np.ndarray:
    order = [*axes, *(axis for axis in range(states.ndim) if axis not in axes)]
    front = states.transpose(order)
    turned = (matrix @ front.reshape(len(matrix), -1)).reshape(front.shape)
    return np.asarray(turned.transpose(sorted(range(len(order)), key=order.__getitem__)))


@lru_cache(maxsize=4)
def _slice(terms: tuple[Term, ...], qubits: tuple[int, ...], seconds: float) -> Gate:
    return Gate(qubits, propagator(matrix_on(terms, qubits), seconds), 0.0)
