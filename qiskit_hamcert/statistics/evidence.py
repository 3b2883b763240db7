"""Named series of evidence: all that a verdict or a chart sees of a run.

A *series* s watches one thing, such as a qubit or a pair. Nobody knows the size or the sign of a
drift to come, so the series has a score ``z_sa`` for each of a few *alternatives* a, and mixes
their e-values with fixed weights::

    level_s = log Σ_a w_sa exp(z_sa),        Σ_a w_sa = 1

The mixture is an e-value too, and trails its best alternative by at most ``-log w_sa``. The series
divide one error budget by their *shares*, which also sum to 1. So watching a hundred times as many
qubits raises each threshold by only ``log 100``.

Too little evidence for a drift is no evidence against one. So each series has a second score, its
*acceptance*, which tests the opposite hypothesis: that a drift of epsilon is present.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Series:
    """The series that a probe watches, and their shares of one error budget.

    Each series is a mixture of a few alternatives, which keeps it valid and lets it find a large
    drift sooner. A series that does not apply has no share.

    Attributes:
        log_weights: The mixture, by series and alternative.
        shares: Each series' share of the error budget.
        certifying: The series that must all be low before a drift of size epsilon is ruled out.
        families: Groups of series that a chart draws as one line, by label.
        risk: The part of the budget that is spent on bounds which the scores rely on.
        headline: The series to report while none alarms, or ``None`` for the highest.
    """

    log_weights: np.ndarray
    shares: np.ndarray
    certifying: np.ndarray
    families: Mapping[str, np.ndarray]
    risk: float = 0.0
    headline: int | None = None

    def mix(self, scores: np.ndarray) -> np.ndarray:
        """Combine the alternatives of each series."""
        return np.logaddexp.reduce(scores + self.log_weights, axis=-1)

    def alarm_thresholds(self, false_alarm_interval: float) -> np.ndarray:
        """Return the threshold of each series' chart, ``log(interval / (1 - risk) / share)``.

        ``cusum`` shows that the mean time to a false alarm is then at least
        ``interval / (1 - risk) - 1``. A ``risk`` of ``1 / (interval + 1)`` pays for that last 1.
        """
        with np.errstate(divide="ignore"):
            return np.log(false_alarm_interval / (1 - self.risk) / self.shares)

    def highest(self, values: np.ndarray) -> list[float]:
        """Return the highest of each family's values."""
        return [float(values[members].max(initial=0.0)) for members in self.families.values()]


class Evidence(NamedTuple):
    """One run's scores, in nats. Each is the log of an e-value for the hypothesis that it tests.

    Attributes:
        series: What the rows stand for.
        scores: The evidence for a change, by series and alternative.
        acceptance: Each series' evidence against a drift of size epsilon.
    """

    series: Series
    scores: np.ndarray
    acceptance: np.ndarray


def leaders(excess: np.ndarray) -> list[int]:
    """Rank the series that have reached their thresholds, or else give the nearest one."""
    order = np.argsort(-excess, kind="stable")
    return [int(index) for index in order[: max(int((excess >= 0).sum()), 1)]]
