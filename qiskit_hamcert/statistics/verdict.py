"""The likelihood-ratio test."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.statistics.evidence import Evidence

ACCEPT, REJECT, INCONCLUSIVE = "accept", "reject", "inconclusive"


class Verdict(NamedTuple):
    """The outcome of a test.

    Attributes:
        value: ``ACCEPT``, ``REJECT`` or ``INCONCLUSIVE``.
        for_drift: The log-likelihood ratio, mixed over all series.
        against_drift: The weakest evidence against a drift of size epsilon.
        threshold: What either must reach.
    """

    value: str
    for_drift: float
    against_drift: float
    threshold: float


def decide(evidence: Evidence, delta: float) -> Verdict:
    """Reject or accept when the evidence allows it. By Markov's inequality, each errs ≤ delta."""
    series = evidence.series
    threshold = -math.log(delta - series.risk)
    levels, used = series.mix(evidence.scores), series.shares > 0
    for_drift = float(np.logaddexp.reduce(levels[used] + np.log(series.shares[used])))
    against_drift = float(evidence.acceptance[series.certifying].min())
    if for_drift >= threshold:
        value = REJECT
    else:
        value = ACCEPT if against_drift >= threshold else INCONCLUSIVE
    return Verdict(value, for_drift, against_drift, threshold)
