"""Chooses a monitor's time and sizes from calibration data, and predicts what they buy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.providers import BackendV2

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.circuits.limits import MAX_BROADCASTS, MAX_SHOTS, circuits_per_job
from qiskit_hamcert.experiments import sizing
from qiskit_hamcert.experiments.analysis import check_interval
from qiskit_hamcert.experiments.program import Program, Question, check_backend
from qiskit_hamcert.hamiltonians import HamiltonianLike
from qiskit_hamcert.noise.prediction import draw
from qiskit_hamcert.protocol.settings import EVOLUTION, fresh_settings
from qiskit_hamcert.statistics.budgets import monitor_detector
from qiskit_hamcert.statistics.detector import Detector
from qiskit_hamcert.statistics.fresh import FreshDetector
from qiskit_hamcert.statistics.replay import ReplayDetector
from qiskit_hamcert.statistics.tally import Outcome, Tally
from qiskit_hamcert.terms import Term

# Values of time * epsilon to try. At 0.6 the guarantee still reaches to 2.6 epsilon.
_ANGLES = (0.6, 0.45, 0.3, 0.2, 0.12, 0.06, 0.03, 0.01)
_SIMULATED_RUNS = 40
_MAX_BLOCKS = 500
# The share of the default delta that a baseline's bounds get.
_BASELINE_RISK = 0.005
# IBM's rule of thumb for usage: this much a job, and for each shot its length and the rep delay.
_SECONDS_PER_JOB = 2.0
_DEFAULT_REP_DELAY = 250e-6


@dataclass(frozen=True)
class MonitorPlan:
    """What :func:`plan_monitor` recommends, and what it predicts. Times are in seconds.

    Attributes:
        time: The idle time.
        num_samples: The settings in the baseline and in each block. References come on top.
        num_circuits: The circuits in each, references included.
        baseline_shots: The baseline's shots a circuit; 0 if the backend reports no noise.
        shots: A block's shots a circuit.
        floor: The mean rejection rate of a healthy device.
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
            else "No baseline is needed: the backend reports no noise.",
            f"Block: {size} circuits of {self.shots} shots, {self.block_seconds:.1f} s.",
            f"A detuning of epsilon on qubit {self.slowest_qubit}, the slowest, alarms in "
            f"{self.delay:.1f} blocks.",
        ]
        if self.unresolved_qubits:
            lines.append(f"It cannot be resolved on qubits {list(self.unresolved_qubits)}.")
        return "\n".join(lines)


def plan_monitor(
    backend: BackendV2,
    physical_qubits: Sequence[int],
    hamiltonian: HamiltonianLike,
    epsilon: float,
    *,
    false_alarm_interval: float = 1000,
    strategy: str = "adaptive",
    drifts: str = "two-qubit",
    time: float | None = None,
    shots: int | None = None,
    baseline_shots: int | None = None,
    seed: int = 0,
) -> MonitorPlan:
    """Plan a monitor of idle qubits. It runs nothing on the backend.

    It picks the time at which the slowest qubit needs the fewest shots, then simulates baselines
    and blocks with the predicted rates. The arguments are those of :class:`ChangePointMonitor`.

    Args:
        time: Keep this idle time, instead of choosing one.
        shots: Keep these shots a circuit for a block.
        baseline_shots: Keep these shots a circuit for the baseline.
        seed: Fixes the panel and the simulation. The experiments' ``seed`` gives the same panel.
    """
    check_on_backend((), backend)
    epsilon, interval = _checks.above("epsilon", epsilon), check_interval(false_alarm_interval)
    seed = _checks.concrete_seed(seed)
    for name, given in ("shots", shots), ("baseline_shots", baseline_shots):
        if given is not None:
            _checks.integer(name, given)

    times = [float(f"{angle / epsilon:.2g}") for angle in _ANGLES] if time is None else [time]
    best, refusal = None, None
    for seconds in times:
        question = Question(physical_qubits, hamiltonian, seconds, epsilon, None, strategy, drifts)
        check_backend(question, backend)
        try:
            trial = _Candidate(Program(question, backend), interval, shots, baseline_shots, seed)
        except ValueError as error:
            # A long time may leave no guarantee, where a shorter one does.
            if time is not None:
                raise
            refusal = error
            continue
        if best is not None and trial.cost > best.cost:
            break
        best = trial
    if best is None:
        raise ValueError(
            f"epsilon={epsilon:g} cannot be resolved at any idle time. It is in rad/s, and stands "
            f"for a detuning of {epsilon / math.pi:.3g} Hz: use a larger one, or better qubits. "
            "The error above is that of the shortest time tried."
        ) from refusal
    return best.plan()


class _Candidate:
    """The sizes that go with one idle time."""

    def __init__(
        self,
        program: Program,
        interval: float,
        shots: int | None,
        baseline_shots: int | None,
        seed: int,
    ) -> None:
        self._program, self._interval = program, interval
        self._rng = np.random.default_rng(seed)
        if program.is_noisy:
            self._settings = sizing.panel(program, None, seed)
            self._baseline_shots = baseline_shots or min(
                sizing.baseline_shots(program, self._settings, _BASELINE_RISK),
                sizing.MAX_DERIVED_SHOTS,
            )
            floor = sizing.expected_floor(program.predicted(self._settings), self._baseline_shots)
        else:
            self._baseline_shots, floor = 0, None
        detector = self._detector = monitor_detector(program.signal, floor)
        if isinstance(detector, ReplayDetector):
            self._efforts = detector.shots_to_alarm(interval)
            if floor and np.isinf(self._efforts).all():
                sizing.check_resolution(program, floor, detector.risk)
            self._shots = shots or sizing.block_shots(detector, interval)
        else:
            assert isinstance(detector, FreshDetector)
            self._shots = shots or detector.economical_shots()
            per_series = sizing.block_settings(detector, self._shots, interval)
            count, strategy = sizing.in_whole_rounds(program, per_series), program.strategy
            sizing.within_reason(program, "num_samples", count, sizing.MAX_DERIVED_SETTINGS)
            self._settings = fresh_settings(strategy.num_qubits, strategy.groups, count, self._rng)
            self._efforts = 1 / strategy.signal
        lost = np.isinf(self._efforts)
        self._slowest = int(np.argmax(np.where(lost, 0, self._efforts)))
        #: Losing a qubit outweighs any number of shots.
        self.cost = (lost.sum(), self._efforts[self._slowest])

    def plan(self) -> MonitorPlan:
        program, settings = self._program, self._settings
        qubits = np.array(program.question.qubits)
        healthy = Tally(program.predicted(settings).outcomes, len(qubits))
        return MonitorPlan(
            time=program.question.time,
            num_samples=sum(setting.kind == EVOLUTION for setting in settings),
            num_circuits=len(settings),
            baseline_shots=self._baseline_shots,
            shots=self._shots,
            floor=float(
                healthy.by_qubit(healthy.rejections).sum() / healthy.by_qubit(healthy.shots).sum()
            ),
            slowest_qubit=int(qubits[self._slowest]),
            delay=self._mean_delay(),
            unresolved_qubits=tuple(qubits[np.isinf(self._efforts)].tolist()),
            baseline_seconds=self._seconds(self._baseline_shots) if self._baseline_shots else 0.0,
            block_seconds=self._seconds(self._shots),
        )

    def _mean_delay(self) -> float:
        program, rng = self._program, self._rng
        plans, delays = program.strategy.plans(self._settings), []
        for sign in 1, -1:
            detuning = Term("Z", (self._slowest,), sign * program.question.epsilon)
            drifted = program.predictor().outcomes(plans, [detuning])
            for _ in range(_SIMULATED_RUNS // 2):
                detector = self._detector
                if self._baseline_shots:
                    healthy = program.predicted(self._settings)
                    counts = draw(healthy.outcomes, self._baseline_shots, rng)
                    detector = monitor_detector(program.signal, healthy._replace(outcomes=counts))
                delays.append(self._blocks_to_alarm(detector, drifted))
        return float(np.mean(delays))

    def _blocks_to_alarm(self, detector: Detector, drifted: list[Outcome]) -> float:
        thresholds, sums = detector.alarm_thresholds(self._interval), 0.0
        for block in range(1, _MAX_BLOCKS + 1):
            tally = Tally(draw(drifted, self._shots, self._rng), detector.num_qubits)
            sums = np.maximum(sums + detector.scores(tally), 0.0)
            if (detector.mix(sums) >= thresholds).any():
                return block
        return math.inf

    def _seconds(self, shots: int) -> float:
        program, settings = self._program, self._settings
        predictor, rest = program.predictor(), _rep_delay(program.backend)
        one_shot = sum(predictor.duration(plan) + rest for plan in program.strategy.plans(settings))
        per_job = circuits_per_job(program.broadcasts(settings), shots, MAX_BROADCASTS, MAX_SHOTS)
        return _SECONDS_PER_JOB * math.ceil(len(settings) / per_job) + shots * one_shot


def _rep_delay(backend: BackendV2) -> float:
    configuration: Callable[[], object] = getattr(backend, "configuration", object)
    return getattr(configuration(), "default_rep_delay", None) or _DEFAULT_REP_DELAY
