"""How much QPU time circuits take, by the formula in IBM's guide "Workload usage".

A job costs two seconds, and each shot its circuit's length, a reset and the repetition delay.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert.circuits.limits import MAX_BROADCASTS, MAX_SHOTS, circuits_per_job
from qiskit_hamcert.circuits.timing import between_shots, circuit_lengths

SECONDS_PER_JOB = 2.0


def qpu_seconds(
    backend: BackendV2,
    lengths: Sequence[float],
    shots: int,
    broadcasts: float = 0.0,
    *,
    per_job: int | None = None,
    rep_delay: float | None = None,
) -> float:
    """Return the QPU time of some circuits.

    Args:
        backend: Where they run.
        lengths: The seconds that each circuit lasts, with its measurements.
        shots: The shots of each circuit.
        broadcasts: What the dearest circuit needs of a job's broadcasts.
        per_job: The circuits in a job; by default as many as IBM's limits allow.
        rep_delay: The pause between shots, if it is not the backend's default.
    """
    between = between_shots(backend, rep_delay)
    if per_job is None:
        longest = max(lengths, default=0.0) + between
        per_job = circuits_per_job(broadcasts, shots, MAX_BROADCASTS, MAX_SHOTS, longest)
    jobs = math.ceil(len(lengths) / per_job)
    return jobs * SECONDS_PER_JOB + shots * (math.fsum(lengths) + len(lengths) * between)


def with_margin(seconds: float, jobs: int = 1) -> float:
    """Return what to hold back for a forecast that no bill has confirmed yet."""
    # Published bills are in whole seconds, and their shots take some 10 µs more than the formula's.
    return 1.05 * seconds + jobs


def shot_seconds(
    circuits: Sequence[QuantumCircuit], backend: BackendV2, chosen_delay: float | None = None
) -> float:
    """Return the mean QPU time for one shot of these native circuits."""
    lengths = circuit_lengths(circuits, backend)
    return statistics.fmean(lengths) + between_shots(backend, chosen_delay)
