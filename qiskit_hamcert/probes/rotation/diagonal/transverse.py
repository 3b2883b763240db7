"""Finds qubits that a term other than Z and ZZ moves between 0 and 1.

Z and ZZ terms leave a qubit in 0 or 1 alone, and every circuit has such qubits beside its targets.
Let f0(t) and f1(t) be the shares of shots in which one that was prepared in 0, or in 1, reads the
other bit after a time t. Noise alone, which relaxes it to an excited population p, gives::

    f0(t) = e0 + c p (1 - exp(-t / T1))        f1(t) = e1 + c (1 - p) (1 - exp(-t / T1))

with the readout errors e0 and e1, and c = 1 - e0 - e1. So whatever T1 is, and even if it changes
from shot to shot:

1. the visibility 1 - f0 - f1 never rises with t,
2. it is convex in t, where a rotation starts flat and then falls faster, and
3. f0 grows by at most p / (1 - p) of what f1 does. Gate noise has p near 1/2, so this is used only
   for idle qubits.

Each rule is a weighted sum of the shares that is at most 0. A qubit is named if one such sum is
positive by more than shot noise allows. test/benchmarks/transverse_terms.py has the error rates.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy.special import ndtri

from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally

#: The chance that shot noise alone names any qubit of a run.
FALSE_RATE = 1e-3
#: The largest p that counts as heat. A 5 GHz qubit has it at 170 mK.
HOTTEST = 0.2
# Added to each bound, since the readout errors may differ a little from circuit to circuit.
_READOUT_SLACK = 0.02


def rotated_qubits(tally: TurnTally, times: np.ndarray, *, is_idle: bool) -> np.ndarray:
    """Return the indices of the qubits whose populations no Z term, ZZ term or decay explains.

    Args:
        tally: A run's counts.
        times: Its times, longest first.
        is_idle: Whether no gates were played.
    """
    rules = _rules(times, is_idle)
    if not len(rules):
        return np.zeros(0, dtype=int)
    shots = np.maximum(tally.prepared, 1)
    smoothed = (tally.flipped + 1) / (tally.prepared + 2)
    sums = np.einsum("rtb,qtb->qr", rules, tally.flipped / shots)
    variances = np.einsum("rtb,qtb->qr", rules**2, smoothed * (1 - smoothed) / shots)
    # By the union bound over all qubits and rules.
    sigmas = -ndtri(FALSE_RATE / sums.size)
    return np.flatnonzero((sums > _READOUT_SLACK + sigmas * np.sqrt(variances)).any(axis=1))


def _rules(times: np.ndarray, is_idle: bool) -> np.ndarray:
    """Return the weights of the shares, by rule, time and prepared bit."""
    at, rules = np.eye(len(times)), []
    for later, earlier in itertools.combinations(range(len(times)), 2):
        growth = at[later] - at[earlier]
        rules.append(np.outer(-growth, [1, 1]))
        if is_idle:
            rules.append(np.outer(growth, [1, -HOTTEST / (1 - HOTTEST)]))
    for last, middle, first in itertools.combinations(range(len(times)), 3):
        part = (times[middle] - times[first]) / (times[last] - times[first])
        chord = part * at[last] + (1 - part) * at[first]
        rules.append(np.outer(chord - at[middle], [1, 1]))
    return np.array(rules)
