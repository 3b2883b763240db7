"""One run of the paper's probe: its evidence, its rates, and what they say."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import AnalysisResultData
from uncertainties import UFloat, ufloat

from qiskit_hamcert.probes.fidelity.detector import POOLED, Detector
from qiskit_hamcert.probes.fidelity.diagnosis import diagnose
from qiskit_hamcert.probes.fidelity.replay import ReplayDetector
from qiskit_hamcert.probes.fidelity.vetting import Answers, is_below, named
from qiskit_hamcert.probes.scorer import Assessment, Finding, Reason, ThresholdCrossing
from qiskit_hamcert.protocol.settings import EVOLUTION
from qiskit_hamcert.statistics.tally import REFERENCE_CELL, Floor, Outcome, Tally
from qiskit_hamcert.visualization.rates import draw_rates

_NO_BASELINE = Reason(
    "no_baseline",
    "The backend is noisy, and without a baseline its rejections say nothing about the "
    "Hamiltonian. If the device is known to be good, Baseline.from_data makes one of this run.",
)
_UNRESOLVED = Reason(
    "unresolved", "No drift was found, but the baseline is too uncertain to rule one out."
)
_ECHO = Reason(
    "predicted_baseline",
    "The baseline is only predicted, and a backend's T2 is an echo time, so faster free decay or "
    "other unreported noise would look the same. Confirm with a measured baseline, or with "
    "probe='rotation'.",
)
# A floor that has fallen by less than this part of the signal is not flagged. It is a judgement
# that no benchmark chose or measures.
_HARMLESS_FALL = 0.15


class FidelityAssessment(Assessment):
    """Rejection counts with their detector.

    Args:
        detector: What scores them.
        outcomes: The counts.
        qubits: The physical qubits.
        epsilon: The size of drift to detect.
        delta: A certification's error probability.
        floor: The baseline that was replayed, if any.
        is_mirrored: Whether targets accept on either outcome.
        records_floor: Whether the run is noisy and has none, so that it can only become one.
    """

    def __init__(
        self,
        detector: Detector,
        outcomes: Sequence[Outcome],
        qubits: Sequence[int],
        epsilon: float,
        *,
        delta: float | None,
        floor: Floor | None,
        is_mirrored: bool,
        records_floor: bool,
    ) -> None:
        self._detector, self._outcomes = detector, outcomes
        self._qubits, self._epsilon, self._delta = qubits, epsilon, delta
        self._is_fresh = floor is None and not records_floor
        self._is_predicted = floor is not None and floor.margin is not None
        self._tally = Tally(outcomes, len(qubits))
        self._answers = Answers(self._tally, is_mirrored=is_mirrored)
        self.evidence = detector.evidence(self._tally)
        self.obstacle = _NO_BASELINE if records_floor else None

    def claim(self) -> str:
        """Name the sizes of drift that do not wrap round."""
        signal = self._detector.signal
        largest = self._epsilon * (math.pi / signal.angle - 1)
        where = "" if signal.pooled else " on any one qubit or pair"
        return f"No drift of size {self._epsilon:.3g} to {largest:.3g} is present{where}."

    def doubt(self) -> Reason:
        """Blame the baseline where no number of shots would do."""
        detector = self._detector
        return super().doubt() if detector.resolved[detector.certifying].all() else _UNRESOLVED

    def explain(self, crossing: ThresholdCrossing) -> Finding:
        """Tell a drift from a change in preparation or readout, and name its qubits."""
        detector = self._detector
        indices, cause = diagnose(detector, crossing.levels, self._tally)
        if unresponsive := set(np.flatnonzero(self._answers.unresponsive).tolist()):
            # A qubit that does not answer spoils its own rate, and the bases of its neighbours.
            neighbours = detector.signal.neighbours
            others = {k for k in indices if unresponsive.isdisjoint([k, *neighbours[k]])}
            indices, cause = tuple(sorted(unresponsive | others)), cause if others else "spam"
        # The pooled series answers for any drift of size epsilon; a target's, for one on it.
        witnesses = tuple(detector.targets[list(indices)].tolist())
        if detector.resolved[POOLED] or not witnesses:
            witnesses = (POOLED,)
        return Finding(tuple(sorted(self._qubits[index] for index in indices)), cause, witnesses)

    def blind(self, before: Collection[int] = ()) -> tuple[int, ...]:
        """Return the qubits that did not answer, or whose baseline is too uncertain."""
        detector, blind = self._detector, self._answers.unresponsive
        acceptance = self.evidence.acceptance[detector.certifying].min()
        if self._delta is not None and acceptance >= -math.log(self._delta):
            # A very short run may by chance expect only the outcome that a qubit is stuck at.
            blind = blind | self._answers.untested
        if not detector.resolved[detector.certifying].all():
            blind = blind | ~detector.resolved[detector.targets]
        return tuple(named(self._qubits, blind))

    def caveat(self, *, has_changed: bool) -> Reason | None:
        """Name a stuck qubit, a floor that has fallen, or a prediction that may be too low."""
        if stuck := named(self._qubits, self._answers.unresponsive):
            message = f"Qubits {stuck} do not answer: their readings do not follow their state."
            return Reason("blind_qubits", f"{message} Repair them, or leave them out.")
        if has_changed:
            return _ECHO if self._is_predicted else None
        detector, tally = self._detector, self._tally
        if not isinstance(detector, ReplayDetector):
            return None
        levels = detector.least_floors[: len(self._qubits) + 1] - _HARMLESS_FALL * np.append(
            detector.signal.sizes.min() / len(self._qubits), detector.signal.sizes
        )
        counts, shots = tally.by_qubit(tally.mismatches), tally.by_qubit(tally.shots)
        pooled = tally.by_qubit(tally.rejections).sum()
        fallen = is_below(np.append(pooled, counts), np.append(shots.sum(), shots), levels)
        # A drift can make up for a fall, but not in references, nor in the states on its own axis.
        levels = detector.least_cell_floors - _HARMLESS_FALL * detector.signal.sizes[:, None]
        cells = is_below(tally.by_cell(tally.mismatches), tally.by_cell(tally.shots), levels)
        fallen[1:] |= cells.any(axis=1)
        qubits = named(self._qubits, fallen[1:] | (fallen[POOLED] & detector.signal.pooled))
        if not qubits:
            return None
        return Reason(
            "below_baseline",
            f"Qubits {named(self._qubits, fallen[1:]) or qubits} reject clearly less often than "
            "the baseline says, so a drift could hide below it. Either the noise has fallen, or "
            "the baseline was not of this hamiltonian. Record a new baseline.",
        )

    def results(self, drifted: Sequence[int], quality: str) -> list[AnalysisResultData]:
        """Return the pooled rejection rate, and each qubit's."""
        evolved = [each for each in self._outcomes if each.setting.kind == EVOLUTION]
        fractions = np.array([(np.mean(o.mismatches) + o.forbidden) / o.shots for o in evolved])
        weights = np.array([o.shots * len(o.mismatches) for o in evolved])
        detector, extra = self._detector, {}
        if detector.signal.pooled and self.obstacle is None:
            extra = {
                "null_rate": float(detector.null_rates[POOLED]),
                "alternative_rate": float(detector.drift_rates[POOLED]),
            }
        pooled = self._mean_rate(fractions, weights)
        of_the_rest = "good" if quality == "bad" else quality
        return [
            AnalysisResultData("rejection_rate", pooled, quality=quality, extra=extra),
            *(
                AnalysisResultData(
                    "qubit_rejection_rate",
                    rate,
                    quality="bad" if qubit in drifted else of_the_rest,
                    device_components=[Qubit(qubit)],
                )
                for qubit, rate in zip(self._qubits, self._rates, strict=True)
            ),
        ]

    def rates(self) -> list[UFloat]:
        """Return each qubit's rejection rate."""
        return self._rates

    def draw(self, axes: Axes, drifted: Sequence[int]) -> None:
        """Draw each qubit's rate between the two levels tested."""
        levels = None if self.obstacle else self._detector.target_levels()
        draw_rates(axes, self._qubits, self._rates, drifted, levels)

    @cached_property
    def _rates(self) -> list[UFloat]:
        tally = self._tally
        rows = np.flatnonzero(tally.cell != REFERENCE_CELL)
        rows = rows[np.argsort(tally.qubit[rows], kind="stable")]
        starts = np.searchsorted(tally.qubit[rows], range(1, len(self._qubits)))
        return [
            self._mean_rate(tally.rejections[own] / tally.shots[own], tally.shots[own])
            for own in np.split(rows, starts)
        ]

    def _mean_rate(self, fractions: np.ndarray, shots: np.ndarray) -> UFloat:
        """Return a mean with its standard error, which for fresh settings includes their spread."""
        if not len(fractions):
            return ufloat(math.nan, math.nan)
        total = shots.sum()
        mean = float(fractions @ shots / total)
        variance = (mean * (1 - mean) + 1 / total) / total
        if self._is_fresh and len(fractions) > 1:
            variance = max(variance, fractions.var(ddof=1) / len(fractions))
        return ufloat(mean, math.sqrt(variance))
