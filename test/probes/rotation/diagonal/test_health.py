"""Each qubit's noise from one block's counts, which are drawn here from their exact rates."""

import numpy as np
import pytest

from qiskit_hamcert.probes.rotation.diagonal.health import health
from qiskit_hamcert.probes.rotation.diagonal.phases import unwrap
from qiskit_hamcert.probes.rotation.diagonal.turns import AXES, TurnTally

TIMES, T1, T2, MISREAD = 20e-6 * np.array([1, 0.636, 0.222, 0.07]), 120e-6, 80e-6, 0.007
#: A default block's shots in one pattern, by time and axis.
SHOTS = 14 * np.array([[2, 2, 7, 7], [1, 1, 2, 2], [1, 1, 1, 1], [1, 1, 1, 1]])


def measured(qubits, beat=0.0, detuning=2e3, t2=T2):
    rng, visibility = np.random.default_rng(1), 1 - 2 * MISREAD
    contrast = visibility * np.exp(-TIMES / t2) * np.cos(2 * np.pi * beat * TIMES)
    ones = (1 - contrast[:, None] * np.cos(2 * np.pi * detuning * TIMES[:, None] - AXES)) / 2
    flips = MISREAD + visibility * np.outer(-np.expm1(-TIMES / T1), [0, 1])
    kept = np.broadcast_to(SHOTS, (qubits, 4, 4, 4))
    prepared = np.broadcast_to(2 * SHOTS.sum(axis=1)[:, None], (qubits, 4, 2))
    tally = TurnTally(kept, rng.binomial(kept, ones), prepared, rng.binomial(prepared, flips))
    return health(tally, unwrap(tally.measured, TIMES, np.pi * 5e3), TIMES, is_idle=True)


def test_the_mean_of_many_blocks_is_the_truth_and_their_scatter_is_the_error():
    found = measured(1000)
    for name, truth in ("t1", 1 / T1), ("t2_star", 1 / T2), ("readout_error", MISREAD):
        values, errors = found[name], found[f"{name}_error"]
        if name != "readout_error":
            values, errors = 1 / values, errors / values**2
        assert abs(values.mean() - truth) < 0.12 * values.std(), name
        assert 0.8 < values.std() / np.sqrt(np.mean(errors**2)) < 1.1, name


@pytest.mark.parametrize("t2", [3e-6, 7e-6, 9e-6, 12e-6])
def test_a_t2_star_far_below_the_delay_is_still_measured(t2):
    assert np.nanmedian(measured(300, t2=t2)["t2_star"]) == pytest.approx(t2, abs=1e-6)


@pytest.mark.parametrize("t2", [12e-6, 23e-6])
def test_a_faint_fringe_seldom_passes_for_a_beat(t2):
    found = measured(600, t2=t2)
    value, error = found["beat"], found["beat_error"]
    assert np.mean(value**2 > 4 * error * (2 * value + error)) < 0.01


@pytest.mark.parametrize("beat", [0, 6e3, 19e3, 43e3, 100e3])
def test_a_beat_and_its_envelope_lie_within_their_errors(beat):
    found = measured(100, beat)
    value, error, envelope = found["beat"], found["beat_error"], found["t2_envelope"]
    assert np.mean(np.abs(value**2 - beat**2) < 3 * error * (2 * value + error)) > 0.95
    assert (
        np.mean(np.abs(1 / envelope - 1 / T2) < 3 * found["t2_envelope_error"] / envelope**2) > 0.95
    )
    assert np.median(value) == pytest.approx(beat, abs=1.5e3)
    assert np.median(error) < 6e3
