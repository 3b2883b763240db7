"""From fields to detunings and ZZ rates, by weighted least squares.

A target's field is ``π (δ - Σ f)``, summed over its neighbours in 1. Each target is first solved
alone. A ZZ rate then has one estimate from each end, and a detuning is solved again with what the
far ends say. All of these are independent, so the errors are exact and the time is linear.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout

# Estimates further apart than this many errors do not measure one thing, and the errors must grow.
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
    misfit = (weights * (values - np.einsum("qpk,qk->qp", design, alone)) ** 2).sum(axis=1)
    is_misfit = misfit > _DISAGREEMENT**2 + layout.patterns
    weights = weights / np.where(is_misfit, misfit, 1.0)[:, None]
    alone, variances = _least_squares(design, values, weights, prior, 0 * prior)

    def over_ends(each: np.ndarray) -> np.ndarray:
        return np.bincount(layout.links.ravel(), each.ravel(), len(layout.pairs) + 1)

    own, precision = alone[:, 1:], 1 / variances[:, 1:]
    total, weighted = over_ends(precision), over_ends(precision * own)
    is_pair = layout.links < len(layout.pairs)
    far_precision = np.where(is_pair, total[layout.links] - precision, 1.0).clip(1e-9)
    far = is_pair * (weighted[layout.links] - precision * own) / far_precision
    squares = is_pair * (own - far) ** 2
    clash = squares * (squares > _DISAGREEMENT**2 * (1 / precision + 1 / far_precision))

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
