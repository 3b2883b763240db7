"""The detector of each experiment, with its error budget divided."""

from __future__ import annotations

from qiskit_hamcert.probes.fidelity.detector import Detector, Signal
from qiskit_hamcert.probes.fidelity.fresh import FreshDetector
from qiskit_hamcert.probes.fidelity.replay import ReplayDetector
from qiskit_hamcert.statistics.tally import Floor

#: The chance that a monitor's baseline came out too low, a convention. The thresholds make up for
#: it, at a cost of 0.01 nats.
MONITOR_BASELINE_RISK = 0.01


def detector_for(signal: Signal, floor: Floor | None, delta: float | None = None) -> Detector:
    """Return a certification's detector, or without ``delta`` a monitor's.

    Without a baseline, a certification gives the paper's pooled test all of delta, and a monitor
    gives half of its budget to the qubits' own charts. A baseline's bounds take half of delta.
    """
    if floor is None:
        return FreshDetector(signal, pooled_share=0.5 if delta is None else 1.0)
    return ReplayDetector(signal, floor, MONITOR_BASELINE_RISK if delta is None else delta / 2)
