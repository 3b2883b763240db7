"""Samples a circuit for many sets of its angles at once.

A twirled job is one template with hundreds of such sets, and an Estimator's template turns and
measures every qubit of the chip. So the template is read once, with a matrix for each set in place
of a gate's one, and the qubits that take no part are simulated alone.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_hamcert.simulation.clusters import Cluster, split
from qiskit_hamcert.simulation.layered import as_words
from qiskit_hamcert.simulation.physics import HeldSigns, Physics
from qiskit_hamcert.simulation.sampling import (
    MAX_AER_QUBITS,
    SimulatedJob,
    events_in,
    sample,
    sample_cluster,
)
from qiskit_hamcert.simulation.timeline import Angles, Event, Evolve, Gate, Read, Wait
from qiskit_hamcert.simulation.trajectories import Trajectories, is_permutation
from qiskit_hamcert.terms import is_diagonal

# The Estimator's change of basis is two pulses. In this long, a ZZ rate of 10 kHz turns a qubit by
# 0.01 rad, which moves a probability by less than 3e-5.
_LAST_PULSES_SECONDS = 160e-9
# With more amplitudes than this for one set of angles, a run on Aer for each set is quicker.
_MOST_AMPLITUDES = 2**14


def sample_sweep(
    circuit: QuantumCircuit, angles: Angles, job: SimulatedJob, shots: int, rng: np.random.Generator
) -> list[list[int]]:
    """Return the clbits of each shot as an integer, for each set of a circuit's parameters."""
    rows = list(zip(*(angles[each].tolist() for each in circuit.parameters), strict=True))
    is_repeated = rows.count(rows[0]) == len(rows)
    if not (is_repeated or _sweeps_only_rz(circuit)):
        return [sample(circuit.assign_parameters(row), job, shots, rng) for row in rows]

    signs = [job.next_signs(shots, rng) for _ in rows]
    held = {qubit: np.concatenate([each[qubit] for each in signs]) for qubit in signs[0]}
    words = None
    if is_repeated:
        circuit = circuit.assign_parameters(rows[0])
        words = job.engine.run(circuit, shots * len(rows), rng, held)
    if words is None:
        events = events_in(circuit, job.physics, {}, angles)
        words = _Sweep(circuit, job.physics, len(rows), shots, held, rng).run(events)
    for _ in rows:
        job.progress.advance()
    return [words[start : start + shots] for start in range(0, len(words), shots)]


def _sweeps_only_rz(circuit: QuantumCircuit) -> bool:
    return not circuit.has_control_flow_op() and all(
        each.name == "rz" for each in circuit.data if each.is_parameterized()
    )


class _Sweep:
    """The shots of one circuit: those of its first set of angles, then of the second, and so on."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        physics: Physics,
        sets: int,
        shots: int,
        held: HeldSigns,
        rng: np.random.Generator,
    ) -> None:
        self._circuit, self._physics, self._held, self._rng = circuit, physics, held, rng
        self._sets, self._shots = sets, shots

    def run(self, events: list[Event]) -> list[int]:
        """Return the clbits of each shot as an integer."""
        terms, is_plain = self._physics.terms, is_diagonal(self._physics.terms)
        bystanders = _bystanders(events) if is_plain else set()
        terms = [t for t in terms if len(t.qubits) == 1 or not bystanders.issuperset(t.qubits)]
        bits = np.zeros((self._sets * self._shots, self._circuit.num_clbits), dtype=bool)
        others = []
        for cluster in split(events, terms):
            cluster = cluster._replace(events=_with_joined_waits(cluster.events))
            read = cluster.events[-1]
            if is_plain and isinstance(read, Read) and self._is_alone(cluster):
                bits[:, read.clbit] = self._read_alone(cluster, read)
            else:
                others.append(self._run_cluster(cluster, bystanders.intersection(cluster.qubits)))
        words = as_words(bits) if bits.size else [0] * len(bits)
        for part in others:
            words = [word | more for word, more in zip(words, part, strict=True)]
        return words

    def _is_alone(self, cluster: Cluster) -> bool:
        *before, last = cluster.events
        return (
            len(cluster.qubits) == 1
            and getattr(last, "clbit", None) is not None
            and all(isinstance(event, Gate | Wait | Evolve) for event in before)
            and not self._physics.beat_terms(cluster.qubits)
        )

    def _read_alone(self, cluster: Cluster, read: Read) -> np.ndarray:
        """Follow one qubit's density matrix [[1 - p, c], [c*, p]] for every set of angles."""
        field = sum(term.coefficient for term in cluster.terms)
        p, c = np.zeros(self._sets), np.zeros(self._sets, dtype=complex)
        for event in cluster.events:
            if isinstance(event, Gate):
                (m00, m01), (m10, m11) = np.moveaxis(event.matrix, (-2, -1), (0, 1))
                # The second column of ρ M†, of which M ρ M† has the new c and p.
                top = (1 - p) * m10.conj() + c * m11.conj()
                bottom = c.conj() * m10.conj() + p * m11.conj()
                kept = 1 - event.noise
                c = kept * (m00 * top + m01 * bottom)
                p = kept * (m10 * top + m11 * bottom).real + event.noise / 2
            elif isinstance(event, Wait | Evolve):
                population, coherence = self._physics.decay(cluster.qubits[0], event.seconds)
                turn = 2 * field * event.seconds * isinstance(event, Evolve)
                p, c = p * population, c * coherence * np.exp(-1j * turn)
        up, down = read.misreading
        chance = np.repeat(up + p * (1 - up - down), self._shots)
        return self._rng.random(len(chance)) < chance

    def _run_cluster(self, cluster: Cluster, bystanders: set[int]) -> list[int]:
        circuit, physics, shots, held = self._circuit, self._physics, self._shots, self._held
        is_swept = any(isinstance(each, Gate) and each.matrix.ndim > 2 for each in cluster.events)
        if is_diagonal(cluster.terms) and (is_swept or bystanders):
            quick = cluster._replace(events=_with_last_pulses_at_once(cluster.events, bystanders))
            engine = Trajectories(quick, circuit, physics, bystanders)
            widest = max(map(len, engine.groups))
            is_needed = len(cluster.qubits) > MAX_AER_QUBITS >= widest
            if is_needed or (is_swept and shots * 2**widest <= _MOST_AMPLITUDES):
                return engine.run(self._sets * shots, self._seed(), held, shots)
        if not is_swept:
            return sample_cluster(cluster, circuit, physics, self._sets * shots, self._seed(), held)
        words: list[int] = []
        for index in range(self._sets):
            own = cluster._replace(events=[_of_set(event, index) for event in cluster.events])
            signs = {q: each[index * shots : (index + 1) * shots] for q, each in held.items()}
            words += sample_cluster(own, circuit, physics, shots, self._seed(), signs)
        return words

    def _seed(self) -> int:
        return int(self._rng.integers(2**48))


def _of_set(event: Event, index: int) -> Event:
    if isinstance(event, Gate) and event.matrix.ndim > 2:
        return event._replace(matrix=event.matrix[index])
    return event


def _bystanders(events: Sequence[Event]) -> set[int]:
    """Return the qubits that meet no other, and stay in 0 or 1 until their last few pulses."""
    clock = 0.0
    turned: dict[int, float] = {}
    read: set[int] = set()
    involved: set[int] = set()
    for event in events:
        if isinstance(event, Evolve):
            clock += event.seconds
        elif isinstance(event, Wait):
            continue
        elif len(event.qubits) > 1 or event.qubits[0] in read or not isinstance(event, Gate | Read):
            involved.update(event.qubits)
        elif isinstance(event, Read):
            read.add(event.qubits[0])
            if clock - turned.get(event.qubits[0], clock) > _LAST_PULSES_SECONDS:
                involved.add(event.qubits[0])
        elif not is_permutation(event):
            turned.setdefault(event.qubits[0], clock)
    return read - involved


def _with_last_pulses_at_once(events: Sequence[Event], bystanders: set[int]) -> list[Event]:
    """Put off the pulses that turn each bystander until it is read."""
    result: list[Event] = []
    late: dict[int, list[Event]] = {}
    for event in events:
        if isinstance(event, Read):
            result += [*late.pop(event.qubits[0], []), event]
        elif (
            isinstance(event, Gate)
            and event.qubits[0] in bystanders
            and (event.qubits[0] in late or not is_permutation(event))
        ):
            late.setdefault(event.qubits[0], []).append(event)
        else:
            result.append(event)
    return _with_joined_waits(result)


def _with_joined_waits(events: Sequence[Event]) -> list[Event]:
    """Join the steps of time that only other clusters' gates had parted."""
    joined: list[Event] = []
    for is_time, run in itertools.groupby(events, lambda event: isinstance(event, Evolve)):
        if is_time:
            joined.append(Evolve((), sum(each.seconds for each in run if isinstance(each, Evolve))))
        else:
            joined += run
    return joined
