"""The scatter of readings, against series whose wander is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_hamcert.statistics.wander import scatter

BLOCKS = np.arange(50.0)[:, None]


def readings(wander, seed=0, error=0.4, terms=300):
    values = np.random.default_rng(seed).normal(0, np.hypot(wander, error), (50, terms))
    return values, np.full_like(values, error)


def test_the_wander_is_the_scatter_less_shot_noise():
    assert np.median(scatter(*readings(2.0)).wander) == pytest.approx(2.0, rel=0.05)
    assert np.median(scatter(*readings(0.0)).wander) == 0


@pytest.mark.parametrize("blocks", [2, 3, 5, 10])
def test_a_few_noisy_readings_of_a_still_chip_show_no_wander(blocks):
    assert not scatter(*(each[:blocks] for each in readings(0.0))).wander.any()


@pytest.mark.parametrize(
    "change",
    [
        0.2 * BLOCKS,
        9.0 * (BLOCKS >= 20),
        9.0 * (BLOCKS == 49),
        9.0 * (BLOCKS // 2 == 8),
        9.0 * (BLOCKS // 15 == 1),
        9.0 * (BLOCKS >= 10) + 20.0 * (BLOCKS >= 49) - 0.1 * BLOCKS,
    ],
)
def test_a_trend_and_up_to_two_jumps_are_no_wander(change):
    values, errors = readings(0.7)
    assert np.median(scatter(values + change, errors).wander) == pytest.approx(0.7, rel=0.15)


def test_jumps_that_keep_coming_are_wander():
    values, errors = readings(0.0)
    assert scatter(values + 10.0 * (BLOCKS // 6 % 2), errors).wander.min() > 4


def test_the_centre_is_the_level_since_a_jump_that_has_lasted():
    values, errors = readings(0.5)
    stayed = scatter(values + 9.0 * (BLOCKS >= 20), errors)
    returned = scatter(values + 9.0 * (BLOCKS == 20), errors)
    assert np.abs(stayed.centre - 9).max() < 0.5
    assert np.abs(returned.centre).max() < 0.5
    assert set(stayed.since_jump) == {30}
    stepped = scatter(values + 30.0 * (BLOCKS // 20 == 1) + 9.0 * (BLOCKS >= 40), errors)
    assert np.abs(stepped.centre - 9).max() < 1
    assert set(stepped.since_jump) == {10}


@given(st.integers(0, 2**32), st.integers(1, 50), st.floats(0, 1), st.floats(-1e6, 1e6))
def test_gaps_and_the_level_of_the_readings_change_nothing_else(seed, blocks, lost, level):
    values, errors = (each[:blocks] for each in readings(1.0, seed, terms=4))
    values[np.random.default_rng(seed).random(values.shape) < lost] = np.nan
    plain, lifted = scatter(values, errors), scatter(values + level, errors)
    assert plain.readings.tolist() == np.isfinite(values).sum(axis=0).tolist()
    assert np.isnan(plain.centre).tolist() == (plain.readings == 0).tolist()
    assert lifted.wander == pytest.approx(plain.wander, abs=1e-3)
