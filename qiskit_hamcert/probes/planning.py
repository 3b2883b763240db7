"""What the planner asks of a probe, and what it gives its user."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from qiskit_hamcert.execution.cost import qpu_seconds
from qiskit_hamcert.probes.compiler import CircuitCompiler, Recipe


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


def run_seconds(compiler: CircuitCompiler, recipes: Sequence[Recipe], shots: int) -> float:
    """Return the QPU time of a planned run, as its experiment's ``qpu_seconds`` will."""
    assert compiler.backend is not None
    # Without a token, no other run is taken for this one.
    lengths = compiler.lengths("", lambda: recipes)
    return qpu_seconds(compiler.backend, lengths, shots, compiler.broadcasts("", lambda: recipes))
