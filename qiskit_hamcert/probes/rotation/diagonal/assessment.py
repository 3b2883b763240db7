"""One run of the rotation probe: its evidence, its estimate, and what they say.

Two things are computed from the same counts. The *evidence* of :mod:`.cones` decides alarms and
certificates, and has a proven error rate. The *estimate* of :mod:`.phases` and :mod:`.estimator`
says which terms moved and by how much. It enters the evidence only through earlier blocks, as
ranges and bets, or in ways that can only lower a score. So a poor estimate cannot raise the rate of
false alarms.

How well a run sees a qubit is its *pace*: the part of the alarm threshold that a drift of epsilon
would gain in one such run,

    pace = mean evidence for epsilon at the measured contrast / (shared-noise factor · threshold)

A qubit is blind where its pace is too low.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes

from qiskit_hamcert.measured.units import gates_of
from qiskit_hamcert.probes.fit_results import draw_fit
from qiskit_hamcert.probes.rotation.base_assessment import (
    BLIND_BLOCKS,
    CONTRAST_DOUBT,
    RECOVERED_BLOCKS,
    RotationAssessment,
)
from qiskit_hamcert.probes.rotation.diagonal import shared_noise
from qiskit_hamcert.probes.rotation.diagonal.cones import LEAK_RISK, Cones, series_qubits
from qiskit_hamcert.probes.rotation.diagonal.estimator import SUMS, TermEstimator
from qiskit_hamcert.probes.rotation.diagonal.gate_errors import gate_errors
from qiskit_hamcert.probes.rotation.diagonal.health import health
from qiskit_hamcert.probes.rotation.diagonal.naming import moved_terms, witnesses
from qiskit_hamcert.probes.rotation.diagonal.phases import Fields, search_range, unwrap
from qiskit_hamcert.probes.rotation.diagonal.pulse_phases import (
    PulsePhases,
    phase_sums,
    pulse_phases,
)
from qiskit_hamcert.probes.rotation.diagonal.reversal import far_off, with_reversals
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally
from qiskit_hamcert.probes.rotation.reversal import gross_fault
from qiskit_hamcert.probes.scorer import Past, Reason, ThresholdCrossing
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.statistics.evidence import Evidence
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.visualization.fringes import Fringes

# A turn by more than this in one gate is too near π for its sign to be told.
_HALF_TURN = 0.9 * math.pi
# The pulses' phases and the noise that shots share are estimated from running sums, of which this
# part is kept from block to block: a memory of about 50 and of 20 blocks. The part ``still`` of
# test/benchmarks/usual_ranges.py counts the alarms that the two effects still cause.
_PHASES_KEPT, _SCATTER_KEPT = 0.98, 0.95


class DiagonalAssessment(RotationAssessment):
    """A tally, with the test and the estimator that read it."""

    def __init__(
        self,
        cones: Cones,
        estimator: TermEstimator,
        tally: TurnTally,
        error_budget: ErrorBudget,
        past: Past,
        scatter: np.ndarray | None,
    ) -> None:
        sizes = cones.tolerance / math.pi, cones.epsilon / math.pi
        super().__init__(cones.layout.to_dict(), *sizes, past)
        self._cones, self._estimator = cones, estimator
        self._tally, self._error_budget = tally, error_budget
        no_scatter = np.zeros((shared_noise.SUMS, cones.layout.size))
        self._scatter = no_scatter if scatter is None else scatter

    @cached_property
    def evidence(self) -> Evidence:  # type: ignore[override]
        """All that the verdict and the charts see."""
        risk = self._cones.risk
        if self._error_budget.interval is not None:
            # The leak bounds may fail in each block, at their part of the false-alarm rate.
            risk = 1 - (1 - LEAK_RISK) * (1 - self._error_budget.spent_at_zero)
        evidence = self._test.evidence(self._tally, self._cones.series(risk), self._phases)
        if (self._inflation > 1).any():
            # No score rises, so independent shots keep their error rate whatever the factor is.
            owners = series_qubits(self._cones.layout)
            worst = np.array([self._inflation[[*each]].max() for each in owners])
            evidence = Evidence(
                evidence.series,
                np.minimum(evidence.scores, evidence.scores / worst[:, None]),
                np.minimum(evidence.acceptance, evidence.acceptance / worst),
            )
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
        qubits, pace = np.array(self._estimator.qubits), self._pace(-CONTRAST_DOUBT)
        if self._error_budget.interval is not None:
            pace = pace * np.where(np.isin(qubits, [*before]), RECOVERED_BLOCKS, BLIND_BLOCKS)
        is_cleared = self.evidence.acceptance[: len(qubits)] >= -math.log(self._error_budget.rate)
        is_blind = (pace < 1) & ~is_cleared | self._is_far_off
        return tuple(sorted(qubits[is_blind].tolist()))

    def caveat(self, *, has_changed: bool) -> Reason | None:
        """Name the qubits that are too far off for their turn to be measured."""
        is_open = self._fields.errors.max(axis=1) > search_range(self._cones.times) / 2
        qubits = np.array(self._estimator.qubits)[self._is_far_off & (is_open | (not has_changed))]
        return gross_fault(sorted(qubits.tolist()))

    def health(self) -> dict[str, np.ndarray]:
        """Return each qubit's T1, T2* and readout error, and the error of its CZ if it has one."""
        return self._health

    def fringes(self) -> Fringes:
        """Return each cell's vector across the fitted one, as an angle."""
        fields, seen, times = self._fields, self._tally.measured, self._cones.times
        turns = 2 * fields.values[..., None] * times
        sine, cosine = np.sin(turns), np.cos(turns)
        is_clear = np.abs(fields.contrast) > 3 * np.sqrt(fields.contrast_variance)
        length = np.where(is_clear, fields.contrast, np.nan)[:, None]
        residuals = (seen.across * cosine - seen.along * sine) / length
        variances = (seen.across_variance * cosine**2 + seen.along_variance * sine**2) / length**2
        return Fringes(self._estimator.qubits, times, fields.contrast, residuals, variances**0.5)

    def draw(self, axes: Axes, drifted: Sequence[int]) -> None:
        """Draw each term's change beside the tolerance and epsilon."""
        draw_fit(axes, self._fit, drifted, (self._term_tolerance, self._term_epsilon))

    def _pace(self, errors: float) -> np.ndarray:
        fields, rate = self._fields, self._error_budget.rate
        contrast = np.abs(fields.contrast) + errors * np.sqrt(fields.contrast_variance)
        # A qubit that answers at the shortest time may have a faint contrast at the others.
        counts = fields.has_contrast[:, -1:] if errors > 0 else fields.has_contrast
        power = self._test.power(self._tally, contrast.clip(0, 1) * counts)
        needed = self.evidence.series.alarm_thresholds(1 / rate)[: len(power)]
        return np.where(self._is_far_off, 0.0, power / self._inflation / needed)

    def _sizes(self) -> tuple[int, int]:
        layout = self._cones.layout
        return layout.size + len(layout.pairs), SUMS * layout.size * layout.patterns

    def _averages(self) -> dict[str, np.ndarray]:
        latest = self._fields.contrast.clip(-1, 1)
        before = latest if self._test.contrast is None else self._test.contrast
        contrast = (before + latest) / 2
        return {"contrast": contrast, "phases": self._phase_sums, "scatter": self._scatter_sums}

    def _fit_of(self, sums: np.ndarray, blocks: int) -> Fit:
        return self._estimator.fit(sums, blocks)

    def _moved(self, fit: Fit, crossing: ThresholdCrossing) -> tuple[int, ...]:
        far = set(np.array(fit.qubits)[self._is_far_off].tolist())
        return moved_terms(fit, crossing, self._term_tolerance, far)

    def _witnesses(self, fit: Fit) -> tuple[int, ...]:
        return witnesses(fit, fit.moved)

    @cached_property
    def _test(self) -> Cones:
        """The cones, with what the earlier blocks have taught."""
        cones, limits = self._cones, self._limits if self._past.learns_ranges else None
        contrast = self._memory.average("contrast", (cones.layout.size, len(cones.times)))
        return replace(cones, limits=limits, contrast=contrast)

    @cached_property
    def _fit(self) -> Fit:
        return self._terms.with_health(self._health)

    @cached_property
    def _terms(self) -> Fit:
        return self._fit_of(self._sums, 1)

    @cached_property
    def _health(self) -> dict[str, np.ndarray]:
        seen, fit = (self._tally, self._fields, self._cones.times), self._terms
        columns = health(*seen, is_idle=fit.step is None)
        if fit.step and (pairs := set(gates_of(fit.quantities, fit.step).values())):
            places = [[fit.qubits.index(qubit) for qubit in pair] for pair in pairs]
            columns |= gate_errors(*seen, fit.step, places)
        return columns

    @cached_property
    def _is_far_off(self) -> np.ndarray:
        return far_off(self._tally, 0.0, is_repeated=self._estimator.step is not None)

    @cached_property
    def _plain_fields(self) -> Fields:
        """The fields, if the pulses had no phases."""
        return unwrap(self._tally.measured, self._cones.times, self._cones.epsilon)

    @cached_property
    def _phase_sums(self) -> np.ndarray:
        sums = phase_sums(self._tally.measured, self._plain_fields, self._cones.times)
        return self._memory.added_to("phases", sums, _PHASES_KEPT)

    @cached_property
    def _scatter_sums(self) -> np.ndarray:
        return self._memory.added_to("scatter", self._scatter, _SCATTER_KEPT)

    @cached_property
    def _inflation(self) -> np.ndarray:
        """What shared noise multiplies each qubit's variance by, unless its range holds that."""
        factors = shared_noise.inflation(self._scatter_sums, self._scatter)
        if self._memory.readings is None or (factors == 1).all():
            return factors
        usual = self._memory.readings.ranges(self._fit.quantities, self._limits)[: len(factors)]
        return np.where([each.restless and not each.is_young for each in usual], 1.0, factors)

    @cached_property
    def _phases(self) -> PulsePhases:
        return pulse_phases(self._phase_sums, self._cones.layout)

    @cached_property
    def _fields(self) -> Fields:
        times, step = self._cones.times, self._estimator.step
        fields, (phases, variances) = self._plain_fields, self._phases
        if phases.any():
            fields = unwrap(self._tally.measured, times, self._cones.epsilon, phases)
            errors = np.sqrt(fields.errors**2 + variances * fields.gains.sum(axis=-1) ** 2)
            fields = fields._replace(errors=errors)
        turns = 2 * fields.values[..., None] * times
        is_lost = far_off(self._tally, turns, is_repeated=step is not None)
        if step is not None and times[-1] > 1.5 * step:
            # Only a single step tells a gate's large phase from all others.
            is_lost = is_lost | self._is_far_off
        elif step is not None:
            # Half a turn a step has no sign, and must not be learned as what a dead gate should do.
            is_lost = is_lost | (2 * step * np.abs(fields.values) > _HALF_TURN).any(axis=1)
        return fields._replace(
            errors=np.where(is_lost[:, None], search_range(times), fields.errors)
        )

    @cached_property
    def _sums(self) -> np.ndarray:
        return self._estimator.sums(self._tally, self._fields)
