"""The detector for fresh random settings on a device without noise.

A drift of size epsilon rejects at a rate of at least ``q = ξ/n`` pooled over n targets, or
``q = ξ`` on its own target. As in the paper, up to ``p = q/2`` counts as healthy. Each setting adds
one score from ``statistics.scores``, which stays valid when a setting is repeated.

A setting of N shots is worth one trial with the rates ``p/b`` and ``q/b``, where::

    b = 1/N + (1 - 1/N) · dispersion · q

So repeats help only until N is about ``1 / (dispersion · q)``. The sizes follow from that.
"""

from __future__ import annotations

import math

import numpy as np

from qiskit_hamcert.probes.fidelity.detector import POOLED, Detector, Signal
from qiskit_hamcert.statistics.scores import (
    acceptance_score,
    betting_score,
    divergence,
    size_biased_mean,
    trials_needed,
)
from qiskit_hamcert.statistics.tally import Tally

# A target's alternatives, as multiples of q, and their weights. The rate goes as the square of a
# drift, so they are epsilon and about 2.5 epsilon. No benchmark chose them;
# test/benchmarks/until_decided.py measures the shots that they take.
_SIZES = np.array([1.0, 6.0])
_WEIGHTS = np.array([0.7, 0.3])
# Keeps an alternative below 1, where a single accepted shot would refute it for good.
_MAX_RATE = 0.9
_MAX_DEFAULT_SHOTS = 100_000


class FreshDetector(Detector):
    """Tests ξ/2n against ξ/n as the paper does, and ξ/2 against ξ on each target.

    A pooled rate of at most ξ/2n keeps every target at or below ξ/2, so one null covers both.

    Args:
        signal: What the strategy promises.
        pooled_share: The share of the error budget for the pooled series, where there is one.
    """

    def __init__(self, signal: Signal, pooled_share: float) -> None:
        super().__init__(signal)
        self._share_budget(pooled_share, references=0.0)
        size = self.num_qubits
        self.drift_rates = np.concatenate([signal.sizes[:1] / size, signal.sizes, signal.sizes])
        self.null_rates = self.drift_rates / 2
        self.resolved = np.array([signal.pooled] + [True] * size + [False] * size)
        # A drift on one qubit shows in one setting of n, which spreads the pooled rates n-fold.
        self._dispersions = signal.dispersion * np.array([size] + [1] * 2 * size)
        self.log_weights = np.tile(np.log(_WEIGHTS), (2 * size + 1, 1))
        self.log_weights[POOLED] = [0.0, -np.inf]

    def scores(self, tally: Tally) -> np.ndarray:
        """Return the evidence for a change, by series and alternative."""
        series, shots, fraction = self._rows(tally)
        columns = []
        for multiple in _SIZES:
            alternative = np.minimum(multiple * self.drift_rates[series], _MAX_RATE)
            size = size_biased_mean(shots, alternative, self._dispersions[series])
            score = betting_score(fraction, self.null_rates[series], alternative, size)
            columns.append(np.bincount(series, score, minlength=len(self.shares)))
        return np.stack(columns, axis=-1)

    def acceptance(self, tally: Tally) -> np.ndarray:
        """Return each series' evidence against a drift of size epsilon."""
        series, shots, fraction = self._rows(tally)
        null, drifted = self.null_rates[series], self.drift_rates[series]
        size = size_biased_mean(shots, drifted, self._dispersions[series])
        score = acceptance_score(fraction, null, drifted, size)
        return np.bincount(series, score, minlength=len(self.shares))

    def economical_shots(self) -> int:
        """Return the shots a setting that bring b within 1.5 times its limit. More gain little."""
        series = self._weakest()
        shots = 2 / (self._dispersions[series] * self.drift_rates[series])
        return min(math.ceil(shots), _MAX_DEFAULT_SHOTS)

    def settings_to_certify(self, shots: int, delta: float) -> int:
        """Return how many settings the weakest series needs for the right verdict."""
        series = self._weakest()
        weight = self.shares[series] * math.exp(self.log_weights[series, 0])
        return trials_needed(
            *self._trial_rates(series, shots),
            reject_at=-math.log(delta * weight),
            accept_at=-math.log(delta),
            miss=delta / len(self.certifying),
        )

    def settings_for_evidence(self, shots: int, nats: float) -> int:
        """Return how many settings give the weakest series this mean evidence at epsilon."""
        null, drifted = self._trial_rates(self._weakest(), shots)
        return math.ceil(nats / divergence(drifted, null))

    def _weakest(self) -> int:
        return int(self.certifying[np.argmin(self.drift_rates[self.certifying])])

    def _trial_rates(self, series: int, shots: int) -> tuple[float, float]:
        size = size_biased_mean(shots, self.drift_rates[series], self._dispersions[series])
        return self.null_rates[series] / size, self.drift_rates[series] / size

    def _rows(self, tally: Tally) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the series, shots and rejected fraction of everything that is scored."""
        series, shots, counts = self.targets[tally.qubit], tally.shots, tally.mismatches
        if self.signal.pooled:
            series = np.concatenate([series, np.full_like(series, POOLED)])
            shots, counts = np.tile(shots, 2), np.concatenate([counts, tally.rejections])
        return series, shots, counts / shots
