import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qiskit_hamcert.statistics import scores

RATES = st.floats(1e-5, 0.2)
SHOTS = st.sampled_from([1, 2, 10, 100, 1000])
PROFILES = st.lists(st.floats(0, 1), min_size=1, max_size=5).map(lambda x: np.array([1.0, *x]))


def law(rates, shots):
    """The fractions that a setting drawn from ``rates`` can give, and their probabilities."""
    counts = np.arange(shots + 1)
    return counts / shots, stats.binom.pmf(counts[:, None], shots, rates).mean(axis=1)


@given(RATES, st.floats(1.1, 4), st.sampled_from([0, 1]))
def test_one_shot_gives_the_papers_likelihood_ratio(p, ratio, x):
    q = ratio * p
    paper = np.log(q / p) if x else np.log((1 - q) / (1 - p))
    size = scores.size_biased_mean(1, q, 6.0)
    assert scores.betting_score(x, p, q, size) == pytest.approx(paper)
    assert scores.acceptance_score(x, p, q, size) == pytest.approx(-paper)
    assert scores.binomial_score(x, 1, p, q) == pytest.approx(paper)


@given(st.floats(1e-5, 0.1), SHOTS, PROFILES)
def test_the_betting_score_is_fair_for_any_spread_of_settings(p, shots, profile):
    fractions, chances = law(p * profile / profile.mean(), shots)
    score = scores.betting_score(fractions, p, 2 * p, scores.size_biased_mean(shots, 2 * p, 6.0))
    assert chances @ np.exp(score) == pytest.approx(1)


@given(st.floats(1e-5, 0.05), st.floats(1, 3), SHOTS, PROFILES)
def test_the_acceptance_score_is_at_most_fair_within_the_dispersion(q, excess, shots, profile):
    fractions, chances = law(excess * q * profile / profile.mean(), shots)
    dispersion = np.mean(profile**2) / profile.mean() ** 2
    score = scores.acceptance_score(
        fractions, q / 2, q, scores.size_biased_mean(shots, q, dispersion)
    )
    assert chances @ np.exp(score) <= 1 + 1e-9


def test_the_binomial_score_is_unfair_on_fresh_settings_and_safe_on_a_panel():
    rates = 0.02 * np.array([0.25, 1, 1.75])
    each = [law(rates[[i]], 1000) for i in range(3)]
    means = [p @ np.exp(scores.binomial_score(1000 * x, 1000, 0.02, 0.03)) for x, p in each]
    assert np.mean(means) > 100
    assert np.prod(means) <= 1


@given(st.floats(0, 1), st.integers(1, 300), st.floats(1e-4, 0.2))
def test_confidence_bounds_cover(rate, shots, risk):
    counts = np.arange(shots + 1)
    chances = stats.binom.pmf(counts, shots, round(rate, 9))
    assert chances[scores.upper_bound(counts, shots, risk) < rate - 1e-9].sum() <= risk
    assert chances[scores.lower_bound(counts, shots, risk) > rate + 1e-9].sum() <= risk


@pytest.mark.parametrize(("p", "q"), [(0.003, 0.006), (0.08, 0.16), (0.45, 0.9)])
def test_trials_needed_is_enough_and_not_wasteful(p, q):
    def worst_miss(trials):
        counts = np.arange(trials + 1)
        evidence = scores.binomial_score(counts, trials, p, q)
        missed = stats.binom.pmf(counts, trials, q)[evidence < 6].sum()
        return max(missed, stats.binom.pmf(counts, trials, p)[evidence > -4].sum())

    trials = scores.trials_needed(p, q, reject_at=6, accept_at=4, miss=0.01)
    assert worst_miss(trials) <= 0.01 < worst_miss(int(0.8 * trials))
