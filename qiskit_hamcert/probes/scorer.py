"""What a probe provides to an analysis: from counts to evidence, and from evidence to words."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from qiskit_experiments.framework import AnalysisResultData

from qiskit_hamcert.probes.question import Goal
from qiskit_hamcert.statistics.evidence import Evidence


class Outcome(Protocol):
    """What one circuit gave."""

    @property
    def shots(self) -> int:
        """How often it ran."""

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""


class Reason(NamedTuple):
    """Why a result is what it is: a word for programs, and a sentence for people."""

    code: str | None
    message: str


TOO_FEW_SHOTS = Reason(
    "too_few_shots", "There is too little evidence either way. Use more shots or settings."
)


class Finding(NamedTuple):
    """What changed.

    Attributes:
        qubits: The physical qubits, sorted.
        cause: ``"evolution"``, or ``"spam"`` for preparation and readout.
        witnesses: The series whose evidence against a drift bounds when the change came.
    """

    qubits: tuple[int, ...] = ()
    cause: str | None = None
    witnesses: tuple[int, ...] = ()


class Scorer(ABC):
    """The probe's part of a design. It travels as JSON, and needs neither backend nor H0.

    Attributes:
        qubits: The physical qubits.
        epsilon: The size of drift to detect.
    """

    #: Its name in saved files.
    key: ClassVar[str]

    qubits: tuple[int, ...]
    epsilon: float

    @property
    @abstractmethod
    def traits(self) -> dict[str, Any]:
        """What its scores depend on, beside the conditions and epsilon."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON, without the qubits and epsilon."""

    @classmethod
    @abstractmethod
    def from_dict(cls, value: Mapping[str, Any], qubits: tuple[int, ...], epsilon: float) -> Scorer:
        """Read :meth:`to_dict`'s form."""

    @abstractmethod
    def with_epsilon(self, epsilon: Any) -> Scorer:
        """Return the scorer for another epsilon, or refuse it."""

    @abstractmethod
    def decode(self, rule: Mapping[str, Any], counts: Mapping[Any, int]) -> Outcome:
        """Reduce one circuit's counts."""

    @abstractmethod
    def read_outcome(self, value: Mapping[str, Any]) -> Outcome:
        """Read a saved outcome, and refuse one that no run could have given."""

    @abstractmethod
    def assess(self, outcomes: Sequence[Any], goal: Goal) -> Assessment:
        """Score a run's outcomes."""


class Assessment(ABC):
    """One scored run.

    Attributes:
        evidence: All that the verdict and the charts see.
        obstacle: Why no test can be made, if none can.
    """

    evidence: Evidence
    obstacle: Reason | None = None

    @abstractmethod
    def claim(self) -> str:
        """Say what an acceptance rules out."""

    def doubt(self) -> Reason:
        """Say why neither threshold was reached."""
        return TOO_FEW_SHOTS

    @abstractmethod
    def explain(self, levels: np.ndarray) -> Finding:
        """Say what changed, given each series' evidence, of which some has passed its threshold."""

    @abstractmethod
    def results(self, drifted: Sequence[int], quality: str) -> list[AnalysisResultData]:
        """Return the probe's own results."""

    @abstractmethod
    def draw(self, axes: Axes, drifted: Sequence[int]) -> None:
        """Draw what each qubit gave."""
