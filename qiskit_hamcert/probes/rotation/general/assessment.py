"""One run of the rotation probe for any H0: its evidence, its estimate, and what they say."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qiskit_hamcert.probes.fit_results import draw_fit
from qiskit_hamcert.probes.rotation.base_assessment import (
    BLIND_BLOCKS,
    CONTRAST_DOUBT,
    RECOVERED_BLOCKS,
    RotationAssessment,
)
from qiskit_hamcert.probes.rotation.general.bets import TOO_WEAK, Bets
from qiskit_hamcert.probes.rotation.general.estimate import fit_of, moved_terms, sums_of
from qiskit_hamcert.probes.rotation.general.ladder import RungTally
from qiskit_hamcert.probes.rotation.general.moments import Moments
from qiskit_hamcert.probes.rotation.general.panel import Panel, region_qubits
from qiskit_hamcert.probes.rotation.general.weights import WHOLLY_SEEN
from qiskit_hamcert.probes.rotation.reversal import gross_fault, mixed_in
from qiskit_hamcert.probes.scorer import Past, Reason, ThresholdCrossing
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.statistics.evidence import Evidence
from qiskit_hamcert.statistics.fit import Fit

# A qubit that keeps this contrast to the end is taken not to have decayed by half at any rung. No
# benchmark chose it; test/probes/rotation/general/test_ladder.py stages such a decay.
_INTACT = 0.4


class GeneralAssessment(RotationAssessment):
    """A run's moments, with the e-values that score them.

    Args:
        panel: The circuits and their weights.
        bets: The test.
        qubits: The physical qubits.
        step: The time of one gate, if the evolution is a repeated layer.
        moments: What the panel gave.
        rungs: What the ladder gave.
        shots: The shots of each circuit.
        error_budget: The error rate to keep.
        past: What a monitor's earlier blocks left.
    """

    def __init__(
        self,
        panel: Panel,
        bets: Bets,
        qubits: tuple[int, ...],
        step: float | None,
        moments: Moments,
        rungs: RungTally,
        shots: int,
        error_budget: ErrorBudget,
        past: Past,
    ) -> None:
        self._panel, self._bets, self._qubits, self._step = panel, bets, qubits, step
        self._moments, self._shots, self._error_budget = moments, shots, error_budget
        self._rungs = rungs.trusted(self._faintest > _INTACT, is_repeated=step is not None)
        self._time = time = panel.strategy.time
        super().__init__(panel.layout, bets.tolerance / time, bets.angle / time, past)

    @cached_property
    def evidence(self) -> Evidence:  # type: ignore[override]
        """All that the verdict and the charts see."""
        bets = self._bets
        if self._past.learns_ranges:
            bets = bets.within(self._time * self._limits.low, self._time * self._limits.high)
        series = replace(bets.series, risk=self._error_budget.spent_at_zero)
        evidence = bets.evidence(self._moments, self._shots)._replace(series=series)
        if self._step is None:
            return evidence
        panel, scores = self._panel, evidence.scores
        # A readout that is swapped reverses every vector, and is no fault of the evolution.
        answers = [self._moments.contrast[panel.terms_within([q])].max() > 0 for q in self._indices]
        reversals = np.where(answers, self._rungs.evidence(), -np.inf)
        by_region = [
            np.logaddexp.reduce(reversals[list(qubits)]) - math.log(len(qubits))
            for qubits in region_qubits(panel.layout)
        ]
        regions = mixed_in(scores[len(panel.terms) :], np.array(by_region))
        return evidence._replace(scores=np.vstack([scores[: len(panel.terms)], regions]))

    def claim(self) -> str:
        """Name the sizes of drift that are ruled out, and where."""
        return f"No drift of size {self._covered()}."

    def doubt(self) -> Reason:
        """Own up to the terms that the repeated gate hides, if all else is ruled out."""
        is_whole = self._panel.solution.seen.min() >= WHOLLY_SEEN
        if is_whole or not self._is_cleared.all():
            return super().doubt()
        return Reason(
            "hidden_terms",
            f"Of what commutes with the repeated gate, no drift of size {self._covered()}. The "
            "repetitions average the other terms away: to certify those, use repetitions=1.",
        )

    def blind(self, before: Collection[int] = ()) -> tuple[int, ...]:
        """Return the qubits whose contrast is too faint to show epsilon, or to rule it out."""
        panel, length, pace = self._panel, self._lengths, self._pace(-CONTRAST_DOUBT)
        blind = []
        for index, qubit in enumerate(self._qubits):
            blocks = RECOVERED_BLOCKS if qubit in before else BLIND_BLOCKS
            terms = panel.own_terms[index]
            is_faint = pace[index] * (1 if self._error_budget.interval is None else blocks) < 1
            # No number of shots certifies such a qubit, though a monitor may still see it drift.
            is_faint |= self._error_budget.interval is None and (length[terms] < TOO_WEAK).any()
            if is_faint and not self._is_cleared[panel.regions_of(index)].all():
                blind.append(qubit)
        return tuple(sorted({*blind, *self._far_off}))

    def caveat(self, *, has_changed: bool) -> Reason | None:
        """Name the qubits that are too far off for their turn to be measured."""
        panel, found = self._panel, set(self._far_off)
        if self._step is not None and not has_changed:
            # Half a turn in all leaves nothing across the prediction, and so raises no alarm.
            is_reversed = self._moments.contrast < -_INTACT
            found.update(self._qubits[q] for q in panel.ends[is_reversed & ~panel.is_pair, 0])
        return gross_fault(sorted(found))

    def draw(self, axes: Axes, drifted: Sequence[int]) -> None:
        """Draw each term's change beside the tolerance and epsilon."""
        draw_fit(axes, self._fit, drifted, (self._term_tolerance, self._term_epsilon))

    @cached_property
    def _sums(self) -> np.ndarray:
        return sums_of(self._moments, self._shots)

    def _pace(self, errors: float) -> np.ndarray:
        bets, moments = self._bets, self._moments
        contrast = self._lengths + errors * np.sqrt(moments.contrast_variance)
        turn = bets.turn_at_epsilon((contrast * (moments.contrast > 0)).clip(0, 1))
        power = bets.term_scores(turn, moments, self._shots).max(axis=1)
        pace = power / bets.series.alarm_thresholds(1 / self._error_budget.rate)[: len(power)]
        least = [pace[terms].min() if len(terms) else 0.0 for terms in self._panel.own_terms]
        return np.where([qubit in self._far_off for qubit in self._qubits], 0.0, least)

    def _sizes(self) -> tuple[int, int]:
        return len(self._panel.terms), self._sums.size

    def _fit_of(self, sums: np.ndarray, blocks: int) -> Fit:
        fit = fit_of(self._panel, self._qubits, self._step, sums, blocks)
        # The panel cannot count whole turns.
        lost: dict[str, Any] = {"error": math.pi / 2 / self._time, "settled": False}
        terms = (
            each if self._far_off.isdisjoint(each.qubits) else each._replace(**lost)
            for each in fit.quantities
        )
        return fit._replace(quantities=tuple(terms))

    def _moved(self, fit: Fit, crossing: ThresholdCrossing) -> tuple[int, ...]:
        panel, terms = self._panel, fit.quantities
        found = moved_terms(panel, fit, crossing.leaders, self._term_tolerance)
        moved = {index for index in found if self._far_off.isdisjoint(terms[index].qubits)}
        # Nothing says which term of such a qubit is at fault, so one stands for all.
        for qubit in self._far_off:
            own = panel.terms_within([self._qubits.index(qubit)]).tolist()
            moved.add(max(own, key=lambda index: abs(terms[index].change)))
        return tuple(sorted(moved))

    def _witnesses(self, fit: Fit) -> tuple[int, ...]:
        return tuple(
            len(self._panel.terms) + index
            for index, region in enumerate(self._panel.regions)
            if np.isin(region, fit.moved).any()
        )

    @property
    def _indices(self) -> range:
        return range(len(self._qubits))

    @cached_property
    def _lengths(self) -> np.ndarray:
        """Each term's contrast as it would be without a drift: the length of its vector."""
        moments = self._moments
        return np.hypot(moments.contrast, 2 * self._panel.solution.speeds * moments.turn)

    @property
    def _faintest(self) -> np.ndarray:
        return np.array([self._lengths[self._panel.terms_within([q])].min() for q in self._indices])

    @cached_property
    def _far_off(self) -> set[int]:
        is_far_off = self._rungs.far_off(is_repeated=self._step is not None)
        return set(np.array(self._qubits)[is_far_off].tolist())

    @cached_property
    def _is_cleared(self) -> np.ndarray:
        """Whether each region has ruled a drift of epsilon out."""
        return self.evidence.acceptance[len(self._panel.terms) :] >= -math.log(
            self._error_budget.rate
        )

    def _covered(self) -> str:
        layout = self._panel.layout
        terms = "Z and ZZ" if layout["drifts"] == "diagonal" else "one-qubit and two-qubit"
        where = "" if layout["pooled"] else " of any one qubit or watched pair"
        smallest, largest = self._bets.angle / self._time, math.pi / 2 / self._time
        return f"{smallest:.3g} to {largest:.3g} is present in the {terms} terms{where}"
