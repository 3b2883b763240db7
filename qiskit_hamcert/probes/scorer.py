"""What a probe provides to an analysis: from counts to evidence, and from evidence to words."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from qiskit_experiments.framework import AnalysisResultData
from uncertainties import UFloat

from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.evidence import Evidence
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.statistics.ranges import UsualRange
from qiskit_hamcert.visualization.fringes import Fringes

#: Plain JSON that a probe keeps in a monitor's state. Its ``"layout"`` goes to the next block.
Memory = dict[str, Any] | None


class Past(NamedTuple):
    """What a monitor's earlier blocks left, and whether its tolerances are learned from them."""

    memory: Memory = None
    learns_ranges: bool = False


NO_PAST = Past()


class CircuitOutcome(Protocol):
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
        witnesses: The series that date the change: their evidence against a drift of epsilon
            rules out the changepoints that are too early.
        fit: The estimate, if the probe gives one.
    """

    qubits: tuple[int, ...] = ()
    cause: str | None = None
    witnesses: tuple[int, ...] = ()
    fit: Fit | None = None


class ThresholdCrossing(NamedTuple):
    """Evidence that has passed its threshold.

    Attributes:
        levels: Each series' evidence.
        leaders: The series that passed, the strongest first.
        memory: For a monitor, what :meth:`Assessment.remember` returned for this block.
        changepoints: For a monitor, how many blocks most likely came before the change, for each
            physical qubit. One that shows no change has the number of the strongest series.
        near: For a monitor, the series that passed or nearly did. The others go on gathering.
    """

    levels: np.ndarray
    leaders: Sequence[int]
    memory: Memory = None
    changepoints: Mapping[int, int] = {}
    near: Sequence[int] | None = None


class Scorer(ABC):
    """The probe's part of a design. It travels as JSON, and needs neither backend nor H0.

    Attributes:
        qubits: The physical qubits.
        epsilon: The size of drift to detect.
    """

    #: Its name in saved files.
    key: ClassVar[str]
    #: Whether it estimates each term of the Hamiltonian, and keeps a chart for each.
    measures_terms: ClassVar[bool] = False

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

    @classmethod
    @abstractmethod
    def series_qubits(cls, num_qubits: int, memory: Memory) -> list[tuple[int, ...]]:
        """Return the qubits of each series, and refuse a memory that no run could have left.

        They are numbered as in the Hamiltonian. A series without any belongs to the whole device.
        """

    @classmethod
    def widened(
        cls,
        memory: Mapping[str, Any],
        qubits: Sequence[int],
        layout: dict[str, Any],
        more: Sequence[int],
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Return each series' place among the old ones, or -1, and the memory for more qubits."""
        raise NotImplementedError(f"A state of the probe {cls.key!r} cannot take more qubits.")

    @classmethod
    def forgetting(cls, memory: Memory, num_qubits: int, terms: Sequence[int]) -> Memory:
        """Return a memory without its readings of some terms."""
        return memory

    @abstractmethod
    def with_epsilon(self, epsilon: Any) -> Scorer:
        """Return the scorer for another epsilon, or refuse it."""

    @abstractmethod
    def decode(self, rule: Mapping[str, Any], counts: Mapping[Any, int]) -> CircuitOutcome:
        """Reduce one circuit's counts."""

    @abstractmethod
    def read_outcome(self, value: Mapping[str, Any]) -> CircuitOutcome:
        """Read a saved outcome, and refuse one that no run could have given."""

    @abstractmethod
    def assess(
        self, outcomes: Sequence[Any], error_budget: ErrorBudget, past: Past = NO_PAST
    ) -> Assessment:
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
    def explain(self, crossing: ThresholdCrossing) -> Finding:
        """Say what changed."""

    def blind(self, before: Collection[int] = ()) -> tuple[int, ...]:
        """Return the physical qubits, sorted, on which this run could not have seen epsilon.

        Args:
            before: Those of a monitor's last block, so that a marginal qubit need not flicker.
        """
        return ()

    def marginal(self) -> set[int]:
        """Return the physical qubits of which one block cannot tell whether they are blind."""
        return set()

    def blocks_to_alarm(self) -> float:
        """Return how many such blocks a drift of epsilon takes on most qubits, or else zero."""
        return 0.0

    def caveat(self, *, has_changed: bool) -> Reason | None:
        """Say why the counts may not mean what they seem to. Such a run never accepts.

        Args:
            has_changed: Whether it ends in a rejection or an alarm.
        """
        return None

    def remember(self, charts: Charts) -> Memory:
        """Return what the next block needs, given the charts after this one."""
        return None

    def ranges(self) -> tuple[UsualRange, ...]:
        """Return the usual range of each term of :meth:`fit` after this block, if it is learned."""
        return ()

    def fit(self) -> Fit | None:
        """Return this run's estimate of the Hamiltonian, if the probe gives one."""
        return None

    def rates(self) -> Sequence[UFloat] | None:
        """Return each qubit's rejection rate, if the probe counts rejections."""
        return None

    def health(self) -> dict[str, np.ndarray] | None:
        """Return the columns of ``qubit_health``, if the probe measures them."""
        return None

    def fringes(self) -> Fringes | None:
        """Return the points that the estimate was fitted to, if they are Ramsey points."""
        return None

    def results(self, drifted: Sequence[int], quality: str) -> list[AnalysisResultData]:
        """Return the probe's own results. Each costs milliseconds in every block, so keep few."""
        return []

    @abstractmethod
    def draw(self, axes: Axes, drifted: Sequence[int]) -> None:
        """Draw what each qubit gave."""
