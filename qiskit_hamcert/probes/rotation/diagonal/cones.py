"""The rotation probe's evidence, which holds for any contrast of either sign.

A cell's mean vector is ``c (cos φ, sin φ)``, with ``φ = 2ht`` for the drift's field h. Noise sets
only c. A healthy cell therefore lies in a double wedge, or *cone*::

    2t h_low - leak_down ≤ φ ≤ 2t h_high + leak_up        (modulo π)

The limits on h are ± the tolerance, or follow from the terms' usual ranges, and ``leak`` bounds
what flipped neighbours add. :func:`wedge_score` gives each cell's e-value against that.

A qubit's series covers all its cells. A pair's covers the cells of either qubit in which the other
is in 1. Those cells share no shots, so their e-values multiply. The best stakes depend on the drift
and the contrast, which are unknown, so each series is a mixture of e-values over twelve
alternatives:

- five steady drifts near epsilon, each with both signs;
- a large jump, whose turn at each time is as good as random, in all the series' cells;
- the same in any one of its patterns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qiskit_hamcert.probes.rotation.diagonal import leak
from qiskit_hamcert.probes.rotation.diagonal.exclusion import exclude
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.pulse_phases import PulsePhases
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally, Vectors
from qiskit_hamcert.probes.rotation.diagonal.wedge import transverse, wedge_score
from qiskit_hamcert.statistics.evidence import Evidence, Series
from qiskit_hamcert.statistics.ranges import Limits

#: The part of the error budget that is spent on the bounds of the leaks. By this convention the
#: thresholds rise by only 0.01 nats.
LEAK_RISK = 0.01
# Larger drifts are ruled out up to this turn in the longest time: 300 kHz in 20 µs. The probe's
# four times leave no blind spot below it.
_MAX_TURN = 12 * math.pi


class _Alternative(NamedTuple):
    """A steady drift, and the qubit that it acts on, to which one e-value of the mixture is tuned.

    Attributes:
        size: Where the drift lies, from 0 at the tolerance to 1 at epsilon.
        contrast: What decay leaves at the longest time.
        may_beat: Whether the contrast may also oscillate.
        weight: Its weight in the mixture, for each of the drift's two signs.
    """

    size: float
    contrast: float
    may_beat: bool
    weight: float


# The alternatives and their weights only affect the power: any choice keeps the error rates. No
# benchmark chose them. test/benchmarks/usual_ranges.py measures the share of drifts that they find,
# and their shots against Lorden's bound; test/benchmarks/cz_layers.py does so for gates.

# A qubit with much contrast alarms soon anyway, so its alternative needs little weight.
_STEADY = (
    _Alternative(size=1, contrast=0.8, may_beat=True, weight=0.05),
    _Alternative(size=1, contrast=0.55, may_beat=False, weight=0.19),
    _Alternative(size=1, contrast=0.25, may_beat=False, weight=0.05),
    _Alternative(size=1, contrast=0.45, may_beat=True, weight=0.06),
    _Alternative(size=0.5, contrast=0.7, may_beat=True, weight=0.06),
)
# A beat multiplies the contrast by a cosine. These are its angles at the longest time. A beat moves
# from run to run, so they are mixed within each run.
_BEATS = np.array([0.0, 0.8, 1.2, 1.6, 2.1, 2.7, 3.5])
_BEAT_LOG_WEIGHTS = np.log([0.4, *[0.1] * 6])
# A large jump, or a beat, gives each time a distance and a sign of its own. So these stakes are
# mixed for each time apart, within each run.
_PER_TIME_STAKES = np.array([0.0, 0.12, -0.12, 0.3, -0.3, 0.7, -0.7])
_PER_TIME_LOG_WEIGHTS = np.log([0.4, *[0.1] * 6])
_ALL_CELLS_WEIGHT, _ONE_CELL_WEIGHT = 0.13, 0.05
_WEIGHTS = [*(each.weight for each in _STEADY for _ in "+-"), _ALL_CELLS_WEIGHT, _ONE_CELL_WEIGHT]


# When a pulse phase is taken out, the wedge widens by this many of its standard errors.
_PHASE_ERRORS = 1.5
# Where a usual range nears or passes epsilon, the alternatives lie beyond its edge: by this part of
# the range's excess over the tolerance.
_GAP_BEYOND_RANGE = 0.8


class Wedges(NamedTuple):
    """The angles between which each cell of a healthy device lies, modulo π."""

    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Cones:
    """Scores a tally for one series on each qubit, and one on each pair.

    A further series for each qubit never alarms. It only rules out a change of the detuning alone,
    which takes far fewer shots than ruling out every mix of terms.

    Attributes:
        layout: The patterns.
        times: The times, longest first.
        couplings: The least and the greatest ZZ coefficient of each pair in H0.
        epsilon: The size of drift to detect.
        tolerance: The field that still counts as healthy.
        risk: The probability, in each run, that the bounds of the leaks may be wrong.
        limits: Each term's usual range about H0, in cycles, if the ranges are learned.
        contrast: Each qubit's contrast in the latest blocks, by time, as one more alternative.
    """

    layout: Layout
    times: np.ndarray
    couplings: np.ndarray
    epsilon: float
    tolerance: float
    risk: float
    limits: Limits | None = None
    contrast: np.ndarray | None = None

    @property
    def reach(self) -> float:
        """The largest field that an acceptance rules out. Beyond it, all times may wrap round."""
        wrapped = math.pi / (2 * self.times[-1]) - self.epsilon
        return float(min(_MAX_TURN / (2 * self.times[0]), wrapped))

    def series(self, risk: float) -> Series:
        """Return the series of each qubit, pair and detuning, for a budget less ``risk``."""
        size, count = self.layout.size, self.layout.size + len(self.layout.pairs)
        every = np.arange(count)
        families = {"highest qubit": every[:size], "highest pair": every[size:]}
        return Series(
            np.tile(np.log(_WEIGHTS), (count + size, 1)),
            np.append(np.full(count, 1 / count), np.zeros(size)),
            every,
            {label: members for label, members in families.items() if len(members)},
            risk,
        )

    def evidence(
        self, tally: TurnTally, series: Series, phases: PulsePhases | None = None
    ) -> Evidence:
        """Score a run, in which the pulses may have added ``phases`` to the turns.

        Only what shows both with and without them counts. So the phases may come from the run's
        own counts, and need not be right, for a device without any to keep its error rate.
        """
        scores = self.scores(tally)
        if phases is not None and phases.values.any():
            scores = np.minimum(scores, self.scores(tally, phases))
        return Evidence(series, scores, self.acceptance(tally))

    def scores(self, tally: TurnTally, phases: PulsePhases | None = None) -> np.ndarray:
        """Return the evidence that a field exceeds the tolerance, by series and alternative."""
        wedges, members = self.wedges(tally), self._members
        vectors = Vectors(*(each[..., None] for each in tally.bounded))
        low, high = (edge[..., None] for edge in wedges)
        if phases is not None:
            # The wedges move with the phases, and the alternatives stay as they are.
            margin = np.minimum(
                _PHASE_ERRORS * np.sqrt(phases.variances)[..., None, None], (np.pi - high + low) / 2
            )
            low, high = (
                low + phases.values[..., None, None] - margin,
                high + phases.values[..., None, None] + margin,
            )

        def by_cell(stakes: np.ndarray) -> np.ndarray:
            return wedge_score(vectors, low, high, stakes).reshape(-1, *stakes.shape[2:])

        # Steady drifts: the stake is the contrast times the distance of the drift's turn.
        steady = []
        for alternative in _STEADY:
            profiles, weights = self._profiles(alternative.contrast, alternative.may_beat)
            for turn in self._turns_beyond(alternative.size):
                cells = by_cell(_distance(turn, wedges)[..., None] * profiles).sum(axis=1)
                steady.append(np.logaddexp.reduce(members @ cells + weights, axis=-1))

        # Large jumps: no unit vector is further from a double wedge than cos(half its width).
        per_time = by_cell(np.cos((high - low) / 2) * _PER_TIME_STAKES)
        summed = members @ per_time.reshape(len(per_time), -1)
        together = _mixed_per_time(summed.reshape(-1, *per_time.shape[1:]))
        counts, alone = np.diff(members.indptr), _mixed_per_time(per_time)
        best = np.logaddexp.reduceat(alone[members.indices], members.indptr[:-1])
        scores = np.column_stack([*steady, together, best - np.log(counts)])
        return np.pad(scores, ((0, self.layout.size), (0, 0)))

    def acceptance(self, tally: TurnTally) -> np.ndarray:
        """Return each series' evidence against a drift of epsilon, up to the reach.

        For a qubit that is the 2-norm of the terms on it. For a pair or a detuning, it is a
        change of that term alone, by epsilon or, if the term is restless, by twice its range.
        """
        # A large drift may swing a leaked shot anywhere.
        swings = np.full((len(self.layout.pairs), len(self.times)), np.inf)
        slack = leak.widening(leak.leak_bounds(tally, self.risk), self.layout, swings)
        found = exclude(tally.bounded, self.times, slack, self.epsilon, self.reach)
        size, ends = self.layout.size, np.array(self.layout.pairs, dtype=int).reshape(-1, 2)
        sizes = np.full(size + len(ends), self.epsilon)
        if self.limits is not None:
            low, high, is_restless = self.limits
            sizes = np.where(is_restless, math.pi * (high - low), sizes)
        terms = found.of_terms(self._members, sizes)
        pairs = terms[size:] - found.penalty[ends].sum(axis=1)
        detunings = terms[:size] - found.penalty
        return np.concatenate([found.norms - found.penalty, pairs, detunings])

    def power(self, tally: TurnTally, contrast: np.ndarray) -> np.ndarray:
        """Return the mean evidence for a detuning of epsilon on each qubit, given its contrasts.

        For a qubit with a wide range it is a detuning well beyond that.
        """
        wedges, vectors = self.wedges(tally), tally.bounded
        powers = []
        for edge, turn in zip(wedges, self._turns_beyond(1.0), strict=True):
            margin = contrast[:, None] * _distance(turn, wedges)
            _, variance = transverse(vectors, np.sin(edge), np.cos(edge))
            powers.append((margin**2 / (2 * variance)).sum(axis=(1, 2)))
        return np.asarray(np.mean(powers, axis=0))

    def wedges(self, tally: TurnTally) -> Wedges:
        """Return how far each cell of a healthy device may be turned."""
        drifts = np.array([[-self.tolerance], [self.tolerance]])
        if self.limits is not None:
            drifts = math.pi * np.array(self.limits[:2])[:, self.layout.size :]
        swings = 4 * (self.couplings + drifts)[..., None] * self.times
        down, up = leak.one_sided(leak.leak_bounds(tally, self.risk), self.layout, swings)
        low, high = 2 * self._healthy_fields[..., None] * self.times + [-down, up]
        middle, half = (low + high) / 2, np.minimum((high - low) / 2, np.pi / 2)
        return Wedges(middle - half, middle + half)

    def _profiles(self, contrast: float, may_beat: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return an alternative's contrasts, by time and choice of beat, and their log weights.

        A fraction x of the longest time leaves ``0.95 * contrast**x * cos(beat * x)``, where 0.95
        stands for the readout. The contrast of earlier blocks, if known, gets half the weight.
        """
        fraction = (self.times / self.times[0])[:, None]
        decay = 0.95 * contrast**fraction
        if not may_beat:
            return decay, np.zeros(1)
        profiles = decay * np.cos(_BEATS * fraction)
        if self.contrast is None:
            return profiles, _BEAT_LOG_WEIGHTS
        shared = np.broadcast_to(profiles, (self.layout.size, *profiles.shape))
        both = np.concatenate([shared, self.contrast[..., None]], axis=-1)
        return both[:, None], np.append(_BEAT_LOG_WEIGHTS, 0.0) - math.log(2)

    def _turns_beyond(self, part: float) -> np.ndarray:
        """Return each cell's turn under an alternative below the healthy fields, and one above.

        It lies this ``part`` of the way from their edge to epsilon.
        """
        edges = self._healthy_fields
        sizes = np.abs(edges)
        gaps = np.maximum(self.epsilon - sizes, _GAP_BEYOND_RANGE * (sizes - self.tolerance))
        fields = edges + part * gaps * np.array([-1, 1])[:, None, None]
        return np.asarray(2 * fields[..., None] * self.times)

    @cached_property
    def _healthy_fields(self) -> np.ndarray:
        """The least and the greatest field of a healthy device, by target and pattern.

        The terms of a cell share one tolerance, and each adds what its range has beyond that.
        """
        layout, base = self.layout, np.array([[-self.tolerance], [self.tolerance]])
        fields = np.broadcast_to(base[..., None], (2, layout.size, layout.patterns))
        if self.limits is None:
            return fields
        beyond = math.pi * np.array(self.limits[:2]) - base
        # A ZZ rate lowers the field, so its upper limit gives the least.
        pairs = np.pad(-beyond[::-1, layout.size :], ((0, 0), (0, 1)))[:, layout.links]
        of_pairs = np.einsum("sqn,qpn->sqp", pairs, layout.neighbour_bits)
        return np.asarray(fields + beyond[:, : layout.size, None] + of_pairs)

    @cached_property
    def _members(self) -> Any:
        """The targets and patterns of each series. A pair's are those with the partner in 1."""
        layout = self.layout
        cells = np.arange(layout.size * layout.patterns)
        target, pattern, slot = np.nonzero(layout.neighbour_bits)
        rows = np.concatenate([cells // layout.patterns, layout.size + layout.links[target, slot]])
        columns = np.concatenate([cells, target * layout.patterns + pattern])
        return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)))


def series_qubits(layout: Layout) -> list[tuple[int, ...]]:
    """Return the qubits of each series, numbered as in the Hamiltonian."""
    qubits = [(qubit,) for qubit in range(layout.size)]
    return [*qubits, *layout.pairs, *qubits]


def _distance(turn: np.ndarray, wedges: Wedges) -> np.ndarray:
    """Return the signed distance of a turned unit vector from the double wedges."""
    first, second = (np.sin(edge - turn) for edge in wedges)
    return np.where(first * second > 0, np.sign(first) * np.minimum(abs(first), abs(second)), 0.0)


def _mixed_per_time(scores: np.ndarray) -> np.ndarray:
    """Mix the stakes of each time, and multiply over the times."""
    return np.asarray(np.logaddexp.reduce(scores + _PER_TIME_LOG_WEIGHTS, axis=-1).sum(axis=-1))
