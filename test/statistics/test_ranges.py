"""Where a term's usual range lies, given its readings."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_hamcert.statistics.fit import DETUNING, Quantity
from qiskit_hamcert.statistics.ranges import RecentReadings

TOLERANCE, EPSILON = 1250, 5000
#: A slow swing of 850 Hz rms, which ends near its top.
SWING = 1200 * np.sin(np.arange(34) * 2 * np.pi / 26)


def limits_after(values, error):
    """The limits about an H0 of zero."""
    readings = RecentReadings.empty(1)
    for value in values:
        term = [Quantity(DETUNING, (0,), value, value, error)]
        readings = readings.added(term, readings.limits(term, TOLERANCE, EPSILON))
    return [each.item() for each in readings.limits(term, TOLERANCE, EPSILON)]


def test_a_steady_range_leans_to_the_recent_readings_but_not_to_the_latest():
    low, high, is_restless = limits_after(SWING, 300)
    assert (low, is_restless) == (-TOLERANCE, False)
    assert high > TOLERANCE
    assert limits_after(-SWING, 300)[:2] == pytest.approx([-high, -low])
    assert limits_after([*SWING[:-1], -1200], 300)[0] == -TOLERANCE


def test_sharp_readings_get_a_range_that_holds_the_wander():
    low, high, _ = limits_after(SWING, 20)
    assert low < SWING.min()
    assert high > 2.5 * SWING.std()


def test_a_move_and_its_return_leave_a_term_steady():
    assert limits_after([0] * 6 + [30e3] * 6 + [0], 400) == [-TOLERANCE, TOLERANCE, False]


def test_a_term_is_restless_only_until_it_has_come_to_rest():
    switching = [0, 0, 12e3, 12e3] * 6
    assert limits_after(switching + [0] * 15, 400)[2]
    assert limits_after(switching + [0] * 20, 400) == [-TOLERANCE, TOLERANCE, False]
    # Its past is forgotten, so one more jump is just a jump.
    assert not limits_after(switching + [0] * 20 + [12e3], 400)[2]


def test_a_term_that_blocks_do_not_settle_has_not_come_to_rest():
    assert limits_after([0, 0, 12e3, 12e3] * 6 + [0, np.nan] * 11, 400)[2]


@given(st.lists(st.floats(-8e3, 8e3), min_size=1, max_size=20), st.floats(10, 2e3))
def test_a_range_holds_the_tolerance_and_only_a_restless_one_reaches_epsilon(values, error):
    low, high, is_restless = limits_after(values, error)
    assert low <= -TOLERANCE
    assert high >= TOLERANCE
    assert (high - low > 2 * EPSILON) if is_restless else (max(-low, high) <= 0.7 * EPSILON)
