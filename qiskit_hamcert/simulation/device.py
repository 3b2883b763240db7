"""A backend whose true Hamiltonian is known, and can be changed."""

from __future__ import annotations

import copy
import dataclasses
import uuid
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType
from typing import Any, cast, get_args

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
from qiskit_hamcert.calibration import SIMULATED_PREFIX, Calibration, check_on_backend, couplers
from qiskit_hamcert.execution.backend_status import load_and_check
from qiskit_hamcert.execution.cost import shot_seconds
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_term_sum
from qiskit_hamcert.simulation import assignments
from qiskit_hamcert.simulation.job_format import (
    SUCCESS,
    checked_angles,
    circuits_of_local_job,
    count_sets,
    experiment_result,
)
from qiskit_hamcert.simulation.physics import ActsDuring, Noiseless, Physics
from qiskit_hamcert.simulation.sampling import SimulatedJob, sample
from qiskit_hamcert.simulation.sweep import sample_sweep
from qiskit_hamcert.simulation.wander import Wander
from qiskit_hamcert.transpiler import corrections


class SimulatedDevice(AerSimulator):
    """A backend on which a Hamiltonian acts during delays, or all through a circuit.

    It runs any circuit of gates, delays, measurements, resets and ``if``, so stock experiments see
    the Hamiltonian too. Built this way it has no noise, no time grid, and every standard gate on
    every pair; see :meth:`from_backend` for more.

    Args:
        hamiltonian: The true Hamiltonian, in radians per second of delay.
        seed: Fixes the sequence of results. Each job still gets shots of its own.
    """

    # On the class, so that devices which earlier releases pickled have them too.
    _job: SimulatedJob | None = None
    _wander: Wander | None = None
    _clock, _job_interval = 0.0, 100.0
    _has_acted = _is_staged = False

    def __init__(self, hamiltonian: HamiltonianLike, seed: int | None = None) -> None:
        checked = as_term_sum(hamiltonian)
        qubits = tuple(range(checked.num_qubits))
        ideal = Calibration(_ideal_target(len(qubits)))
        self._set_up("device", ideal, qubits, checked.to_operator(), seed)

    @classmethod
    def from_backend(
        cls,
        backend: BackendV2,
        physical_qubits: Sequence[int],
        hamiltonian: HamiltonianLike,
        seed: int | None = None,
        *,
        noise: bool = True,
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
            noise: ``False`` keeps the backend's gates and timing, and leaves out its noise.
        """
        load_and_check(backend)
        qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
        check_on_backend(qubits, backend)
        device = cls.__new__(cls)
        name = backend.name.removeprefix(SIMULATED_PREFIX)
        calibration = (Calibration if noise else Noiseless)(backend.target)
        device._set_up(name, calibration, qubits, hamiltonian, seed)
        device._keep_couplers(backend)
        return device

    def _keep_couplers(self, backend: BackendV2) -> None:
        # The target lacks those whose gate is out of order.
        if pairs := couplers(backend, range(backend.num_qubits or 0)):
            self._configuration.coupling_map = list(map(list, pairs))

    def _set_up(
        self,
        name: str,
        calibration: Calibration,
        qubits: tuple[int, ...],
        hamiltonian: HamiltonianLike,
        seed: int | None,
    ) -> None:
        AerSimulator.__init__(self, target=calibration.target)
        self.name = SIMULATED_PREFIX + name
        self._qubits = qubits
        self._physics = Physics((), calibration)
        self._is_seeded = seed is not None
        self._seeds = np.random.SeedSequence(_checks.concrete_seed(seed))
        self._set_hamiltonian(hamiltonian)

    @property
    def hamiltonian(self) -> SparsePauliOp:
        """The true Hamiltonian, without its :attr:`wander`. Assign to it to make the device drift.

        The next job warns if neither it nor any earlier one gave the Hamiltonian time to act.
        """
        return self._hamiltonian.to_operator()

    @hamiltonian.setter
    def hamiltonian(self, value: HamiltonianLike) -> None:
        before = self._hamiltonian
        self._set_hamiltonian(value)
        self._is_staged |= self._hamiltonian != before

    def _set_hamiltonian(self, value: HamiltonianLike) -> None:
        checked = as_term_sum(value)
        _checks.same_width(checked.num_qubits, self._qubits)
        terms = [
            term._replace(qubits=tuple(self._qubits[index] for index in term.qubits))
            for term in checked.terms
        ]
        self._hamiltonian = checked
        self._physics = dataclasses.replace(self._physics, terms=terms)

    @property
    def acts_during(self) -> ActsDuring:
        """When the Hamiltonian acts: in ``"delays"``, the default, or in the whole ``"circuit"``.

        In the second mode each instruction lasts as long as the target says, and starts as late as
        it can. During a two-qubit gate, that pair's own terms give way to the gate's error.
        """
        return self._physics.acts_during

    @acts_during.setter
    def acts_during(self, value: ActsDuring) -> None:
        mode = cast("ActsDuring", _checks.one_of("acts_during", value, get_args(ActsDuring)))
        self._physics = dataclasses.replace(self._physics, acts_during=mode)

    @property
    def wander(self) -> Wander | None:
        """A :class:`FrequencyTable` or :class:`FrequencyNoise` that adds to the detunings.

        A job sees its values at the :attr:`clock`, which moves on before each job.
        """
        return self._wander

    @wander.setter
    def wander(self, value: Wander | None) -> None:
        if value is not None:
            self._by_qubit("wander", dict.fromkeys(assignments.wandering_qubits(value)))
        self._wander = value

    @property
    def clock(self) -> float:
        """The time of the latest job in seconds, from 0. Assign to it to go to another time."""
        return self._clock

    @clock.setter
    def clock(self, value: float) -> None:
        self._clock = _checks.real("clock", value)

    @property
    def job_interval(self) -> float:
        """The seconds by which the :attr:`clock` moves on before each job: 100 unless assigned."""
        return self._job_interval

    @job_interval.setter
    def job_interval(self, value: float) -> None:
        self._job_interval = assignments.seconds("job_interval", value)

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
    def dwell_times(self) -> Mapping[int, float]:
        """The mean time in seconds for which each qubit's beat keeps its sign; 0 for one shot.

        Shots follow each other as on IBM's hardware: one of every circuit of the job, then the
        next of every circuit. Assign as for :attr:`beats`.
        """
        return MappingProxyType({q: self._physics.dwell_times.get(q, 0.0) for q in self._qubits})

    @dwell_times.setter
    def dwell_times(self, value: Mapping[int, float] | float) -> None:
        changes = self._by_qubit("dwell_times", value).items()
        self._update("dwell_times", {q: assignments.seconds("dwell_times", t) for q, t in changes})

    @property
    def pulse_phases(self) -> Mapping[int, float]:
        """The angle of an ``rz`` after each of a qubit's ``sx`` and ``x``, assigned like beats."""
        return MappingProxyType({q: self._physics.pulse_phases.get(q, 0.0) for q in self._qubits})

    @pulse_phases.setter
    def pulse_phases(self, value: Mapping[int, float] | float) -> None:
        changes = self._by_qubit("pulse_phases", value).items()
        self._update("pulse_phases", {q: _checks.real("pulse_phases", a) for q, a in changes})

    @property
    def neighbour_phases(self) -> Mapping[tuple[int, int], float]:
        """The angle of an ``rz`` that one qubit gets from another's ``x``; a quarter from ``sx``.

        It follows the one-qubit gates that are played beside that pulse. Assign
        ``{(pulsed, turned): radians}``, or a number for all coupled qubits.
        """
        return MappingProxyType(self._physics.neighbour_phases)

    @neighbour_phases.setter
    def neighbour_phases(self, value: Mapping[tuple[int, int], float] | float) -> None:
        changes = assignments.neighbour_phases(value, self.target, self._qubits)
        self._update("neighbour_phases", changes)

    @property
    def gate_errors(self) -> Mapping[tuple[int, ...], float]:
        """The infidelity of the two-qubit gates, by sorted pair of the Hamiltonian's qubits.

        Assign ``{(a, b): error}`` to change some pairs, or a number to change all. As on hardware,
        the error includes relaxation during the gate, so a gate is never better than its qubits'
        lifetimes allow. The target's report stays as it was.
        """
        reported, changed = (
            assignments.pairs_among(self._qubits, self._physics.calibration),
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
        # The Sampler then hands over its circuits one by one, though they are one job.
        if circuits := circuits_of_local_job():
            twin._job = self._start_job(circuits, None)
        return twin

    def _start_job(
        self, circuits: Sequence[QuantumCircuit], rep_delay: float | None
    ) -> SimulatedJob:
        self._clock += self._job_interval
        physics = self._physics
        if self._wander is not None:
            physics = physics.shifted(self._wander.at(self._clock))
        self._has_acted = self._has_acted or any(map(physics.acts_in, circuits))
        is_lost, self._is_staged = self._is_staged and not self._has_acted, False
        if is_lost:
            warnings.warn(
                "The new SimulatedDevice.hamiltonian has no effect on this job: it acts during "
                "delays, and these circuits have none. To make gates drift, call "
                "device.miscalibrate(gate, qubits, error). On a backend's timing, "
                "device.acts_during = 'circuit' lets it act between gates too.",
                stacklevel=3,
            )
        if physics.acts_during == "delays" and any(_is_compensated(c, self) for c in circuits):
            warnings.warn(
                "A circuit is compensated for phases that arise during its gates too, but on this "
                "device the Hamiltonian acts only in delays. Set device.acts_during = 'circuit', "
                "before it is measured.",
                stacklevel=3,
            )
        dwells = circuits and any(physics.dwell_times.values())
        seconds = shot_seconds(circuits, self, rep_delay) if dwells else 0.0
        return SimulatedJob(physics, len(circuits), seconds)

    def run(
        self,
        circuits: QuantumCircuit | Sequence[QuantumCircuit],
        parameter_binds: Sequence[Mapping[Any, Sequence[float]]] | None = None,
        **run_options: Any,
    ) -> AerJob:
        """Run circuits with the device as it is now, and return the job."""
        batch = [circuits] if isinstance(circuits, QuantumCircuit) else list(circuits)
        sweeps = list(zip(batch, checked_angles(batch, parameter_binds), strict=True))
        options = {**self.options, **{k: v for k, v in run_options.items() if v is not None}}
        if options.get("meas_level", 2) != 2 or options.get("noise_model") is not None:
            raise ValueError("SimulatedDevice has its own noise, and supports only meas_level=2.")
        shots = _checks.integer("shots", options["shots"])
        seeds = self._seeds.spawn(1)[0]
        if not self._is_seeded and options.get("seed_simulator") is not None:
            seeds = np.random.SeedSequence(options["seed_simulator"], spawn_key=seeds.spawn_key)
        played = [circuit for circuit, angles in sweeps for _ in range(count_sets(angles))]
        shared = self._job or self._start_job(played, options.get("rep_delay"))
        keep_memory = bool(options.get("memory"))

        def execute(_circuits: Any, _binds: Any, _options: Any, job_id: str) -> Result:
            rng = np.random.default_rng(seeds)
            try:
                results = [
                    experiment_result(circuit, words, memory=keep_memory)
                    for circuit, angles in sweeps
                    for words in (
                        sample_sweep(circuit, angles, shared, shots, rng)
                        if angles
                        else [sample(circuit, shared, shots, rng)]
                    )
                ]
            except BaseException:
                shared.progress.close()
                raise
            header = {"backend_name": self.name, "backend_version": self.backend_version}
            return Result.from_dict({**header, **SUCCESS, "job_id": job_id, "results": results})

        # Aer's own executor has one thread, which the engine needs.
        executor = ThreadPoolExecutor(max_workers=1)
        job = AerJob(self, str(uuid.uuid4()), execute, circuits=batch, executor=executor)
        job.submit()
        executor.shutdown(wait=False)
        return job


def _is_compensated(circuit: QuantumCircuit, device: BackendV2) -> bool:
    # Without a clock, gates take no time in either mode.
    return device.target.dt is not None and corrections.KEY in circuit.metadata


def _ideal_target(num_qubits: int) -> Target:
    target = Target(num_qubits=num_qubits)
    for instruction in get_standard_gate_name_mapping().values():
        if 0 < instruction.num_qubits <= num_qubits:
            target.add_instruction(instruction)
    target.add_instruction(UnitaryGate, name="unitary")
    target.add_instruction(IfElseOp, name="if_else")
    return target
