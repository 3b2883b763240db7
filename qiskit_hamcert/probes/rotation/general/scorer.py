"""The rotation probe for any H0 in a design: H0 and the panel, from which the weights follow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qiskit_hamcert import _checks
from qiskit_hamcert.probes.rotation.base_scorer import LayoutSizes, RotationScorer
from qiskit_hamcert.probes.rotation.general import panel as panels
from qiskit_hamcert.probes.rotation.general.assessment import GeneralAssessment
from qiskit_hamcert.probes.rotation.general.bets import Bets
from qiskit_hamcert.probes.rotation.general.estimate import SUMS
from qiskit_hamcert.probes.rotation.general.ladder import RungOutcome, RungTally
from qiskit_hamcert.probes.rotation.general.outcome import BranchOutcome, tables_of
from qiskit_hamcert.probes.scorer import NO_PAST, Past
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.protocol.strategies import STRATEGIES
from qiskit_hamcert.protocol.visibility import MAX_ANGLE
from qiskit_hamcert.statistics.fit import terms_from_lists, terms_to_lists
from qiskit_hamcert.terms import TermSum

Outcome = BranchOutcome | RungOutcome


@dataclass(frozen=True, eq=False)
class GeneralScorer(RotationScorer):
    """Scores the turn of every watched term.

    Attributes:
        tolerance: The size of drift that still counts as healthy.
        h0: The hypothesis.
        time: The evolution time, as it was played.
        repetitions: How often the evolution was repeated, if it was.
        strategy: The strategy's name.
        layout: The windows, the watched pairs and the preparations.
    """

    key = "rotation-linear"

    qubits: tuple[int, ...]
    epsilon: float
    tolerance: float
    h0: TermSum
    time: float
    repetitions: int | None
    strategy: str
    layout: dict[str, Any]

    @property
    def traits(self) -> dict[str, Any]:
        """The covered drifts, the probe's name and the tolerance."""
        return traits_of(self.layout["drifts"], self.tolerance)

    @property
    def panel(self) -> panels.Panel:
        """The circuits and their weights."""
        return panels.panel_of(self.h0, self.time, self.repetitions, self.strategy, self.layout)

    def bets(self, panel: panels.Panel) -> Bets:
        """Return the test."""
        angles = self.time * self.epsilon, self.time * self.tolerance
        parts = panel.solution, panel.estimator, panel.allowance, panel.is_pair
        return Bets(*parts, *angles)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {
            "tolerance": self.tolerance,
            "h0": terms_to_lists(self.h0.terms),
            "time": self.time,
            "repetitions": self.repetitions,
            "strategy": self.strategy,
            "layout": self.layout,
        }

    @classmethod
    def from_dict(
        cls, value: Mapping[str, Any], qubits: tuple[int, ...], epsilon: float
    ) -> GeneralScorer:
        """Read :meth:`to_dict`'s form."""
        panels.check_layout(value["layout"], len(qubits))
        tolerance, steps = _checks.real("tolerance", value["tolerance"]), value["repetitions"]
        strategy = _checks.one_of("strategy", value["strategy"], STRATEGIES)
        if not 0 <= tolerance < epsilon or STRATEGIES[strategy].pooled != value["layout"]["pooled"]:
            raise ValueError("its tolerance or its strategy is not that of any run")
        return cls(
            qubits,
            epsilon,
            tolerance,
            TermSum(len(qubits), terms_from_lists(value["h0"], len(qubits))),
            _checks.above("time", value["time"]),
            None if steps is None else _checks.integer("repetitions", steps),
            strategy,
            value["layout"],
        )

    @classmethod
    def _layout_sizes(cls, layout: Mapping[str, Any], num_qubits: int) -> LayoutSizes:
        panels.check_layout(layout, num_qubits)
        terms = [term.qubits for term in panels.watched_terms(layout)]
        return LayoutSizes(
            [*terms, *panels.region_qubits(layout)], len(terms), 1 + SUMS * len(terms)
        )

    def with_epsilon(self, epsilon: Any) -> GeneralScorer:
        """Return the scorer for another epsilon, with the same tolerance."""
        largest = MAX_ANGLE / self.time
        return replace(self, epsilon=_checks.between("epsilon", epsilon, self.tolerance, largest))

    def decode(self, rule: Mapping[str, Any], counts: Mapping[Any, int]) -> Outcome:
        """Count each target's outcomes in each branch, or those of a rung."""
        if "rung" in rule:
            return RungOutcome.from_counts(rule, counts, len(self.qubits))
        return BranchOutcome.from_counts(rule["row"], counts, self.layout)

    def read_outcome(self, value: Mapping[str, Any]) -> Outcome:
        """Read a saved outcome."""
        if "rung" in value:
            return RungOutcome.from_dict(value, len(self.qubits))
        return BranchOutcome.from_dict(value, self.layout)

    def assess(
        self, outcomes: Sequence[Outcome], error_budget: ErrorBudget, past: Past = NO_PAST
    ) -> GeneralAssessment:
        """Score a run's outcomes. The weights fit only a whole panel, so a part counts as none."""
        rungs = [each for each in outcomes if isinstance(each, RungOutcome)]
        rows = [each for each in outcomes if isinstance(each, BranchOutcome)]
        is_whole = sorted(each.row for each in rows) == sorted(self.panel.rows)
        if not is_whole or len({each.shots for each in rows}) > 1:
            rows = []
        shots = rows[0].shots if rows else 1
        return self.assess_tables(tables_of(rows, self.layout), shots, error_budget, past, rungs)

    def assess_tables(
        self,
        tables: Sequence[Any],
        shots: int,
        error_budget: ErrorBudget,
        past: Past = NO_PAST,
        rungs: Sequence[RungOutcome] = (),
    ) -> GeneralAssessment:
        """Score counts that are already added up."""
        panel, step = self.panel, self.repetitions and self.time / self.repetitions
        moments, ladder = panel.estimator.moments(tables, shots), RungTally.of(rungs, len(tables))
        return GeneralAssessment(
            panel, self.bets(panel), self.qubits, step, moments, ladder, shots, error_budget, past
        )


def traits_of(drifts: str, tolerance: float) -> dict[str, Any]:
    """Return what the scores depend on."""
    return {"drifts": drifts, "probe": GeneralScorer.key, "tolerance": tolerance}
