"""Several learnings in one job, which saves the two seconds that each further job would cost."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import BaseAnalysis

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits.limits import MAX_BROADCASTS, MAX_SHOTS
from qiskit_hamcert.circuits.timing import circuit_lengths
from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.qiskit_internals import transpiled_circuits
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.composites import check_neighbours, shots_within
from qiskit_hamcert.experiments.design import DESIGNS_KEY, START_KEY
from qiskit_hamcert.experiments.job_limits import finalising_composites
from qiskit_hamcert.experiments.runnable import Runnable


class JointLearning(Runnable):
    """The circuits of some learnings, one after the other. Each keeps its own fingerprint.

    Unlike a ``BatchExperiment`` it knows its shots and its cost, and a watch can send it. A job
    gives all its circuits the same shots, so a learning that needs more has its circuits repeated.

    Args:
        physical_qubits: Every qubit of the learnings.
        learnings: They must be built for ``backend``.
        backend: Where to run.
        analysis: What reads the result.
    """

    # What the run under way asks of the device, which a composite may have chosen.
    _shots_asked: int | None = None

    def __init__(
        self,
        physical_qubits: Sequence[int],
        learnings: Sequence[DriftExperiment],
        backend: BackendV2 | None,
        analysis: BaseAnalysis | None = None,
    ) -> None:
        self._use(learnings)
        super().__init__(physical_qubits, analysis=analysis, backend=backend)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(max_broadcasts=MAX_BROADCASTS, max_job_shots=MAX_SHOTS)
        return options

    @property
    def shots(self) -> int:
        """The shots of each circuit, from the run option or else derived."""
        given = self.run_options.get("shots")
        return self._derived_shots() if given is None else _checks.integer("shots", given)

    @property
    def num_circuits(self) -> int:
        """How many circuits the job has."""
        return sum(each.num_samples for each, _ in self._turns())

    def set_experiment_options(self, **fields: Any) -> None:
        """Set a job's budget: ``max_job_shots`` or ``max_circuits``."""
        for name in fields.keys() & {"max_broadcasts", "max_job_shots", "max_circuits"}:
            if not (name == "max_circuits" and fields[name] is None):
                fields[name] = _checks.integer(name, fields[name])
        super().set_experiment_options(**fields)

    def circuits(self) -> list[QuantumCircuit]:
        """Return the circuits on qubits 0 to n-1."""
        position = {qubit: index for index, qubit in enumerate(self.physical_qubits)}
        circuits = []
        for learning, repeat in self._turns():
            places = [position[qubit] for qubit in learning.physical_qubits]
            for own in learning.circuits():
                wide = QuantumCircuit(self.num_qubits, name=own.name, metadata=own.metadata)
                wide.add_register(*own.cregs)
                wide.compose(own, places, inplace=True, copy=False)
                circuits.append(_marked(wide, repeat))
        return circuits

    def native_circuits(self) -> list[QuantumCircuit]:
        """Return the circuits as they are submitted: on physical qubits, in native gates."""
        return [circuit.copy() for circuit in self._transpiled_circuits()]

    def broadcasts(self) -> float:
        """Return the broadcasts that the dearest circuit needs."""
        return max(each.broadcasts() for each in self._learnings)

    def instructions(self) -> int:
        """Return about how many control-system instructions a circuit needs on one qubit."""
        return max(each.instructions() for each in self._learnings)

    def _use(self, learnings: Sequence[DriftExperiment]) -> None:
        self._learnings = list(learnings)
        # Copies share this list, and so time the circuits only once.
        self._lengths: list[float] = []

    def _derived_shots(self) -> int:
        return min(each.shots for each in self._learnings)

    def _repeats(self, learning: DriftExperiment) -> int:
        return math.ceil(learning.shots / min(each.shots for each in self._learnings))

    def _turns(self) -> Iterator[tuple[DriftExperiment, int]]:
        """Yield each learning as often as its circuits run, with the number of that repeat."""
        return ((each, k) for each in self._learnings for k in range(self._repeats(each)))

    def _set_backend(self, backend: BackendV2) -> None:
        super()._set_backend(backend)
        if any(each.backend is not backend for each in self._learnings):
            self._use([each.copy() for each in self._learnings])
            for each in self._learnings:
                each.backend = backend

    def _finalize(self) -> None:
        for each in self._learnings:
            each.check_playable()
        super()._finalize()
        composites = finalising_composites()
        check_neighbours(self, composites, has_floor=False)
        self._shots_asked = shots_within(composites, self.shots)

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        return [_marked(x, k) for each, k in self._turns() for x in transpiled_circuits(each)]

    def _circuit_lengths(self) -> list[float]:
        if not self._lengths:
            self._lengths += circuit_lengths(self._transpiled_circuits(), self.backend)
        return self._lengths

    def _metadata(self) -> dict[str, Any]:
        shots = self._shots_asked
        own = (each.design(shots and shots * self._repeats(each)) for each in self._learnings)
        designs = [design.__json_encode__() for design in own]
        return {**super()._metadata(), DESIGNS_KEY: designs, START_KEY: clock.now().isoformat()}


def _marked(circuit: QuantumCircuit, repeat: int) -> QuantumCircuit:
    """Tell a repeat from the first run, or its counts would be taken for the same added twice."""
    if repeat:
        circuit.metadata = {**circuit.metadata, "repeat": repeat}
    return circuit
