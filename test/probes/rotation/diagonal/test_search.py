"""Unwrapping, on vectors drawn straight from a known field."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_hamcert.probes.rotation.diagonal.phases import unwrap
from qiskit_hamcert.probes.rotation.diagonal.turns import Vectors

TIMES, SHOTS = 20e-6 * np.array([1, 0.576, 0.2476, 0.0665]), np.array([180, 90, 45, 45])
EPSILON = 5e3


def found(detunings, beats=0.0, times=TIMES, shots=SHOTS):
    """Whether each target gets a precise value, and whether that is far from the truth."""
    rng = np.random.default_rng(1)
    fields = detunings[:, None] + rng.uniform(-2e3, 2e3, (len(detunings), 4))
    contrast = 0.85 * np.cos(2 * np.pi * np.reshape(beats, (-1, 1, 1)) * times)
    means = contrast * np.exp(2j * np.pi * fields[..., None] * times)
    variance = np.broadcast_to(1 / shots, means.shape)
    along, across = (rng.normal(part, variance**0.5) for part in (means.real, means.imag))
    result = unwrap(Vectors(along, across, variance, variance), times, np.pi * EPSILON)
    is_precise = result.errors < np.pi * EPSILON
    is_off = np.abs(result.values - np.pi * fields) > 5 * result.errors
    return is_precise.all(axis=1), (is_precise & is_off).any(axis=1)


@pytest.mark.parametrize(("largest", "beat", "share"), [(300e3, 0, 0.95), (30e3, 32e3, 0.85)])
def test_jumps_within_reach_are_measured_whatever_the_beat(largest, beat, share):
    beats = np.random.default_rng(2).uniform(0, beat, 200)
    is_precise, is_wrong = found(np.linspace(-largest, largest, 200), beats)
    assert is_precise.mean() > share
    assert not is_wrong.any()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-50e3, 50e3), st.sampled_from([1, 10, 100, 10_000]), st.booleans())
def test_more_shots_never_lose_a_jump(detuning, factor, has_exact_alias):
    times = 20e-6 * np.array([1, 0.6, 0.23, 0.07]) if has_exact_alias else TIMES
    is_precise, is_wrong = found(np.full(3, detuning), times=times, shots=factor * SHOTS)
    assert is_precise.all()
    assert not is_wrong.any()


def test_jumps_beyond_reach_get_no_precise_value():
    assert not found(np.linspace(400e3, 5e6, 400))[1].any()
