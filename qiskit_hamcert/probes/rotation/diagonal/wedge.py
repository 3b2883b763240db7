"""The evidence that a mean Bloch vector does not lie between two lines through the origin.

A cell's means along and across the predicted axis are ``(I, Q) = c (cos φ, sin φ)``. The contrast c
is unknown, and a beat can make it negative. So a range of turns ``low ≤ φ ≤ high`` is a *double
wedge* in the plane. The signed distance from the line at an angle α is::

    D(α) = I sin α - Q cos α,        with the mean c sin(α - φ).

I and Q are half the difference of the mean outcomes in an axis's two directions, so readout bias
drops out. Fix the readings of all qubits that are not targets, and with them the shots kept. Then D
is a weighted sum of independent outcomes of ±1. Let v be the variance that fair coins would give
it. By Hoeffding's lemma, for any *stake* m that does not depend on those outcomes::

    E exp(m (D - m/2) / v) ≤ 1        whenever the mean of m D is at most 0.

Inside the wedge, the means of D at its two edges have opposite signs, whatever c is. So the bound
holds for one edge, and the smaller of the two values is an e-value. It is the likelihood ratio of a
Gaussian with the mean m, so the best stake is the true distance, which gains ``m² / 2v`` nats.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.turns import Vectors


def transverse(vectors: Vectors, sine: Any, cosine: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of the vectors across an angle α, ``c sin(φ - α)``, and its variance."""
    variance = vectors.across_variance * cosine**2 + vectors.along_variance * sine**2
    return vectors.across * cosine - vectors.along * sine, variance


def wedge_score(vectors: Vectors, low: Any, high: Any, stake: Any) -> np.ndarray:
    """Return the evidence against an angle between ``low`` and ``high``, modulo π.

    Args:
        vectors: The means, with Hoeffding's variances. All arguments broadcast.
        low: The angle of one edge.
        high: The angle of the other, at most π more.
        stake: The signed distance under the alternative. It must not depend on the means.
    """

    def score(edge: Any) -> Any:
        beyond, variance = transverse(vectors, np.sin(edge), np.cos(edge))
        return stake * (-beyond - stake / 2) / variance

    return np.asarray(np.minimum(score(low), score(high)))
