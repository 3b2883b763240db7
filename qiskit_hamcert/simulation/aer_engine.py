"""Runs a cluster on Qiskit Aer, with its mid-circuit measurements and conditions as they are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from qiskit.circuit import IfElseOp, Instruction, QuantumCircuit, QuantumRegister, Qubit
from qiskit.circuit.library import UnitaryGate
from qiskit_aer import AerSimulator

from qiskit_hamcert.noise.splitting import relaxation_times, slice_count
from qiskit_hamcert.simulation.clusters import Cluster
from qiskit_hamcert.simulation.physics import HeldSigns, Physics
from qiskit_hamcert.simulation.timeline import Branch, Evolve, Gate, Read, Wait
from qiskit_hamcert.simulation.transfer import paulis
from qiskit_hamcert.terms import Term, is_diagonal, matrix_on, propagator

MAX_DENSE_QUBITS = 12
MAX_QUBITS = 24
_MAX_DENSITY_MATRIX_QUBITS = 8


def run_on_aer(
    cluster: Cluster,
    source: QuantumCircuit,
    physics: Physics,
    shots: int,
    seed: int,
    held: HeldSigns,
) -> list[int]:
    """Return the clbits of each shot as an integer."""
    limit = MAX_QUBITS if is_diagonal(cluster.terms) else MAX_DENSE_QUBITS
    if len(cluster.qubits) > limit:
        raise ValueError(
            f"This circuit entangles {len(cluster.qubits)} qubits, and the simulated device holds "
            f"{limit}. Whole chips need a diagonal Hamiltonian and strategy='local' or 'static'."
        )
    evolves = any(isinstance(event, Evolve) for event in cluster.events)
    beats = physics.beat_terms(cluster.qubits) if evolves else []
    if not beats:
        return _run(cluster, source, physics, shots, seed)
    # The shots that drew the same signs share a Hamiltonian, and so a run.
    rng = np.random.default_rng(seed)
    drawn = rng.choice([-1, 1], (shots, len(beats)))
    for column, term in enumerate(beats):
        drawn[:, column] = held.get(term.qubits[0], drawn[:, column])
    patterns, pattern_of, sizes = np.unique(drawn, axis=0, return_inverse=True, return_counts=True)
    words = np.zeros(shots, dtype=object)
    for index, (signs, size) in enumerate(zip(patterns.tolist(), sizes.tolist(), strict=True)):
        signed = [
            term._replace(coefficient=sign * term.coefficient)
            for sign, term in zip(signs, beats, strict=True)
        ]
        detuned = cluster._replace(terms=(*cluster.terms, *signed))
        found = _run(detuned, source, physics, size, int(rng.integers(2**48)))
        words[pattern_of.ravel() == index] = np.array(found, dtype=object)
    return list(words)


def _run(
    cluster: Cluster, source: QuantumCircuit, physics: Physics, shots: int, seed: int
) -> list[int]:
    lowering = _Lowering(cluster, source, physics)
    # Without feed-forward, one density matrix serves all shots.
    once = lowering.is_static and lowering.is_noisy
    small = len(cluster.qubits) <= _MAX_DENSITY_MATRIX_QUBITS
    simulator = _simulator("density_matrix" if once and small else "statevector")
    result = simulator.run(lowering.circuit, shots=shots, seed_simulator=seed, memory=True).result()
    if not result.success:
        raise RuntimeError(f"Aer failed: {result.status}")
    return [int(word, 16) for word in result.data(0).get("memory", ["0"] * shots)]


class _Lowering:
    """A cluster's events as a circuit of unitaries and Kraus channels on its own qubits."""

    def __init__(self, cluster: Cluster, source: QuantumCircuit, physics: Physics) -> None:
        self._cluster, self._physics = cluster, physics
        register = QuantumRegister(len(cluster.qubits), "cluster")
        self.circuit = QuantumCircuit(register, source.clbits, *source.cregs)
        self._place = dict(zip(cluster.qubits, register, strict=True))
        self._probe: Qubit | None = None
        self.is_static, self.is_noisy = True, False
        last_use = {
            qubit: position
            for position, event in enumerate(cluster.events)
            for qubit in event.qubits or cluster.qubits
        }
        for position, event in enumerate(cluster.events):
            if isinstance(event, Gate):
                self._gate(self.circuit, event)
            elif isinstance(event, Wait):
                self._relax(event.qubits, event.seconds)
            elif isinstance(event, Evolve):
                self._evolve(event.seconds)
            elif isinstance(event, Read):
                self._read(event, is_last=last_use[event.qubits[0]] == position)
            else:
                self._branch(event)

    def _channel(
        self, circuit: QuantumCircuit, kraus: Sequence[np.ndarray], qubits: Sequence[Qubit]
    ) -> None:
        self.is_noisy = True
        matrices = [np.asarray(each, dtype=complex) for each in kraus if np.any(each)]
        circuit.append(Instruction("kraus", len(qubits), 0, matrices), qubits, copy=False)

    def _gate(self, circuit: QuantumCircuit, gate: Gate) -> None:
        qubits = [self._place[qubit] for qubit in gate.qubits]
        if not gate.noise:
            circuit.append(UnitaryGate(gate.matrix, check_input=False), qubits, copy=False)
            return
        basis = paulis(len(qubits))
        weights = np.full(len(basis), gate.noise / len(basis))
        weights[0] += 1 - gate.noise
        self._channel(circuit, list(np.sqrt(weights)[:, None, None] * basis @ gate.matrix), qubits)

    def _relax(self, qubits: Sequence[int], seconds: float) -> None:
        for qubit in qubits:
            population, coherence = self._physics.decay(qubit, seconds)
            if coherence < 1:
                kraus = [
                    np.diag([1, coherence]),
                    np.diag([0, math.sqrt(max(population - coherence**2, 0.0))]),
                    np.diag([math.sqrt(1 - population)], k=1),
                ]
                self._channel(self.circuit, kraus, [self._place[qubit]])

    def _evolve(self, seconds: float) -> None:
        qubits, _, terms = self._cluster
        relaxes = any(self._physics.decay(qubit, seconds)[1] < 1 for qubit in qubits)
        slices = slice_count(terms, seconds) if relaxes else 1
        first, *others = relaxation_times(seconds, slices)
        self._relax(qubits, first)
        for relaxation in others:
            for gate in _propagators(terms, qubits, seconds / slices):
                self._gate(self.circuit, gate)
            self._relax(qubits, relaxation)

    def _read(self, read: Read, *, is_last: bool) -> None:
        qubit = self._place[read.qubits[0]]
        self.is_static &= is_last
        if read.clbit is None:
            self.circuit.reset(qubit)
            return
        up, down = read.misreading
        if up or down:
            if not is_last:
                # Misread a copy, so that the qubit itself keeps its true value.
                if self._probe is None:
                    self._probe = Qubit()
                    self.circuit.add_bits([self._probe])
                self.circuit.reset(self._probe)
                self.circuit.cx(qubit, self._probe)
                qubit = self._probe
            flips = np.diag([1 - up, 1 - down]), np.diag([up], k=-1), np.diag([down], k=1)
            self._channel(self.circuit, [np.sqrt(each) for each in flips], [qubit])
        self.circuit.measure(qubit, read.clbit)

    def _branch(self, branch: Branch) -> None:
        self.is_static = False
        qubits = [self._place[qubit] for qubit in branch.qubits]
        clbits = [self.circuit.clbits[index] for index in branch.clbits]
        bodies = []
        for gates in (branch.if_true, branch.if_false) if branch.if_false else (branch.if_true,):
            bodies.append(QuantumCircuit(qubits, clbits))
            # An empty body can hang Aer.
            for gate in gates or [Gate(branch.qubits[:1], np.eye(2), 0.0)]:
                self._gate(bodies[-1], gate)
        self.circuit.append(IfElseOp(branch.condition, *bodies), qubits, clbits, copy=False)


@lru_cache(maxsize=4)
def _propagators(terms: tuple[Term, ...], qubits: tuple[int, ...], seconds: float) -> list[Gate]:
    if len(qubits) > 4 and is_diagonal(terms):
        parts = [([term], term.qubits) for term in terms]
    else:
        parts = [(list(terms), qubits)] if terms else []
    return [Gate(on, propagator(matrix_on(part, on), seconds), 0.0) for part, on in parts]


@lru_cache
def _simulator(method: str) -> AerSimulator:
    # Shot branching stays off: it changes the rates of noisy dynamic circuits.
    return AerSimulator(method=method, shot_branching_enable=False)
