"""Each CZ's error, from the shots that measure its phases.

The probe puts one qubit of a gate on the equator and the other in 0 or 1, and repeats the gate
``n`` times. Let ``s(n)`` be the first qubit's contrast, times the share of shots in which the
second still reads as it was prepared. It decays as::

    s(n) = A exp(-x n)

where ``A`` holds the errors of preparation and readout. The two qubits take turns, which gives the
rates ``x_a`` and ``x_b``. The gate's average infidelity, which is what backends report, is::

    r = 2/5 (x_a + x_b)

The reason: a Pauli error of probability ``p`` adds ``2 p`` to ``x_a + x_b``, and ``4/5 p`` to
``r``. That holds for 14 of the 15 errors, so for relaxation and dephasing of either qubit. ZZ alone
counts twice, so depolarising noise reads 16/15 of its size. We take X and Y errors to be equally
likely, as they are unless the noise follows the phase of the qubit's drive. A lone X error would
count half, and a lone Y one and a half times.

The contrast is the length of the Bloch vector, so a steady phase error does not count here. Decay
does, also while a gate waits for the slowest of its layer. test/benchmarks/survey.py compares the
result with the truth.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.health import Contrast
from qiskit_hamcert.probes.rotation.diagonal.phases import Fields
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally

# The rates that are tried: from a decay that no run can see, to none left after one gate. Their
# steps of 3% are below any run's error.
_FAINTEST_DECAY, _FASTEST_RATE, _RATES_TRIED = 1e-3, 3.0, 400


def gate_errors(
    tally: TurnTally, fields: Fields, times: np.ndarray, step: float, gates: Iterable[list[int]]
) -> dict[str, np.ndarray]:
    """Return ``gate_error`` and its standard error by qubit, the same for both of a gate.

    Both are NaN for a qubit without a gate, and where one of the two shows no contrast at all.

    Args:
        tally: The counts.
        fields: The turns that were fitted to them.
        times: The times, longest first.
        step: The time of one gate.
        gates: The two qubits of each CZ, numbered as in the Hamiltonian.
    """
    qubits = np.arange(len(tally.kept))
    partners = qubits.copy()
    for pair in gates:
        partners[pair] = pair[::-1]
    seen = Contrast(tally, fields, times)
    contrast, contrast_variance = seen.values, seen.variances(seen.values)
    stayed, stayed_variance = (each[partners] for each in _share_as_prepared(tally))
    variance = contrast_variance * stayed**2 + stayed_variance * contrast**2
    rate, rate_variance = _decay_rate(times / step, contrast * stayed, variance)
    is_seen = np.asarray(fields.has_contrast.any(axis=1))
    is_measured = (partners != qubits) & is_seen & is_seen[partners] & (len(times) > 1)
    error = np.minimum(0.4 * (rate + rate[partners]), 0.75)
    spread = 0.4 * np.sqrt(rate_variance + rate_variance[partners])
    return {
        "gate_error": np.where(is_measured, error, np.nan),
        "gate_error_error": np.where(is_measured, spread, np.nan),
    }


def _share_as_prepared(tally: TurnTally) -> tuple[np.ndarray, np.ndarray]:
    """Return how often each qubit reads the 0 or 1 that it was put in, by time, with a variance."""
    shots, flipped = tally.prepared.sum(axis=-1), tally.flipped.sum(axis=-1)
    smoothed = (flipped + 1) / (shots + 2)
    return 1 - flipped / np.maximum(shots, 1), smoothed * (1 - smoothed) / (shots + 1)


def _decay_rate(
    counts: np.ndarray, values: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the rate of ``A exp(-rate n)``, for each row.

    They are taken over the likelihood, with the best ``A`` from 0 to 1 for each rate. Unlike a
    least-squares fit, that also holds for a gate so bad that only its first point has contrast.
    """
    rates = np.geomspace(_FAINTEST_DECAY / counts[0], _FASTEST_RATE, _RATES_TRIED)
    widths, weights = np.gradient(rates), 1 / np.maximum(variances, 1e-12)
    curves = np.exp(-rates[:, None] * counts)
    overlaps, norms = (weights * values) @ curves.T, weights @ curves.T**2
    starts = np.clip(overlaps / np.maximum(norms, 1e-300), 0.0, 1.0)
    log_likelihood = starts * overlaps - starts**2 * norms / 2
    best = log_likelihood.max(axis=1, keepdims=True)
    shares = np.exp(log_likelihood - best) * widths
    shares /= shares.sum(axis=1, keepdims=True)
    mean = shares @ rates
    variance = (shares * ((rates - mean[:, None]) ** 2 + widths**2 / 12)).sum(axis=1)
    # Points that clearly follow no exponential, as with a beat, widen the error by their misfit.
    misfit = ((weights * values**2).sum(axis=1) - 2 * best[:, 0]) / max(len(counts) - 2, 1)
    return mean, variance * np.where(misfit > 4, misfit, 1.0)
