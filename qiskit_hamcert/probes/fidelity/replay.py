"""The detector for a replayed panel, above a floor that a baseline gives.

The baseline's counts give Clopper-Pearson bounds ``f_low ≤ f ≤ f_high`` on each series' floor. A
run replays the same settings, so its count is no more spread than a binomial, and is scored by the
log-likelihood ratio of two rates. A healthy device has at most p, and a drifted one at least q::

    p = f_high
    q = f_low + 0.9 · (ξ (1 - 2f) - slope · sin(2tε) / 2)

Noise shrinks the signal ξ with the Bloch vector, to ``1 - 2f``. It also lets some drifts *lower* a
rate at first order, by at most the ``slope`` that ``noise.prediction`` gives. A series is
*resolved* if q is clearly above p. One that is not may still alarm, but cannot accept.

The evidence for a change mixes e-values over several alternatives above p: three sizes of rise, and
four subsets of the preparations.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from qiskit_hamcert.probes.fidelity.detector import POOLED, Detector, Signal
from qiskit_hamcert.statistics.scores import (
    binomial_score,
    divergence,
    lower_bound,
    upper_bound,
)
from qiskit_hamcert.statistics.tally import REFERENCE_CELL, Floor, Tally

# The weights, sizes and shares below only affect the power. No benchmark chose them;
# test/benchmarks/detection.py and test/benchmarks/strategies.py measure the delays that they give.

# A drift along one axis leaves the states on that axis alone, and shows 3/2 as strongly in the
# rest. So a target's counts are summed four ways: all its preparations, and all but those along Z,
# X or Y. Detunings and ZZ couplings, which the second sees, are the usual drifts and get more
# weight.
_SUBSETS = np.array([[1, 1, 1, 0], [0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 0]], dtype=float)
_SUBSET_WEIGHTS = np.array([0.15, 0.55, 0.15, 0.15])
_SUBSET_GAINS = np.array([1.0, 1.5, 1.5, 1.5])
# Alternatives, as multiples of the signal at epsilon.
_SIZES = np.array([0.3, 0.9, 3.5])
_SIZE_WEIGHTS = np.array([0.2, 0.55, 0.25])

# The shares of the error budget for the pooled series, and for all references. Targets get the
# rest.
_POOLED_SHARE = 0.25
_REFERENCE_SHARE = 0.1
#: Accepting relies on a drift giving this much of the modelled signal. It is a margin of safety
#: that no benchmark chose; test/probes/fidelity/test_replay.py checks it against exact noisy rates.
TRUSTED_SIGNAL = 0.9
#: A series is resolved if the floor's uncertainty leaves this much of the trusted signal.
MIN_CLEARANCE = 0.1
_MAX_FLOOR = 0.999


class ReplayDetector(Detector):
    """Tests an upper bound on the floor against a lower bound plus the signal that noise leaves.

    Noise that gives a floor f shrinks the Bloch vector, and with it the signal, to 1 - 2f. Noise
    also lets some drifts lower a rate at first order, which the baseline's slopes bound.

    Args:
        signal: What the strategy promises.
        baseline: The floor. A predicted one's margin stands in for confidence bounds.
        risk: The probability allowed for any upper bound, or one lower bound, to be wrong.

    Attributes:
        floors: Each series' estimated floor.
        least_floors: The lower bound on each.
        least_cell_floors: The same for each qubit's Z, X and Y preparations and its references.
        uncertainties: The distance between each series' two bounds.
        signals: The rise of each series under a drift of size epsilon, as far as it is trusted.
    """

    def __init__(self, signal: Signal, baseline: Floor, risk: float) -> None:
        super().__init__(signal)
        floor, margin = Tally(baseline.outcomes, self.num_qubits), baseline.margin
        self.risk = risk
        counts, shots = self._sums(floor)
        self._share_budget(_POOLED_SHARE, _REFERENCE_SHARE if shots[-1, 0] else 0.0)
        subsets = np.zeros_like(shots)
        subsets[:, 0] = 1.0
        subsets[self.targets] = _SUBSET_WEIGHTS
        with np.errstate(divide="ignore"):
            self.log_weights = np.log(subsets[:, :, None] * _SIZE_WEIGHTS).reshape(len(subsets), -1)

        # Every upper bound must hold at once, so they share the risk. Accepting needs only the
        # lower bound of the series that the drift raises, so each of those gets all of it.
        rates = counts / np.maximum(shots, 1)
        self._risks = np.maximum(risk * self.shares[:, None] * subsets, 1e-300)
        if margin is None:
            upper, lower = upper_bound(counts, shots, self._risks), lower_bound(counts, shots, risk)
        else:
            spread = baseline.spread(rates)
            upper, lower = rates + spread, np.maximum(rates - spread, 0.0)
        upper = np.minimum(upper, _MAX_FLOOR)

        cell_counts, cell_shots = floor.by_cell(floor.mismatches), floor.by_cell(floor.shots)
        self.least_cell_floors = cell_counts / np.maximum(cell_shots, 1)
        if margin is None:
            self.least_cell_floors = lower_bound(cell_counts, cell_shots, risk / cell_counts.size)
        else:
            self.least_cell_floors -= baseline.spread(self.least_cell_floors)

        target_shots = shots[self.targets, 0]
        self._forbidden = floor.by_qubit(floor.rejections - floor.mismatches) / target_shots
        rises = self._rises(target_shots, rates if margin is None else upper)
        self._slopes = baseline.slopes
        self._detuning_rises = rises[self.targets, 1] - 1.5 * self._falls("diagonal", "targets")
        self._nulls = upper[:, :, None]
        # Every alternative must lie above its null and below 1.
        steps = np.maximum(rises, 1e-3 * signal.sizes.min())[:, :, None] * _SIZES
        self._alternatives = self._nulls + np.minimum(steps, 0.9 * (1 - self._nulls))

        self.floors, self.null_rates = rates[:, 0], upper[:, 0]
        self.signals = TRUSTED_SIGNAL * self._least_rises(rises, target_shots)
        self.least_floors = lower[:, 0]
        self.uncertainties = upper[:, 0] - lower[:, 0]
        self.drift_rates = lower[:, 0] + self.signals
        self.resolved = (self.uncertainties < (1 - MIN_CLEARANCE) * self.signals) & (
            self.shares > 0
        )
        self.resolved[self.references] = False
        is_measured = margin is None
        self._likely_floors = self.floors if is_measured else self.null_rates
        self._floor_variances = is_measured * (rates * (1 - rates) / np.maximum(shots, 1))[:, 0]
        # How many shots each series gets from one shot of every setting.
        self._exposures = shots[:, 0] / floor.shots[0]

    def scores(self, tally: Tally) -> np.ndarray:
        """Return the evidence for a change, by series and alternative."""
        counts, shots = (array[:, :, None] for array in self._sums(tally))
        scores = binomial_score(counts, shots, self._nulls, self._alternatives)
        return scores.reshape(len(scores), -1)

    def acceptance(self, tally: Tally) -> np.ndarray:
        """Return each series' evidence against a drift of size epsilon."""
        counts, shots = (array[:, 0] for array in self._sums(tally))
        drifted = np.where(self.resolved, self.drift_rates, self.null_rates)
        return -binomial_score(counts, shots, self.null_rates, drifted)

    def target_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the two levels with forbidden outcomes counted, as reported rates count them."""
        healthy, drifted = super().target_levels()
        return healthy + self._forbidden, drifted + self._forbidden

    def shots_to_certify(self, delta: float) -> int:
        """Return the shots a setting that give the right verdict, as far as it can be had.

        The true floor is taken to scatter around its estimate, in the normal approximation.
        Sizing for a floor at its very bound would cost about four times the shots.
        """
        can_accept = self.resolved[self.certifying].all()
        chosen = self.certifying if can_accept else self.targets[self.resolved[self.targets]]
        null, drifted = self.null_rates[chosen], self.drift_rates[chosen]
        variance, gap = drifted * (1 - drifted), drifted - null
        # Accepting needs the rate to stay this far below the midpoint, over the number of trials.
        clearance = -math.log(delta) * variance / gap
        sigmas = stats.norm.isf(delta / len(chosen))
        trials = clearance / gap * np.geomspace(1, 1000, 600)[:, None]
        scatter = sigmas * np.sqrt(self._floor_variances[chosen] + variance / trials)
        room = np.minimum(null + gap / 2 - self._likely_floors[chosen], self.signals[chosen] / 2)
        fits = scatter + clearance / trials <= room
        fits[-1] = True
        needed = trials[np.argmax(fits, axis=0), np.arange(len(chosen))]
        # Where accepting is out of reach, the worst qubits are not worth their shots.
        return math.ceil(np.quantile(needed / self._exposures[chosen], 1 if can_accept else 0.5))

    def shots_to_alarm(self, false_alarm_interval: float) -> np.ndarray:
        """Return the shots a setting, over all blocks, that show a detuning of epsilon on a target.

        It is infinite for a target that is not resolved.
        """
        targets = self.targets[self.resolved[self.targets]]
        null = self._nulls[targets, 1, 0]
        rise = np.maximum(self._detuning_rises[targets - 1], self.signals[targets])
        drifted = np.minimum(null + rise - self.uncertainties[targets] / 2, _MAX_FLOOR)
        evidence = divergence(drifted, null) * self._exposures[targets] / _SUBSET_GAINS[1]
        nats = self.series.alarm_thresholds(false_alarm_interval) - self.log_weights.max(axis=1)
        shots = np.full(self.num_qubits, np.inf)
        shots[targets - 1] = nats[targets] / evidence
        return shots

    def baseline_shots(self, clearance: float) -> np.ndarray:
        """Return each series' baseline shots a setting that leave this part of its signal clear."""
        sigmas = stats.norm.isf(self._risks[:, 0]) + stats.norm.isf(self.risk)
        room = np.maximum((1 - clearance) * self.signals, 1e-12)
        # Near a floor of zero the bounds are Poissonian, and wider than the variance says.
        variance = self.floors * (1 - self.floors) + room / 4
        return (sigmas / room) ** 2 * variance / np.maximum(self._exposures, 1)

    def _sums(self, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts and the shots, by series and subset of the preparations."""
        sums = np.zeros((2, 2 * self.num_qubits + 1, len(_SUBSETS)))
        pairs = (tally.mismatches, tally.rejections), (tally.shots, tally.shots)
        for table, (own, pooled) in zip(sums, pairs, strict=True):
            cells = tally.by_cell(own)
            table[POOLED, 0] = tally.by_qubit(pooled).sum()
            table[self.targets] = cells @ _SUBSETS.T
            table[self.references, 0] = cells[:, REFERENCE_CELL]
        return sums[0], sums[1]

    def _rises(self, shots: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Return how far a drift of size epsilon raises each subset of each series."""
        sizes = self.signal.sizes
        # A readout that favours the accepting outcome lowers a target's floor, but loses contrast
        # all the same. References expect both outcomes, so they show that.
        noise = np.maximum(rates[self.targets], rates[self.references, :1])
        # A forbidden outcome hides the target's altogether.
        contrast = np.maximum(1 - 2 * noise - self._forbidden[:, None], 0.0)
        rises = np.zeros_like(rates)
        rises[self.targets] = sizes[:, None] * contrast * _SUBSET_GAINS
        rises[POOLED] = np.min(rises[self.targets, 0] * shots / shots.sum())
        rises[self.references] = sizes[:, None]
        return rises

    def _least_rises(self, rises: np.ndarray, shots: np.ndarray) -> np.ndarray:
        """Return each series' rise under the drift of size epsilon that it sees least."""
        # The worst subset counts: states on the Z axis do not dephase, and flatter the mean.
        squared = (rises[self.targets] / _SUBSET_GAINS).min(axis=1)
        least = np.zeros(len(rises))
        least[self.targets] = squared - self._falls(self.signal.drifts, "targets")
        # Minimise sum(a x² - b x) over unit vectors x, the drift's spread over the qubits. By
        # Lagrange duality every multiplier below min(a) gives a lower bound.
        a, b = squared * shots / shots.sum(), self._falls(self.signal.drifts, "pooled")
        multipliers = a.min() - self.signal.sizes.min() * np.geomspace(1e-9, 1, 200)[:, None]
        least[POOLED] = np.max(multipliers[:, 0] - (b**2 / (4 * (a - multipliers))).sum(axis=1))
        return np.maximum(least, 0.0)

    def _falls(self, drifts: str, series: str) -> np.ndarray:
        """Return how far a drift of size epsilon on each qubit can lower a rate at first order."""
        if self._slopes is None:
            return np.zeros(self.num_qubits)
        return math.sin(2 * self.signal.angle) / 2 * np.array(self._slopes[drifts][series])
