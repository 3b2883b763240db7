"""Weighted least squares over the rows of all patches, blind to noise at first order.

The rows are ``r = J θ + N ν``, for the drift's angles θ and the probabilities ν of noise, with J
and N from ``response``. With the rows' inverse variances W, the fit minimises::

    (r - Jθ - Nν)ᵀ W (r - Jθ - Nν) + ridge · |ν|²

Eliminating ν leaves the information ``F = JᵀWJ - JᵀWN (NᵀWN + ridge)⁻¹ NᵀWJ`` about θ. A direction
with too little of it is *hidden*, because H0 averages it away or noise mimics it, and F is inverted
on the others. The solution is linear in r, so it is a table of fixed weights.

Each term gets two statistics, both sums of such weights over the shots. Its *turn* estimates
``time * coefficient`` from all rows, and noise shrinks it. Its *contrast* is the mean outcome along
the prediction in the settings that the term would turn, and shrinks alike.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from qiskit_hamcert.probes.rotation.general.patches import ALONG, measured_axes
from qiskit_hamcert.probes.rotation.general.response import Nuisance, Response

# No benchmark chose these. test/benchmarks/any_h0.py measures the bias and the error bars that they
# give under relaxation, and what they see of a repeated gate.

#: A term whose projection on the visible directions is below the first is not watched. Above the
#: second, it counts as wholly seen.
HIDDEN, WHOLLY_SEEN = 0.02, 0.98
# In W, each branch's chance is raised by this part of the mean chance. Noise fills the unlikely
# branches, which would otherwise get the largest weights.
_DAMPING = 0.7
# The same for the predicted variances: about this part of the shots is expected in another branch
# than H0 gives.
_MISPLACED = 0.1
# For each preparation. It keeps the weights small where noise nearly mimics a term, and in return
# lets a little of the noise through at first order.
_RIDGE = 3e-4
#: A direction is hidden if it has less than this part of an undisturbed qubit's information.
_MIN_INFORMATION = 0.01
#: A target is left out of a term to whose variance it adds less than this part.
_NEGLIGIBLE = 1e-6


class TargetResponse(NamedTuple):
    """One target's response, with its group and the indices of the terms that it answers to."""

    group: int
    terms: np.ndarray
    response: Response


class Weights(NamedTuple):
    """What one target adds to the statistics.

    Attributes:
        group: Its group. Targets of one group share their shots.
        terms: The terms that it adds to.
        turn: The weight of each row, flattened, in each term's turn.
        contrast: The weight of each preparation's rows along, in each term's contrast.
        means: The predicted mean of each row.
        variances: Its part of the variance of each turn, for one shot on each axis.
    """

    group: int
    terms: np.ndarray
    turn: np.ndarray
    contrast: np.ndarray
    means: np.ndarray
    variances: np.ndarray


class Solution(NamedTuple):
    """The least squares of a panel.

    Attributes:
        weights: For each target.
        seen: The part of each term that H0 does not average away, from 0 to 1.
        speeds: The angle by which each term turns its targets, over ``2 * time`` times its fitted
            coefficient.
    """

    weights: list[Weights]
    seen: np.ndarray
    speeds: np.ndarray


def solve(sources: Sequence[TargetResponse], supports: Sequence[Sequence[int]]) -> Solution:
    """Find the weights. ``supports[k]`` holds the qubits that term ``k`` acts on."""
    num_terms = len(supports)
    # Each target adds a block to the normal matrix, whose columns are the terms and then the noise.
    places: dict[Nuisance, int] = {}
    columns, scaled, blocks = [], [], []
    for _, terms, response in sources:
        noise = [num_terms + places.setdefault(each, len(places)) for each in response.nuisances]
        slopes = np.concatenate([response.slopes, response.noise_slopes], axis=-1)
        slopes = slopes.reshape(-1, slopes.shape[-1])
        columns.append(np.concatenate([terms, noise]))
        scaled.append(slopes * _precision(response).reshape(-1, 1))
        blocks.append(slopes.T @ scaled[-1])
    preparations = len(sources[0].response.chances)
    normal = scipy.sparse.coo_array(
        (
            np.concatenate([block.ravel() for block in blocks]),
            (
                np.concatenate([np.repeat(each, len(each)) for each in columns]),
                np.concatenate([np.tile(each, len(each)) for each in columns]),
            ),
        )
    ).tocsr()
    # Patches that share no term and no noise, such as those of different gates, are solved apart.
    inverse, seen = np.zeros((num_terms, normal.shape[0])), np.zeros(num_terms)
    for members in _components(normal):
        terms = members[members < num_terms]
        block = normal[members][:, members].toarray() / preparations
        rows, seen[terms] = _inverse(block, len(terms))
        inverse[np.ix_(terms, members)] = rows / preparations

    contrasts, speeds = _contrast_weights(sources, supports)
    # Each target's part in each turn's variance. Far targets add next to nothing, and are dropped.
    parts = []
    for own, slopes, source in zip(columns, scaled, sources, strict=True):
        gram = slopes.T @ (slopes * _variance(source.response, _MISPLACED).reshape(-1, 1))
        parts.append(((inverse[:, own] @ gram) * inverse[:, own]).sum(axis=1))
    totals, weights = np.sum(parts, axis=0), []
    for index, (group, terms, response) in enumerate(sources):
        reached = np.union1d(terms, np.flatnonzero(parts[index] > _NEGLIGIBLE * totals))
        contrast = np.zeros((preparations, len(reached)))
        contrast[:, np.searchsorted(reached, terms)] = contrasts[index]
        turn = scaled[index] @ inverse[np.ix_(reached, columns[index])].T
        variances = np.maximum(parts[index][reached], 0.0)
        weights.append(Weights(group, reached, turn, contrast, response.means, variances))
    # A partly hidden term is fitted at the part of it in sight, but turns its targets in full.
    return Solution(weights, seen, speeds / np.where(seen > HIDDEN, seen, 1.0))


def _variance(response: Response, damping: float) -> np.ndarray:
    """Return the variance of each row for one shot, if every outcome were a fair coin."""
    chances = (response.chances + damping / response.chances.shape[1]) / (1 + damping)
    return np.repeat(chances[:, None], 3, axis=1)


def _precision(response: Response) -> np.ndarray:
    return measured_axes(len(response.chances))[..., None] / _variance(response, _DAMPING)


def _components(normal: scipy.sparse.csr_array) -> Iterator[np.ndarray]:
    # A slope that happens to be zero still joins its columns: the pattern counts.
    count, labels = connected_components(normal, directed=False)
    return (np.flatnonzero(labels == label) for label in range(count))


def _inverse(normal: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms' rows of the pseudo-inverse, and how much of each term is visible."""
    noise = normal[terms:, terms:] + _RIDGE * np.eye(len(normal) - terms)
    regression = np.linalg.solve(noise, normal[terms:, :terms]).T
    values, vectors = np.linalg.eigh(normal[:terms, :terms] - regression @ normal[terms:, :terms])
    # Two preparations in three turn a lone qubit, at twice the coefficient.
    visible = values > _MIN_INFORMATION * 8 / 3
    values, vectors = values[visible], vectors[:, visible]
    inverse = (vectors / values) @ vectors.T
    return np.hstack([inverse, -inverse @ regression]), (vectors**2).sum(axis=1)


def _contrast_weights(
    sources: Sequence[TargetResponse], supports: Sequence[Sequence[int]]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Weigh the preparations of a term's own qubits by how fast it turns them."""
    totals, squares, found = np.zeros(len(supports)), np.zeros(len(supports)), []
    for index, (_, terms, response) in enumerate(sources):
        is_own = np.array([index in supports[term] for term in terms])
        # The constant gives a term that turns nothing its qubits' plain contrast.
        speeds = response.curvatures + 1e-4
        counted = response.purity_weights * measured_axes(len(speeds))[:, ALONG]
        rates = speeds * is_own * counted[:, None]
        totals[terms] += rates.sum(axis=0)
        squares[terms] += (rates * speeds).sum(axis=0)
        found.append(rates)
    weights = [rates / totals[each.terms] for rates, each in zip(found, sources, strict=True)]
    return weights, np.sqrt(squares / totals)
