import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from qiskit.quantum_info import SparsePauliOp
from scipy import stats

from qiskit_hamcert import rydberg_chain
from qiskit_hamcert.paper import common, figure2, figure3, figure4, redraw
from qiskit_hamcert.terms import propagator


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    directory = tmp_path_factory.mktemp("paper") / "new"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figure2, "NORMS", figure2.NORMS[::19])
        patch.setattr(figure2, "CHECK_SAMPLES", 5_000_000)
        patch.setattr(figure4, "TRIALS", 12)
        redraw(directory, seed=1)
    return directory


def column(output, name, key):
    with (output / f"{name}.csv").open() as file:
        return np.array([float(row[key]) for row in csv.DictReader(file)])


def test_the_images_are_drawn_and_the_claims_judged(output):
    for number in 2, 3, 4:
        assert imread(output / f"figure{number}.png")[..., :3].std() > 0.05
    claims = (output / "claims.txt").read_text()
    assert "[holds] The rejection rate lies between" in claims
    assert "[does not hold] Norms from 0.2 up are detected" in claims


def test_figure_2(output):
    assert column(output, "figure2", "certified").tolist() == [1, 0] * 3
    assert not column(output, "figure2", "rejections")[::2].any()
    rates = column(output, "figure2_check", "rejection_rate")
    assert rates[1:] == pytest.approx([1.7e-4, 1.6e-4], rel=0.12)
    # On three qubits the rate depends on the direction, so compare with that direction's own.
    rng = np.random.default_rng(np.random.SeedSequence(1).spawn(3)[0])
    h0, (drift,) = rydberg_chain(3).to_matrix(), common.perturbations(1, 3, rng)
    exact = common.ExactRates(propagator(h0, 0.1))(propagator(h0 + 0.2 * drift, 0.1))
    assert rates[0] == pytest.approx(exact.mean(), rel=0.12)


def test_figure_3(output):
    deviation, median = (
        column(output, "figure3", key).reshape(3, 2, 200) for key in ("deviation", "median")
    )
    assert np.array_equal(deviation[:, 0, :100], deviation[:, 1, :100])
    assert np.all(deviation[:, 0, 109] > 2 * deviation[:, 1, 109])
    assert median[-1, 0, 99] < 3 < median[-1, 0, -1]


def test_figure_4(output, reference):
    lengths = column(output, "figure4_left", "run_length").reshape(11, -1)
    at_half = lengths[:, column(output, "figure4_left", "rejection_rate").tolist().index(0.5)]
    assert at_half[-1] == pytest.approx(reference["lattice_run_lengths"]["cases"][-1]["at_half"])
    # An alarm takes two rejections within three shots, and the rate is quadratic in the norm.
    rates = column(output, "figure2_check", "rejection_rate")[0] * (figure4.NORMS / 0.2) ** 2
    assert column(output, "figure4_right", "median") == pytest.approx(0.5 / rates**2, rel=0.3)


def test_claims_follow_the_numbers():
    good = figure2.check_claims(np.full(3, 1e-3), np.full(3, 2e-3))
    bad = figure2.check_claims(np.array([1e-3, 1e-4, 1e-5]), np.full(3, 2e-3))
    assert [claim.holds for claim in good + bad] == [True] * 3 + [False] * 3

    peaks = np.array([[4.0, 1.0], [2.0, 1.0], [5.0, 4.0]])[:, :, None, None]
    assert [claim.holds for claim in figure3.check_claims(peaks)] == [True, False, False]

    linear, exponential = 2.0 * figure4.LEVELS, 1.5**figure4.LEVELS
    apart = {"percentile_2.5": [5, 1], "percentile_97.5": [6, 2]}
    overlapping = {"percentile_2.5": [5, 1], "percentile_97.5": [6, 5.5]}
    assert all(claim.holds for claim in figure4.check_claims(exponential, linear, apart))
    assert not any(claim.holds for claim in figure4.check_claims(linear, exponential, overlapping))


def test_charts_use_the_binomial_score_and_clip_at_zero():
    rates = np.array([0.0, 1.0, 0.0, 1.0])[:, None]
    p, q = 0.002 / 6, 0.002 / 3
    up, down = 100 * np.log(q / p), 100 * np.log((1 - q) / (1 - p))
    charts = figure3.run_charts(rates, np.random.default_rng(1))
    assert charts[:, 0] == pytest.approx([0, up, up + down, 2 * up + down])


def test_exact_rates_agree_with_the_reference(reference):
    case = reference["rydberg_means"]["cases"][-1]
    h0 = rydberg_chain(3)
    h = h0 + SparsePauliOp.from_list(case["drift"])
    expected, actual = (propagator(each.to_matrix(), case["time"]) for each in (h0, h))
    found = common.ExactRates(expected)(actual).mean()
    assert found == pytest.approx(np.mean(case["rejection_by_target"]), rel=0.02)


def test_mean_infidelity_of_a_rotation():
    found = figure2.mean_infidelity(SparsePauliOp("ZI"), SparsePauliOp(["ZI", "IX"], [1, 3]))
    assert found == pytest.approx(2 / 3 * np.sin(0.3) ** 2)


def test_perturbations_have_unit_pauli_norm():
    for matrix in common.perturbations(3, 2, np.random.default_rng(2)):
        terms = SparsePauliOp.from_operator(matrix)
        assert len(terms) == 15
        assert np.linalg.norm(terms.coeffs.real) == pytest.approx(1)


@given(st.integers(0, 50), st.floats(0.5, 3))
def test_wilson_interval_agrees_with_scipy(count, z):
    expected = stats.binomtest(count, 50).proportion_ci(2 * stats.norm.cdf(z) - 1, "wilson")
    assert common.wilson_interval(count, 50, z) == pytest.approx(tuple(expected), abs=1e-9)


def test_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="output must be a directory"):
        redraw(tmp_path / "file")
    with pytest.raises(ValueError, match="seed must be at least 0"):
        redraw(tmp_path, seed=-1)
