"""From fields to detunings and ZZ rates, by weighted least squares.

In the pattern p, which puts its neighbours j in the bits ``b_pj``, target i has the field::

    h_ip = π (δ_i - Σ_j b_pj f_ij)

Here δ and f are the changes from H0 in cycles, and h is in radians, for each unit of time. The
minus sign is there because a detuning is the frequency of the pulses less that of the qubit.

One fit of the whole chip would be a large matrix. So each target is first solved alone. A ZZ rate
then has one estimate from each end, and is their mean, weighted by inverse variance. A detuning is
solved again, with the far ends' estimates as priors for its rates. All of these are independent, so
the errors are exact and the time is linear. A wide prior keeps unmeasured terms finite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout

# Estimates further apart than this many errors do not measure one thing, and the errors must grow.
# It is a convention, high enough that chance seldom does it on a whole chip.
# test/benchmarks/rotation_truth.py checks the error bars.
_DISAGREEMENT = 5.0


class IdleTerms(NamedTuple):
    """The changes of each detuning and then of each ZZ rate, in cycles, with their errors."""

    changes: np.ndarray
    errors: np.ndarray


def solve(layout: Layout, fields: np.ndarray, errors: np.ndarray, widest: float) -> IdleTerms:
    """Fit the terms to each target's fields. ``widest`` bounds one that they leave open."""
    design = np.pad(
        -layout.neighbour_bits.astype(float), ((0, 0), (0, 0), (1, 0)), constant_values=1
    )
    values, weights = fields / widest, (widest / errors) ** 2
    prior = np.ones(design.shape[::2])
    alone, _ = _least_squares(design, values, weights, prior, 0 * prior)
    # Fields that no detuning and rates explain get errors as large as their misfit.
    misfit = (weights * (values - np.einsum("qpk,qk->qp", design, alone)) ** 2).sum(axis=1)
    is_misfit = misfit > _DISAGREEMENT**2 + layout.patterns
    weights = weights / np.where(is_misfit, misfit, 1.0)[:, None]
    alone, variances = _least_squares(design, values, weights, prior, 0 * prior)

    def over_ends(each: np.ndarray) -> np.ndarray:
        return np.bincount(layout.links.ravel(), each.ravel(), len(layout.pairs) + 1)

    # For each target and neighbour: the rate as seen from here, and from the pair's far end.
    own, precision = alone[:, 1:], 1 / variances[:, 1:]
    total, weighted = over_ends(precision), over_ends(precision * own)
    is_pair = layout.links < len(layout.pairs)
    far_precision = np.where(is_pair, total[layout.links] - precision, 1.0).clip(1e-9)
    far = is_pair * (weighted[layout.links] - precision * own) / far_precision
    squares = is_pair * (own - far) ** 2
    clash = squares * (squares > _DISAGREEMENT**2 * (1 / precision + 1 / far_precision))

    # Solve again with the far ends as priors, widened where the two ends clash.
    prior[:, 1:] = 1 / (1 / far_precision + clash)
    again, variances = _least_squares(design, values, weights, prior, np.pad(far, ((0, 0), (1, 0))))
    changes = np.concatenate([again[:, 0], weighted[:-1] / total[:-1]])
    variance = np.concatenate(
        [variances[:, 0] + clash.sum(axis=1), 1 / total[:-1] + over_ends(clash)[:-1] / 2]
    )
    return IdleTerms(changes * widest / np.pi, np.sqrt(variance) * widest / np.pi)


def _least_squares(
    design: np.ndarray, values: np.ndarray, weights: np.ndarray, prior: np.ndarray, mean: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve each target's few unknowns, given the precisions and means of their priors."""
    normal = np.einsum("qpk,qp,qpl->qkl", design, weights, design)
    covariance = np.linalg.inv(normal + prior[..., None] * np.eye(design.shape[-1]))
    right = np.einsum("qpk,qp->qk", design, weights * values) + prior * mean
    return np.einsum("qkl,ql->qk", covariance, right), np.einsum("qkk->qk", covariance)
