"""Takes an experiment's circuits to the device."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert.circuits.timing import circuit_lengths
from qiskit_hamcert.execution import cost
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.options import Options
from qiskit_hamcert.execution.route import Route, new_tag

_T = TypeVar("_T")


class JobSubmitter:
    """Submits an experiment's jobs. ``BaseExperiment.run`` takes one in place of a Sampler.

    Args:
        route: Where the jobs go.
        backend: What the circuits are built for, if that is not the route's own backend.
    """

    def __init__(self, route: Route, backend: BackendV2 | None = None) -> None:
        self.route = route
        # BaseExperiment.run reads a Sampler's backend under this name.
        self._backend = backend or route.backend

    def deliver(
        self, circuits: Sequence[QuantumCircuit], per_job: int, options: Options
    ) -> list[Any]:
        """Submit the circuits, ``per_job`` in a job, and return the jobs."""
        self.route.check(options)
        parts = split(circuits, per_job)
        if self.route.service is not None and options.get("shots"):
            self.checked_estimates(circuits, per_job, options)
        jobs: list[Any] = []
        try:
            for part in parts:
                jobs.append(self.route.send(part, options, new_tag()))
        finally:
            if 0 < len(jobs) < len(parts):
                ids = [job.job_id() for job in jobs]
                warnings.warn(f"Only the jobs {ids} were sent. They still run.", stacklevel=2)
        return [job.job for job in jobs] if is_simulator(self.route.backend) else jobs

    def checked_estimates(
        self, circuits: Sequence[QuantumCircuit], per_job: int, options: Options
    ) -> list[float]:
        """Return the QPU seconds of each job, and refuse jobs that would be cancelled for them."""
        lengths = circuit_lengths(circuits, self._backend)
        delay, shots = self.route.rep_delay(options), options["shots"]
        estimates = [
            cost.qpu_seconds(self._backend, part, shots, per_job=per_job, rep_delay=delay)
            for part in split(lengths, per_job)
        ]
        self.route.check_duration(max(estimates), options)
        return estimates


class CompositeSubmitter(JobSubmitter):
    """For stock composites, which split the circuits themselves and expect a Sampler."""

    def __init__(self, route: Route, options: Options) -> None:
        super().__init__(route)
        self._options = options

    def deliver(
        self, circuits: Sequence[QuantumCircuit], per_job: int, options: Options
    ) -> list[Any]:
        """Submit the circuits of a part that has jobs of its own."""
        return super().deliver(circuits, per_job, {**self._options, "shots": options["shots"]})

    def run(self, circuits: Sequence[QuantumCircuit], *, shots: int | None = None) -> Any:
        """Submit one job."""
        return self.deliver(circuits, len(circuits), {"shots": shots})[0]


def split(circuits: Sequence[_T], per_job: int) -> list[Sequence[_T]]:
    """Return the circuits of each job, or whatever stands for them."""
    return [circuits[start : start + per_job] for start in range(0, len(circuits), per_job)]
