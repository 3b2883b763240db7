"""How many shots the rotation probe needs for any H0, and what the planner predicts for them.

The forecast gives each term's turn under a drift of epsilon, its bias, and its variance v at one
shot a circuit. N shots are enough if the real scores reach their threshold at an unlucky turn::

    turn - |bias| - z sqrt(v / N)

where z is the normal quantile of the allowed miss. The least such N is found on a grid.

The sizes affect only the power, never an error rate. The constants are goals that no benchmark
chose; ``test/benchmarks/any_h0_aer.py`` counts the right verdicts at the default size.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

from qiskit_hamcert.probes.compiler import CircuitCompiler, Recipe
from qiskit_hamcert.probes.planning import PlanFigures, PlanRequest, run_seconds
from qiskit_hamcert.probes.rotation.general.bets import Bets
from qiskit_hamcert.probes.rotation.general.forecast import GeneralForecast, drawn
from qiskit_hamcert.probes.rotation.general.scorer import GeneralScorer
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.statistics.cusum import mean_delay
from qiskit_hamcert.terms import Term

# A default block finds epsilon at once, with this probability, on this share of the terms and
# of the qubits.
_POWER, _SHARE = 0.95, 0.9
# What needs more than this many times the median's shots does not set the size.
_BLOCK_OUTLIER, _CERTIFICATION_OUTLIER = 8, 30
_SHOTS = np.unique(np.geomspace(4, 1e7, 140).round())
_SIMULATED_RUNS, _MAX_BLOCKS = 20, 200
_ROUNDING = 1e-9


def biased_regions(bets: Bets, forecast: GeneralForecast, part: float) -> np.ndarray:
    """Return the regions whose predicted bias takes more than a part of the tolerance."""
    room = part * bets.tolerance + bets.region_allowances(forecast.healthy)
    return np.flatnonzero(forecast.bias > room + _ROUNDING)


def term_needs(
    bets: Bets, forecast: GeneralForecast, error_budget: ErrorBudget, miss: float, kept: float = 1.0
) -> np.ndarray:
    """Return the shots a circuit that find epsilon on each term in one run, or infinity.

    Args:
        bets: The test.
        forecast: The device.
        error_budget: The error rate to keep.
        miss: The chance of a miss to allow.
        kept: The part of the forecast's contrast to count on.
    """
    healthy = forecast.healthy
    turn = bets.turn_at_epsilon(kept * healthy.contrast) - np.abs(healthy.turn)
    thresholds = bets.series.alarm_thresholds(1 / error_budget.rate)[: len(turn)]
    shortfall = stats.norm.isf(miss) * np.sqrt(healthy.turn_variance)

    def suffices(shots: float) -> np.ndarray:
        low = np.maximum(turn - shortfall / math.sqrt(shots), 0.0)
        scores = bets.term_scores(low, healthy.repeated(shots), shots)
        return np.asarray((scores + bets.series.log_weights[: len(turn)]).max(axis=1) >= thresholds)

    return _fewest(suffices)


def block_shots(
    bets: Bets, forecast: GeneralForecast, error_budget: ErrorBudget, kept: float = 1.0
) -> float:
    """Return the shots a circuit that find epsilon at once on most terms and qubits, or inf."""
    needs = term_needs(bets, forecast, error_budget, 1 - _POWER, kept)
    by_qubit = np.array([needs[own].max(initial=0.0) for own in forecast.panel.own_terms])
    needs, by_qubit = needs[np.isfinite(needs)], by_qubit[np.isfinite(by_qubit)]
    if not len(needs):
        return math.inf
    wanted = max(np.quantile(each, _SHARE) for each in (needs, by_qubit) if len(each))
    return float(min(wanted, _BLOCK_OUTLIER * np.median(needs)))


def certification_shots(
    bets: Bets, forecast: GeneralForecast, error_budget: ErrorBudget, kept: float
) -> float:
    """Return the shots a circuit that accept a healthy device and reject epsilon, or infinity."""
    healthy, regions = forecast.healthy, forecast.panel.regions
    errors = stats.norm.isf(error_budget.rate / len(regions))
    # The size of a turn exceeds its root mean square by few errors of its widest term.
    scatter = [healthy.turn_variance[region] for region in regions]
    noise = np.array([math.sqrt(each.sum()) + errors * math.sqrt(each.max()) for each in scatter])

    def accepts(shots: float) -> np.ndarray:
        moments = healthy.repeated(shots)
        contrast = kept * moments.contrast - errors * np.sqrt(moments.contrast_variance)
        sizes = forecast.bias + noise / math.sqrt(shots)
        evidence = bets.acceptance(sizes, moments._replace(contrast=contrast), shots)
        return evidence >= -math.log(error_budget.rate)

    # A drift that is spread evenly over a region is found by the region's own series.
    turns = bets.turn_at_epsilon(kept * healthy.contrast)
    turn = np.array([np.sqrt(np.mean(turns[region] ** 2)) for region in regions]) - forecast.bias
    typical = np.array([math.sqrt(each.mean()) for each in scatter])
    own = slice(len(turns), None)
    thresholds = bets.series.alarm_thresholds(1 / error_budget.rate)[own]

    def rejects(shots: float) -> np.ndarray:
        sizes = np.maximum(turn - errors * typical / math.sqrt(shots), 0.0)
        scores = bets.region_scores(sizes, healthy.repeated(shots), shots)
        return np.asarray((scores + bets.series.log_weights[own]).max(axis=1) >= thresholds)

    needs = term_needs(bets, forecast, error_budget, error_budget.rate, kept)
    needs = needs[np.isfinite(needs)]
    if not len(needs):
        return math.inf
    limit = _CERTIFICATION_OUTLIER * np.median(needs)
    needs = np.concatenate([needs, _fewest(accepts), _fewest(rejects)])
    return float(needs[needs <= limit].max())


def _fewest(suffices: Callable[[float], np.ndarray]) -> np.ndarray:
    needs = np.where(suffices(_SHOTS[0]), _SHOTS[0], math.inf)
    for shots in _SHOTS[1:]:
        if np.isfinite(needs).all():
            break
        needs = np.where(suffices(shots), np.minimum(needs, shots), needs)
    return needs


class GeneralCandidate:
    """The size of a block that goes with one time."""

    def __init__(
        self,
        compiler: CircuitCompiler,
        scorer: GeneralScorer,
        forecast: GeneralForecast,
        recipes: Callable[[], list[Recipe]],
        needed: int,
        request: PlanRequest,
    ) -> None:
        self._compiler, self._scorer, self._forecast = compiler, scorer, forecast
        self._recipes, self._request = recipes, request
        self._error_budget = ErrorBudget(interval=request.interval)
        self._shots, self._bets = request.shots or needed, scorer.bets(forecast.panel)
        self._needs = term_needs(self._bets, forecast, self._error_budget, 1 - _POWER)
        #: Losing a tenth of the terms, or a bias that nears the tolerance, outweighs any shots.
        lost = np.isinf(self._needs).mean() > 1 - _SHARE
        is_biased = len(biased_regions(self._bets, forecast, 0.5)) > 0
        self.cost = float(lost) + float(is_biased), float(needed * len(forecast.panel.rows))

    def plan(self) -> PlanFigures:
        """Simulate blocks with a detuning on the slowest qubit that is not blind."""
        compiler, forecast, shots = self._compiler, self._forecast, self._shots
        qubits, terms = compiler.spec.qubits, forecast.panel.terms
        tables = [shots * each for each in forecast.chances()]
        blind = self._scorer.assess_tables(tables, shots, self._error_budget).blind()
        slowest = max(
            range(len(qubits)),
            key=lambda q: (qubits[q] not in blind, self._needs[terms.index(Term("Z", (q,), 1.0))]),
        )
        recipes = self._recipes()
        return PlanFigures(
            time=compiler.spec.time,
            num_samples=len(forecast.panel.rows),
            num_circuits=len(recipes),
            baseline_shots=0,
            shots=shots,
            floor=float((1 - forecast.healthy.contrast[~forecast.panel.is_pair].mean()) / 2),
            slowest_qubit=qubits[slowest],
            delay=self._mean_delay(slowest),
            unresolved_qubits=blind,
            baseline_seconds=0.0,
            block_seconds=run_seconds(compiler, recipes, shots),
        )

    def _mean_delay(self, qubit: int) -> float:
        bets, forecast, shots = self._bets, self._forecast, self._shots
        rng, epsilon = np.random.default_rng(self._request.seed), self._scorer.epsilon
        drifted = [forecast.chances([Term("Z", (qubit,), sign * epsilon)]) for sign in (1, -1)]

        def scores(chances: list[np.ndarray]) -> np.ndarray:
            moments = forecast.panel.estimator.moments(drawn(chances, shots, rng), shots)
            return bets.evidence(moments, shots).scores

        runs = [(bets.series, partial(scores, each)) for each in drifted] * (_SIMULATED_RUNS // 2)
        return mean_delay(runs, self._request.interval, _MAX_BLOCKS)
