"""From each target's counts to every term's turn and contrast, with bounds on their spread.

A shot with the outcome ``y = ±1`` falls in one row, with the predicted mean m. With that row's
weight w for a term, and N shots of each circuit, it adds to the term's turn::

    x = w (y - m) / 2N,        turn = Σ x        over all shots and targets.

The 2 counts the two directions of an axis. The e-values of ``bets`` also need the largest ``|x|``,
its *reach*, and ``Σx²``.

Targets of one group share their shots, and their outcomes may be correlated. For positive parts
``p`` that sum to 1, ``(Σx)² ≤ Σx²/p``, so their separate counts bound the joint sum of squares. For
a region, the largest eigenvalue of the matrix ``Σ x xᵀ`` bounds it in every direction.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.probes.rotation.general.patches import ALONG
from qiskit_hamcert.probes.rotation.general.weights import Weights

_TINY = 1e-30


class Moments(NamedTuple):
    """What a run gave. A *region* is a set of terms whose joint size is tested.

    Attributes:
        turn: Each term's turn.
        contrast: Each term's contrast.
        turn_variance: The variance of each turn, if targets are independent.
        contrast_variance: The same for each contrast.
        squares: For each term and then each region, a bound on the summed squares of the shots'
            parts in the turn. For a region it holds in every direction.
    """

    turn: np.ndarray
    contrast: np.ndarray
    turn_variance: np.ndarray
    contrast_variance: np.ndarray
    squares: np.ndarray

    def repeated(self, factor: float) -> Moments:
        """Return the same means from that many times the shots."""
        return Moments(self.turn, self.contrast, *(each / factor for each in self[2:]))


class _Overlap(NamedTuple):
    """The terms that a target and a region share, as indices into the terms of each."""

    region: int
    in_target: np.ndarray
    in_region: np.ndarray


class MomentEstimator:
    """Applies a panel's weights.

    Args:
        weights: For each target.
        num_terms: How many terms are watched.
        regions: The sorted terms of each region.

    Attributes:
        variance: For each term and then each region, the turn's typical variance at one shot a
            circuit.
        reach: For the same, the most that one shot can add to the turn, at one shot a circuit.
        contrast_reach: The same for each term's contrast.
    """

    def __init__(
        self, weights: Sequence[Weights], num_terms: int, regions: Sequence[np.ndarray]
    ) -> None:
        self._weights, self._num_terms, self.regions = weights, num_terms, regions
        size, groups = num_terms + len(regions), 1 + max(each.group for each in weights)
        self._overlaps = [self._overlap(each.terms) for each in weights]
        spreads, variance = np.zeros((groups, size)), np.zeros(num_terms)
        reach, contrast_reach = np.zeros((groups, size)), np.zeros((groups, num_terms))
        own_spreads = []
        for each, overlaps in zip(weights, self._overlaps, strict=True):
            # An outcome lies within 1 + |m| of m, and each axis has two circuits.
            steps = (each.turn * (1 + np.abs(each.means).reshape(-1, 1)) / 2) ** 2
            series = np.array([*each.terms, *(num_terms + shared.region for shared in overlaps)])
            columns = [shared.in_target for shared in overlaps]
            variances = [*each.variances, *(each.variances[own].sum() for own in columns)]
            widest = [*steps.max(axis=0), *(steps[:, own].sum(1).max() for own in columns)]
            own_spreads.append((series, np.sqrt(variances) + _TINY))
            spreads[each.group, series] += own_spreads[-1][1]
            reach[each.group, series] += np.sqrt(widest)
            contrast_reach[each.group, each.terms] += each.contrast.max(axis=0)
            variance[each.terms] += each.variances / 2
        # The bound on the squares is tightest with parts p in proportion to the targets' spreads.
        self._parts = [
            spread / spreads[each.group, series]
            for each, (series, spread) in zip(weights, own_spreads, strict=True)
        ]
        self.variance = np.array([*variance, *(variance[region].max() for region in regions)])
        self.variance += _TINY
        self.reach, self.contrast_reach = reach.max(axis=0) + _TINY, contrast_reach.max(axis=0)

    def moments(self, counts: Sequence[np.ndarray], shots: float) -> Moments:
        """Sum a run.

        Args:
            counts: For each target, by preparation, axis, branch and outcome. Both directions of an
                axis are added up, with outcome 0 for the axis itself.
            shots: The shots of each circuit.
        """
        turn, contrast, turn_variance, contrast_variance, squares = np.zeros((5, self._num_terms))
        grams = [np.zeros((len(region), len(region))) for region in self.regions]
        total = 2 * shots
        for each, overlaps, parts, table in zip(
            self._weights, self._overlaps, self._parts, counts, strict=True
        ):
            residuals = np.array([1.0, -1.0]) - each.means[..., None]
            first = (table * residuals).sum(axis=-1) / total
            second = (table * residuals**2).sum(axis=-1).ravel() / total**2
            own = second @ each.turn**2
            # Each axis's shots scatter about their own mean, which a drift or noise moves.
            by_axis = np.einsum("ab,abk->ak", *_by_axis(first, each.turn))
            centred = (own - (by_axis**2).sum(axis=0) / total) * total / max(total - 1, 1)
            turn[each.terms] += by_axis.sum(axis=0)
            # Few shots can agree by chance, so a quarter of the uncentred squares is the least.
            turn_variance[each.terms] += np.maximum(centred, own / 4)
            squares[each.terms] += own / parts[: len(own)]
            for (region, here, there), part in zip(overlaps, parts[len(own) :], strict=True):
                chosen = each.turn[:, here]
                grams[region][np.ix_(there, there)] += chosen.T @ (chosen * second[:, None]) / part
            aligned, opposed = table[:, ALONG].sum(axis=1).T
            contrast[each.terms] += (aligned - opposed) / total @ each.contrast
            contrast_variance[each.terms] += 4 * opposed / total**2 @ each.contrast**2
        widest = [np.linalg.eigvalsh(gram)[-1] for gram in grams]
        return Moments(turn, contrast, turn_variance, contrast_variance, np.append(squares, widest))

    def _overlap(self, terms: np.ndarray) -> list[_Overlap]:
        """Return each region that holds some of a target's terms."""
        place = np.full(self._num_terms, -1)
        place[terms] = np.arange(len(terms))
        found = [(index, place[region]) for index, region in enumerate(self.regions)]
        return [
            _Overlap(i, at[at >= 0], np.flatnonzero(at >= 0)) for i, at in found if at.max() >= 0
        ]


def _by_axis(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    branches = rows.shape[-1]
    return rows.reshape(-1, branches), weights.reshape(-1, branches, weights.shape[-1])
