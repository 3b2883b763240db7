"""After a rejection or an alarm: which qubits changed, and in what.

Of n qubits, one is named if its own evidence reaches ``log(100 n)``. In one test, that befalls any
healthy qubit with a chance of at most 1%. If its references have risen too, or a neighbour's, the
cause is preparation or readout ("spam"), and otherwise the evolution.

No error rate is promised here, and no benchmark chose the levels. ``test/benchmarks/detection.py``
counts how often the right qubits are named.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.probes.fidelity.detector import Detector
from qiskit_hamcert.statistics.tally import Tally

# A partner in a two-qubit drift is one of few suspects, so it needs less evidence.
_PARTNER_LEVEL = math.log(10)
# A drift also raises its neighbours' rates a little. A qubit whose rise is clearly below this
# fraction of a neighbour's is put down to that, and is not named.
_INDUCED_RISE = 0.25


class Diagnosis(NamedTuple):
    """Qubits, as indices into the Hamiltonian, and ``"evolution"``, ``"spam"`` or ``None``."""

    qubits: tuple[int, ...] = ()
    cause: str | None = None


def diagnose(detector: Detector, evidence: np.ndarray, tally: Tally) -> Diagnosis:
    """Explain evidence that has passed its threshold.

    Args:
        detector: The detector that scored it.
        evidence: The evidence of each series.
        tally: The latest counts.
    """
    level = math.log(100 * detector.num_qubits)
    neighbours = detector.signal.neighbours
    own = evidence[detector.targets]
    spam = set(np.flatnonzero(evidence[detector.references] >= level).tolist())
    risen = set(np.flatnonzero(own >= level).tolist())
    if not risen and not spam and own.max() > 0:
        risen = {int(np.argmax(own))}

    # A misread neighbour picks the wrong basis, so its fault shows on the target too.
    drifted = {qubit for qubit in risen if spam.isdisjoint([qubit, *neighbours[qubit]])}
    drifted |= {k for qubit in drifted for k in neighbours[qubit] if own[k] >= _PARTNER_LEVEL}
    least, most = _excess_bounds(detector, tally)
    drifted -= {
        qubit
        for qubit in drifted
        if any(
            k in drifted and 0 < least[k] > most[qubit] / _INDUCED_RISE and least[k] > least[qubit]
            for k in neighbours[qubit]
        )
    }
    return Diagnosis(tuple(sorted(drifted | spam)), "spam" if spam and not drifted else "evolution")


def _excess_bounds(detector: Detector, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """Bracket each target's rise, corrected for its contrast, by one standard error."""
    shots = np.maximum(tally.by_qubit(tally.shots), 1)
    counts = tally.by_qubit(tally.mismatches)
    null = detector.null_rates[detector.targets]
    error, excess = np.sqrt(counts + 1) / shots, counts / shots - null
    contrast = np.maximum(1 - 2 * null, 0.1)
    return (excess - error) / contrast, (excess + error) / contrast
