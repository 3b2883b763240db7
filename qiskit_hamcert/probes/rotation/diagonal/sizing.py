"""How many shots the rotation probe needs, and what the planner predicts for them.

A drift of epsilon puts each of a qubit's cells at a distance m from its wedge, measured with the
variance v. The evidence is then about Gaussian, with the mean ``μ = Σ m² / 2v`` and the variance
``2μ``. So it reaches a threshold h, but for a chance with the normal quantile z, if::

    μ - z sqrt(2μ) ≥ h

μ is nearly proportional to the shots, and comes from the backend's reported noise. The wedges
narrow as more shots tighten the bounds on leaks, so the shots are found as a fixed point.

The sizes affect only the power, never an error rate. No benchmark chose the constants: they are
goals and rough allowances. ``test/benchmarks/usual_ranges.py`` measures how often a default block
finds epsilon, ``test/benchmarks/rotation_truth.py`` how many blocks it clears, and
``test/benchmarks/rotation_quick.py`` the size of a certification.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

from qiskit_hamcert.probes.compiler import CircuitCompiler
from qiskit_hamcert.probes.planning import PlanFigures, PlanRequest, run_seconds
from qiskit_hamcert.probes.rotation.base_assessment import BLIND_BLOCKS
from qiskit_hamcert.probes.rotation.diagonal.cones import LEAK_RISK, Cones
from qiskit_hamcert.probes.rotation.diagonal.forecast import DiagonalForecast
from qiskit_hamcert.probes.rotation.diagonal.schedule import Schedule
from qiskit_hamcert.statistics.cusum import mean_delay

# A default block finds epsilon at once, with this probability, on this share of the qubits.
_POWER, _SHARE = 0.9, 0.9
# On the median qubit it misses no oftener than this, which matters where all are alike.
_MEDIAN_MISS = 0.01
# What the mixture loses against its best alternative, less what the pairs' charts win back.
_MIXTURE_NATS = 1.0
# A qubit that needs more than this many times the median's shots does not set the size.
_BLOCK_OUTLIER, _CERTIFICATION_OUTLIER = 8, 60
# A quiet block should also rule a drift out, which clears the jobs before it. That takes 3.9 nats,
# and chance takes some 7 off the weakest of many intervals, so the mean counts must give this much.
# This share of the terms must get it, if one of these multiples of the shots is enough.
_CLEARING_NATS, _CLEARING_SHARE, _CLEARING_STEPS = 15.0, 0.75, np.linspace(1, 1.5, 6)
# Where the search for the fixed point starts, and its most steps.
_FIRST_GUESS, _ITERATIONS = 64, 8
# With fewer shots, the short times neither find a large jump nor tell its size.
_MIN_SHOTS, _HOPELESS = 12, 1e12
_SIMULATED_RUNS, _MAX_BLOCKS = 20, 100


def block_needs(
    cones: Cones, forecast: DiagonalForecast, interval: float, shots: float, miss: float
) -> np.ndarray:
    """Return the shots that each qubit needs for an alarm in one block, judged at ``shots``."""
    threshold = cones.series(LEAK_RISK).alarm_thresholds(interval)[0] + _MIXTURE_NATS
    power = cones.power(forecast.tally(shots), forecast.contrast)
    return shots * _mean_needed(threshold, miss) / np.maximum(power, 1 / _HOPELESS)


def block_shots(cones: Cones, forecast: DiagonalForecast, interval: float) -> int:
    """Return the shots a circuit that find a detuning of epsilon at once on most qubits.

    They also rule one out on most terms, or no quiet block would clear the jobs before it.
    """

    def need(shots: float) -> float:
        needs, sure = (
            block_needs(cones, forecast, interval, shots, miss)
            for miss in (1 - _POWER, _MEDIAN_MISS)
        )
        most = min(np.quantile(needs, _SHARE, method="lower"), _BLOCK_OUTLIER * np.median(needs))
        return float(max(most, np.median(sure)))

    least = _fixed_point(need)
    for shots in np.unique(np.ceil(least * _CLEARING_STEPS)):
        of_single_terms = cones.acceptance(forecast.tally(shots))[cones.layout.size :]
        if np.quantile(of_single_terms, 1 - _CLEARING_SHARE) >= _CLEARING_NATS:
            break
    return int(shots)


def certification_shots(cones: Cones, forecast: DiagonalForecast, delta: float) -> int:
    """Return the shots a circuit that accept a healthy device, and reject a drift of epsilon."""
    count = cones.layout.size + len(cones.layout.pairs)
    # The penalty for choosing a contrast, and the least favourable spread, cost about these nats.
    allowance = 4.0
    needed = _mean_needed(allowance - math.log(delta), delta / count / 10)

    def need(shots: float) -> float:
        evidence = cones.acceptance(forecast.tally(shots))[:count] + allowance
        to_accept = shots * needed / np.maximum(evidence - allowance / 2, 1 / _HOPELESS)
        needs = np.concatenate(
            [to_accept, block_needs(cones, forecast, 1 / delta, shots, _MEDIAN_MISS)]
        )
        return float(needs[needs <= _CERTIFICATION_OUTLIER * np.median(needs)].max())

    return _fixed_point(need)


def _mean_needed(threshold: float, miss: float) -> float:
    """Return the mean evidence that reaches a threshold. Its variance is twice its mean."""
    half = stats.norm.isf(miss) / math.sqrt(2)
    return float((half + math.sqrt(half**2 + threshold)) ** 2)


def _fixed_point(need: Callable[[float], float]) -> int:
    """Return the shots that are just what they need, by a damped iteration."""
    shots = float(_FIRST_GUESS)
    for _ in range(_ITERATIONS):
        wanted = need(shots)
        if abs(math.log(max(wanted, _MIN_SHOTS) / shots)) < 0.02:
            break
        shots = float(np.clip(shots**0.2 * wanted**0.8, _MIN_SHOTS, 30 * shots))
    return round(shots)


class DiagonalCandidate:
    """The size of a block that goes with one time."""

    def __init__(
        self, compiler: CircuitCompiler, schedule: Schedule, cones: Cones, request: PlanRequest
    ) -> None:
        self._compiler, self._schedule = compiler, schedule
        self._cones, self._request = cones, request
        self._forecast = DiagonalForecast(compiler, schedule)
        needed = block_shots(cones, self._forecast, request.interval)
        self._shots = request.shots or needed
        self.cost = 0.0, float(needed)

    def plan(self) -> PlanFigures:
        """Simulate blocks with a detuning on the slowest qubit that is not blind."""
        compiler, schedule, cones = self._compiler, self._schedule, self._cones
        power = cones.power(self._forecast.tally(self._shots), self._forecast.contrast)
        threshold = cones.series(LEAK_RISK).alarm_thresholds(self._request.interval)[0]
        # The analysis takes a low bound on the contrast, which about halves a faint qubit's power.
        is_blind = power < 2 * threshold / BLIND_BLOCKS
        slowest = int(
            np.argmax(power) if is_blind.all() else np.argmin(power + _HOPELESS * is_blind)
        )
        qubits, size = np.array(compiler.spec.qubits), len(schedule.settings)
        return PlanFigures(
            time=compiler.spec.time,
            num_samples=size,
            num_circuits=size,
            baseline_shots=0,
            shots=self._shots,
            floor=float((1 - self._forecast.contrast[:, 0].mean()) / 2),
            slowest_qubit=int(qubits[slowest]),
            delay=self._mean_delay(slowest),
            unresolved_qubits=tuple(qubits[is_blind].tolist()),
            baseline_seconds=0.0,
            block_seconds=run_seconds(compiler, schedule.recipes(schedule.settings), self._shots),
        )

    def _mean_delay(self, qubit: int) -> float:
        cones, rng = self._cones, np.random.default_rng(self._request.seed)
        series, fields = cones.series(LEAK_RISK), np.zeros(cones.layout.neighbour_bits.shape[:2])
        fields[qubit] = cones.epsilon
        run = series, lambda: cones.scores(self._forecast.tally(self._shots, fields, rng))
        return mean_delay([run] * _SIMULATED_RUNS, self._request.interval, _MAX_BLOCKS)
