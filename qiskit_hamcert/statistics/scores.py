"""Scores for rejection rates: logarithms of e-values, and confidence bounds.

``null`` is the rate p of a good device and ``alternative`` the rate q > p of a drifted one. The
paper takes one shot of each random setting, and scores k rejections in N shots by their
log-likelihood ratio::

    k log(q/p) + (N - k) log((1 - q) / (1 - p))

Hardware repeats each setting for many shots. Rates differ between settings, so the count is more
spread than a binomial, and that score would raise false alarms. A fresh setting that rejects the
fraction X of its shots is therefore scored by::

    log(1 + λ (X - p)),        λ = (q - p) / (p (b - p)),        b = E[X²] / E[X]

Its exponential has a mean of at most 1 for *every* law of X with a mean of at most p. The *stake* λ
only sets the power, and is the best one if X is either 0 or b. With one shot b = 1, and this is the
paper's score. All functions broadcast.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats


def binomial_score(count: Any, shots: Any, null: Any, alternative: Any) -> Any:
    """Return the log-likelihood ratio of ``count`` rejections in independent shots.

    The shots may have unequal rates, so long as their mean is fixed: that only narrows the count.
    So it holds for a replayed panel, and not for fresh settings repeated for many shots.
    """
    accepted = np.log1p(-alternative) - np.log1p(-null)
    return count * np.log(alternative / null) + (shots - count) * accepted


def size_biased_mean(shots: Any, alternative: Any, dispersion: Any) -> Any:
    """Return b = E[X²] / E[X] for the rejected fraction X of a fresh setting.

    Among all laws with these two moments, the hardest to test puts X at 0 or at b. A setting is
    then one Bernoulli trial with rates p/b and q/b. One shot gives b = 1.
    """
    return 1 / shots + (1 - 1 / shots) * np.minimum(dispersion * alternative, 1.0)


def betting_score(fraction: Any, null: Any, alternative: Any, size: Any) -> Any:
    """Return the evidence in one fresh setting against a mean rate of at most ``null``.

    It holds for every law of the fraction. ``size``, its size-biased mean, only tunes the stake.
    """
    stake = (alternative - null) / (null * (size - null))
    return np.log1p(stake * (fraction - null))


def acceptance_score(fraction: Any, null: Any, alternative: Any, size: Any) -> Any:
    """Return the evidence in one fresh setting against a mean rate of at least ``alternative``.

    It holds if the fraction's size-biased mean is at most ``size``.
    """
    return -binomial_score(fraction / size, 1, null / size, alternative / size)


def upper_bound(count: Any, shots: Any, risk: Any) -> Any:
    """Return the Clopper-Pearson bound that a rate exceeds with probability at most ``risk``."""
    accepted = shots - count
    return np.where(accepted > 0, stats.beta.isf(risk, count + 1, np.maximum(accepted, 1)), 1.0)


def lower_bound(count: Any, shots: Any, risk: Any) -> Any:
    """Return the Clopper-Pearson bound that a rate is below with probability at most ``risk``."""
    return 1 - upper_bound(shots - count, shots, risk)


def divergence(rate: Any, null: Any) -> Any:
    """Return the mean evidence in one trial at ``rate``, in nats."""
    return binomial_score(rate, 1, null, rate)


def trials_needed(
    null: float, alternative: float, reject_at: float, accept_at: float, miss: float
) -> int:
    """Return how many Bernoulli trials bring the right evidence to its threshold.

    Args:
        null: The rate at which the evidence must fall to ``-accept_at``.
        alternative: The rate at which it must rise to ``reject_at``.
        reject_at: The threshold for rejecting, in nats.
        accept_at: The threshold for accepting, in nats.
        miss: The probability with which either may fail.
    """
    fewest = min(reject_at, accept_at) / divergence(alternative, null)
    trials = np.ceil(fewest * np.geomspace(0.5, 400, 700))
    drop = -binomial_score(0, 1, null, alternative)
    step = binomial_score(1, 1, null, alternative) + drop
    to_reject = np.ceil((reject_at + trials * drop) / step)
    to_accept = np.floor((trials * drop - accept_at) / step)
    too_few = (stats.binom.cdf(to_reject - 1, trials, alternative) > miss) | (
        stats.binom.sf(to_accept, trials, null) > miss
    )
    # Discreteness makes the risk saw up and down, so look past the last size that fails.
    return int(trials[min(np.flatnonzero(too_few).max(initial=-1) + 1, len(trials) - 1)])
