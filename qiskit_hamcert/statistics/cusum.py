"""CUSUM charts for every series of evidence. One block is one step.

Each series and alternative adds up its blocks' scores z, and forgets what speaks for health::

    S_n = max(S_{n-1} + z_n, 0)

That is the evidence for a change at the best of all past moments (Page, 1954), and the last block
with ``S = 0`` is the likeliest changepoint. A series alarms once the mixture of its sums reaches
``log(T / share)``, for a false-alarm interval T.

Why false alarms are rare: ``exp(S_n) ≤ 1 + R_n``, for the Shiryaev-Roberts sum
``R_n = (1 + R_{n-1}) exp(z_n)``. On a healthy device R grows by at most 1 a block on average, and
so does its weighted mean over all series and alternatives. At any alarm that mean has reached
``T - 1``, which therefore takes at least ``T - 1`` blocks on average, however the series are
correlated.

The *earliest* changepoint is a confidence bound. Every past block is a candidate, until the
evidence against a drift of epsilon, summed since then, rules it out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.statistics.evidence import Evidence, Series

#: A changepoint is ruled out by this much evidence. By Ville's inequality the true one gets it at
#: most once in 50 runs, which leaves 3% of the promised 5% for the probes' confidence bounds.
RULED_OUT = math.log(50)
# A limit on the size of a state. Beyond it, neighbouring candidates merge, on the safe side.
_MAX_CANDIDATES = 32


class Candidate(NamedTuple):
    """A possible changepoint: the blocks before it, and the evidence against it so far."""

    start: int
    evidence: float


#: The changepoints that are not yet ruled out, earliest first.
Candidates = tuple[Candidate, ...]


@dataclass(frozen=True, eq=False)
class Charts:
    """The memory of a monitor. Its size does not grow with the number of blocks.

    Attributes:
        blocks: How many blocks have been counted.
        sums: The CUSUM of each series and alternative.
        starts: How many blocks had been counted when each sum was last zero.
        candidates: For each series, the changepoints that a drift of epsilon still allows.
    """

    blocks: int
    sums: np.ndarray
    starts: np.ndarray
    candidates: tuple[Candidates, ...]

    @classmethod
    def zero(cls, series: Series) -> Charts:
        """Return the charts before the first block."""
        shape = series.log_weights.shape
        candidates = ((Candidate(0, 0.0),),) * shape[0]
        return cls(0, np.zeros(shape), np.zeros(shape, dtype=int), candidates)

    def step(self, evidence: Evidence) -> Charts:
        """Count one block.

        Its circuits ran in no known order, so its scores are summed before the clip at zero.
        """
        blocks = self.blocks + 1
        sums = np.maximum(self.sums + evidence.scores, 0.0)
        scores = evidence.acceptance.tolist()
        candidates = tuple(
            _surviving(each, score, blocks)
            for each, score in zip(self.candidates, scores, strict=True)
        )
        return Charts(blocks, sums, np.where(sums > 0, self.starts, blocks), candidates)

    def restarted(self, cleared: np.ndarray, redated: np.ndarray) -> Charts:
        """Put some series' sums back to zero, and let some forget their earlier changepoints."""
        candidates = tuple(
            (Candidate(self.blocks, 0.0),) if forgets else each
            for each, forgets in zip(self.candidates, redated.tolist(), strict=True)
        )
        sums = np.where(cleared[:, None], 0.0, self.sums)
        return Charts(self.blocks, sums, np.where(sums > 0, self.starts, self.blocks), candidates)

    def rearranged(self, rows: np.ndarray) -> Charts:
        """Return the charts of some series, and a chart that starts now for each row of -1."""
        candidates = tuple(self.candidates[row] for row in rows.tolist())
        taken = Charts(self.blocks, self.sums[rows], self.starts[rows], candidates)
        return taken.restarted(rows < 0, rows < 0)

    def likeliest_changepoint(self, series: Series, index: int) -> int:
        """Return how many blocks most likely came before the change that a series shows."""
        return int(self.starts[index, np.argmax(self.sums[index] + series.log_weights[index])])

    def earliest_changepoint(self, index: int) -> int:
        """Return a lower confidence bound on that number, for drifts of at least epsilon."""
        return self.candidates[index][0].start


def mean_delay(
    runs: Iterable[tuple[Series, Callable[[], np.ndarray]]], interval: float, most_blocks: int
) -> float:
    """Return the mean number of blocks that simulated charts take to alarm.

    Args:
        runs: For each run, its series and a function that draws one block's scores.
        interval: The false-alarm interval.
        most_blocks: A run of more blocks makes the mean infinite, and no run starts after as many.
    """
    delays: list[int] = []
    for series, draw in runs:
        thresholds, sums, blocks = series.alarm_thresholds(interval), np.zeros(1), 0
        while not blocks or (series.mix(sums) < thresholds).all():
            if blocks == most_blocks:
                return math.inf
            sums, blocks = np.maximum(sums + draw(), 0.0), blocks + 1
        delays.append(blocks)
        if sum(delays) >= most_blocks:
            break
    return sum(delays) / len(delays)


def _surviving(candidates: Candidates, score: float, blocks: int) -> Candidates:
    """Add a block's evidence against each earlier changepoint, and drop those ruled out.

    After the true changepoint, the evidence is the logarithm of a supermartingale, so by Ville's
    inequality it seldom reaches the limit, however long we watch.
    """
    kept = [Candidate(start, old + score) for start, old in candidates if old + score < RULED_OUT]
    # All gain alike from now on, so a new one matters only if it starts below the others.
    if not kept or kept[-1].evidence > 0:
        kept.append(Candidate(blocks, 0.0))
    if len(kept) > _MAX_CANDIDATES:
        # The earlier start with the smaller total errs on the safe side.
        gaps = [kept[i].evidence - kept[i + 1].evidence for i in range(len(kept) - 1)]
        i = gaps.index(min(gaps))
        kept[i : i + 2] = [Candidate(kept[i].start, kept[i + 1].evidence)]
    return tuple(kept)
