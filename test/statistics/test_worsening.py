"""The test for figures that double, on Gaussian readings."""

import numpy as np
import pytest

from qiskit_hamcert.statistics.worsening import DoublingTest


def reports(levels, error, seed=1):
    """Return ``(reading, doubling)`` for true levels that are given by reading and figure."""
    rng, test = np.random.default_rng(seed), DoublingTest()
    return [
        (index, found)
        for index, level in enumerate(levels)
        for found in test.add(rng.normal(level, error), np.full(len(level), error))
    ]


def steps(*stretches, figures=1):
    return np.concatenate([np.full((length, figures), level) for level, length in stretches])


def test_growth_within_the_tolerance_keeps_the_false_rate():
    # Errors so large that the estimate often doubles by chance. At most 3 reports are expected.
    found = [
        each
        for seed in range(30)
        for each in reports(steps((1, 3), (1.5, 97), figures=50), 1, seed)
    ]
    assert len(found) <= 8


@pytest.mark.parametrize(("level", "within"), [(2.0, 60), (3.0, 8), (10.0, 1)])
def test_a_doubling_is_reported_once_with_its_size(level, within):
    found = reports(steps((1, 32), (level, 100), figures=20), 0.25)
    assert sorted(each.figure for _, each in found) == list(range(20))
    assert all(32 <= index < 32 + within for index, _ in found)
    assert np.mean([each.before for _, each in found]) == pytest.approx(1, abs=0.05)
    assert np.mean([each.after for _, each in found]) == pytest.approx(level, rel=0.1)


def test_a_recovery_and_a_relapse_are_each_reported_once():
    found = reports(steps((1, 5), (4, 5), (1, 5), (4, 5), (16, 5), (4, 5), (1, 5), (0.3, 5)), 0.05)
    told = [(index, each.has_recovered) for index, each in found]
    assert told == [(5, False), (10, True), (15, False), (20, False), (30, True)]
    assert found[-1][1][1:3] == pytest.approx((16, 1), abs=0.2)


@pytest.mark.parametrize(("level", "error"), [(2.2, 0.3), (13, 1.0)])
def test_noisy_figures_recover_only_when_they_are_back(level, error):
    found = reports(steps((1, 32), (level, 100), (1, 40), figures=40), error)
    recoveries = [index for index, each in found if each.has_recovered]
    assert len(recoveries) == 40
    assert min(recoveries) >= 132


def test_a_slow_rise_is_not_absorbed():
    ((index, _),) = reports(np.linspace(1, 2.5, 1500)[:, None], 0.05)
    assert 800 < index < 1100


def test_figures_may_be_missing_or_join_later():
    test, errors = DoublingTest(), np.full(2, 0.01)
    assert not test.add(np.array([1.0]), errors[:1])
    assert not test.add(np.array([np.nan, 5.0]), errors)
    assert not test.add(np.full(2, np.nan), errors)
    assert test.add(np.array([3.0, 5.0]), errors) == [(0, 1.0, 3.0, False)]
