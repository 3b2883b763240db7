"""The paper's probe for the planner: sizes of baseline and block, and a simulation of both."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from qiskit_hamcert.noise.prediction import draw
from qiskit_hamcert.probes.fidelity import sizing
from qiskit_hamcert.probes.fidelity.budgets import detector_for
from qiskit_hamcert.probes.fidelity.detector import Detector
from qiskit_hamcert.probes.fidelity.fresh import FreshDetector
from qiskit_hamcert.probes.fidelity.replay import ReplayDetector
from qiskit_hamcert.probes.fidelity.signal_model import SignalModel
from qiskit_hamcert.probes.planning import PlanFigures, PlanRequest, run_seconds
from qiskit_hamcert.probes.probe import MAX_DERIVED_SETTINGS, MAX_DERIVED_SHOTS, Probe
from qiskit_hamcert.protocol.settings import EVOLUTION, fresh_settings
from qiskit_hamcert.statistics.cusum import mean_delay
from qiskit_hamcert.statistics.evidence import Series
from qiskit_hamcert.statistics.tally import Outcome, Tally
from qiskit_hamcert.terms import Term

_SIMULATED_RUNS = 40
_MAX_BLOCKS = 500
# The share of the default delta that a baseline's bounds get.
_BASELINE_RISK = 0.005


class FidelityCandidate:
    """The sizes that go with one idle time."""

    def __init__(self, probe: Probe, model: SignalModel, request: PlanRequest) -> None:
        interval, shots, baseline_shots, seed = request
        self._probe, self._model, self._interval = probe, model, interval
        self._rng = np.random.default_rng(seed)
        if model.compiler.is_noisy:
            self._settings = sizing.panel(model, None, seed)
            self._baseline_shots = baseline_shots or min(
                sizing.baseline_shots(model, self._settings, _BASELINE_RISK),
                MAX_DERIVED_SHOTS,
            )
            floor = sizing.expected_floor(model.predicted(self._settings), self._baseline_shots)
        else:
            self._baseline_shots, floor = 0, None
        detector = self._detector = detector_for(model.signal, floor)
        if isinstance(detector, ReplayDetector):
            self._shots_needed = detector.shots_to_alarm(interval)
            if floor and np.isinf(self._shots_needed).all():
                sizing.check_resolution(model, floor, detector.risk)
            self._shots = shots or sizing.block_shots(detector, interval)
        else:
            assert isinstance(detector, FreshDetector)
            self._shots = shots or detector.economical_shots()
            per_series = sizing.block_settings(detector, self._shots, interval)
            count, strategy = sizing.in_whole_rounds(model, per_series), model.strategy
            probe.within_reason("num_samples", count, MAX_DERIVED_SETTINGS)
            self._settings = fresh_settings(strategy.num_qubits, strategy.groups, count, self._rng)
            self._shots_needed = 1 / strategy.signal
        lost = np.isinf(self._shots_needed)
        self._slowest = int(np.argmax(np.where(lost, 0, self._shots_needed)))
        #: Losing a qubit outweighs any number of shots.
        self.cost = float(lost.sum()), float(self._shots_needed[self._slowest])

    def plan(self) -> PlanFigures:
        model, settings = self._model, self._settings
        qubits = np.array(model.compiler.spec.qubits)
        healthy = Tally(model.predicted(settings).outcomes, len(qubits))
        return PlanFigures(
            time=model.compiler.spec.time,
            num_samples=sum(setting.kind == EVOLUTION for setting in settings),
            num_circuits=len(settings),
            baseline_shots=self._baseline_shots,
            shots=self._shots,
            floor=float(
                healthy.by_qubit(healthy.rejections).sum() / healthy.by_qubit(healthy.shots).sum()
            ),
            slowest_qubit=int(qubits[self._slowest]),
            delay=mean_delay(self._drifted_runs(), self._interval, _MAX_BLOCKS),
            unresolved_qubits=tuple(qubits[np.isinf(self._shots_needed)].tolist()),
            baseline_seconds=self._seconds(self._baseline_shots) if self._baseline_shots else 0.0,
            block_seconds=self._seconds(self._shots),
        )

    def _drifted_runs(self) -> Iterator[tuple[Series, Callable[[], np.ndarray]]]:
        model, rng = self._model, self._rng
        plans = model.plans(self._settings)
        for sign in 1, -1:
            detuning = Term("Z", (self._slowest,), sign * model.compiler.spec.epsilon)
            drifted = model.predictor().outcomes(plans, [detuning])
            for _ in range(_SIMULATED_RUNS // 2):
                detector = self._detector
                if self._baseline_shots:
                    healthy = model.predicted(self._settings)
                    counts = draw(healthy.outcomes, self._baseline_shots, rng)
                    detector = detector_for(model.signal, healthy._replace(outcomes=counts))
                yield detector.series, partial(self._drawn_scores, detector, drifted)

    def _drawn_scores(self, detector: Detector, drifted: list[Outcome]) -> np.ndarray:
        return detector.scores(Tally(draw(drifted, self._shots, self._rng), detector.num_qubits))

    def _seconds(self, shots: int) -> float:
        return run_seconds(self._probe.compiler, self._probe.recipes(self._settings), shots)
