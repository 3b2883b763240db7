"""A backend whose true Hamiltonian is known, and can be changed."""

from __future__ import annotations

import copy
import dataclasses
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType
from typing import Any

import numpy as np
from qiskit.circuit import IfElseOp, QuantumCircuit
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.jobs import AerJob

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import SIMULATED_PREFIX, Calibration, check_on_backend
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_term_sum
from qiskit_hamcert.simulation import assignments
from qiskit_hamcert.simulation.aer_engine import run_on_aer
from qiskit_hamcert.simulation.clusters import split
from qiskit_hamcert.simulation.job_format import SUCCESS, bound_circuits, experiment_result
from qiskit_hamcert.simulation.layered import LayeredEngine
from qiskit_hamcert.simulation.physics import Physics
from qiskit_hamcert.simulation.timeline import timeline
from qiskit_hamcert.simulation.trajectories import Trajectories
from qiskit_hamcert.terms import is_diagonal

#: Wider clusters take the trajectory shortcut, if it splits them into groups of at most this size.
MAX_AER_QUBITS = 8


class SimulatedDevice(AerSimulator):
    """A backend on which a Hamiltonian acts during delays.

    It runs any circuit of gates, delays, measurements, resets and ``if``, so stock experiments see
    the Hamiltonian too. Built this way it has no noise, no time grid, and every standard gate on
    every pair; see :meth:`from_backend` for more.

    Args:
        hamiltonian: The true Hamiltonian, in radians per second of delay.
        seed: Fixes the sequence of results. Each job still gets shots of its own.
    """

    _engine: LayeredEngine | None = None

    def __init__(self, hamiltonian: HamiltonianLike, seed: int | None = None) -> None:
        checked = as_term_sum(hamiltonian)
        qubits = tuple(range(checked.num_qubits))
        self._set_up("device", _ideal_target(len(qubits)), qubits, checked.to_operator(), seed)

    @classmethod
    def from_backend(
        cls,
        backend: BackendV2,
        physical_qubits: Sequence[int],
        hamiltonian: HamiltonianLike,
        seed: int | None = None,
    ) -> SimulatedDevice:
        """Return a device with a backend's target and noise.

        The noise is readout error, depolarising gate error, and relaxation during delays and
        while qubits wait for measurements, feed-forward or two-qubit gates. It is built only for
        the qubits that a circuit uses.

        Args:
            backend: A real or fake backend. It is only read.
            physical_qubits: Qubit ``i`` of the Hamiltonian is ``physical_qubits[i]``.
            hamiltonian: The true Hamiltonian, in rad/s.
            seed: Fixes the sequence of results.
        """
        check_on_backend((), backend)
        qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
        check_on_backend(qubits, backend)
        device = cls.__new__(cls)
        name = backend.name.removeprefix(SIMULATED_PREFIX)
        device._set_up(name, backend.target, qubits, hamiltonian, seed)
        return device

    def _set_up(
        self,
        name: str,
        target: Target,
        qubits: tuple[int, ...],
        hamiltonian: HamiltonianLike,
        seed: int | None,
    ) -> None:
        AerSimulator.__init__(self, target=target)
        self.name = SIMULATED_PREFIX + name
        self._qubits = qubits
        self._physics = Physics((), Calibration(target))
        self._is_seeded = seed is not None
        self._seeds = np.random.SeedSequence(_checks.concrete_seed(seed))
        self.hamiltonian = hamiltonian

    @property
    def hamiltonian(self) -> SparsePauliOp:
        """The true Hamiltonian. Assign to it to make the device drift."""
        return self._hamiltonian.to_operator()

    @hamiltonian.setter
    def hamiltonian(self, value: HamiltonianLike) -> None:
        checked = as_term_sum(value)
        _checks.same_width(checked.num_qubits, self._qubits)
        terms = [
            term._replace(qubits=tuple(self._qubits[index] for index in term.qubits))
            for term in checked.terms
        ]
        self._hamiltonian = checked
        self._physics = dataclasses.replace(self._physics, terms=terms)

    @property
    def readout_error(self) -> Mapping[int, float]:
        """The mean assignment error of each of the Hamiltonian's physical qubits.

        Assign a dict to change some qubits, or a number to change all. A value may also be the
        pair P(1|0), P(0|1), so ``(0, 1)`` is a qubit that always reads 0. The target goes on
        reporting the old calibration, as a real one would.
        """
        errors = {q: sum(self._physics.misreading("measure", q)) / 2 for q in self._qubits}
        return MappingProxyType(errors)

    @readout_error.setter
    def readout_error(self, value: Mapping[int, Any] | float) -> None:
        changes = self._by_qubit("readout_error", value)
        self._update("readout", {q: assignments.misreading(each) for q, each in changes.items()})

    @property
    def lifetimes(self) -> Mapping[int, tuple[float, float]]:
        """T1 and T2, in seconds, of each of the Hamiltonian's physical qubits.

        Assign ``{qubit: (t1, t2)}`` to change some qubits, or one pair to change all. ``math.inf``
        means no decay. ``None`` or NaN, a gap in measured data, keeps the present value. A T2
        above its physical limit of 2 T1 acts as 2 T1. The target's report stays as it was.
        """
        return MappingProxyType({q: self._physics.lifetimes(q) for q in self._qubits})

    @lifetimes.setter
    def lifetimes(self, value: Mapping[int, Any] | tuple[float, float]) -> None:
        assigned, changes = self._physics.changed_lifetimes, {}
        for qubit, pair in self._by_qubit("lifetimes", value).items():
            present = assigned.get(qubit) or self._physics.lifetimes(qubit)
            changes[qubit] = assignments.lifetimes(qubit, pair, present)
        self._update("changed_lifetimes", changes)

    @property
    def beats(self) -> Mapping[int, float]:
        """For each of the Hamiltonian's physical qubits, a detuning of random sign, in hertz.

        The sign is drawn for each qubit and shot, and holds through the shot. A Ramsey fringe is
        then multiplied by ``cos(2π beat t)``, and an echo is not. Assign ``{qubit: hertz}`` to
        change some qubits, or a number to change all; 0 removes a beat.
        """
        return MappingProxyType({q: self._physics.beats.get(q, 0.0) for q in self._qubits})

    @beats.setter
    def beats(self, value: Mapping[int, float] | float) -> None:
        changes = self._by_qubit("beats", value)
        self._update(
            "beats", {q: abs(_checks.real("Each of beats", f)) for q, f in changes.items()}
        )

    @property
    def gate_errors(self) -> Mapping[tuple[int, ...], float]:
        """The infidelity of the two-qubit gates, by sorted pair of the Hamiltonian's qubits.

        Assign ``{(a, b): error}`` to change some pairs, or a number to change all. As on hardware,
        the error includes relaxation during the gate, so a gate is never better than its qubits'
        lifetimes allow. The target's report stays as it was.
        """
        reported, changed = (
            assignments.pairs_among(self._qubits, self.target),
            self._physics.gate_errors,
        )
        return MappingProxyType({pair: changed.get(pair, each) for pair, each in reported.items()})

    @gate_errors.setter
    def gate_errors(self, value: Mapping[tuple[int, ...], float] | float) -> None:
        self._update("gate_errors", assignments.gate_errors(value, self.target, self._qubits))

    def _by_qubit(self, name: str, value: Any) -> dict[int, Any]:
        return assignments.by_qubit(name, value, self._qubits, self.target.num_qubits)

    def _update(self, field: str, changes: Mapping[Any, Any]) -> None:
        # A new object, so that jobs already submitted keep the device as it was.
        merged: dict[str, Any] = {field: {**getattr(self._physics, field), **changes}}
        self._physics = dataclasses.replace(self._physics, **merged)

    def miscalibrate(self, gate: str, qubits: Sequence[int] | None, error: Any | None) -> None:
        """Make a native gate wrong, in place of any earlier error of that gate on those qubits.

        Args:
            gate: The gate's name, such as ``"cz"``.
            qubits: Its physical qubits. The error also follows the gate on the reversed pair.
                ``None`` means everywhere among the Hamiltonian's qubits, the lower one first.
            error: A unitary on ``qubits`` that follows the gate: a gate such as ``RZZGate(0.1)``,
                a circuit or a matrix. ``None`` repairs it.
        """
        places = assignments.places(gate, qubits, self.target, self._qubits)
        unitary = assignments.unitary(error, len(places[0]))
        backwards = unitary.reverse_qargs().data
        self._update(
            "miscalibrations",
            {(gate, where[::-1]): backwards for where in places}
            | {(gate, where): unitary.data for where in places},
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> SimulatedDevice:
        # The runtime Sampler runs every job on a deep copy. With a copy of the random stream, each
        # job would repeat the same shots. The rest is never changed in place, and can be shared.
        twin = copy.copy(self)
        twin._options = copy.copy(self._options)
        twin._seeds = self._seeds.spawn(1)[0]
        # The Sampler then hands over its circuits one by one, and they should share their work.
        twin._engine = LayeredEngine(self._physics)
        return twin

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        parameter_binds: Sequence[Mapping[Any, Sequence[float]]] | None = None,
        **run_options: Any,
    ) -> AerJob:
        """Run circuits with the device as it is now, and return the job."""
        batch = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        bound = bound_circuits(batch, parameter_binds)
        options = {**self.options, **{k: v for k, v in run_options.items() if v is not None}}
        if options.get("meas_level", 2) != 2 or options.get("noise_model") is not None:
            raise ValueError("SimulatedDevice has its own noise, and supports only meas_level=2.")
        shots = _checks.integer("shots", options["shots"])
        seeds = self._seeds.spawn(1)[0]
        if not self._is_seeded and options.get("seed_simulator") is not None:
            seeds = np.random.SeedSequence(options["seed_simulator"], spawn_key=seeds.spawn_key)
        engine, keep_memory = self._engine, bool(options.get("memory"))
        if engine is None or engine.physics is not self._physics:
            engine = LayeredEngine(self._physics)

        def execute(_circuits: Any, _binds: Any, _options: Any, job_id: str) -> Result:
            rng = np.random.default_rng(seeds)
            results = [
                experiment_result(circuit, sample(circuit, engine, shots, rng), memory=keep_memory)
                for circuit in bound
            ]
            header = {"backend_name": self.name, "backend_version": self.backend_version}
            return Result.from_dict({**header, **SUCCESS, "job_id": job_id, "results": results})

        # Aer's own executor has one thread, which the engine needs.
        executor = ThreadPoolExecutor(max_workers=1)
        job = AerJob(self, str(uuid.uuid4()), execute, circuits=batch, executor=executor)
        job.submit()
        executor.shutdown(wait=False)
        return job


def sample(
    circuit: QuantumCircuit,
    engine: LayeredEngine,
    shots: int,
    rng: np.random.Generator,
) -> list[int]:
    """Return the clbits of each shot as an integer."""
    if (layered := engine.run(circuit, shots, rng)) is not None:
        return layered
    physics, words = engine.physics, [0] * shots
    for cluster in split(timeline(circuit, physics), physics.terms):
        # Aer seeds its shots one after another, so the seeds of two runs must lie far apart.
        seed = int(rng.integers(2**48))
        shortcut = None
        # Aer would need a run for each pattern of the beats' signs.
        is_costly = len(cluster.qubits) > MAX_AER_QUBITS or physics.beat_terms(cluster.qubits)
        if is_costly and is_diagonal(cluster.terms):
            shortcut = Trajectories(cluster, circuit, physics)
        if shortcut and max(map(len, shortcut.groups)) <= MAX_AER_QUBITS:
            part = shortcut.run(shots, seed)
        else:
            part = run_on_aer(cluster, circuit, physics, shots, seed)
        words = [word | more for word, more in zip(words, part, strict=True)]
    return words


def _ideal_target(num_qubits: int) -> Target:
    target = Target(num_qubits=num_qubits)
    for instruction in get_standard_gate_name_mapping().values():
        if 0 < instruction.num_qubits <= num_qubits:
            target.add_instruction(instruction)
    target.add_instruction(UnitaryGate, name="unitary")
    target.add_instruction(IfElseOp, name="if_else")
    return target
