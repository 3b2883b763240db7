"""Detectors: the series of rejection rates that the paper's probe watches.

Every series tests a healthy rate of at most p against a drifted rate of at least q. The *pooled*
series counts all shots, and covers a drift that is spread over the qubits; only the adaptive
strategy has it. A target's own series finds a local drift sooner, and says where it is. A qubit's
*references* have no evolution, so they rise only with errors of preparation and readout.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiskit_hamcert.statistics.evidence import Evidence, Series
from qiskit_hamcert.statistics.tally import Tally

#: The index of the series that pools all targets.
POOLED = 0


@dataclass(frozen=True)
class Signal:
    """What a strategy promises for the covered ``drifts``, when ``time * epsilon`` is ``angle``.

    ``sizes`` holds each qubit's ξ. The other fields are those of ``Strategy``.
    """

    drifts: str
    angle: float
    sizes: np.ndarray
    pooled: bool
    dispersion: float
    neighbours: list[list[int]]

    def at(self, angle: float) -> Signal:
        """Return the promise for another epsilon at the same time."""
        scale = (math.sin(angle) / math.sin(self.angle)) ** 2
        return replace(self, angle=angle, sizes=self.sizes * scale)


class Detector(ABC):
    """Scores a tally for 2n + 1 series: pooled, then each target, then each qubit's references.

    Attributes:
        log_weights: The mixture, by series and alternative.
        shares: Each series' share of the error budget.
        null_rates: Each series' rate p, over all its preparations.
        drift_rates: Each series' least rate q under a drift of size epsilon.
        resolved: Whether the two are far enough apart to test.
        risk: The probability that a baseline's bounds are wrong.
    """

    log_weights: np.ndarray
    shares: np.ndarray
    null_rates: np.ndarray
    drift_rates: np.ndarray
    resolved: np.ndarray
    risk = 0.0

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.num_qubits = len(signal.sizes)
        self.targets = np.arange(1, self.num_qubits + 1)
        self.references = self.targets + self.num_qubits
        #: The series that must all be low before a drift of size epsilon is ruled out.
        self.certifying = np.array([POOLED]) if signal.pooled else self.targets

    @abstractmethod
    def scores(self, tally: Tally) -> np.ndarray:
        """Return the evidence for a change, by series and alternative."""

    @abstractmethod
    def acceptance(self, tally: Tally) -> np.ndarray:
        """Return each series' evidence against a drift of size epsilon."""

    def target_levels(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each target's highest healthy rate, and its least under a drift on that qubit."""
        return self.null_rates[self.targets], self.drift_rates[self.targets]

    @cached_property
    def series(self) -> Series:
        """The series with their budget."""
        families = {
            "all qubits": np.array([POOLED]),
            "highest qubit": self.targets,
            "highest reference": self.references,
        }
        return Series(
            self.log_weights,
            self.shares,
            self.certifying,
            families,
            self.risk,
            headline=POOLED if self.signal.pooled else None,
        )

    def evidence(self, tally: Tally) -> Evidence:
        """Score a run."""
        return Evidence(self.series, self.scores(tally), self.acceptance(tally))

    def _share_budget(self, pooled: float, references: float) -> None:
        pooled = pooled if self.signal.pooled else 0.0
        each = np.repeat([1 - pooled - references, references], self.num_qubits) / self.num_qubits
        self.shares = np.concatenate([[pooled], each])
