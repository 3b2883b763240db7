"""The test of one run: reject, accept, or inconclusive.

With each series' mixed score ``level_s`` and its ``acceptance_s``, as ``evidence`` defines them::

    reject if   log Σ_s share_s exp(level_s)  ≥  -log(delta - risk)
    accept if   min_s acceptance_s            ≥  -log(delta - risk)

The first sum is an e-value on a healthy device. The minimum is over the certifying series, and a
covered drift makes at least one of them an e-value. So by Markov's inequality, each verdict is
wrong with probability at most ``delta - risk``. The ``risk`` is the chance that a confidence bound
which the scores rely on has failed.
"""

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
