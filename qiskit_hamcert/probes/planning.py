"""What the planner asks of a probe, and what it gives its user."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from qiskit.providers import BackendV2

from qiskit_hamcert.circuits.limits import MAX_BROADCASTS, MAX_SHOTS, circuits_per_job
from qiskit_hamcert.execution import cost


@dataclass(frozen=True)
class PlanFigures:
    """A probe's sizes for one time, and what they buy. ``MonitorPlan`` explains each."""

    time: float
    num_samples: int
    num_circuits: int
    baseline_shots: int
    shots: int
    floor: float
    slowest_qubit: int
    delay: float
    unresolved_qubits: tuple[int, ...]
    baseline_seconds: float
    block_seconds: float


class PlanRequest(NamedTuple):
    """The planner's arguments that bear on sizes. Shots that are ``None`` are to be chosen."""

    interval: float
    shots: int | None
    baseline_shots: int | None
    seed: int


class Candidate(Protocol):
    """The sizes that go with one time. The planner takes the one of least ``cost``."""

    cost: tuple[float, float]

    def plan(self) -> PlanFigures:
        """Predict what the sizes buy."""


def qpu_seconds(
    backend: BackendV2, durations: Sequence[float], shots: int, broadcasts: float
) -> float:
    """Return the usage of circuits of these lengths, of which the dearest needs ``broadcasts``."""
    rest = cost.rep_delay(backend)
    longest = max(durations, default=0.0) + rest
    per_job = circuits_per_job(broadcasts, shots, MAX_BROADCASTS, MAX_SHOTS, longest)
    jobs = math.ceil(len(durations) / per_job)
    return cost.SECONDS_PER_JOB * jobs + shots * sum(duration + rest for duration in durations)
