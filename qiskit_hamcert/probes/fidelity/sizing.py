"""How many settings and shots an experiment needs, and whether any number will do.

A baseline of N shots knows a floor f to within ``z sqrt(f (1 - f) / N)``, where z adds up the
normal quantiles of its two bounds. The *clearance* is the part of the signal that this uncertainty
leaves, so::

    N = z² f (1 - f) / ((1 - clearance) · signal)²

A block is sized by the mean evidence of a shot under a drift of epsilon, which is the
Kullback-Leibler divergence of the two rates.

No benchmark chose the constants. ``test/benchmarks/detection.py`` measures the default sizes, and
the delays that they give.
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from qiskit_hamcert.probes.fidelity.detector import POOLED
from qiskit_hamcert.probes.fidelity.fresh import FreshDetector
from qiskit_hamcert.probes.fidelity.replay import ReplayDetector
from qiskit_hamcert.probes.fidelity.signal_model import SignalModel
from qiskit_hamcert.probes.probe import MAX_DERIVED_SHOTS, MAX_DERIVED_TOTAL
from qiskit_hamcert.protocol.settings import (
    PANEL_SETTINGS_PER_GROUP,
    Setting,
    balanced_panel,
    with_references,
)
from qiskit_hamcert.protocol.visibility import MAX_ANGLE
from qiskit_hamcert.statistics.tally import Floor, Outcome

# At a drift of epsilon, this many default blocks hold a threshold's worth of evidence. The alarm
# comes about a block later, for it waits for a block's end.
_BLOCKS_OF_EVIDENCE = 2.0
# The floor to assume where a simulator has noise that its target does not show.
_UNREPORTED_FLOOR = 0.05
# A series that keeps less of its signal would set the size of the whole baseline, for little gain.
_MIN_CONTRAST = 0.15
# A default baseline leaves at least this part of the signal clear of the floor's uncertainty.
_NEEDED_CLEARANCE = 1 / 3
# Leaving this much takes (2/3 / 0.4)² = 2.8 times the shots, which smaller blocks repay after about
# a hundred. test/probes/fidelity/test_replay.py checks that it is about the cheapest for a day.
_ECONOMICAL_CLEARANCE = 0.6
_MAX_BRANCHES = 20_000_000


def panel(model: SignalModel, num_samples: int | None, seed: int) -> list[Setting]:
    """Return a balanced panel with its references."""
    groups = model.strategy.groups
    count = num_samples or PANEL_SETTINGS_PER_GROUP * len(groups)
    check_panel_size(model, count)
    rng = np.random.default_rng(seed)
    settings = balanced_panel(model.strategy.num_qubits, groups, count, rng)
    return with_references(settings, mid_circuit=model.compiler.has_mid_circuit_measure)


def check_panel_size(model: SignalModel, num_samples: int) -> None:
    """Refuse more settings than there is memory for their trees of bases."""
    size = model.strategy.num_qubits
    if model.strategy.pooled and num_samples > (limit := _MAX_BRANCHES >> size):
        raise ValueError(
            f"num_samples must be at most {limit:,} for strategy='adaptive' on {size} qubits, got "
            f"{num_samples:,}. Raise the shots instead, or use strategy='local'."
        )


def expected_floor(predicted: Floor, shots: int) -> Floor:
    """Return the counts that a baseline of ``shots`` would have on average."""
    outcomes = [
        Outcome(setting, shots, tuple(shots * rate for rate in rates), shots * forbidden)
        for setting, _, rates, forbidden in predicted.outcomes
    ]
    return predicted._replace(outcomes=outcomes)


def baseline_shots(model: SignalModel, settings: list[Setting], risk: float) -> int:
    """Return the shots a setting that resolve epsilon above the predicted floor, where any do."""
    predicted = model.predicted(settings)
    if max(max(outcome.mismatches) for outcome in predicted.outcomes) < 1e-9:
        guess = [Outcome(each, 1, (_UNREPORTED_FLOOR,) * len(each.targets)) for each in settings]
        predicted = Floor(guess)
    detector = ReplayDetector(model.signal, expected_floor(predicted, 1000), risk)
    kept = detector.signals[detector.targets] / model.signal.sizes
    candidates = detector.targets[kept >= min(_MIN_CONTRAST, kept.max())]
    if (
        model.signal.pooled
        and detector.signals[POOLED] * len(kept) >= _MIN_CONTRAST * model.signal.sizes[0]
    ):
        candidates = detector.certifying
    if not kept.max():
        raise ValueError(
            "epsilon cannot be resolved above this backend's noise with any number of shots. Use "
            "a shorter time, a larger epsilon or better qubits; plan_monitor recommends a time."
        )
    needed, economical = (
        math.ceil(detector.baseline_shots(clearance)[candidates].max())
        for clearance in (_NEEDED_CLEARANCE, _ECONOMICAL_CLEARANCE)
    )
    if model.signal.pooled:
        # The pooled series needs so many shots that the targets have room to spare.
        return needed
    return max(needed, min(economical, MAX_DERIVED_SHOTS, MAX_DERIVED_TOTAL // len(settings)))


def block_shots(detector: ReplayDetector, false_alarm_interval: float) -> int:
    """Return the shots a setting that find a detuning of epsilon on the slowest qubit in time."""
    shots = detector.shots_to_alarm(false_alarm_interval)
    return math.ceil(shots[np.isfinite(shots)].max() / _BLOCKS_OF_EVIDENCE)


def block_settings(detector: FreshDetector, shots: int, false_alarm_interval: float) -> int:
    """Return the fresh settings for each certifying series that find a drift of epsilon in time."""
    nats = detector.series.alarm_thresholds(false_alarm_interval)[detector.certifying].max()
    return detector.settings_for_evidence(shots, nats / _BLOCKS_OF_EVIDENCE)


def in_whole_rounds(model: SignalModel, per_series: int) -> int:
    """Turn the settings that each certifying series needs into a total."""
    groups = len(model.strategy.groups)
    return groups * (math.ceil(per_series / groups) if model.strategy.pooled else per_series)


def check_resolution(model: SignalModel, floor: Floor, risk: float) -> None:
    """Refuse an epsilon that no target resolves, and warn of one that only some do."""
    detector = ReplayDetector(model.signal, floor, risk)
    if detector.resolved[detector.certifying].all():
        return
    blind = ~detector.resolved[detector.targets]
    remedy = _remedy(model, floor, detector)
    if blind.all():
        raise ValueError(f"epsilon cannot be resolved above the baseline's floor. {remedy}")
    qubits = [qubit for qubit, lost in zip(model.compiler.spec.qubits, blind, strict=True) if lost]
    where = f"on qubits {qubits}" if qubits else "for a drift that is spread over the qubits"
    warnings.warn(
        f"epsilon cannot be resolved above the baseline's floor {where}. Error rates still hold, "
        f"but such a drift may go unnoticed, and a certification cannot accept. {remedy}",
        stacklevel=2,
    )


def _remedy(model: SignalModel, floor: Floor, detector: ReplayDetector) -> str:
    worst = detector.certifying[np.argmin(_clearances(detector))]
    signal, uncertainty = detector.signals[worst], detector.uncertainties[worst]
    options = []
    for angle in np.geomspace(model.signal.angle, 0.99 * MAX_ANGLE, 30):
        if _clearances(ReplayDetector(model.signal.at(angle), floor, detector.risk)).min() >= 1:
            epsilon = angle / model.strategy.time
            options.append(f"epsilon={epsilon:.3g} (for a delay in rad/s, not hertz)")
            break
    if signal > 0 and floor.margin is None:
        options.append(f"a baseline with {_clearances(detector).min() ** -2:.2g} times the shots")
    elif signal > 0:
        options.append("a measured baseline")
    else:
        options.append("a shorter time or better qubits, since relaxation hides some drifts")
    return (
        f"The floor is {detector.floors[worst]:.3g}, known to within {uncertainty:.2g}, and a "
        f"drift may add only {signal:.2g}. Use {', or '.join(options)}."
    )


def _clearances(detector: ReplayDetector) -> np.ndarray:
    """Return each certifying series' signal over its uncertainty: 1 for just enough shots."""
    series = detector.certifying
    return (1 - _NEEDED_CLEARANCE) * detector.signals[series] / detector.uncertainties[series]
