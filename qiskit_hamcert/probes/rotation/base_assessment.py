"""What the two rotation probes do alike with a run: remember it, and explain an alarm.

A qubit's *pace* is the mean evidence that a drift of epsilon would give it in one block, at the
measured contrast, over its threshold. So ``1 / pace`` is about the number of blocks to an alarm. A
qubit that would take too many is *blind*: its silence says nothing.

After an alarm, each term is estimated from all blocks since its changepoint. The latest block is
part of that pool, so the two differ with the variance ``σ_latest² - σ_pooled²``. If they differ by
much more, the term has moved again, and a shorter pool is tried.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qiskit_hamcert.probes.rotation import changepoint_sums
from qiskit_hamcert.probes.rotation.memory import RotationMemory
from qiskit_hamcert.probes.scorer import Assessment, Finding, Memory, Past, ThresholdCrossing
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.fit import Fit, Quantity
from qiskit_hamcert.statistics.ranges import Limits, RecentReadings, UsualRange

# These are conventions that no benchmark chose. test/benchmarks/rotation_quiet.py counts the blind
# qubits and how often that list changes, and test/benchmarks/rotation_truth.py checks the
# estimates.

#: A monitor's qubit is blind if epsilon would take more than this many blocks to alarm.
BLIND_BLOCKS = 10
#: It stays blind until that would take no more than this many, so that the list does not flicker.
RECOVERED_BLOCKS = 3
#: A qubit is judged at a contrast this many standard errors below the measured one.
CONTRAST_DOUBT = 2.0
# More shots would hardly help a qubit that needs this many blocks.
_HOPELESS_BLOCKS = 20
# Blocks that differ by this many errors in a term did not see the same device.
_DIFFERENT_DEVICE = 3.0


class RotationAssessment(Assessment):
    """A run that estimates every term, from sums that add over blocks.

    Args:
        layout: What fixes the circuits, as plain JSON.
        tolerance: The change of a term that always counts as healthy, in the estimate's unit.
        epsilon: The change to detect, in that unit.
        past: What a monitor's earlier blocks left.
    """

    def __init__(
        self, layout: dict[str, Any], tolerance: float, epsilon: float, past: Past
    ) -> None:
        self._layout, self._past = layout, past
        self._term_tolerance, self._term_epsilon = tolerance, epsilon

    def fit(self) -> Fit:
        """Return this run's estimate of each watched term."""
        return self._fit

    def remember(self, charts: Charts) -> Memory:
        """Keep the layout, the sums since each open changepoint, and the latest readings."""
        windows = changepoint_sums.carried(self._memory.windows, self._sums, charts)
        return RotationMemory(
            self._layout, windows, self._readings_after, self._averages()
        ).to_dict()

    def ranges(self) -> tuple[UsualRange, ...]:
        """Return each term's usual range, with this block counted."""
        readings, terms = self._readings_after, self._fit.quantities
        return () if readings is None else readings.ranges(terms, self._limits_of(readings))

    def marginal(self) -> set[int]:
        """Return the qubits that are neither surely blind, nor sure to alarm in one block."""
        is_marginal = self._pace(CONTRAST_DOUBT) * BLIND_BLOCKS >= 1
        is_marginal &= self._pace(-CONTRAST_DOUBT) < 1
        return set(np.array(self._fit.qubits)[is_marginal].tolist())

    def blocks_to_alarm(self) -> float:
        """Return how many such blocks nine qubits of ten need. Hopeless ones are left out."""
        pace = self._pace(0.0)
        hopeful = pace[pace * _HOPELESS_BLOCKS >= 1]
        return float(1 / np.quantile(hopeful, 0.1)) if len(hopeful) else 0.0

    def explain(self, crossing: ThresholdCrossing) -> Finding:
        """Name the terms that moved, and estimate each from the blocks since its changepoint."""
        fit, blocks = self._since_changepoints(crossing)
        moved = self._moved(self._beyond_usual(fit), crossing)
        qubits = {qubit for index in moved for qubit in fit.quantities[index].qubits}
        fit = fit._replace(moved=moved, blocks=max(blocks[index] for index in moved))
        return Finding(tuple(sorted(qubits)), "evolution", self._witnesses(fit), fit)

    @property
    @abstractmethod
    def _sums(self) -> np.ndarray:
        """What this run adds to the windows."""

    @abstractmethod
    def _pace(self, errors: float) -> np.ndarray:
        """Return each qubit's pace, with its contrast raised by so many standard errors."""

    @abstractmethod
    def _sizes(self) -> tuple[int, int]:
        """Return how many terms and how many sums there are, without estimating them."""

    @abstractmethod
    def _fit_of(self, sums: np.ndarray, blocks: int) -> Fit:
        """Estimate the terms from the sums of some blocks."""

    @abstractmethod
    def _moved(self, fit: Fit, crossing: ThresholdCrossing) -> tuple[int, ...]:
        """Choose the terms that explain the leading series."""

    @abstractmethod
    def _witnesses(self, fit: Fit) -> tuple[int, ...]:
        """Return the series that bound when a fit's moved terms moved."""

    def _averages(self) -> dict[str, np.ndarray]:
        """Return the running averages that the next block needs."""
        return {}

    @cached_property
    def _fit(self) -> Fit:
        return self._fit_of(self._sums, 1)

    @cached_property
    def _memory(self) -> RotationMemory:
        if self._past.memory is None:
            return RotationMemory(self._layout, [])
        return RotationMemory.from_dict(self._past.memory, *self._sizes())

    @cached_property
    def _readings(self) -> RecentReadings:
        """Those of the blocks before. Without any, every term has the fixed tolerance."""
        return self._memory.readings or RecentReadings.empty(len(self._fit.quantities))

    @cached_property
    def _readings_after(self) -> RecentReadings | None:
        if not self._past.learns_ranges:
            return None
        return self._readings.added(self._fit.quantities, self._limits)

    @cached_property
    def _limits(self) -> Limits:
        """What this run is judged by."""
        return self._limits_of(self._readings)

    def _limits_of(self, readings: RecentReadings) -> Limits:
        return readings.limits(self._fit.quantities, self._term_tolerance, self._term_epsilon)

    def _beyond_usual(self, fit: Fit) -> Fit:
        """Take off each change what its range allows beyond the tolerance, for naming terms."""
        low, high, _ = self._limits
        changes = np.array([each.change for each in fit.quantities])
        changes -= np.clip(changes, low + self._term_tolerance, high - self._term_tolerance)
        rows = zip(fit.quantities, changes.tolist(), strict=True)
        return fit._replace(quantities=tuple(each._replace(change=x) for each, x in rows))

    def _since_changepoints(self, crossing: ThresholdCrossing) -> tuple[Fit, Sequence[int]]:
        """Pool each term over the most blocks that its qubits allow. Return those numbers too."""
        latest = self._fit
        terms, counts = list(latest.quantities), [1] * len(latest.quantities)
        if crossing.memory is None:
            return latest, counts
        starts = [max(map(crossing.changepoints.__getitem__, each.qubits)) for each in terms]
        for start, blocks, sums in changepoint_sums.since(crossing.memory["windows"], min(starts)):
            for index, pooled in enumerate(self._fit_of(sums, blocks).quantities):
                if counts[index] == 1 and start >= starts[index] and _agree(pooled, terms[index]):
                    terms[index], counts[index] = pooled, blocks
        return latest._replace(quantities=tuple(terms)), counts


def _agree(pooled: Quantity, latest: Quantity) -> bool:
    """Tell whether the latest block is like the others. If not, the changepoint came later."""
    # The errors are estimates themselves, so take at least the variance for a pool of two.
    variance = max(latest.error**2 - pooled.error**2, latest.error**2 / 2)
    return (latest.change - pooled.change) ** 2 <= _DIFFERENT_DEVICE**2 * variance
