"""How an experiment becomes jobs: its run options, its route to the device, and the splitting."""

from __future__ import annotations

import inspect
import math
import warnings
from abc import abstractmethod
from typing import Any, Literal

from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2, Job
from qiskit_experiments.framework import BaseAnalysis, ExperimentData
from qiskit_ibm_runtime import Session

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits.timing import between_shots
from qiskit_hamcert.execution import cost
from qiskit_hamcert.execution.options import check_values, chosen_rep_delay
from qiskit_hamcert.execution.qiskit_internals import backend_of
from qiskit_hamcert.execution.route import Route, sampler_for
from qiskit_hamcert.execution.submitter import JobSubmitter
from qiskit_hamcert.experiments.job_limits import Budgeted, fit_enclosing_composites, job_limit


class Runnable(Budgeted):
    """An experiment that counts classified bits, and knows how many shots it needs."""

    @property
    @abstractmethod
    def shots(self) -> int:
        """The shots of each circuit."""

    def run(
        self,
        backend: BackendV2 | Session | None = None,
        sampler: BaseSamplerV2 | Session | JobSubmitter | None = None,
        analysis: BaseAnalysis | Literal["default"] | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        *,
        session: Session | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run the experiment and start its analysis.

        The arguments are those of ``BaseExperiment.run``, and ``session``: a runtime ``Session``
        or ``Batch`` to run in. The run options are ``shots``, ``rep_delay``, ``job_tags``,
        ``max_execution_time`` and ``seed_simulator``, and a simulator's or a vendor's own.
        """
        backend, sampler = self._checked_route(backend, sampler, session, backend_run)
        self._check_run(analysis, timeout)
        return super().run(backend, sampler, analysis, timeout, backend_run, **run_options)

    def job_info(self, backend: BackendV2 | None = None) -> dict[str, int]:
        """Return how the circuits would be split into jobs, as ``BaseExperiment.job_info`` does."""
        experiment = self.copy()
        if backend is not None:
            experiment.backend = backend
        count, per_job = len(experiment._circuit_lengths()), experiment._max_circuits()
        return {
            "Total number of circuits in the experiment": count,
            "Maximum number of circuits per job": per_job,
            "Total number of jobs": math.ceil(count / per_job),
        }

    def shot_seconds(self, rep_delay: float | None = None) -> float:
        """Return the QPU time for one shot of the longest circuit, by default at its own delay."""
        if self.backend is None:
            return 0.0
        delay = self._rep_delay(None) if rep_delay is None else rep_delay
        lengths = self._circuit_lengths()
        return max(lengths) + between_shots(self.backend, delay)

    def qpu_seconds(self, sampler: BaseSamplerV2 | None = None) -> float:
        """Return the QPU time of one run on the experiment's backend, by IBM's formula.

        That is two seconds for each job, and for each shot the circuit's length, a reset and the
        repetition delay. It sends nothing, and builds only a few of any dynamic circuits.

        Args:
            sampler: The Sampler that will run it, in case that has a ``rep_delay`` of its own.
        """
        if self.backend is None:
            jobs = math.ceil(len(self._circuit_lengths()) / self._max_circuits())
            return jobs * cost.SECONDS_PER_JOB
        delay = self._rep_delay(sampler)
        lengths = self._circuit_lengths()
        per_job = self._circuits_per_job(delay)
        return cost.qpu_seconds(self.backend, lengths, self.shots, per_job=per_job, rep_delay=delay)

    @abstractmethod
    def _circuit_lengths(self) -> list[float]:
        """Return the seconds that each circuit lasts."""

    def _checked_route(
        self, backend: Any, sampler: Any, session: Session | None, backend_run: bool | None
    ) -> tuple[BackendV2 | None, Any]:
        """Return the backend and the Sampler that the arguments of :meth:`run` stand for."""
        if isinstance(backend, Session):
            backend, session = None, backend
        if isinstance(sampler, Session):
            sampler, session = None, sampler
        if session is not None and backend_run:
            raise ValueError("session excludes sampler and backend_run; use Sampler(session).")
        if not isinstance(sampler, JobSubmitter):
            sampler = sampler_for(sampler, session, backend or self.backend)
            bound = None if backend_run else backend_of(sampler)
            if isinstance(backend, BackendV2) and bound is not None and bound.name != backend.name:
                warnings.warn(
                    f"backend is {backend.name}, but the Sampler or session runs on {bound.name}, "
                    "and so will this experiment. Give only one of them.",
                    stacklevel=3,
                )
        return backend, sampler

    def _check_run(self, analysis: Any, timeout: float | None) -> None:
        if not (isinstance(analysis, BaseAnalysis) or analysis in ("default", None, True, False)):
            raise TypeError(f"analysis must be an analysis, 'default' or None, got {analysis!r}.")
        if timeout is not None:
            _checks.above("timeout", timeout)

    def _rep_delay(self, sampler: BaseSamplerV2 | None) -> float | None:
        return chosen_rep_delay(vars(self.run_options), sampler, self.backend)

    def _circuits_per_job(self, rep_delay: float | None) -> int:
        limit = self._max_circuits()
        return limit if rep_delay is None else job_limit(self, self.shots, limit, rep_delay)

    def _finalize(self) -> None:
        for name in inspect.signature(type(self)).parameters:
            if name in vars(self.run_options):
                raise TypeError(
                    f"{name} is not a run option. Pass it to {self.experiment_type}(...)."
                )
        check_values(vars(self.run_options), self.backend)
        if vars(self.transpile_options) != vars(self._default_transpile_options()):
            warnings.warn(
                f"{self.experiment_type} ignores transpile options. Its circuits are built "
                "native, and the evolution is translated but never optimised.",
                stacklevel=2,
            )
        # In a composite, another part's job may be paid for before this one's turn comes.
        self._max_circuits()
        if check_fits := getattr(self.analysis, "check_fits", None):
            check_fits(self._metadata())
        fit_enclosing_composites(self, self.shots)

    def _max_circuits(self, backend: BackendV2 | None = None) -> int:
        return job_limit(self, self.shots, super()._max_circuits(backend))

    def _run_jobs(
        self, circuits: list[QuantumCircuit], sampler: Any = None, **options: Any
    ) -> list[Job]:
        submitter = (
            sampler
            if isinstance(sampler, JobSubmitter)
            else JobSubmitter(Route(self.backend, sampler))
        )
        options.update(shots=self.shots, backend_run=self._backend_run)
        per_job = self._circuits_per_job(submitter.route.rep_delay(options))
        return submitter.deliver(circuits, per_job, options)
