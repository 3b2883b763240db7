"""The paper's probe in a design: its signal, and the floor that rejections are compared with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits import decoder
from qiskit_hamcert.probes.fidelity.assessment import FidelityAssessment
from qiskit_hamcert.probes.question import Goal
from qiskit_hamcert.probes.scorer import Memory, Scorer
from qiskit_hamcert.protocol.visibility import MAX_ANGLE
from qiskit_hamcert.statistics.budgets import certification_detector, monitor_detector
from qiskit_hamcert.statistics.detector import Detector, Signal, series_names
from qiskit_hamcert.statistics.tally import Floor, Outcome
from qiskit_hamcert.storage import digest


@dataclass(frozen=True, eq=False)
class FidelityScorer(Scorer):
    """Scores rejection rates.

    Attributes:
        signal: What the strategy promises.
        layout: The strategy's layout.
        forecast: For a noisy run without a baseline, each target's predicted ``rates``, and the
            ``slopes``.
        floor: The baseline's outcomes, if there is one.
    """

    key = "fidelity"

    qubits: tuple[int, ...]
    epsilon: float
    signal: Signal
    layout: dict[str, Any]
    forecast: dict[str, Any] | None
    floor: Floor | None
    _detectors: dict[Goal, Detector] = field(default_factory=dict, init=False, repr=False)

    @property
    def traits(self) -> dict[str, Any]:
        """The covered drifts and the baseline's fingerprint."""
        return traits_of(self.signal.drifts, self.floor)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {
            "signal": {**vars(self.signal), "sizes": self.signal.sizes.tolist()},
            "layout": self.layout,
            "forecast": self.forecast,
            "floor": self.floor and self.floor.to_dict(),
        }

    @classmethod
    def from_dict(
        cls, value: Mapping[str, Any], qubits: tuple[int, ...], epsilon: float
    ) -> FidelityScorer:
        """Read :meth:`to_dict`'s form."""
        floor = value["floor"] and Floor.from_dict(value["floor"], len(qubits))
        signal = Signal(**{**value["signal"], "sizes": np.array(value["signal"]["sizes"])})
        return cls(qubits, epsilon, signal, value["layout"], value["forecast"], floor)

    @classmethod
    def series_names(cls, num_qubits: int, memory: Memory) -> list[str]:
        """Name the 2n + 1 series."""
        return series_names(num_qubits)

    def with_epsilon(self, epsilon: Any) -> FidelityScorer:
        """Return the scorer for another epsilon that the windows allow."""
        time = self.signal.angle / self.epsilon
        epsilon = _checks.between("epsilon", epsilon, 0, MAX_ANGLE / time)
        if not self.signal.pooled and self.floor is None and epsilon < self.epsilon:
            raise ValueError(
                f"epsilon must be at least the experiment's, {self.epsilon:g}, because that "
                f"set the width of the windows; got {epsilon:g}. Run the experiment again."
            )
        return replace(self, epsilon=epsilon, signal=self.signal.at(time * epsilon))

    def decode(self, rule: Mapping[str, Any], counts: Mapping[Any, int]) -> Outcome:
        """Count each target's rejections."""
        return decoder.decode(rule, counts)

    def read_outcome(self, value: Mapping[str, Any]) -> Outcome:
        """Read a saved outcome."""
        return Outcome.from_dict(value, len(self.qubits))

    def assess(self, outcomes: Sequence[Outcome], goal: Goal) -> FidelityAssessment:
        """Score a run's rejections."""
        if goal not in self._detectors:
            self._detectors[goal] = detector_for(self.signal, self.floor, goal)
        return FidelityAssessment(
            self._detectors[goal],
            outcomes,
            self.qubits,
            self.epsilon,
            has_floor=self.floor is not None,
            records_floor=self.forecast is not None,
        )


def detector_for(signal: Signal, floor: Floor | None, goal: Goal) -> Detector:
    """Return a certification's detector or a monitor's."""
    if goal.delta is None:
        return monitor_detector(signal, floor)
    return certification_detector(signal, floor, goal.delta)


def traits_of(drifts: str, floor: Floor | None) -> dict[str, Any]:
    """Return what the scores depend on. Saved states hold the fingerprint: never change it."""
    return {"drifts": drifts, "baseline": None if floor is None else digest(floor.to_dict())}
