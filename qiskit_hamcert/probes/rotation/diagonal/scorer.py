"""The rotation probe in a design: its layout, its times and H0."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits.decoder import bit_rows
from qiskit_hamcert.probes.rotation.base_scorer import LayoutSizes, RotationScorer
from qiskit_hamcert.probes.rotation.diagonal.assessment import DiagonalAssessment
from qiskit_hamcert.probes.rotation.diagonal.cones import LEAK_RISK, Cones, series_qubits
from qiskit_hamcert.probes.rotation.diagonal.estimator import SUMS, TermEstimator, couplings_of
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.shared_noise import scatter_sums
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnOutcome, TurnTally, read_setting
from qiskit_hamcert.probes.scorer import NO_PAST, Past
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.protocol.visibility import MAX_ANGLE
from qiskit_hamcert.statistics.fit import terms_from_lists, terms_to_lists
from qiskit_hamcert.terms import Term, is_diagonal


@dataclass(frozen=True, eq=False)
class DiagonalScorer(RotationScorer):
    """Scores turns.

    Attributes:
        tolerance: The field that still counts as healthy.
        resolution: The largest error of a field that still counts as settled.
        layout: The groups and patterns.
        times: The times, longest first.
        h0: The terms of the hypothesis.
        step: The time of one gate, if the evolution is a repeated layer.
    """

    key = "rotation"

    qubits: tuple[int, ...]
    epsilon: float
    tolerance: float
    resolution: float
    layout: Layout
    times: np.ndarray
    h0: tuple[Term, ...]
    step: float | None

    @property
    def traits(self) -> dict[str, Any]:
        """The probe's name and the tolerance."""
        return traits_of(self.tolerance)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {
            "tolerance": self.tolerance,
            "resolution": self.resolution,
            "layout": self.layout.to_dict(),
            "times": self.times.tolist(),
            "h0": terms_to_lists(self.h0),
            "step": self.step,
        }

    @classmethod
    def from_dict(
        cls, value: Mapping[str, Any], qubits: tuple[int, ...], epsilon: float
    ) -> DiagonalScorer:
        """Read :meth:`to_dict`'s form."""
        times = [_checks.above("Each time", time) for time in value["times"]]
        tolerance = _checks.real("tolerance", value["tolerance"])
        h0 = terms_from_lists(value["h0"], len(qubits))
        is_ordered = times and times == sorted(set(times), reverse=True)
        if not (is_ordered and 0 <= tolerance < epsilon < math.pi / times[-1] and is_diagonal(h0)):
            raise ValueError("its times, tolerance or H0 are not those of any run")
        return cls(
            qubits,
            epsilon,
            tolerance,
            _checks.above("resolution", value["resolution"]),
            Layout.from_dict(value["layout"], len(qubits)),
            np.array(times),
            h0,
            None if value["step"] is None else _checks.above("step", value["step"]),
        )

    @classmethod
    def _layout_sizes(cls, layout: Mapping[str, Any], num_qubits: int) -> LayoutSizes:
        read = Layout.from_dict(layout, num_qubits)
        terms, sums = num_qubits + len(read.pairs), SUMS * num_qubits * read.patterns
        return LayoutSizes(series_qubits(read), terms, sums)

    def with_epsilon(self, epsilon: Any) -> DiagonalScorer:
        """Return the scorer for another epsilon, with the same tolerance."""
        largest = min(MAX_ANGLE / self.times[0], math.pi / 4 / self.times[-1])
        return replace(self, epsilon=_checks.between("epsilon", epsilon, self.tolerance, largest))

    def decode(self, rule: Mapping[str, Any], counts: Mapping[Any, int]) -> TurnOutcome:
        """Count each target's outcomes in the shots where its neighbours read as prepared."""
        setting = read_setting(rule["setting"], self.layout, len(self.times))
        return TurnOutcome.from_bits(setting, self.layout, *bit_rows(counts, self.layout.size))

    def read_outcome(self, value: Mapping[str, Any]) -> TurnOutcome:
        """Read a saved outcome."""
        return TurnOutcome.from_dict(value, self.layout, len(self.times))

    def cones(self, error_budget: ErrorBudget) -> Cones:
        """Return the test that keeps an error budget."""
        couplings = couplings_of(self.h0, self.layout)
        risk = LEAK_RISK * error_budget.rate
        return Cones(self.layout, self.times, couplings, self.epsilon, self.tolerance, risk)

    def assess(
        self, outcomes: Sequence[TurnOutcome], error_budget: ErrorBudget, past: Past = NO_PAST
    ) -> DiagonalAssessment:
        """Score a run's outcomes."""
        tally = TurnTally.of(outcomes, self.layout, len(self.times))
        # One run tells too little of shared noise, and only a monitor has others.
        is_monitor = error_budget.interval is not None
        scatter = scatter_sums(outcomes, tally, self.layout) if is_monitor else None
        return self.assess_tally(tally, error_budget, past, scatter)

    def assess_tally(
        self,
        tally: TurnTally,
        error_budget: ErrorBudget,
        past: Past = NO_PAST,
        scatter: np.ndarray | None = None,
    ) -> DiagonalAssessment:
        """Score counts that are already added up. Without ``scatter``, shots are independent."""
        cones = self.cones(error_budget)
        estimator = TermEstimator(cones, self.qubits, self.h0, self.step, self.resolution)
        return DiagonalAssessment(cones, estimator, tally, error_budget, past, scatter)


def traits_of(tolerance: float) -> dict[str, Any]:
    """Return what the scores depend on."""
    return {"drifts": "diagonal", "probe": DiagonalScorer.key, "tolerance": tolerance}
