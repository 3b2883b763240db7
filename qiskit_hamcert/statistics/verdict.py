"""The likelihood-ratio test."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.statistics.detector import Detector
from qiskit_hamcert.statistics.diagnosis import Diagnosis, diagnose
from qiskit_hamcert.statistics.tally import Tally


class Verdict(NamedTuple):
    """The outcome of a test.

    Attributes:
        value: ``"accept"``, ``"reject"`` or ``"inconclusive"``.
        reason: Why it is not ``"accept"``, for programs to read.
        for_drift: The log-likelihood ratio, mixed over all series.
        against_drift: The weakest evidence against a drift of size epsilon.
        threshold: What either must reach.
        diagnosis: What changed, after a rejection.
    """

    value: str
    reason: str | None
    for_drift: float
    against_drift: float
    threshold: float
    diagnosis: Diagnosis = Diagnosis()


def decide(detector: Detector, tally: Tally, delta: float) -> Verdict:
    """Reject or accept when the evidence allows it. By Markov's inequality, each errs ≤ delta."""
    threshold = -math.log(delta - detector.risk)
    evidence = detector.mix(detector.scores(tally))
    used = detector.shares > 0
    for_drift = float(np.logaddexp.reduce(evidence[used] + np.log(detector.shares[used])))
    against_drift = float(detector.acceptance(tally)[detector.certifying].min())
    figures = for_drift, against_drift, threshold
    if for_drift >= threshold:
        diagnosis = diagnose(detector, evidence, tally)
        return Verdict("reject", f"{diagnosis.cause}_changed", *figures, diagnosis)
    if against_drift >= threshold:
        return Verdict("accept", None, *figures)
    resolved = detector.resolved[detector.certifying].all()
    return Verdict("inconclusive", "too_few_shots" if resolved else "unresolved", *figures)
