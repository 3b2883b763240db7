"""The evidence that a mean Bloch vector does not lie between two lines through the origin."""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.turns import Vectors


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
        sine, cosine = np.sin(edge), np.cos(edge)
        distance = vectors.along * sine - vectors.across * cosine
        variance = vectors.along_variance * sine**2 + vectors.across_variance * cosine**2
        return stake * (distance - stake / 2) / variance

    return np.asarray(np.minimum(score(low), score(high)))
