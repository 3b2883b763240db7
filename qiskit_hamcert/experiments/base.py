"""What the two experiments share: checks, settings, circuits and jobs."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import (
    BaseAnalysis,
    BaseExperiment,
    ExperimentConfig,
)
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.circuits.appendable import appendable
from qiskit_hamcert.circuits.limits import MAX_BROADCASTS, MAX_SHOTS
from qiskit_hamcert.experiments import sizing
from qiskit_hamcert.experiments.baseline import Baseline
from qiskit_hamcert.experiments.jobs import (
    warn_if_a_batch_counts_jobs,
)
from qiskit_hamcert.experiments.program import Program, Question
from qiskit_hamcert.experiments.record import DESIGN_KEY, Design
from qiskit_hamcert.experiments.runnable import Runnable
from qiskit_hamcert.protocol.settings import EVOLUTION, Setting, fresh_settings
from qiskit_hamcert.statistics.detector import Detector
from qiskit_hamcert.statistics.fresh import FreshDetector
from qiskit_hamcert.statistics.tally import Floor
from qiskit_hamcert.storage import reading, stamped
from qiskit_hamcert.terms import Term


class DriftExperiment(Runnable):
    """The base of :class:`HamiltonianCertification` and :class:`ChangePointMonitor`."""

    _kind: ClassVar[str]

    def __init__(
        self,
        question: Question,
        analysis: BaseAnalysis,
        backend: BackendV2 | None,
        baseline: Baseline | None,
        num_samples: int | None,
        seed: int | None,
    ) -> None:
        if baseline is not None:
            if not isinstance(baseline, Baseline):
                raise TypeError(
                    "baseline must be a Baseline, from Baseline.from_data(data) or "
                    f"Baseline.load(path); got {baseline!r}."
                )
            baseline._check_fits(question.conditions)
        self._question, self._baseline = question, baseline
        # Copies share this, so that the next block finds its panel compiled.
        self._latest_program: list[Program] = []
        super().__init__(question.qubits, analysis=analysis)
        options = self._checked_options({"num_samples": num_samples, "seed": seed})
        self.experiment_options.update_options(**options)
        self._remember(
            physical_qubits=list(question.qubits),
            hamiltonian=question.hamiltonian,
            time=question.time,
            epsilon=question.epsilon,
            evolution=question.evolution,
            **options,
        )
        self._set_backend(backend)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(
            num_samples=None, seed=None, max_broadcasts=MAX_BROADCASTS, max_job_shots=MAX_SHOTS
        )
        return options

    @property
    def hamiltonian(self) -> SparsePauliOp:
        """The hypothesis H0, without its identity term."""
        return self._question.hamiltonian.to_operator()

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of H0, in a size that is linear in their number."""
        return self._question.hamiltonian.terms

    @property
    def baseline(self) -> Baseline | None:
        """The baseline whose panel is replayed, if any."""
        return self._baseline

    @property
    def num_samples(self) -> int:
        """The number of settings, as given or derived. References come on top."""
        return sum(setting.kind == EVOLUTION for setting in self._settings())

    @property
    def shots(self) -> int:
        """The shots of each circuit, from the run option or else derived."""
        given = self.run_options.get("shots")
        if given is not None:
            return _checks.integer("shots", given)
        derived = self._derived_shots()
        return sizing.within_reason(self._program, "shots", derived, sizing.MAX_DERIVED_SHOTS)

    @property
    def signal(self) -> dict[int, float]:
        """For each physical qubit, the least rise ξ in rate that a drift of epsilon gives.

        With ``strategy="adaptive"`` it holds for the sum over all targets. Noise shrinks it.
        """
        return dict(zip(self.physical_qubits, self._program.strategy.signal.tolist(), strict=True))

    @property
    def window_floor(self) -> dict[int, float]:
        """For each physical qubit, the rate that its window leaves without drift or noise."""
        return dict(zip(self.physical_qubits, self._program.strategy.floor.tolist(), strict=True))

    def set_experiment_options(self, **fields: Any) -> None:
        """Set ``num_samples``, ``seed``, or a job's budget.

        The budgets are ``max_broadcasts`` (in one-bit broadcasts), ``max_job_shots`` and
        ``max_circuits``.
        """
        super().set_experiment_options(**self._checked_options(fields))

    def circuits(self) -> list[QuantumCircuit]:
        """Return the circuits on qubits 0 to n-1."""
        warn_if_a_batch_counts_jobs()
        return list(map(appendable, self._program.logical_circuits(self._settings())))

    def native_circuits(self) -> list[QuantumCircuit]:
        """Return the circuits as they are submitted: on physical qubits, in native gates."""
        return [circuit.copy() for circuit in self._transpiled_circuits()]

    def config(self) -> ExperimentConfig:
        """Return the checked arguments and the options, from which the same circuits follow."""
        twin = copy.copy(self)
        # A chip's SparsePauliOp is large, so it is built only when it is asked for.
        twin._remember(hamiltonian=self.hamiltonian)
        return BaseExperiment.config(twin)

    def _set_backend(self, backend: BackendV2 | None) -> None:
        latest = self._latest_program
        if not latest or latest[0].backend is not backend:
            layout = self._baseline._layout if self._baseline else None
            program = Program(self._question, backend, layout)
            if self._baseline is not None:
                sizing.check_resolution(
                    program, self._baseline._floor, self._detector(program).risk
                )
                if backend is not None:
                    self._baseline._check_backend(backend)
            latest[:] = [program]
        self._program = latest[0]
        if backend is not None:
            super()._set_backend(backend)

    def _finalize(self) -> None:
        if self._program.has_mid_circuit_measure and _is_plain_simulator(self.backend):
            raise ValueError(
                f"backend {self.backend.name} offers 'measure_2', but its simulator cannot run it. "
                "Use qiskit_hamcert.simulation.SimulatedDevice.from_backend(backend, ...)."
            )
        shots = self.shots
        if self.run_options.get("shots") is None:
            affordable = sizing.MAX_DERIVED_TOTAL // len(self._settings())
            sizing.within_reason(self._program, "shots", shots, affordable)
        super()._finalize()

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        return self._program.native_circuits(self._settings())

    def broadcasts(self) -> float:
        """Return the broadcasts that the dearest circuit needs."""
        return self._program.broadcasts(self._settings())

    def _metadata(self) -> dict[str, Any]:
        program, settings = self._program, self._settings()
        design = Design(
            experiment=self._kind,
            conditions=self._question.conditions,
            epsilon=self._question.epsilon,
            signal=program.signal,
            layout=program.strategy.layout,
            backend=self.backend and self.backend.name,
            forecast=self._forecast(settings),
            token=program.token(settings),
            num_circuits=len(settings),
            floor=self._floor,
            options=self._design_options(),
        )
        return {**super()._metadata(), DESIGN_KEY: design.__json_encode__()}

    @property
    def _floor(self) -> Floor | None:
        return self._baseline._floor if self._baseline else None

    @property
    def _lacks_baseline(self) -> bool:
        return self._baseline is None and (
            self._program.is_noisy or self.run_options.get("noise_model") is not None
        )

    def _settings(self) -> list[Setting]:
        if self._floor is not None:
            return [outcome.setting for outcome in self._floor.outcomes]
        program, count = self._program, self.experiment_options.num_samples
        if count is None:
            detector = self._detector(program)
            assert isinstance(detector, FreshDetector)
            count = sizing.in_whole_rounds(program, self._settings_per_series(detector))
            sizing.within_reason(program, "num_samples", count, sizing.MAX_DERIVED_SETTINGS)
        rng = np.random.default_rng([self.experiment_options.seed, self._block_number()])
        return fresh_settings(self.num_qubits, program.strategy.groups, count, rng)

    def _block_number(self) -> int:
        return 0

    def _forecast(self, settings: Sequence[Setting]) -> dict[str, Any] | None:
        return None

    @abstractmethod
    def _detector(self, program: Program) -> Detector:
        """Return the detector that the analysis will use."""

    @abstractmethod
    def _derived_shots(self) -> int:
        """Return the shots to take when the user sets none."""

    @abstractmethod
    def _settings_per_series(self, detector: FreshDetector) -> int:
        """Return the fresh settings that each certifying series needs."""

    @abstractmethod
    def _design_options(self) -> dict[str, Any]:
        """Return ``Design.options``."""

    def _checked_options(self, fields: dict[str, Any]) -> dict[str, Any]:
        fields = dict(fields)
        for name in "max_broadcasts", "max_job_shots", "num_samples", "max_circuits":
            is_optional = name in ("num_samples", "max_circuits")
            if name in fields and not (is_optional and fields[name] is None):
                fields[name] = _checks.integer(name, fields[name])
        if "seed" in fields:
            fields["seed"] = _checks.concrete_seed(fields["seed"])
        if self._baseline is not None and fields.get("num_samples") not in (None, self.num_samples):
            raise ValueError(
                f"num_samples must be None or {self.num_samples}, the size of the baseline's "
                f"panel, got {fields['num_samples']}. Set the shots to spend more or less."
            )
        return fields

    def _remember(self, **arguments: Any) -> None:
        """Put checked values in the config, so that it can be saved and gives the same circuits."""
        for store in "__init_args__", "__init_kwargs__":
            saved = getattr(self, store).copy()
            saved.update({name: value for name, value in arguments.items() if name in saved})
            setattr(self, store, saved)

    def __json_encode__(self) -> dict[str, Any]:
        return stamped("experiment", {"config": self.config(), "analysis": self.analysis})

    @classmethod
    def __json_decode__(cls, value: Any) -> BaseExperiment:
        with reading("experiment", value) as body:
            experiment = cls.from_config(body["config"])
            experiment.analysis = body["analysis"]
            return experiment


def _is_plain_simulator(backend: BackendV2) -> bool:
    is_simulator = isinstance(backend, (AerSimulator, FakeBackendV2))
    return is_simulator and not backend.name.startswith(SIMULATED_PREFIX)
