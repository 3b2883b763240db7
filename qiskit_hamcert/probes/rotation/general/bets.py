"""E-values for the turns of terms: for a drift beyond the tolerance, and against one of epsilon.

Let independent shots add parts ``x`` to a statistic, none below ``-reach``. For a *stake* ``k``
with the *exposure* ``a = k * reach < 1``::

    log(1 + kx) ≥ kx - ψ(a) k²x²,        ψ(a) = (-log(1 - a) - a) / a²

So ``exp(k (Σx - bound) - ψ k² Σx²)`` has mean at most 1 whenever the mean of ``Σx`` is at most
``bound``. It is a *bet* that the mean is larger. Unlike Hoeffding's bound, it pays only for the
spread that the shots really have, which matters since rare branches carry large weights.

Several targets may share a shot, and be correlated, so ``Σx²`` is bounded from above by the
Cauchy-Schwarz inequality from each target's own counts. Widening ``bound`` after seeing the data
only lowers the value.

The best stake is about the excess over the variance. The excess is unknown, so each series mixes
several stakes. They depend on the panel and the shots, never on the outcomes. A *region* of terms
also mixes over all directions of a drift within it. Sizes are angles: ``time * coefficient``.
"""

from __future__ import annotations

import copy
import math

import numpy as np
from scipy import special

from qiskit_hamcert.probes.rotation.general.allowance import Allowance
from qiskit_hamcert.probes.rotation.general.moments import MomentEstimator, Moments
from qiskit_hamcert.probes.rotation.general.weights import HIDDEN, WHOLLY_SEEN, Solution
from qiskit_hamcert.statistics.evidence import Evidence, Series

#: Accepting relies on a drift's turn keeping this part of what the contrast suggests. It is a
#: margin of safety; test/benchmarks/any_h0.py measures the least part that is really kept.
KEPT_TURN = 0.75
#: A turn may need two qubits intact, and then shrinks as the square of the contrast c. So below the
#: first of these contrasts, accepting relies only on the line 1.275 (c - 0.35), which stays below
#: c². It meets KEPT_TURN · c at the first, and zero at the second.
WEAK, TOO_WEAK = 0.85, 0.35

# The rest only affects the power. No benchmark chose it; test/benchmarks/any_h0.py and
# test/benchmarks/probes.py measure the shots that it takes.

# Stakes, as parts of the best one for a drift of epsilon, and the largest exposure of each.
_STAKES, _EXPOSURES = np.array([2.0, 0.9, 0.4, 0.12]), np.array([0.8, 0.65, 0.45, 0.25])
# Their weights in the mixture, shared between the two signs.
_MIXTURE = np.log(np.tile([0.15, 0.4, 0.3, 0.15], 2) / 2)
# The last stake is at most the one that suits a turn of this many errors past the tolerance, so
# that a run with very many shots still finds a small excess.
_FAINTEST = 4.0
# The stakes for accepting suit gaps of these many errors, within these exposures.
_GAPS, _GAP_EXPOSURES = np.array([7.0, 3.5, 1.7]), np.array([0.75, 0.55, 0.35])
# The regions' share of the error budget. The single terms get the rest.
_REGIONS_SHARE = 0.2


def pair_gain(contrast: np.ndarray, is_pair: np.ndarray) -> np.ndarray:
    """Return what a turn keeps beyond the contrast: a pair's term also needs the partner intact.

    The cube root is empirical. ``test/benchmarks/any_h0.py`` compares the estimates with the truth.
    """
    return np.where(is_pair, np.cbrt(np.clip(contrast, 0.2, 1.0)), 1.0)


class Bets:
    """The series of a panel: one for each term, and then one for the size of each region.

    Args:
        solution: The panel's least squares.
        estimator: What sums its counts.
        allowance: What the tolerance grows by near faint qubits.
        is_pair: Whether each term acts on two qubits.
        angle: ``time * epsilon``.
        tolerance: ``time * tolerance``.
    """

    def __init__(
        self,
        solution: Solution,
        estimator: MomentEstimator,
        allowance: Allowance,
        is_pair: np.ndarray,
        angle: float,
        tolerance: float,
    ) -> None:
        self._solution, self._estimator, self._is_pair = solution, estimator, is_pair
        self.angle, self.tolerance, self._allowance = angle, tolerance, allowance
        self.num_terms, self.is_watched = len(is_pair), solution.seen > HIDDEN
        self._regions = estimator.regions
        # How far each term's own range reaches beyond the tolerance: up, then down.
        self._margins = np.zeros((2, self.num_terms))
        count = self.num_terms + len(self._regions)
        terms, regions = np.flatnonzero(self.is_watched), np.arange(self.num_terms, count)
        shares = np.zeros(count)
        shares[terms], shares[regions] = (1 - _REGIONS_SHARE) / len(terms), _REGIONS_SHARE
        shares[regions] /= len(regions)
        # A term's own series never gains evidence against a drift. So making those of partly
        # hidden terms certifying forbids an acceptance.
        certifying = np.append(regions, np.flatnonzero(solution.seen < WHOLLY_SEEN))
        families = {"highest term": terms, "terms together": regions}
        self.series = Series(np.tile(_MIXTURE, (count, 1)), shares, certifying, families)

    def within(self, low: np.ndarray, high: np.ndarray) -> Bets:
        """Return the test for terms whose angles may lie between limits beyond the tolerance."""
        twin = copy.copy(self)
        twin._margins = np.array([high, -low]) - self.tolerance
        return twin

    def evidence(self, moments: Moments, shots: float) -> Evidence:
        """Score a run."""
        sizes = np.array([np.linalg.norm(moments.turn[region]) for region in self._regions])
        scores = np.vstack(
            [
                self.term_scores(moments.turn, moments, shots),
                self.region_scores(sizes, moments, shots),
            ]
        )
        acceptance = np.append(np.zeros(self.num_terms), self.acceptance(sizes, moments, shots))
        return Evidence(self.series, scores, acceptance)

    def term_scores(self, turn: np.ndarray, moments: Moments, shots: float) -> np.ndarray:
        """Return the evidence that each turn is past the tolerance, by stake: up, then down."""
        stakes, costs = (each[: self.num_terms] for each in self._stakes(moments, shots))
        bounds = self.tolerance + self._allowance(moments.contrast, moments.turn)
        beyond = np.array([turn, -turn]) - bounds - self._margins
        both = [stakes * each[:, None] - costs for each in beyond]
        return np.hstack(both) * self.is_watched[:, None]

    def acceptance(self, sizes: np.ndarray, moments: Moments, shots: float) -> np.ndarray:
        """Return the evidence against a drift of epsilon in each region, given its turn's size.

        Such a drift's mean turn lies above one of two lines in the least mean contrast, so both
        must be ruled out.
        """
        slope = KEPT_TURN * math.sin(2 * min(self.angle, math.pi / 4)) / 2
        lines = (slope, 0.0), (slope * WEAK / (WEAK - TOO_WEAK), TOO_WEAK)
        return np.asarray(np.min([self._below(*line, sizes, moments, shots) for line in lines], 0))

    def turn_at_epsilon(self, contrast: np.ndarray) -> np.ndarray:
        """Return each term's turn under a drift of epsilon on what can be seen of it."""
        speeds, seen = self._solution.speeds, self._solution.seen
        turn = np.sin(2 * speeds * self.angle * np.sqrt(seen)) / (2 * speeds)
        return np.asarray(turn * contrast * pair_gain(contrast, self._is_pair))

    def region_allowances(self, moments: Moments) -> np.ndarray:
        """Return what each region's tolerance grows by."""
        allowances = self._allowance(moments.contrast, moments.turn)
        margins = self._margins.max(axis=0)
        return np.array(
            [allowances[each].max() + np.linalg.norm(margins[each]) for each in self._regions]
        )

    def region_scores(self, sizes: np.ndarray, moments: Moments, shots: float) -> np.ndarray:
        """Return the evidence that each region's turns have a 2-norm beyond the tolerance.

        The e-value is averaged over all directions, which finds a drift that is spread over terms.
        A norm has no sign, so a second, smaller set of stakes takes the place of the other sign.
        """
        found, bounds = [], self.tolerance + self.region_allowances(moments)[:, None]
        dimensions = np.array([len(region) for region in self._regions])[:, None]
        for part in 1.0, 0.6:
            stakes, costs = (each[self.num_terms :] for each in self._stakes(moments, shots, part))
            gains = _log_sphere_mean(stakes * sizes[:, None], dimensions)
            found.append(gains - stakes * bounds - costs)
        return np.hstack(found)

    def _below(
        self, slope: float, root: float, sizes: np.ndarray, moments: Moments, shots: float
    ) -> np.ndarray:
        """Return the evidence that each region's mean turn is below ``slope * (contrast - root)``.

        It is no more than the score of any direction with any watched term's contrast.
        """
        estimator, own = self._estimator, slice(self.num_terms, None)
        contrast = np.where(self.is_watched, moments.contrast, 1.0)
        # A term's contrast comes from at most two targets of a group.
        table = np.stack([-contrast, 2 * moments.contrast_variance, estimator.contrast_reach])
        faintest, squares, reach = np.array(
            [table[:, each].max(axis=1) for each in self._regions]
        ).T
        reach = ((estimator.reach[own] + slope * reach) / shots)[:, None]
        spread = np.sqrt(moments.squares[own]) + slope * np.sqrt(squares)
        typical = np.sqrt(estimator.variance[own] / shots)[:, None]
        stakes = np.minimum(_GAPS / typical, _GAP_EXPOSURES / reach)
        gap = slope * (-faintest - root) - sizes
        scores = stakes * gap[:, None] - _psi(stakes * reach) * (stakes * spread[:, None]) ** 2
        return np.asarray(special.logsumexp(scores, axis=1) - math.log(len(_GAPS)))

    def _stakes(
        self, moments: Moments, shots: float, part: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each series' stakes, and what the spread costs at each."""
        variance = self._estimator.variance[:, None] / shots
        reach = self._estimator.reach[:, None] / shots
        # How far epsilon lies beyond the tolerance, at a typical contrast of 0.85.
        gap = max(0.85 * math.sin(2 * self.angle) / 2 - self.tolerance, 0.1 * self.angle)
        stakes = _STAKES * gap / variance
        stakes[:, -1:] = np.minimum(stakes[:, -1:], _FAINTEST / np.sqrt(variance))
        stakes = part * np.minimum(stakes, _EXPOSURES / reach)
        return stakes, _psi(stakes * reach) * stakes**2 * moments.squares[:, None]


def _psi(exposure: np.ndarray) -> np.ndarray:
    # It grows with the exposure, so the floor that avoids rounding errors is on the safe side.
    exposure = np.maximum(exposure, 1e-3)
    return np.asarray((-np.log1p(-exposure) - exposure) / exposure**2)


def _log_sphere_mean(length: np.ndarray, dimensions: np.ndarray) -> np.ndarray:
    """Return the logarithm of the mean of ``exp(u · v)`` over unit vectors ``u``, given ``|v|``."""
    half, small, large = dimensions / 2, np.minimum(length, 50.0), np.clip(length, 50.0, 1e8)
    bessel = np.log(special.ive(half - 1, large)) + large
    far = special.gammaln(half) + (1 - half) * np.log(large / 2) + bessel
    return np.where(length < 50, np.log(special.hyp0f1(half, small**2 / 4)), far)
