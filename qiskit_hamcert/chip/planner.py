"""Chooses a monitor's time and sizes from calibration data, and predicts what they buy."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import InitVar, dataclass
from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert import _checks
from qiskit_hamcert._progress import Progress
from qiskit_hamcert.execution.backend_status import load_and_check
from qiskit_hamcert.experiments.baseline import Baseline
from qiskit_hamcert.experiments.certification import HamiltonianCertification
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_term_sum
from qiskit_hamcert.probes.planning import PlanFigures, PlanRequest
from qiskit_hamcert.probes.spec import (
    Drifts,
    DriftSpec,
    ProbeName,
    StrategyName,
    Tolerance,
    check_interval,
    fixed_tolerance,
)
from qiskit_hamcert.probes.table import DEFAULT_PROBE, probe_for
from qiskit_hamcert.probes.time_search import best_idle_time, candidate_for

# The search for an epsilon starts at this time * epsilon, or at this idle time in seconds.
_LARGEST_ANGLE, _SHORT_IDLE = 0.6, 2e-6
# It comes down by a factor, at most so often, and then halves the last step to this ratio.
_DESCENT, _MOST_DESCENTS, _PRECISION = 3.0, 12, 1.1
_USUAL_TRIES = 8


class PlannedArguments(NamedTuple):
    """What was planned for: the keywords that both experiments take, and the planner's own."""

    shared: Mapping[str, Any]
    backend: BackendV2
    request: PlanRequest


@dataclass(frozen=True)
class MonitorPlan(PlanFigures):
    """What :func:`plan_monitor` recommends, and what it predicts.

    Attributes:
        time: The evolution time: seconds for idle qubits on a chip, and else the user's unit.
        num_samples: The settings in the baseline and in each block. References come on top.
        num_circuits: The circuits in each, references included.
        baseline_shots: The baseline's shots a circuit; 0 if none is needed.
        shots: A block's shots a circuit.
        floor: The mean share of a healthy device's targets that are not found as H0 predicts.
        slowest_qubit: Of the qubits that are resolved, that on which a drift takes longest to find.
        delay: The mean number of blocks until a Z term of size epsilon on that qubit alarms.
        unresolved_qubits: Physical qubits too noisy to show such a drift.
        baseline_seconds: The QPU time of the baseline.
        block_seconds: The QPU time of one block.
    """

    # Not a field, so that a plan compares, prints and turns into a dict by its figures alone.
    arguments: InitVar[PlannedArguments | None] = None

    def __post_init__(self, arguments: PlannedArguments | None) -> None:
        vars(self)["arguments"] = arguments

    @property
    def epsilon(self) -> float:
        """The size of drift that is planned for: as given, or the least that the budget reaches."""
        return float(self._planned().shared["epsilon"])

    @property
    def seconds_to_alarm(self) -> float:
        """The QPU time of the baseline, and of the blocks that such a drift takes to alarm."""
        return self.baseline_seconds + self.delay * self.block_seconds

    def certification(
        self, baseline: Baseline | None = None, *, backend: BackendV2 | None = None
    ) -> HamiltonianCertification:
        """Return the certification with the planned arguments.

        If the plan needs a baseline and none is given, this is the run that records it.

        Args:
            baseline: The baseline to test against.
            backend: Where to run, if not on the backend that was planned for.
        """
        shared, planned, request = self._planned()
        records = self.baseline_shots and baseline is None
        panel = {"seed": request.seed, "num_samples": self.num_samples} if records else {}
        arguments = {**shared, **panel, "backend": backend or planned, "baseline": baseline}
        arguments["tolerance"] = fixed_tolerance(shared["tolerance"])
        certification = HamiltonianCertification(**arguments)
        if records:
            certification.set_run_options(shots=self.baseline_shots)
        return certification

    def monitor(
        self,
        baseline: Baseline | None = None,
        *,
        backend: BackendV2 | None = None,
        state: MonitorState | None = None,
    ) -> ChangePointMonitor:
        """Return the monitor that was planned, with its settings and shots.

        Args:
            baseline: The baseline, if the plan needs one.
            backend: Where to run, if not on the backend that was planned for.
            state: The state after the blocks so far.
        """
        shared, planned, request = self._planned()
        if self.baseline_shots and baseline is None:
            raise ValueError(
                f"baseline is needed, for {planned.name} reports noise. While the device is good, "
                "record it with Baseline.from_data(plan.certification().run())."
            )
        monitor = ChangePointMonitor(
            **shared,
            backend=backend or planned,
            false_alarm_interval=request.interval,
            baseline=baseline,
            num_samples=None if baseline else self.num_samples,
            state=state,
        )
        monitor.set_run_options(shots=self.shots)
        return monitor

    def __str__(self) -> str:
        size, (evolution, drift) = self.num_circuits, self._in_words()
        lines = [
            f"{evolution}; a healthy device rejects {self.floor:.1%} of shots.",
            f"Baseline: {size} circuits of {self.baseline_shots} shots, "
            f"{self.baseline_seconds:.0f} s of QPU time."
            if self.baseline_shots
            else "No baseline is needed.",
            f"Block: {size} circuits of {self.shots} shots, {self.block_seconds:.1f} s.",
        ]
        slowest, delay = self.slowest_qubit, f"alarms in {self.delay:.1f} blocks"
        lost = f"{drift} cannot be resolved on qubits {list(self.unresolved_qubits)}"
        if not self.unresolved_qubits:
            lines.append(f"{drift} on qubit {slowest}, the slowest, {delay}.")
        elif slowest in self.unresolved_qubits:
            lines.append(f"{lost}, which is all of them. Try a larger one, or more shots.")
        else:
            lines += [f"{lost}.", f"Of the others, qubit {slowest} is the slowest, and {delay}."]
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        # A backend on IBM's service holds its connection, which belongs in no pickle.
        return {**vars(self), "arguments": None}

    def __copy__(self) -> MonitorPlan:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> MonitorPlan:
        return self

    def _in_words(self) -> tuple[str, str]:
        """Describe the evolution and the drift, in seconds and hertz only where those hold."""
        if vars(self).get("arguments") is None:
            return f"Evolve for {self.time:.3g}", "A drift of epsilon"
        shared, backend, _ = self._planned()
        drift = f"A Z term of {self.epsilon:.3g}"
        if shared["evolution"] is not None:
            count = shared["repetitions"] or 1
            often = "once" if count == 1 else f"{count} times"
            return f"Apply the evolution {often}, for a time of {self.time:.3g}", drift
        if backend.target.dt is None:
            return f"Evolve for a time of {self.time:.3g}", drift
        hertz = float(f"{self.epsilon / math.pi:.3g}")
        return f"Idle for {self.time:.3g} s", f"A detuning of {hertz:g} Hz"

    def _planned(self) -> PlannedArguments:
        arguments: PlannedArguments | None = vars(self).get("arguments")
        if arguments is None:
            raise ValueError(
                "This plan holds only its figures, as a pickled one does. Call plan_monitor again."
            )
        return arguments


def plan_monitor(
    backend: BackendV2,
    physical_qubits: Sequence[int],
    hamiltonian: HamiltonianLike,
    epsilon: float | None = None,
    *,
    false_alarm_interval: float = 1000,
    strategy: StrategyName = "adaptive",
    drifts: Drifts = "two-qubit",
    time: float | None = None,
    shots: int | None = None,
    baseline_shots: int | None = None,
    seed: int = 0,
    probe: ProbeName = DEFAULT_PROBE,
    tolerance: Tolerance = None,
    evolution: QuantumCircuit | None = None,
    repetitions: int | None = None,
    qpu_budget: float | None = None,
) -> MonitorPlan:
    """Plan a monitor, of idle qubits or of any evolution. It runs nothing on the backend.

    For idle qubits it picks the time at which the slowest qubit needs the fewest shots. Then it
    simulates baselines and blocks with the predicted rates. With ``probe="rotation"`` there is no
    baseline, and the time suits nine qubits of ten. The arguments are those of
    :class:`ChangePointMonitor`.

    Args:
        time: Keep this time, instead of choosing one. An ``evolution`` needs it.
        shots: Keep these shots a circuit for a block.
        baseline_shots: Keep these shots a circuit for the baseline.
        seed: Fixes the panel and the simulation. The experiments' ``seed`` gives the same panel.
        qpu_budget: In place of ``epsilon``: plan for the smallest one, to within a tenth, whose
            ``seconds_to_alarm`` are at most this.
    """
    load_and_check(backend)
    if (epsilon is None) == (qpu_budget is None):
        raise ValueError(
            "Give either epsilon, to learn what it costs, or qpu_budget, to learn the smallest "
            "epsilon that it reaches."
        )
    if evolution is not None and time is None:
        raise ValueError(
            "time must be given with evolution: it is the time for which the circuit stands, "
            "summed over its repetitions, in the units that go with hamiltonian."
        )
    interval, seed = check_interval(false_alarm_interval), _checks.concrete_seed(seed)
    for name, given in ("shots", shots), ("baseline_shots", baseline_shots):
        if given is not None:
            _checks.integer(name, given)
    request = PlanRequest(interval, shots, baseline_shots, seed)
    shared: dict[str, Any] = {
        "physical_qubits": _checks.qubit_indices("physical_qubits", physical_qubits),
        "hamiltonian": hamiltonian,
        "evolution": evolution,
        "strategy": strategy,
        "drifts": drifts,
        "tolerance": tolerance,
        "repetitions": repetitions,
    }

    def plan_for(epsilon: float) -> MonitorPlan:
        return _plan(backend, {**shared, "epsilon": epsilon}, probe, time, request)

    if epsilon is not None:
        return plan_for(_checks.above("epsilon", epsilon))
    if time is not None:
        largest = _LARGEST_ANGLE / _checks.above("time", time)
    elif backend.target.dt is not None:
        largest = _LARGEST_ANGLE / _SHORT_IDLE
    else:
        largest = sum(abs(term.coefficient) for term in as_term_sum(hamiltonian).terms) or 1.0
    with contextlib.closing(Progress("Trying sizes of drift", _USUAL_TRIES)) as progress:
        return _finest_plan(plan_for, largest, _checks.above("qpu_budget", qpu_budget), progress)


def _plan(
    backend: BackendV2,
    shared: Mapping[str, Any],
    probe: ProbeName,
    time: float | None,
    request: PlanRequest,
) -> MonitorPlan:
    def spec_at(time: float) -> DriftSpec:
        spec = DriftSpec(time=time, **{**shared, "tolerance": fixed_tolerance(shared["tolerance"])})
        if request.baseline_shots is not None and not probe_for(probe, spec).takes_baseline:
            raise ValueError(f"baseline_shots must be None: probe={probe!r} takes no baseline.")
        return spec

    if time is None:
        spec, candidate = best_idle_time(spec_at, shared["epsilon"], probe, backend, request)
    else:
        spec = spec_at(time)
        candidate = candidate_for(spec, probe, backend, request)
    # The spec's own copies, so that the user may go on changing theirs.
    checked = {"time": spec.time, "hamiltonian": spec.hamiltonian, "evolution": spec.evolution}
    arguments = PlannedArguments({**shared, **checked, "probe": probe}, backend, request)
    return MonitorPlan(**vars(candidate.plan()), arguments=arguments)


def _finest_plan(
    plan_for: Callable[[float], MonitorPlan], largest: float, budget: float, progress: Progress
) -> MonitorPlan:
    """Return the plan of least epsilon that keeps the budget, and loses no qubit to get there."""
    plans: list[MonitorPlan] = []
    refusals: list[ValueError] = []

    def within_budget(epsilon: float) -> MonitorPlan | None:
        if plans or refusals:
            # How many it takes is not known beforehand.
            progress.total = max(progress.total, len(plans) + len(refusals) + 1)
            progress.advance()
        try:
            plans.append(plan := plan_for(float(f"{epsilon:.3g}")))
        except ValueError as refusal:
            refusals.append(refusal)
            return None
        fewest_lost = min(len(each.unresolved_qubits) for each in plans)
        fits = plan.seconds_to_alarm <= budget and len(plan.unresolved_qubits) == fewest_lost
        return plan if fits else None

    best = None
    for step in range(_MOST_DESCENTS):
        too_fine = largest / _DESCENT**step
        plan = within_budget(too_fine)
        # Past the cheapest epsilon, smaller ones only cost more.
        is_rising = len(plans) > 1 and plans[-1].seconds_to_alarm > 2 * plans[-2].seconds_to_alarm
        if plan is None and (best is not None or is_rising):
            break
        best = plan
    if not plans:
        raise refusals[0]
    if best is None:
        cheapest = min(plans, key=lambda plan: plan.seconds_to_alarm)
        raise ValueError(
            f"qpu_budget must be at least {cheapest.seconds_to_alarm:.3g} seconds, got {budget:g}. "
            f"That is what epsilon={cheapest.epsilon:g} takes, the cheapest one tried."
        )
    while best.epsilon > _PRECISION * too_fine:
        middle = math.sqrt(best.epsilon * too_fine)
        if plan := within_budget(middle):
            best = plan
        else:
            too_fine = middle
    return best
