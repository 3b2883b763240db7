"""Mean run lengths of the paper's CUSUM chart, which scores one shot a step.

For the rates p before a change and q after it, the chart starts at S = 0 and follows::

    S ← max(S + z, 0),        z = log(q/p) on a rejection, else -log((1 - p) / (1 - q))

The *run length* is the number of shots until S reaches the threshold h. Its mean grows as
``exp(h)`` at the rate p, and about as h over the Kullback-Leibler divergence at the rate q. False
alarms can be too rare to simulate, so ``_walk`` computes the mean.
"""

from __future__ import annotations

import math
from functools import cache

from scipy import optimize

from qiskit_hamcert import _checks
from qiskit_hamcert.statistics._walk import Walk, lattice_levels, run_length


def average_run_length(
    rate: float, null_rate: float, alternative_rate: float, threshold: float
) -> float:
    """Return the mean number of shots until a CUSUM chart that starts at zero raises its alarm.

    Each shot adds its log-likelihood ratio to the score, which is then clipped at zero. The alarm
    comes when the score reaches the threshold, ties included.

    The result is exact to 1e-9 when the two scores are multiples of one unit, and the threshold is
    up to a few thousand such units. Otherwise it is exact where that takes under a second, and
    within 1% elsewhere, for run lengths up to 1e30.

    Args:
        rate: The true rejection rate. ``null_rate`` gives the mean time to a false alarm, and
            ``alternative_rate`` the worst mean delay of a true one.
        null_rate: The rate that the chart assumes before a change.
        alternative_rate: The higher rate that it assumes after one.
        threshold: The alarm level, in nats.

    Returns:
        The mean run length, which is infinite if ``rate`` is zero or a float cannot hold it.

    >>> round(average_run_length(0.4, 0.4, 4 / 7, 2.5))
    206
    """
    rate = _checks.real("rate", rate)
    if not 0 <= rate <= 1:
        raise ValueError(f"rate must be a probability, from 0 to 1, got {rate!r}.")
    up, down = _scores(null_rate, alternative_rate)
    threshold = _checks.between("threshold", threshold, 0, 1e12)
    if rate == 0:
        return math.inf
    if rate == 1:
        return float(lattice_levels(up, threshold))
    return run_length(Walk(up, down, rate, 1 - rate), threshold)


def threshold_for_run_length(
    false_alarm_interval: float, null_rate: float, alternative_rate: float
) -> float:
    """Return the lowest threshold, in nats, that keeps false alarms a given mean time apart.

    This inverts :func:`average_run_length` at ``rate=null_rate``. Run lengths grow in jumps, so
    the one reached can be longer than the one asked for. Where a range of thresholds gives the
    same chart, because the scores lie on a lattice or one rejection is enough, the result is the
    score at which that chart raises its alarm.

    Args:
        false_alarm_interval: The least mean number of shots to a false alarm, below 1e30.
        null_rate: The rejection rate before a change.
        alternative_rate: The higher rate that the chart assumes after one.

    >>> round(threshold_for_run_length(1e6, 1e-3, 2e-3), 2)
    5.52
    """
    wanted = _checks.between("false_alarm_interval", false_alarm_interval, 1, 1e30)
    up, down = _scores(null_rate, alternative_rate)
    walk = Walk(up, down, float(null_rate), 1 - float(null_rate))

    @cache
    def surplus(threshold: float) -> float:
        # The allowance lets a run length that was computed here lead back to its own threshold.
        return math.log(run_length(walk, threshold) / wanted) + 1e-12

    if surplus(up) >= 0:
        return up
    # Low thresholds are the cheap ones, so bracket from below.
    low, high = up, 2 * up
    while surplus(high) < 0:
        low, high = high, min(2 * high, high - surplus(high) + up)
    unit = up / walk.lattice[0] if walk.lattice else None
    step = unit or 1e-6 * min(high, 1)
    threshold = optimize.brentq(surplus, low, high, xtol=step / 2)
    if unit:
        threshold = unit * lattice_levels(unit, threshold - unit / 2)
    while surplus(threshold) < 0:
        threshold += step
    return threshold


def _scores(null_rate: float, alternative_rate: float) -> tuple[float, float]:
    """Return what a rejection adds to the score, and what an acceptance takes off."""
    null = _checks.between("null_rate", null_rate, 1e-100, 1)
    alternative = _checks.between("alternative_rate", alternative_rate, 0, 1)
    if alternative <= null:
        raise ValueError(
            f"alternative_rate must be greater than null_rate, {null!r}, since the chart looks for "
            f"a rise, got {alternative!r}. Check the order of the arguments."
        )
    gap = alternative - null
    return math.log1p(gap / null), math.log1p(gap / (1 - alternative))
