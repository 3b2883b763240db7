"""Times, patterns and shots for the rotation probe, where H0 and its drifts are diagonal.

The evidence for a small field h grows as ``(2ht c)²``, so the longest time gets most of the shots,
and most of those go across the predicted axis. But one time is blind wherever ``2ht`` is a multiple
of π, and at the nodes of a beat. So three shorter times run beside it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from qiskit_hamcert.probes.compiler import Recipe
from qiskit_hamcert.probes.planning import PlanRequest
from qiskit_hamcert.probes.probe import Probe
from qiskit_hamcert.probes.rotation.diagonal import sizing
from qiskit_hamcert.probes.rotation.diagonal.forecast import DiagonalForecast
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.schedule import Repeats, Schedule, watched_pairs
from qiskit_hamcert.probes.rotation.diagonal.scorer import DiagonalScorer, traits_of
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnSetting
from qiskit_hamcert.probes.spec import DriftSpec, ErrorBudget, RunRequest
from qiskit_hamcert.protocol.visibility import MAX_ANGLE
from qiskit_hamcert.terms import is_diagonal

NO_BASELINE = (
    "baseline must be None with probe='rotation'. That probe measures the turn of each qubit, "
    "which noise does not change, so it has no floor to record and none that could go stale."
)
# The times, as parts of the longest. For every turn φ from 0.64 to 12π at the longest, one of them
# has |sin(φ · part)| of about 0.6 or more. test/benchmarks/usual_ranges.py checks that jumps of up
# to 300 kHz are found.
_FRACTIONS = (1.0, 0.636, 0.222, 0.07)
# The circuits of a cell at each time: the longest gets 9/16 of the shots. No benchmark chose these
# shares; test/benchmarks/usual_ranges.py measures the shots that they take to an alarm.
_REPEATS = (Repeats(along=2, across=7), Repeats(1, 2), Repeats(1, 1), Repeats(1, 1))
# A beat can hide the longest time, and a wide range leaves only the short ones. So where qubits
# have proved hard to see, the same number of circuits is spread more evenly. That benchmark's
# measured traces show the effect.
_STRAINED_REPEATS = (Repeats(along=2, across=4), Repeats(1, 4), Repeats(1, 2), Repeats(1, 1))
_REPEATS_OF_ONE_TIME = (Repeats(along=1, across=3),)
# Without a coupling map, all pairs of up to this many qubits are watched. That takes no more
# patterns than a heavy-hex chip.
_MOST_WITHOUT_MAP = 4


def tolerance_of(spec: DriftSpec) -> float:
    """Return the drift that still counts as healthy: by convention, a quarter of epsilon."""
    return spec.epsilon / 4 if spec.tolerance is None else spec.tolerance


class DiagonalProbe(Probe):
    """Measures each target along and across the axis that H0 predicts, at a few times."""

    scorer_type = DiagonalScorer

    def __init__(
        self,
        spec: DriftSpec,
        error_budget: ErrorBudget,
        backend: BackendV2 | None,
        layout: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(spec, error_budget, backend, layout)
        size = len(spec.qubits)
        patterns = self._new_layout() if layout is None else Layout.from_dict(layout, size)
        self._schedule = Schedule(self.compiler, patterns, *self._times(patterns))
        self.layout = patterns.to_dict()
        self.signal = np.full(size, math.sin(self.compiler.time * spec.epsilon) ** 2)
        self.window_floor = np.zeros(size)

    @classmethod
    def refusal(cls, spec: DriftSpec) -> str | None:
        """Take a diagonal H0 with diagonal drifts, whose other qubits need not be read first."""
        if spec.floor is not None:
            return NO_BASELINE
        if spec.strategy.dynamic or spec.drifts != "diagonal":
            return (
                "probe='rotation' needs strategy='static' and drifts='diagonal', got "
                f"{spec.strategy.name!r} and {spec.drifts!r}. Else use probe='fidelity'."
            )
        if not is_diagonal(spec.hamiltonian.terms):
            return (
                "hamiltonian must be made of Z alone for probe='rotation' with strategy='static'."
            )
        return None

    @classmethod
    def traits(cls, spec: DriftSpec) -> dict[str, Any]:
        """Return the probe's name and the tolerance."""
        return traits_of(tolerance_of(spec))

    def settings(self, request: RunRequest) -> list[TurnSetting]:
        """Return the schedule's settings. Nothing about them is drawn."""
        return (self._strained_schedule if request.is_strained else self._schedule).settings

    def derived_shots(self, request: RunRequest) -> int:
        """Return the shots that meet delta, or that find epsilon at once on most qubits."""
        return self._shots

    def recipes(self, settings: Sequence[TurnSetting]) -> list[Recipe]:
        """Return the schedule's recipes."""
        return self._schedule.recipes(settings)

    def scorer(self, request: RunRequest) -> DiagonalScorer:
        """Return the layout, the times and H0."""
        return self._scorer

    def candidate(self, request: PlanRequest) -> sizing.DiagonalCandidate:
        """Size a block."""
        cones = self._scorer.cones(self.error_budget)
        return sizing.DiagonalCandidate(self.compiler, self._schedule, cones, request)

    def _new_layout(self) -> Layout:
        return Layout.of(len(self.spec.qubits), watched_pairs(self.compiler, _MOST_WITHOUT_MAP))

    def _times(self, layout: Layout) -> tuple[Sequence[float], Sequence[Repeats]]:
        """Return the times, and how often each direction along and across is measured at each."""
        time, epsilon = self.compiler.time, self.spec.epsilon
        longer = map(self.compiler.part_of_time, _FRACTIONS[:-1])
        shortest = self.compiler.part_of_time(_FRACTIONS[-1], odd=True)
        times = sorted({*longer, shortest}, reverse=True)
        # Past π/2, a turn of 2tε nears the double wedge again. The shortest time must stay below.
        limit = min(MAX_ANGLE, math.pi / 4 * time / times[-1])
        if time * epsilon > limit:
            raise ValueError(
                f"time * epsilon must be at most {limit:.3g}, got {time * epsilon:.3g}. Use "
                f"time={limit / 2 / epsilon:.2g} or less, or a smaller epsilon. Check the units "
                "too: a delay takes seconds, and coefficients and epsilon are in rad/s."
            )
        return times, _REPEATS[: len(times)] if len(times) > 1 else _REPEATS_OF_ONE_TIME

    def _resolution(self) -> float:
        """Return the largest error of a field that still counts as settled."""
        return self.spec.epsilon / 2

    @cached_property
    def _strained_schedule(self) -> Schedule:
        layout, times = self._schedule.layout, self._schedule.times.tolist()
        strained = Schedule(self.compiler, layout, times, _STRAINED_REPEATS[: len(times)])
        return (
            strained if len(strained.settings) == len(self._schedule.settings) else self._schedule
        )

    @cached_property
    def _scorer(self) -> DiagonalScorer:
        spec = self.spec
        return DiagonalScorer(
            spec.qubits,
            spec.epsilon,
            tolerance_of(spec),
            self._resolution(),
            self._schedule.layout,
            self._schedule.times,
            spec.hamiltonian.terms,
            None if spec.repetitions is None else spec.time / spec.repetitions,
        )

    @cached_property
    def _shots(self) -> int:
        cones = self._scorer.cones(self.error_budget)
        forecast = DiagonalForecast(self.compiler, self._schedule)
        if self.error_budget.delta is not None:
            return sizing.certification_shots(cones, forecast, self.error_budget.delta)
        assert self.error_budget.interval is not None
        return sizing.block_shots(cones, forecast, self.error_budget.interval)
