"""The rotation probe's evidence, which holds for any contrast of either sign.

A cell's mean vector is ``c (cos φ, sin φ)``, with ``φ = 2ht`` for the drift's field h. Noise sets
only c. So every hypothesis about h says that the vector lies in a *double wedge*: between two
lines through the origin. :func:`wedge_score` is the one test that all the evidence is made of.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from qiskit_hamcert.probes.rotation.diagonal import leak
from qiskit_hamcert.probes.rotation.diagonal.exclusion import exclude
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally, Vectors
from qiskit_hamcert.probes.rotation.diagonal.wedge import wedge_score
from qiskit_hamcert.statistics.evidence import Evidence, Series

#: The part of the error budget that is spent on the bounds of the leaks.
LEAK_RISK = 0.01
#: Larger drifts are ruled out up to this turn in the longest time: 300 kHz in 20 µs.
_MAX_TURN = 12 * math.pi

# Steady drifts to bet on: the size between tolerance and epsilon, the contrast left at the longest
# time, and the weight for each sign. Poor qubits get more weight, for good ones need none.
_STEADY = ((1, 0.75, 0.05), (1, 0.42, 0.12), (1, 0.22, 0.12), (1, 0.08, 0.06), (0.4, 0.65, 0.05))
# A large jump, or a beat, gives each time a sign of its own. These bets choose it anew each run.
_FREE_STAKES = np.array([0.0, 0.12, -0.12, 0.3, -0.3, 0.7, -0.7])
_FREE_LOG_WEIGHTS = np.log([0.4, *[0.1] * 6])
_ALL_CELLS_WEIGHT, _ONE_CELL_WEIGHT = 0.15, 0.05
_WEIGHTS = [*(w for *_, w in _STEADY for _ in "+-"), _ALL_CELLS_WEIGHT, _ONE_CELL_WEIGHT]


@dataclass(frozen=True, eq=False)
class Cones:
    """Scores a tally for one series on each qubit, and one on each pair.

    A further series for each qubit never alarms. It only rules out a change of the detuning alone,
    which takes far fewer shots than ruling out every mix of terms.

    Attributes:
        layout: The patterns.
        times: The times, longest first.
        couplings: The most that each pair's terms in H0 add to a target's field.
        epsilon: The size of drift to detect.
        tolerance: The field that still counts as healthy.
        risk: The probability, in each run, that the bounds of the leaks may be wrong.
    """

    layout: Layout
    times: np.ndarray
    couplings: np.ndarray
    epsilon: float
    tolerance: float
    risk: float

    @property
    def reach(self) -> float:
        """The largest field that an acceptance rules out. Beyond it, all times may wrap round."""
        wrapped = math.pi / (2 * self.times[-1]) - self.epsilon
        return float(min(_MAX_TURN / (2 * self.times[0]), wrapped))

    def series(self, risk: float) -> Series:
        """Return the series, for a budget of which ``risk`` is gone."""
        size, count = self.layout.size, self.layout.size + len(self.layout.pairs)
        every = np.arange(count)
        families = {"highest qubit": every[:size], "highest pair": every[size:]}
        return Series(
            series_names(self.layout),
            np.tile(np.log(_WEIGHTS), (count + size, 1)),
            np.append(np.full(count, 1 / count), np.zeros(size)),
            every,
            {label: members for label, members in families.items() if len(members)},
            risk,
        )

    def evidence(self, tally: TurnTally, series: Series) -> Evidence:
        """Score a run."""
        return Evidence(series, self.scores(tally), self.acceptance(tally))

    def scores(self, tally: TurnTally) -> np.ndarray:
        """Return the evidence that a field exceeds the tolerance, by series and alternative."""
        cone, fraction = self.half_angles(tally), self.times / self.times[0]
        vectors = Vectors(*(each[..., None] for each in tally.bounded))
        steady = []
        for part, contrast, _ in _STEADY:
            field = self.tolerance + part * (self.epsilon - self.tolerance)
            stake = 0.95 * contrast**fraction * _beyond(2 * field * self.times, cone)
            steady += [stake, -stake]
        free = np.cos(cone)[..., None] * _FREE_STAKES
        stakes = np.concatenate([np.stack(steady, axis=-1), free], axis=-1)
        cells = wedge_score(vectors, -cone[..., None], cone[..., None], stakes)
        cells = cells.reshape(-1, *cells.shape[2:])

        members, free_cells = self._members, cells[..., len(steady) :]
        summed = members @ free_cells.reshape(len(cells), -1)
        together = _free_choice(summed.reshape(-1, *free_cells.shape[1:]))
        counts = np.diff(members.indptr)
        best = np.logaddexp.reduceat(_free_choice(free_cells)[members.indices], members.indptr[:-1])
        steadily = members @ cells[..., : len(steady)].sum(axis=1)
        scores = np.column_stack([steadily, together, best - np.log(counts)])
        return np.pad(scores, ((0, self.layout.size), (0, 0)))

    def acceptance(self, tally: TurnTally) -> np.ndarray:
        """Return each series' evidence against a drift of epsilon, up to the reach.

        For a qubit that is the 2-norm of the terms on it. For a pair, it is a field of epsilon on
        each of the two whenever the other is in 1. For a detuning, it is one in every pattern.
        """
        # A large drift may swing a leaked shot anywhere.
        swings = np.full((len(self.couplings), len(self.times)), np.inf)
        slack = leak.widening(leak.leak_bounds(tally, self.risk), self.layout, swings)
        found = exclude(tally.bounded, self.times, slack, self.epsilon, self.reach)
        size, ends = self.layout.size, np.array(self.layout.pairs, dtype=int).reshape(-1, 2)
        pairs = self._members[size:] @ found.cells.ravel() - found.price[ends].sum(axis=1)
        detunings = found.cells.sum(axis=1) - found.price
        return np.concatenate([found.norms - found.price, pairs, detunings])

    def power(self, tally: TurnTally, contrast: np.ndarray) -> np.ndarray:
        """Return the mean evidence for a detuning of epsilon on each qubit, given its contrasts."""
        cone, vectors = self.half_angles(tally), tally.bounded
        margin = contrast[:, None] * _beyond(2 * self.epsilon * self.times, cone)
        variance = (
            vectors.along_variance * np.sin(cone) ** 2 + vectors.across_variance * np.cos(cone) ** 2
        )
        return np.asarray((margin**2 / (2 * variance)).sum(axis=(1, 2)))

    def half_angles(self, tally: TurnTally) -> np.ndarray:
        """Return how far each cell of a healthy device may be turned."""
        swings = 4 * (self.couplings[:, None] + self.tolerance) * self.times
        slack = leak.widening(leak.leak_bounds(tally, self.risk), self.layout, swings)
        return np.minimum(2 * self.tolerance * self.times + slack, np.pi / 2)

    @cached_property
    def _members(self) -> Any:
        """The targets and patterns of each series. A pair's are those with the partner in 1."""
        layout = self.layout
        cells = np.arange(layout.size * layout.patterns)
        target, pattern, slot = np.nonzero(layout.neighbour_bits)
        rows = np.concatenate([cells // layout.patterns, layout.size + layout.links[target, slot]])
        columns = np.concatenate([cells, target * layout.patterns + pattern])
        return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)))


def series_names(layout: Layout) -> list[str]:
    """Name the series. Qubits are numbered as in the Hamiltonian."""
    pairs = itertools.starmap("pair {} {}".format, layout.pairs)
    qubits = range(layout.size)
    return [*map("qubit {}".format, qubits), *pairs, *map("detuning {}".format, qubits)]


def _beyond(turn: np.ndarray, cone: np.ndarray) -> np.ndarray:
    """Return the distance of a turned unit vector from the double cone."""
    distance = np.abs(np.sin(turn)) * np.cos(cone) - np.abs(np.cos(turn)) * np.sin(cone)
    return np.maximum(distance, 0.0)


def _free_choice(scores: np.ndarray) -> np.ndarray:
    """Mix the stakes of each time, and multiply over the times."""
    return np.asarray(np.logaddexp.reduce(scores + _FREE_LOG_WEIGHTS, axis=-1).sum(axis=-1))
