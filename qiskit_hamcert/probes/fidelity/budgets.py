"""The detector of each experiment, with its error budget divided."""

from __future__ import annotations

from qiskit_hamcert.probes.fidelity.detector import Detector, Signal
from qiskit_hamcert.probes.fidelity.fresh import FreshDetector
from qiskit_hamcert.probes.fidelity.replay import ReplayDetector
from qiskit_hamcert.statistics.tally import Floor

#: The chance that a monitor's baseline came out too low, a convention. The thresholds make up for
#: it, at a cost of 0.01 nats.
MONITOR_BASELINE_RISK = 0.01


def certification_detector(signal: Signal, floor: Floor | None, delta: float) -> Detector:
    """Give the paper's test all of delta, or a baseline's bounds half of it."""
    if floor is None:
        return FreshDetector(signal, pooled_share=1.0)
    return ReplayDetector(signal, floor, delta / 2)


def monitor_detector(signal: Signal, floor: Floor | None) -> Detector:
    """Share the false-alarm budget between the pooled chart and those of the qubits."""
    if floor is None:
        return FreshDetector(signal, pooled_share=0.5)
    return ReplayDetector(signal, floor, MONITOR_BASELINE_RISK)
