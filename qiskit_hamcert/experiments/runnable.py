"""How an experiment becomes jobs: its run options, its route to the device, and the splitting."""

from __future__ import annotations

import inspect
import warnings
from abc import abstractmethod
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2, Job
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData
from qiskit_ibm_runtime import SamplerV2, Session

from qiskit_hamcert.circuits.limits import check_sampler
from qiskit_hamcert.experiments.jobs import Budgeted, fit_enclosing_composites, job_limit


class Runnable(Budgeted):
    """An experiment that counts classified bits, and knows how many shots it needs."""

    @property
    @abstractmethod
    def shots(self) -> int:
        """The shots of each circuit."""

    def run(
        self,
        backend: BackendV2 | Session | None = None,
        sampler: BaseSamplerV2 | Session | None = None,
        analysis: BaseAnalysis | str | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        *,
        session: Session | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run the experiment and start its analysis.

        The arguments are those of ``BaseExperiment.run``, and ``session``: a runtime ``Session``
        or ``Batch`` to run in.
        """
        if isinstance(backend, Session):
            backend, session = None, backend
        if isinstance(sampler, Session):
            sampler, session = None, sampler
        if session is not None:
            if sampler is not None or backend_run:
                raise ValueError("session excludes sampler and backend_run; use Sampler(session).")
            sampler = SamplerV2(mode=session)
        if sampler is not None:
            if getattr(sampler, "_backend", None) is None:
                raise TypeError(f"sampler must be a Sampler bound to a backend, got {sampler!r}.")
            check_sampler(sampler)
        return super().run(backend, sampler, analysis, timeout, backend_run, **run_options)

    def job_info(self, backend: BackendV2 | None = None) -> dict[str, int]:
        """Return how the circuits would be split into jobs, as ``BaseExperiment.job_info`` does."""
        experiment = self.copy()
        if backend is not None:
            experiment._set_backend(backend)
        return BaseExperiment.job_info(experiment)

    def _finalize(self) -> None:
        for name in inspect.signature(type(self)).parameters:
            if name in vars(self.run_options):
                raise TypeError(
                    f"{name} is not a run option. Pass it to {self.experiment_type}(...)."
                )
        if self.run_options.get("meas_level", 2) != 2:
            raise ValueError("meas_level must be 2: the analysis counts classified bits.")
        if self.run_options.get("init_qubits") is False:
            raise ValueError("init_qubits must be True: every shot starts in 0.")
        if vars(self.transpile_options) != vars(self._default_transpile_options()):
            warnings.warn(
                f"{self.experiment_type} ignores transpile options. Its circuits are built "
                "native, and the evolution is translated but never optimised.",
                stacklevel=2,
            )
        fit_enclosing_composites(self, self.shots)

    def _max_circuits(self, backend: BackendV2 | None = None) -> int:
        return job_limit(self, self.shots, super()._max_circuits(backend))

    def _run_jobs(
        self, circuits: list[QuantumCircuit], sampler: BaseSamplerV2 | None = None, **options: Any
    ) -> list[Job]:
        return super()._run_jobs(circuits, sampler, **{**options, "shots": self.shots})
