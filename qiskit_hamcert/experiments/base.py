"""What the experiments share: checks, settings, circuits and jobs."""

from __future__ import annotations

import copy
import sys
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentConfig

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits.appendable import appendable
from qiskit_hamcert.circuits.limits import MAX_BROADCASTS, MAX_SHOTS
from qiskit_hamcert.execution import backend_status, clock
from qiskit_hamcert.experiments.baseline import Baseline
from qiskit_hamcert.experiments.composites import check_neighbours, shots_within, warn_of_waste
from qiskit_hamcert.experiments.conditions import Conditions
from qiskit_hamcert.experiments.design import DESIGN_KEY, START_KEY, Design
from qiskit_hamcert.experiments.job_limits import finalising_composites, warn_if_a_batch_counts_jobs
from qiskit_hamcert.experiments.runnable import Runnable
from qiskit_hamcert.probes.compiler import Recipes
from qiskit_hamcert.probes.probe import MAX_DERIVED_SHOTS, MAX_DERIVED_TOTAL, Probe
from qiskit_hamcert.probes.spec import DriftSpec, ErrorBudget, RunRequest
from qiskit_hamcert.probes.table import DEFAULT_PROBE, warn_if_needlessly_general
from qiskit_hamcert.storage import digest, reading, stamped
from qiskit_hamcert.terms import Term

#: What the constructor derives from its arguments. A pickle holds none of it, so that inner classes
#: are free to change. The second line is what earlier releases pickled.
_DERIVED = {
    *("spec", "subject", "_conditions", "_error_budget", "_probe", "_probe_type", "_latest_probe"),
    *("question", "_question", "_goal", "_program", "_latest_program"),
}
# A repr lists no more qubits than this.
_MOST_LISTED = 8


class DriftExperiment(Runnable):
    """An experiment that looks for drift with a probe: a certification, a block or a learning."""

    _kind: ClassVar[str]
    # What the run under way asks of the device, which a composite may have chosen.
    _shots_asked: int | None = None

    def __init__(
        self,
        spec: DriftSpec,
        probe: type[Probe],
        error_budget: ErrorBudget,
        analysis: BaseAnalysis,
        backend: BackendV2 | None,
        baseline: Baseline | None,
        num_samples: int | None,
        seed: int | None,
    ) -> None:
        self._conditions = Conditions.of(spec)
        if baseline is not None:
            baseline.check_fits(self._conditions)
        self.spec, self._baseline = spec, baseline
        self._probe_type, self._error_budget = probe, error_budget
        # Copies share this, so that the next block finds its circuits compiled.
        self._latest_probe: list[Probe] = []
        super().__init__(spec.qubits, analysis=analysis)
        options = self._checked_options({"num_samples": num_samples, "seed": seed})
        self.experiment_options.update_options(**options)
        self._remember(
            physical_qubits=list(spec.qubits),
            hamiltonian=spec.hamiltonian,
            time=spec.time,
            epsilon=spec.epsilon,
            evolution=spec.evolution,
            strategy=spec.strategy.name,
            drifts=spec.drifts,
            tolerance=spec.tolerance,
            repetitions=spec.repetitions,
            **options,
        )
        self._set_backend(backend)
        self._check_samples(options)
        warn_if_needlessly_general(probe, spec)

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
        return self.spec.hamiltonian.to_operator()

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of H0, in a size that is linear in their number."""
        return self.spec.hamiltonian.terms

    @property
    def baseline(self) -> Baseline | None:
        """The baseline whose panel is replayed, if any."""
        return self._baseline

    @property
    def num_samples(self) -> int:
        """The number of settings, as given or derived. References come on top."""
        return self._probe.count_samples(self._settings())

    @property
    def shots(self) -> int:
        """The shots of each circuit, from the run option or else derived."""
        request = self._request()
        if request.shots is not None:
            return request.shots
        derived = self._probe.derived_shots(request)
        return self._probe.within_reason("shots", derived, MAX_DERIVED_SHOTS)

    @property
    def signal(self) -> dict[int, float]:
        """For each physical qubit, the least rise ξ in rate that a drift of epsilon gives.

        With ``strategy="adaptive"`` it holds for the sum over all targets. Noise shrinks it.
        """
        return dict(zip(self.physical_qubits, self._probe.signal.tolist(), strict=True))

    @property
    def window_floor(self) -> dict[int, float]:
        """For each physical qubit, the rate that its window leaves without drift or noise."""
        return dict(zip(self.physical_qubits, self._probe.window_floor.tolist(), strict=True))

    def set_experiment_options(self, **fields: Any) -> None:
        """Set ``num_samples``, ``seed``, or a job's budget.

        The budgets are ``max_broadcasts`` (in one-bit broadcasts), ``max_job_shots`` and
        ``max_circuits``.
        """
        options = self._checked_options(fields)
        self._check_samples(options)
        super().set_experiment_options(**options)

    def circuits(self) -> list[QuantumCircuit]:
        """Return the circuits on qubits 0 to n-1."""
        warn_if_a_batch_counts_jobs()
        return list(map(appendable, self._probe.compiler.logical_circuits(*self._recipes())))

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
        backend_status.load(backend)
        latest, layout = self._latest_probe, self._layout()
        if not (
            latest and latest[0].compiler.backend is backend and layout in (None, latest[0].layout)
        ):
            probe = self._probe_type(self.spec, self._error_budget, backend, layout)
            if self._baseline is not None and backend is not None:
                self._baseline.check_backend(backend)
            latest[:] = [probe]
        self._probe = latest[0]
        if backend is not None:
            super()._set_backend(backend)

    def check_playable(self) -> None:
        """Refuse a run that would tell nothing, or that the backend would not play as it should."""
        self._probe.check_request(self._request())
        self._probe.compiler.check_simulator()

    def _finalize(self) -> None:
        self.check_playable()
        shots = self.shots
        if self.run_options.get("shots") is None:
            self._probe.within_reason("shots", shots, MAX_DERIVED_TOTAL // len(self._settings()))
        super()._finalize()
        composites = finalising_composites()
        check_neighbours(self, composites, has_floor=self._probe.takes_baseline)
        self._shots_asked = shots_within(composites, shots)
        total = shots * len(self._settings())
        warn_of_waste(composites, self.experiment_type, total, self._needed_shots)

    def _needed_shots(self) -> int:
        """Return the shots over all circuits, if neither user nor composite had set any."""
        request = self._request()._replace(shots=None)
        try:
            return self._probe.derived_shots(request) * len(self._probe.settings(request))
        except ValueError:  # No number is enough.
            return sys.maxsize

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        return self._probe.compiler.native_circuits(*self._recipes())

    def broadcasts(self) -> float:
        """Return the broadcasts that the dearest circuit needs."""
        return self._probe.compiler.broadcasts(*self._recipes())

    def instructions(self) -> int:
        """Return about how many control-system instructions a circuit needs on one qubit."""
        return self._probe.compiler.instructions()

    def _circuit_lengths(self) -> list[float]:
        if self.backend is None:
            return [0.0] * len(self._settings())
        return self._probe.compiler.lengths(*self._recipes())

    def design(self, shots: int | None) -> Design:
        """Return what an analysis needs to know of a run that asks for so many shots."""
        settings = self._settings()
        return Design(
            experiment=self._kind,
            conditions=self._conditions,
            scorer=self._probe.scorer(self._request()),
            backend=self.backend and self.backend.name,
            token=self._token(settings),
            num_circuits=len(settings),
            options=self._design_options(),
            shots=shots,
        )

    def _metadata(self) -> dict[str, Any]:
        design = self.design(self._shots_asked)
        own = {DESIGN_KEY: design.__json_encode__(), START_KEY: clock.now().isoformat()}
        return {**super()._metadata(), **own}

    def _request(self) -> RunRequest:
        options, shots = self.experiment_options, self.run_options.get("shots")
        return RunRequest(
            options.seed,
            num_samples=options.num_samples,
            shots=None if shots is None else _checks.integer("shots", shots),
            adds_noise=self.run_options.get("noise_model") is not None,
        )

    def _settings(self) -> Sequence[Any]:
        return self._probe.settings(self._request())

    def _token(self, settings: Sequence[Any]) -> str:
        """Return the fingerprint by which an analysis knows these circuits from any others."""
        return digest([self._conditions.to_dict(), settings])

    def _recipes(self) -> tuple[str, Recipes]:
        settings = self._settings()
        return self._token(settings), partial(self._probe.recipes, settings)

    def _layout(self) -> dict[str, Any] | None:
        return self._baseline.layout if self._baseline else None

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
        return fields

    def _check_samples(self, options: dict[str, Any]) -> None:
        if options.get("num_samples") is not None:
            self._probe.check_samples(_checks.num_samples(options["num_samples"], self.num_qubits))

    def _remember(self, **arguments: Any) -> None:
        """Put checked values in the config, so that it can be saved and gives the same circuits."""
        for store in "__init_args__", "__init_kwargs__":
            saved = getattr(self, store).copy()
            saved.update({name: value for name, value in arguments.items() if name in saved})
            setattr(self, store, saved)

    def __repr__(self) -> str:
        qubits = self.physical_qubits
        where = f"qubits {list(qubits)}" if len(qubits) <= _MOST_LISTED else f"{len(qubits)} qubits"
        parts = [f"{type(self).__name__} of {where}", *self._outline()]
        return f"<{', '.join(parts)}, on {self.backend.name if self.backend else 'no backend'}>"

    def _outline(self) -> list[str]:
        """Return what the repr says of the test. Sizes are left out, since they can take long."""
        spec, probe = self.spec, vars(self)["__init_kwargs__"].get("probe", DEFAULT_PROBE)
        return [
            f"strategy={spec.strategy.name!r}",
            f"probe={probe!r}",
            f"time={spec.time:.3g}",
            f"epsilon={spec.epsilon:.3g}",
        ]

    def __copy__(self) -> DriftExperiment:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        arguments = {**state["__init_args__"], **state["__init_kwargs__"]}
        if "backend" in arguments:
            arguments["backend"] = state["_backend"]
        self.__dict__.update(vars(type(self)(**arguments)))
        self.__dict__.update({name: value for name, value in state.items() if name not in _DERIVED})
        self._set_backend(self.backend)

    def __json_encode__(self) -> dict[str, Any]:
        return stamped("experiment", {"config": self.config(), "analysis": self.analysis})

    @classmethod
    def __json_decode__(cls, value: Any) -> BaseExperiment:
        with reading("experiment", value) as body:
            experiment = cls.from_config(body["config"])
            experiment.analysis = body["analysis"]
            return experiment
