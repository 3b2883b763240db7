"""One run of the rotation probe: its evidence, its estimate, and what they say."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes

from qiskit_hamcert.probes.rotation import changepoint_sums
from qiskit_hamcert.probes.rotation.diagonal.cones import LEAK_RISK, Cones
from qiskit_hamcert.probes.rotation.diagonal.estimator import TermEstimator
from qiskit_hamcert.probes.rotation.diagonal.health import health
from qiskit_hamcert.probes.rotation.diagonal.phases import Fields, search_range, unwrap
from qiskit_hamcert.probes.rotation.diagonal.reversal import far_off, with_reversals
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally
from qiskit_hamcert.probes.rotation.results import draw_fit, gross_fault
from qiskit_hamcert.probes.scorer import Assessment, Finding, Memory, Reason, ThresholdCrossing
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.evidence import Evidence
from qiskit_hamcert.statistics.fit import Fit

#: A monitor's qubit is blind if epsilon would take more than this many blocks to alarm.
BLIND_BLOCKS = 10
# It is seen again once that would take no more than this many.
RECOVERED_BLOCKS = 3
# A measured contrast counts for this many errors less.
_CONTRAST_DOUBT = 2.0
# A term whose series is high is named if its change is this many errors.
_NAMING_ERRORS = 3.5
# Blocks that differ by this many errors in a term that moved did not see the same device.
_DIFFERENT_DEVICE = 3.0


class DiagonalAssessment(Assessment):
    """A tally, with the test and the estimator that read it."""

    def __init__(
        self, cones: Cones, estimator: TermEstimator, tally: TurnTally, error_budget: ErrorBudget
    ) -> None:
        self._cones, self._estimator, self._tally, self._error_budget = (
            cones,
            estimator,
            tally,
            error_budget,
        )

    @cached_property
    def evidence(self) -> Evidence:  # type: ignore[override]
        """All that the verdict and the charts see."""
        risk = self._cones.risk
        if self._error_budget.interval is not None:
            # The leak bounds may fail in each block, at their part of the false-alarm rate.
            risk = 1 - (1 - LEAK_RISK) * (1 - self._error_budget.spent_at_zero)
        evidence = self._cones.evidence(self._tally, self._cones.series(risk))
        if self._estimator.step is None or len(self._cones.times) == 1:
            return evidence
        return evidence._replace(scores=with_reversals(evidence.scores, self._tally))

    def claim(self) -> str:
        """Name the sizes of drift that are ruled out."""
        return (
            f"No drift of size {self._cones.epsilon:.3g} or more is present in the Z and ZZ terms "
            "on any one qubit, among the pairs that H0 or the backend couples, unless those terms "
            f"add up to more than {self._cones.reach:.3g}."
        )

    def blind(self, before: Collection[int] = ()) -> tuple[int, ...]:
        """Return the qubits whose contrast is too faint to show epsilon, or to rule it out."""
        series, qubits = self.evidence.series, np.array(self._estimator.qubits)
        needed = series.alarm_thresholds(1 / self._error_budget.rate)[: len(qubits)]
        if self._error_budget.interval is not None:
            needed = needed / np.where(np.isin(qubits, [*before]), RECOVERED_BLOCKS, BLIND_BLOCKS)
        fields = self._fields
        contrast = np.abs(fields.contrast) - _CONTRAST_DOUBT * np.sqrt(fields.contrast_variance)
        power = self._cones.power(self._tally, contrast.clip(0, 1) * fields.has_contrast)
        is_cleared = self.evidence.acceptance[: len(qubits)] >= -math.log(self._error_budget.rate)
        is_blind = (power < needed) & ~is_cleared | self._is_far_off
        return tuple(sorted(qubits[is_blind].tolist()))

    def caveat(self, *, has_changed: bool) -> Reason | None:
        """Name the qubits that are too far off for their turn to be measured."""
        is_open = self._fields.errors.max(axis=1) > search_range(self._cones.times) / 2
        qubits = np.array(self._estimator.qubits)[self._is_far_off & (is_open | (not has_changed))]
        return gross_fault(sorted(qubits.tolist()))

    def remember(self, memory: Memory, charts: Charts) -> Memory:
        """Keep the layout, and the sums since each open changepoint."""
        windows = changepoint_sums.carried(memory["windows"] if memory else [], self._sums, charts)
        return {"layout": self._cones.layout.to_dict(), "windows": windows}

    def explain(self, crossing: ThresholdCrossing) -> Finding:
        """Name the terms that moved, and estimate them from the blocks since the changepoint."""
        latest = fit = self.fit()
        windows = crossing.memory["windows"] if crossing.memory else []
        for blocks, sums in changepoint_sums.since(windows, crossing.changepoint):
            fit = self._estimator.fit(sums, blocks) if blocks > 1 else latest
            if agree(fit, latest, _moved(fit, crossing)):
                break
        moved = _moved(fit, crossing)
        qubits = {qubit for index in moved for qubit in fit.quantities[index].qubits}
        # Terms of opposite signs weaken each other's series, as the three of an RZZ error do.
        beside = (
            index
            for index, term in enumerate(fit.quantities)
            if qubits.issuperset(term.qubits)
            and abs(term.change) - _NAMING_ERRORS * term.error > self._cones.tolerance / math.pi
        )
        far = qubits.intersection(np.array(fit.qubits)[self._is_far_off].tolist())
        moved = _with_lost_terms(fit, {*moved, *beside}, far)
        witnesses = _witnesses(fit, moved)
        return Finding(tuple(sorted(qubits)), "evolution", witnesses, fit._replace(moved=moved))

    def fit(self) -> Fit:
        """Return this run's detunings and ZZ rates."""
        return self._fit

    def health(self) -> dict[str, np.ndarray]:
        """Return each qubit's T1, T2* and readout error."""
        return health(self._tally, self._fields, self._cones.times)

    def draw(self, axes: Axes, drifted: Sequence[int]) -> None:
        """Draw each term's change beside the tolerance and epsilon."""
        cones = self._cones
        draw_fit(axes, self._fit, drifted, (cones.tolerance / math.pi, cones.epsilon / math.pi))

    @cached_property
    def _is_far_off(self) -> np.ndarray:
        return far_off(self._tally, 0.0, is_repeated=self._estimator.step is not None)

    @cached_property
    def _fields(self) -> Fields:
        times, step = self._cones.times, self._estimator.step
        fields = unwrap(self._tally.measured, times, self._cones.epsilon)
        turns = 2 * fields.values[..., None] * times
        is_lost = far_off(self._tally, turns, is_repeated=step is not None)
        if step is not None and times[-1] > 1.5 * step:
            # Only a single step tells a gate's large phase from all others.
            is_lost = is_lost | self._is_far_off
        return fields._replace(
            errors=np.where(is_lost[:, None], search_range(times), fields.errors)
        )

    @cached_property
    def _sums(self) -> np.ndarray:
        return self._estimator.sums(self._tally, self._fields)

    @cached_property
    def _fit(self) -> Fit:
        return self._estimator.fit(self._sums)


def _moved(fit: Fit, crossing: ThresholdCrossing) -> tuple[int, ...]:
    """Choose among the high series those whose own term changed, and explain every leader.

    A detuning lifts the series of its pairs too, and a ZZ rate those of its two qubits.
    """
    terms = fit.quantities
    clarity = np.array([abs(each.change) / each.error for each in terms])
    is_high = crossing.levels[: len(terms)] >= math.log(100 * len(fit.qubits))
    is_high[list(crossing.leaders)] = True
    moved = set(np.flatnonzero(is_high & (clarity >= _NAMING_ERRORS)).tolist())
    explained = {qubit for index in moved for qubit in terms[index].qubits}
    for leader in crossing.leaders:
        if explained.isdisjoint(terms[leader].qubits):
            near = [
                index
                for index in np.flatnonzero(is_high).tolist()
                if terms[index].settled and set(terms[index].qubits) & set(terms[leader].qubits)
            ]
            best = max(near, key=lambda index: clarity[index], default=leader)
            best = best if clarity[best] > max(clarity[leader], _NAMING_ERRORS / 2) else leader
            moved.add(best)
            explained.update(terms[best].qubits)
    return tuple(sorted(moved))


def _with_lost_terms(fit: Fit, moved: set[int], far: set[int]) -> tuple[int, ...]:
    """Put a gross fault down to the terms that it left unsettled, not to the steady ones beside."""
    terms = fit.quantities
    lost = {i for i, term in enumerate(terms) if not term.settled and far >= set(term.qubits)}
    explained = {qubit for index in lost for qubit in terms[index].qubits}
    steady = {
        index
        for index in moved
        if explained >= set(terms[index].qubits)
        and abs(terms[index].change) < _NAMING_ERRORS * terms[index].error
    }
    return tuple(sorted(moved - steady | lost))


def _witnesses(fit: Fit, moved: Sequence[int]) -> tuple[int, ...]:
    """Return the series that bound when these terms moved.

    A qubit's series rules out any mix of its terms, but may need more shots than a block has to
    gain ground. So a term that moved alone is judged by the series that rules out just that.
    """
    terms, own_series = fit.quantities, {qubit: index for index, qubit in enumerate(fit.qubits)}
    may_have_moved: dict[int, set[int]] = {qubit: set() for qubit in fit.qubits}
    for index, term in enumerate(terms):
        if not (term.settled and abs(term.change) < _NAMING_ERRORS * term.error):
            for qubit in term.qubits:
                may_have_moved[qubit].add(index)
    series = set()
    for index in moved:
        qubits = terms[index].qubits
        if all(may_have_moved[qubit] <= {index} for qubit in qubits):
            series.add(index if len(qubits) == 2 else len(terms) + index)
        else:
            series.update(own_series[qubit] for qubit in qubits)
    return tuple(sorted(series))


def agree(pooled: Fit, latest: Fit, moved: Sequence[int]) -> bool:
    """Tell whether the latest block is like the others. If not, the changepoint came later."""
    pairs = ((pooled.quantities[index], latest.quantities[index]) for index in moved)
    return all(
        abs(one.change - all_.change) ** 2
        <= _DIFFERENT_DEVICE**2 * max(one.error**2 - all_.error**2, one.error**2 / 2)
        for all_, one in pairs
    )
