"""How far a neighbour that flipped, and was misread, can turn its target.

A neighbour that decays during the delay changes the target's field through their coupling ``J ZZ``,
and so its phase, by a *swing* of up to ``4Jt``. Shots in which a neighbour does not read as
prepared are dropped. But one that *slips* twice, say by a decay and then a misreading, *leaks* into
the kept shots. This has nothing to do with leakage to a third level.

Say a neighbour reads 1 in a share a of the shots where it was prepared in 0, and 0 in a share b of
those where it was prepared in 1. To leak, it must make one slip of each kind. So for either
prepared bit, the ratio of leaked to good shots is::

    r ≤ ab / (1 - a - b)

That holds for any chain of slips without memory: its determinant, ``1 - a - b``, is at most the
chance of no slip from 0 times that of no slip from 1. The run's own counts bound a and b.

The leaked shots turn the mean vector by ``arg(1 + r exp(iθ))``, for some θ within the swing, which
is at most ``arcsin r``. The turns of a target's neighbours add, and the test's wedges widen by as
much.
"""

from __future__ import annotations

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally
from qiskit_hamcert.statistics.scores import upper_bound

#: Where a qubit is prepared in 0 and reads 0, r is assumed to be at most this. The guarantees state
#: that assumption, and no benchmark chose it. It matters only where the counts cannot show as much:
#: with few shots, or a very noisy qubit.
MAX_EXCITED = 0.05
_UNBOUNDED = 1e6


def leak_bounds(tally: TurnTally, risk: float) -> np.ndarray:
    """Bound leaked over good shots, by qubit, time and prepared bit. All hold but for ``risk``."""
    return _ratios(upper_bound(tally.flipped, tally.prepared, risk / tally.prepared.size))


def widening(ratios: np.ndarray, layout: Layout, swings: np.ndarray) -> np.ndarray:
    """Return the most that leaks can turn each cell.

    Args:
        ratios: Leaked over good shots, by qubit, time and prepared bit.
        layout: The patterns.
        swings: The most that a flip changes the partner's phase, by pair and time.
    """
    return _largest_turn(*_by_neighbour(ratios, layout, swings))


def one_sided(ratios: np.ndarray, layout: Layout, swings: np.ndarray) -> np.ndarray:
    """Return the most that leaks can turn each cell down, and then up.

    Args:
        ratios: Leaked over good shots, by qubit, time and prepared bit.
        layout: The patterns.
        swings: The least, then the greatest phase that a qubit gains if its partner is in 0 and
            not in 1, by pair and time.
    """
    reach = np.maximum([-swings[0], swings[1]], 0.0)
    # Past a half-turn, a swing comes round on the other side.
    reach = np.where(reach[::-1] > np.pi, np.inf, reach)
    in_one = layout.neighbour_bits[..., None] == 1
    (ratio, down), (_, up) = (_by_neighbour(ratios, layout, each) for each in reach)
    sides = np.where(in_one, down, up), np.where(in_one, up, down)
    return np.array([_largest_turn(ratio, swing) for swing in sides])


def likely_turn(tally: TurnTally, layout: Layout, swings: np.ndarray) -> np.ndarray:
    """Estimate the size of each cell's turn by leaks, for the error bars.

    A decay comes at any moment, so θ is uniform, and ``sin θ`` averages to
    ``(1 - cos swing) / swing``. The neighbours add in quadrature.
    """
    rates = tally.flipped / np.maximum(tally.prepared, 1)
    ratios = _ratios(rates)
    # Most of the slips at the shortest time are misreadings, which turn nothing.
    decayed = np.clip(1 - rates[:, -1:, 1] / np.maximum(rates[..., 1], 1e-9), 0, 1)
    shares = np.stack(
        [np.zeros_like(decayed), decayed if decayed.shape[1] > 1 else decayed + 1], -1
    )
    ratio, swing = _by_neighbour(ratios * shares, layout, swings)
    mean_sine = (1 - np.cos(swing)) / np.maximum(swing, 1e-9)
    return np.sqrt(((ratio / (1 + ratio) * mean_sine) ** 2).sum(axis=2))


def _largest_turn(ratio: np.ndarray, swing: np.ndarray) -> np.ndarray:
    # A unit vector plus one of length r turns most when the second is tangent to its circle.
    worst = np.minimum(swing, np.arccos(-np.minimum(ratio, 1.0)))
    turn = np.arctan2(ratio * np.sin(worst), 1 + ratio * np.cos(worst))
    return np.asarray(np.where((ratio >= 1) & (swing >= np.pi), np.pi, turn).sum(axis=2))


def _ratios(rates: np.ndarray) -> np.ndarray:
    good, leaked = 1 - rates.sum(axis=-1), rates.prod(axis=-1)
    ratio = np.where(good > 1 / _UNBOUNDED, leaked / np.maximum(good, 1 / _UNBOUNDED), _UNBOUNDED)
    return np.stack([np.minimum(ratio, MAX_EXCITED), ratio], axis=-1)


def _by_neighbour(
    ratios: np.ndarray, layout: Layout, swings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Arrange both by target, pattern, neighbour and time. The padding leaks nothing."""
    ratios = np.pad(ratios, ((0, 1), (0, 0), (0, 0)))
    ratio = ratios[layout.neighbours[:, None], :, layout.neighbour_bits]
    return ratio, np.pad(swings, ((0, 1), (0, 0)))[layout.links][:, None]
