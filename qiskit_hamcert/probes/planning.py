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
class MonitorPlan:
    """What :func:`plan_monitor` recommends, and what it predicts. Times are in seconds.

    Attributes:
        time: The idle time.
        num_samples: The settings in the baseline and in each block. References come on top.
        num_circuits: The circuits in each, references included.
        baseline_shots: The baseline's shots a circuit; 0 if none is needed.
        shots: A block's shots a circuit.
        floor: The mean share of a healthy device's targets that are not found as H0 predicts.
        slowest_qubit: The physical qubit on which a drift takes longest to find.
        delay: The mean number of blocks until a detuning of epsilon on that qubit alarms.
        unresolved_qubits: Physical qubits too noisy to show such a drift.
        baseline_seconds: The QPU time of the baseline.
        block_seconds: The QPU time of one block.
    """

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

    def __str__(self) -> str:
        size = self.num_circuits
        lines = [
            f"Idle for {self.time:.3g} s; a healthy device rejects {self.floor:.1%} of shots.",
            f"Baseline: {size} circuits of {self.baseline_shots} shots, "
            f"{self.baseline_seconds:.0f} s of QPU time."
            if self.baseline_shots
            else "No baseline is needed.",
            f"Block: {size} circuits of {self.shots} shots, {self.block_seconds:.1f} s.",
            f"A detuning of epsilon on qubit {self.slowest_qubit}, the slowest, alarms in "
            f"{self.delay:.1f} blocks.",
        ]
        if self.unresolved_qubits:
            lines.append(f"It cannot be resolved on qubits {list(self.unresolved_qubits)}.")
        return "\n".join(lines)


class PlanRequest(NamedTuple):
    """The planner's arguments that bear on sizes. Shots that are ``None`` are to be chosen."""

    interval: float
    shots: int | None
    baseline_shots: int | None
    seed: int


class Candidate(Protocol):
    """The sizes that go with one time. The planner takes the one of least ``cost``."""

    cost: tuple[float, float]

    def plan(self) -> MonitorPlan:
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
