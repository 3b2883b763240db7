"""One run of the paper's probe: its evidence, its rates, and what they say."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import AnalysisResultData
from uncertainties import UFloat, ufloat

from qiskit_hamcert.probes.scorer import Assessment, Finding, Reason, Suspicion
from qiskit_hamcert.protocol.settings import EVOLUTION
from qiskit_hamcert.statistics.detector import POOLED, Detector
from qiskit_hamcert.statistics.diagnosis import diagnose
from qiskit_hamcert.statistics.tally import REFERENCE_CELL, Outcome, Tally
from qiskit_hamcert.visualization.rates import draw_rates

_NO_BASELINE = Reason(
    "no_baseline",
    "The backend is noisy, and without a baseline its rejections say nothing about the "
    "Hamiltonian. If the device is known to be good, Baseline.from_data makes one of this run.",
)
_UNRESOLVED = Reason(
    "unresolved", "No drift was found, but the baseline is too uncertain to rule one out."
)


class FidelityAssessment(Assessment):
    """Rejection counts with their detector.

    Args:
        detector: What scores them.
        outcomes: The counts.
        qubits: The physical qubits.
        epsilon: The size of drift to detect.
        has_floor: Whether a baseline was replayed.
        records_floor: Whether the run is noisy and has none, so that it can only become one.
    """

    def __init__(
        self,
        detector: Detector,
        outcomes: Sequence[Outcome],
        qubits: Sequence[int],
        epsilon: float,
        *,
        has_floor: bool,
        records_floor: bool,
    ) -> None:
        self._detector, self._outcomes = detector, outcomes
        self._qubits, self._epsilon = qubits, epsilon
        self._is_fresh = not has_floor and not records_floor
        self._tally = Tally(outcomes, len(qubits))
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

    def explain(self, suspicion: Suspicion) -> Finding:
        """Tell a drift from a change in preparation or readout, and name its qubits."""
        detector = self._detector
        indices, cause = diagnose(detector, suspicion.levels, self._tally)
        # The pooled series answers for any drift of size epsilon; a target's, for one on it.
        witnesses = tuple(detector.targets[list(indices)].tolist())
        if detector.resolved[POOLED] or not witnesses:
            witnesses = (POOLED,)
        return Finding(tuple(sorted(self._qubits[index] for index in indices)), cause, witnesses)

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
        innocent = "good" if quality == "bad" else quality
        return [
            AnalysisResultData("rejection_rate", pooled, quality=quality, extra=extra),
            *(
                AnalysisResultData(
                    "qubit_rejection_rate",
                    rate,
                    quality="bad" if qubit in drifted else innocent,
                    device_components=[Qubit(qubit)],
                )
                for qubit, rate in zip(self._qubits, self._rates, strict=True)
            ),
        ]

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
