import math
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from qiskit_hamcert.statistics import average_run_length, threshold_for_run_length
from qiskit_hamcert.statistics._walk import Walk, _over_paths

GOLDEN_NULL = (3 - math.sqrt(5)) / 4
GOLDEN_UNIT = math.log((1 + math.sqrt(5)) / 2)


def scores(null, alternative):
    return math.log(alternative / null), math.log1p(-null) - math.log1p(-alternative)


def lattice_rates(ups, downs, unit):
    null = -math.expm1(-downs * unit) / (math.exp(ups * unit) - math.exp(-downs * unit))
    return null, null * math.exp(ups * unit)


def test_reference_lattice(reference):
    for case in reference["lattice_run_lengths"]["cases"]:
        for rate, key in (GOLDEN_NULL, "at_p"), (0.5, "at_half"):
            found = average_run_length(rate, GOLDEN_NULL, 0.5, case["h"] * GOLDEN_UNIT)
            assert found == pytest.approx(case[key], rel=1e-9)


def test_reference_off_the_lattice(reference):
    expected = reference["bernoulli_run_length"]["value"]
    assert average_run_length(0.4, 0.4, 4 / 7, 2.5) == pytest.approx(expected, abs=0.9)


def solve_in_fractions(rate, ups, downs, levels):
    """Eliminate the states of the whole chain, from the top down."""
    rows = [[Fraction(0)] * levels + [Fraction(1)] for _ in range(levels)]
    for level, row in enumerate(rows):
        row[level] += 1
        row[max(0, level - downs)] -= 1 - rate
        if level + ups < levels:
            row[level + ups] -= rate
    for level in range(levels - 1, 0, -1):
        for row in rows[:level]:
            if factor := row[level] / rows[level][level]:
                row[:] = [x - factor * y for x, y in zip(row, rows[level], strict=True)]
    return float(rows[0][-1] / rows[0][0])


@given(st.integers(1, 7), st.integers(1, 7), st.integers(1, 30), st.integers(1, 999))
@example(ups=1, downs=2, levels=2, thousandths=1)
def test_any_lattice_agrees_with_exact_fractions(ups, downs, levels, thousandths):
    rate = thousandths / 1000
    expected = pytest.approx(solve_in_fractions(Fraction(rate), ups, downs, levels), rel=1e-9)
    for height in levels, levels - 0.5:
        assert average_run_length(rate, *lattice_rates(ups, downs, 0.1), height * 0.1) == expected
        if levels > ups:
            walk = Walk(ups * 0.1, downs * 0.1, rate, 1 - rate)
            assert _over_paths(walk, height * 0.1, 1e-13) == expected


def test_a_tall_lattice_agrees_with_the_gamblers_ruin():
    null, levels = 0.499, 3000
    odds = (1 - null) / null
    expected = (odds * (odds**levels - 1) / (odds - 1) - levels) / (1 - 2 * null)
    found = average_run_length(null, null, 1 - null, levels * math.log(odds))
    assert found == pytest.approx(expected, rel=1e-9)


def poisson_run_length(rate, null, alternative, threshold):
    """The closed form for rare rejections: W²/W' - ∫W, with the scale function W.

    Its own relative error is about the rate times the logarithm of the result.
    """
    with localcontext() as context:
        # The sums alternate, and cancel to many digits.
        context.prec = 400
        up, down = map(Decimal, scores(null, alternative))
        # Only acceptances lower the score, so they are the clock.
        height, intensity = Decimal(threshold) / up, Decimal(rate / (1 - rate)) * up / down
        scale = slope = area = Decimal(0)
        for k in range(int(height) + 1):
            x = intensity * (height - k)
            terms = [Decimal(1)]
            for j in range(1, k + 1):
                terms.append(terms[-1] * -x / j)
            growth = x.exp()
            scale += growth * terms[k]
            slope += growth * (terms[k] - (terms[k - 1] if k else 0))
            area += growth * sum(terms) - 1
        return float(scale * scale / slope - area) / rate


@pytest.mark.parametrize(
    ("rate", "null", "alternative", "threshold"),
    [
        (1e-4, 1e-4, 2e-4, 1.0),
        (1e-4, 1e-4, 2e-4, 6.9),
        (2e-4, 1e-4, 2e-4, 6.9),
        (1.44e-4, 1e-4, 2e-4, 12.0),
        (2e-5, 1e-4, 2e-4, 5.0),
        (1e-4, 1e-4, 1.3e-3, 9.0),
        (1e-4, 1e-4, 1.05e-4, 7.0),
        (8e-5, 1e-4, 1.05e-4, 4.0),
        (5e-7, 1e-6, 1.05e-6, 7.0),
        (1e-9, 1e-9, 2e-9, 5.0),
        (3e-6, 1e-6, 1.02e-6, 4.5),
    ],
)
def test_rare_rejections_agree_with_the_poisson_limit(rate, null, alternative, threshold):
    expected = poisson_run_length(rate, null, alternative, threshold)
    found = average_run_length(rate, null, alternative, threshold)
    assert found == pytest.approx(expected, rel=0.01)


def simulate(rate, null, alternative, threshold, num_runs):
    """Run the chart itself, from one rejection to the next."""
    rng = np.random.default_rng(1)
    up, down = scores(null, alternative)
    charts, total = np.zeros(num_runs), 0
    while len(charts):
        waits = rng.geometric(rate, len(charts))
        total += waits.sum()
        charts = np.maximum(charts - (waits - 1) * down, 0) + up
        charts = charts[charts < threshold]
    return total / num_runs


@pytest.mark.parametrize(
    ("rate", "null", "alternative", "threshold"),
    [
        (1e-4, 1e-4, 2e-4, 2.0),
        (2e-4, 1e-4, 2e-4, 6.9),
        (0.03, 0.02, 0.03, 4.0),
        (0.9, 0.9, 0.97, 1.5),
        (0.3, 1e-8, 1e-7, 12.0),
    ],
)
def test_agrees_with_simulated_charts(rate, null, alternative, threshold):
    # The standard error is at most 0.2%.
    expected = simulate(rate, null, alternative, threshold, 250_000)
    found = average_run_length(rate, null, alternative, threshold)
    assert found == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("rate", "null", "alternative", "threshold"),
    [(0.3, 0.3, 0.305, 1.7), (0.8, 0.8, 0.805, 2.0), (0.9999, 0.9999, 0.99995, 9.0)],
)
def test_approximations_agree_with_the_sum_over_paths(rate, null, alternative, threshold):
    expected = _over_paths(Walk(*scores(null, alternative), rate, 1 - rate), threshold, 1e-5)
    found = average_run_length(rate, null, alternative, threshold)
    assert found == pytest.approx(expected, rel=0.01)


CHARTS = st.tuples(st.floats(0.005, 0.3), st.floats(1.5, 3.0)).map(lambda x: (x[0], x[0] * x[1]))


@given(CHARTS, st.floats(0.1, 6.0))
def test_lorden_bound_and_monotonicity(chart, threshold):
    null, alternative = chart
    quiet = average_run_length(null, *chart, threshold)
    assert quiet >= math.exp(threshold)
    assert average_run_length(alternative, *chart, threshold) < quiet
    assert average_run_length(null, *chart, threshold + 0.3) >= quiet * (1 - 1e-9)


@given(CHARTS, st.floats(300, 1e4))
def test_the_threshold_is_the_lowest_that_keeps_the_promise(chart, interval):
    threshold = threshold_for_run_length(interval, *chart)
    assert average_run_length(chart[0], *chart, threshold) >= interval * (1 - 1e-12)
    assert average_run_length(chart[0], *chart, threshold - 1e-5) < interval


def test_thresholds_on_a_lattice_are_its_levels(reference):
    for case in reference["lattice_run_lengths"]["cases"]:
        for factor, extra in (0.99, 0), (1, 0), (1.01, 1):
            found = threshold_for_run_length(case["at_p"] * factor, GOLDEN_NULL, 0.5)
            assert found == pytest.approx((case["h"] + extra) * GOLDEN_UNIT)


def test_the_threshold_for_rare_rejections():
    threshold = threshold_for_run_length(3e5, 1e-4, 2e-4)
    assert poisson_run_length(1e-4, 1e-4, 2e-4, threshold) == pytest.approx(3e5, rel=0.01)


def test_extreme_rates_and_thresholds():
    assert average_run_length(0, 0.1, 0.2, 3) == math.inf
    assert average_run_length(1e-300, 0.1, 0.2, 3) == math.inf
    assert average_run_length(0.1, 0.1, 0.2, 1e6) == math.inf
    assert average_run_length(1, 0.1, 0.2, 3 * math.log(2)) == 3
    assert average_run_length(0.25, 0.1, 0.2, 0.01) == 4
    up, down = scores(0.1, 0.2)
    assert average_run_length(0.5, 0.1, 0.2, 1e6) == pytest.approx(2e6 / (up - down), rel=1e-4)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (average_run_length, (1.1, 0.1, 0.2, 3), "rate must be a probability"),
        (average_run_length, (math.nan, 0.1, 0.2, 3), "rate must be finite"),
        (average_run_length, (0.1, 0, 0.2, 3), "null_rate must lie strictly"),
        (average_run_length, (0.1, 0.1, 1, 3), "alternative_rate must lie strictly"),
        (average_run_length, (0.1, 0.2, 0.1, 3), "alternative_rate must be greater"),
        (average_run_length, (0.1, 0.1, 0.2, 0), "threshold must lie strictly"),
        (threshold_for_run_length, (0.01, 0.1, 0.2), "false_alarm_interval must lie"),
        (threshold_for_run_length, (100, 0.1, 0.1), "alternative_rate must be greater"),
    ],
)
def test_bad_input(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
