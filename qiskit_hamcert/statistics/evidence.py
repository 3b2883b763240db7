"""Named series of evidence: all that a verdict or a chart sees of a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Series:
    """The series that a probe watches, and their shares of one error budget.

    Each series is a mixture of a few alternatives, which keeps it valid and lets it find a large
    drift sooner. A series that does not apply has no share.

    Attributes:
        names: What each series watches.
        log_weights: The mixture, by series and alternative.
        shares: Each series' share of the error budget.
        certifying: The series that must all be low before a drift of size epsilon is ruled out.
        families: Groups of series that a chart draws as one line, by label.
        risk: The part of the budget that is spent on bounds which the scores rely on.
        headline: The series to report while none alarms, or ``None`` for the highest.
    """

    names: Sequence[str]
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
        """Return the threshold of each series' chart.

        The shares weight a Shiryaev-Roberts sum that grows by at most one a block on average, and
        that has come within one of the interval whenever a chart alarms. ``risk`` can pay for that.
        """
        with np.errstate(divide="ignore"):
            return np.log(false_alarm_interval / (1 - self.risk) / self.shares)

    def highest(self, values: np.ndarray) -> list[float]:
        """Return the highest of each family's values."""
        return [float(values[members].max(initial=0.0)) for members in self.families.values()]


class Evidence(NamedTuple):
    """One run's scores, in nats. The exponential of each has mean at most one where it is wrong.

    Attributes:
        series: What the rows stand for.
        scores: The evidence for a change, by series and alternative.
        acceptance: Each series' evidence against a drift of size epsilon.
    """

    series: Series
    scores: np.ndarray
    acceptance: np.ndarray


def leaders(excess: np.ndarray) -> list[int]:
    """Rank the series that have reached their thresholds. The nearest counts in any case."""
    order = np.argsort(-excess, kind="stable")
    return [int(index) for index in order[: max(int((excess >= 0).sum()), 1)]]
