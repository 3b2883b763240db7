"""What a probe provides to an experiment, before any circuit has run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from qiskit.providers import BackendV2

from qiskit_hamcert.probes.compiler import CircuitCompiler, Recipe
from qiskit_hamcert.probes.planning import Candidate, PlanRequest
from qiskit_hamcert.probes.scorer import Scorer
from qiskit_hamcert.probes.spec import DriftSpec, ErrorBudget, RunRequest

#: Derived sizes stop here. Beyond it, a mistake of units is likelier than a real wish.
MAX_DERIVED_SHOTS = 100_000
MAX_DERIVED_SETTINGS = 200_000
MAX_DERIVED_TOTAL = 100_000_000


class Growth(NamedTuple):
    """How a certification in rounds grows to its fixed size.

    Attributes:
        shots: The shots of each circuit at the fixed size.
        settings_step: Rounds add settings in multiples of this. With 0 they add shots instead.
        multiplies: Whether the evidence of all the counts is exactly the product of each round's.
            Then any number of looks is free. Otherwise they share delta.
    """

    shots: int
    settings_step: int = 0
    multiplies: bool = False


class Probe(ABC):
    """Chooses a run's settings and shots, and says how to measure and to score them.

    A *setting* is any plain JSON from which the probe can make one circuit's recipe.

    Args:
        spec: What is asked.
        error_budget: The error rate to keep.
        backend: Where it runs, if that is known yet.
        layout: The layout of a baseline or of a monitor's state, to repeat its circuits exactly.

    Attributes:
        layout: Plain JSON for the choices that depend on the backend or on a library's version.
        signal: For each qubit, the least rise in rejection rate that a drift of epsilon gives.
        window_floor: For each qubit, the rate that approximations leave without drift or noise.
    """

    scorer_type: ClassVar[type[Scorer]]
    takes_baseline: ClassVar[bool] = False

    layout: dict[str, Any]
    signal: np.ndarray
    window_floor: np.ndarray

    def __init__(
        self,
        spec: DriftSpec,
        error_budget: ErrorBudget,
        backend: BackendV2 | None,
        layout: dict[str, Any] | None = None,
    ) -> None:
        self.spec, self.error_budget = spec, error_budget
        self.compiler = CircuitCompiler(spec, backend)

    @classmethod
    @abstractmethod
    def refusal(cls, spec: DriftSpec) -> str | None:
        """Return why this probe cannot serve a spec, with the remedy, or ``None``."""

    @classmethod
    @abstractmethod
    def traits(cls, spec: DriftSpec) -> dict[str, Any]:
        """Return the ``traits`` that its scorer will have, whatever the backend."""

    @abstractmethod
    def settings(self, request: RunRequest) -> Sequence[Any]:
        """Return one setting for each circuit."""

    @abstractmethod
    def derived_shots(self, request: RunRequest) -> int:
        """Return the shots of each circuit, for a user who sets none."""

    @abstractmethod
    def recipes(self, settings: Sequence[Any]) -> list[Recipe]:
        """Return the recipe of each setting."""

    @abstractmethod
    def scorer(self, request: RunRequest) -> Scorer:
        """Return what the analysis needs to score this run."""

    @abstractmethod
    def candidate(self, request: PlanRequest) -> Candidate:
        """Size a monitor with this spec's time, for the planner."""

    def growth(self, request: RunRequest, shots: int) -> Growth:
        """Say how to run in rounds, where one run would give each circuit these shots."""
        return Growth(shots)

    def count_samples(self, settings: Sequence[Any]) -> int:
        """Return how many of the settings count for ``num_samples``."""
        return len(settings)

    def check_samples(self, num_samples: int) -> None:
        """Refuse a number of settings that the probe cannot take. By default they are fixed."""
        fixed = self.count_samples(self.settings(RunRequest(seed=0)))
        if num_samples != fixed:
            raise ValueError(
                f"num_samples must be None or {fixed}, got {num_samples}: these settings are "
                "fixed, not drawn. Set the shots to spend more or less."
            )

    def check_request(self, request: RunRequest) -> None:  # noqa: B027
        """Refuse or warn of a run before it is paid for. By default any will do."""

    def within_reason(self, name: str, derived: int, limit: int) -> int:
        """Refuse a derived size that nobody would want to pay for."""
        if derived > limit:
            angle = self.compiler.time * self.spec.epsilon
            advice = (
                f"time * epsilon is {angle:.2g}, and 0.1 to 0.6 is economical. Check that epsilon "
                "is in rad/s and time in seconds, bring them into that range"
            )
            if angle >= 0.1 and self.compiler.is_noisy:
                advice = (
                    "The noise leaves too little signal. Use better qubits, a shorter evolution"
                )
            raise ValueError(
                f"epsilon cannot be resolved with {name} of at most {limit:,}: it would take "
                f"{derived:,}. {advice}, or set {name}."
            )
        return derived
