"""The evidence that a mean Bloch vector does not lie between two lines through the origin."""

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

    Inside the double wedge, the signed distances from its two edges have opposite signs. So the
    stake times one of them has a mean of at most zero, and by Hoeffding's lemma that edge's score
    has an exponential of mean at most one. The smaller score is valid whichever edge it is.

    Args:
        vectors: The means, with Hoeffding's variances. All arguments broadcast.
        low: The angle of one edge.
        high: The angle of the other, at most π more.
        stake: The signed distance that the bet expects. It must not depend on the means.
    """

    def score(edge: Any) -> Any:
        beyond, variance = transverse(vectors, np.sin(edge), np.cos(edge))
        return stake * (-beyond - stake / 2) / variance

    return np.asarray(np.minimum(score(low), score(high)))
