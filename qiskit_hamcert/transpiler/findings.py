"""Decides, qubit by qubit, whether one circuit of a job was hurt.

A qubit's threshold is 1%, or half of what the backend's reported errors cost it if that is more.
It is *hurt* if its added loss is at the threshold or above, is surely over half of it, and is more
than shot noise makes up in one job of a hundred. It is *clear* if the loss is below the threshold,
and surely below twice that. Otherwise it is *open*.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.measured.snapshot import BEAT, T2_STAR, TermKey
from qiskit_hamcert.measured.verdict import HURT
from qiskit_hamcert.statistics.fit import DETUNING
from qiskit_hamcert.transpiler.assessment import described
from qiskit_hamcert.transpiler.drift import Readings, Span, drifts
from qiskit_hamcert.transpiler.drift_loss import Loss, Response
from qiskit_hamcert.transpiler.noise_loss import NoiseExposure, Worsening
from qiskit_hamcert.transpiler.phases import Phases
from qiskit_hamcert.transpiler.played_circuit import PlayedCircuit

#: The chances that shot noise alone makes a job's drift or some figure of its noise look so bad
#: that it can condemn the job, counts in ``noise_impact``, or keeps the job from being cleared. The
#: last was chosen with test/benchmarks/verdicts.py.
_FALSE_HURT, _FALSE_IMPACT, _FALSE_DOUBT = 0.003, 0.05, 0.2
#: The standard errors that "surely" means.
_SURE = 2.0
_MISFIT = "a compensation that was made before pulses were added to the circuit"
_NOT_CONVERGED = "the estimate has not converged"
_NOT_FOLLOWED = "not every circuit was simulated, with every set of parameter values"
_T = TypeVar("_T")


class Chip(NamedTuple):
    """The chip around a job.

    Attributes:
        around: The readings of each block that the job is judged by.
        own_noise: For each block, the noise as it alone read it. In ``around`` that is averaged.
        faint: For each block, the qubits whose fringes were too faint for an alarm.
        is_near: For each block, whether it was near enough in time to condemn the job.
        start: The readings when the watch began.
        ran: When the job ran, if that is known.
        calibration: What the backend reports.
    """

    around: Sequence[Readings]
    own_noise: Sequence[Readings]
    faint: Sequence[set[int]]
    is_near: Sequence[bool]
    start: Readings
    ran: Span | None
    calibration: Calibration


class Cause(NamedTuple):
    """What changed, the loss from that alone, and the change in words."""

    what: TermKey | None
    loss: float
    words: str


class Finding(NamedTuple):
    """One qubit in one circuit by one block, if it is not clear: hurt, or else open.

    Attributes:
        qubit: The physical qubit.
        is_hurt: Whether it is hurt.
        excess: Its loss over its threshold.
        causes: The changes that cost it something.
        reason: If it is open, why.
    """

    qubit: int
    is_hurt: bool
    excess: float
    causes: list[Cause]
    reason: str = ""


class Totals(NamedTuple):
    """The infidelities of a whole circuit, as in a ``JobVerdict``, and the terms that stand."""

    impact: float
    error: float
    standing: float
    standing_terms: list[TermKey]


class CircuitFindings:
    """One setting of one item.

    Args:
        circuit: The item.
        draws: Its circuits in that setting. Without any, drift is only bounded, for all settings.
        chip: The chip.
        tests: How many qubits the job has, for the chance of a false alarm.
    """

    def __init__(
        self, circuit: PlayedCircuit, draws: Sequence[Phases], chip: Chip, tests: int
    ) -> None:
        self._circuit, self._chip, self._tests = circuit, chip, max(tests, 1) * len(chip.around)
        self._is_twirled = len(draws) > 1
        self._expected = {**chip.start, **circuit.compensated}
        self._drifts = drifts(circuit.terms, chip.around, self._expected, chip.ran)
        known = (self._expected.get(key) for key in circuit.terms)
        pairs = [each[:2] if each and each.is_known else (0.0, 0.0) for each in known]
        self._values, self._errors = np.reshape(pairs, (-1, 2)).T
        self._response = Response(circuit, draws, self._drifts, self._values) if draws else None
        exposure = NoiseExposure(draws or [circuit.phases], circuit.item, circuit.qubits)
        # Losses add up as rates r, with an infidelity of 1 - exp(-r).
        self._thresholds = {
            qubit: -math.log1p(-max(HURT, -math.expm1(-cost) / 2))
            for qubit, cost in exposure.reported(chip.calibration).items()
        }
        averaged, self._sudden = (
            [list(exposure.worsenings(now, chip.start, self._sensitivity)) for now in blocks]
            for blocks in (chip.around, chip.own_noise)
        )
        self._worsenings = list(map(_clearer, averaged, self._sudden))

    def findings(self) -> list[Finding]:
        """Return the qubits that are not clear. More strings are kept if that may settle one."""
        found = list(self._findings())
        is_open = not any(each.is_hurt for each in found)
        is_rough = any(each.reason == _NOT_CONVERGED for each in found)
        if is_open and is_rough and self._response and self._response.refine():
            return list(self._findings())
        return found

    def noise_impact(self) -> float:
        """Return the infidelity from the figures of noise that clearly got worse."""
        rates = (
            sum(x.loss * x.certain for x in self._shown(each, _FALSE_IMPACT))
            for each in self._worsenings
        )
        return 1 - math.exp(-max(rates))

    def hidden_noise(self) -> tuple[float, int] | None:
        """Return the highest upper limit on a loss to noise, if over twice its threshold."""
        hidden = [(max(x.loss, 0.0) + _SURE * x.error, x.qubit) for x in self._sudden[-1]]
        worst = max((x for x in hidden if x[0] > 2 * self._thresholds[x[1]]), default=None)
        return worst and (-math.expm1(-worst[0]), worst[1])

    def totals(self) -> Totals | None:
        """Return the losses of the whole circuit, by the worse block, unless drift was bounded."""
        if (response := self._response) is None:
            return None
        wholes = [response.whole(block) for block in range(len(self._drifts))]
        block = max(range(len(wholes)), key=lambda each: wholes[each].value)
        loss, unit = wholes[block], np.array(list(response.of_terms.values()))
        lost = self._exact
        if lost is None:
            lost = -np.expm1(-np.array([*(each.seen for each in wholes), response.standing]))
        doubt = loss.doubt if self._exact is None or self._is_twirled else 0.0
        impact = max(1 - (1 - lost[block]) * math.exp(min(loss.noise, 50.0)), 0.0)
        error = math.sqrt(response.shot_variance(block) + doubt**2) * math.exp(-loss.value)

        # No rz takes out all of a ZZ term, nor any of a beat.
        terms, compensated = self._circuit.terms, self._circuit.compensated
        stands = [key not in compensated or len(key.qubits) > 1 for key in terms]
        clear = stands * unit * np.maximum(self._values**2 - (3 * self._errors) ** 2, 0.0)
        shares = dict(zip(terms, clear.tolist(), strict=True))
        beats = {
            key: self._sensitivity(key.qubits[0]) * each.value**2
            for key, each in self._chip.start.items()
            if key.name == BEAT and key.qubits[0] in self._thresholds
        }
        rate = sum(beats.values()) - min(float(unit @ self._errors**2), 50.0)
        standing = max(1 - (1 - lost[-1]) * math.exp(-rate), 0.0)
        worst = largest([(share, key) for key, share in (shares | beats).items()])
        return Totals(float(impact), min(error, 0.5), float(standing), worst)

    @cached_property
    def _exact(self) -> np.ndarray | None:
        return self._response.exactly() if self._response else None

    def _sensitivity(self, qubit: int) -> float:
        """Return the loss for a detuning of 1 Hz, or its bound if drift is only bounded."""
        key, circuit = TermKey(DETUNING, (qubit,)), self._circuit
        if key not in circuit.terms:
            return 0.0
        if self._response:
            return self._response.of_terms[key]
        return float(np.abs(circuit.phases.segments @ circuit.phases.columns([key])).sum()) ** 2

    def _noise_errors(self, chance: float) -> float:
        """Return how many errors none of the job's figures of noise exceeds, but for a chance."""
        # Each figure is looked at twice: averaged, and in one block.
        figures = 2 * max(map(len, self._worsenings)) / max(len(self._thresholds), 1)
        return float(-special.ndtri(chance / max(self._tests * figures, 1)))

    def _shown(self, worsenings: Sequence[Worsening], chance: float) -> list[Worsening]:
        errors = self._noise_errors(chance)
        return [each for each in worsenings if each.loss > errors * each.error]

    def _findings(self) -> Iterator[Finding]:
        errors = self._noise_errors(_FALSE_DOUBT)
        for block, worsenings in enumerate(self._worsenings):
            noise = defaultdict(list)
            for each in worsenings:
                # Faint fringes are themselves a sign of worse noise, and make it hard to measure.
                is_faint = each.qubit in self._chip.faint[block]
                is_large = each.loss > 2 * self._thresholds[each.qubit]
                if each.loss > (1.0 if is_faint else _SURE if is_large else errors) * each.error:
                    noise[each.qubit].append(each)
            losses = self._losses(block)
            for qubit, threshold in self._thresholds.items():
                if finding := self._finding(qubit, block, losses[qubit], noise[qubit], threshold):
                    yield finding

    def _losses(self, block: int) -> dict[int, Loss]:
        circuit = self._circuit
        if self._response is None:
            return self._bounds(block)
        losses = {qubit: self._response.of_qubit(qubit, block) for qubit in circuit.qubits}
        if all(losses[qubit].seen < each for qubit, each in self._thresholds.items()):
            return losses
        # No qubit loses more than the whole circuit, where phases may come full circle.
        if self._exact is None or self._exact[block] > 0.5:
            return losses
        most = -math.log1p(-self._exact[block])
        return {q: each._replace(seen=min(each.seen, most)) for q, each in losses.items()}

    def _bounds(self, block: int) -> dict[int, Loss]:
        """Bound each qubit's loss for all values of the parameters, by the triangle inequality.

        Changes within three errors are left out, or shot noise would leave every large job open.
        """
        circuit, drift = self._circuit, self._drifts[block]
        angles = circuit.phases.segments @ circuit.matrix(circuit.phases)
        left = circuit.phases.segments @ (circuit.misfit + circuit.leftover_phases().sum(axis=1))
        bound = float(np.abs(angles @ drift.clear_change + left).sum()) ** 2
        wander = (abs(angles).sum(axis=0) * drift.unseen) ** 2
        moved = set(circuit.phases.qubits.site[np.flatnonzero(np.abs(circuit.misfit) > 1e-9)])
        unseen: dict[int, float] = defaultdict(float)
        for key, change, variance in zip(circuit.terms, drift.clear_change, wander, strict=True):
            moved.update(key.qubits if change or key in circuit.leftovers else ())
            for qubit in key.qubits:
                unseen[qubit] += variance
        limits = {q: (bound**0.5 * (q in moved) + _SURE * unseen[q] ** 0.5) for q in circuit.qubits}
        return {q: Loss(0.0, 0.0, 0.0, 0.0, 0.0, limit**2) for q, limit in limits.items()}

    def _finding(
        self, qubit: int, block: int, drift: Loss, noise: list[Worsening], threshold: float
    ) -> Finding | None:
        value = drift.value + sum(each.loss * each.certain for each in noise)
        at_most = drift.at_most(_SURE) + sum(each.loss + _SURE * each.error for each in noise)
        if value < threshold and at_most < 2 * threshold:
            return None
        # Each cause counts towards the lower limit only if shot noise cannot have made it up.
        proven = self._shown(noise, _FALSE_HURT)
        at_least = sum((each.loss - _SURE * each.error) * each.certain for each in proven)
        if self._response is None and any(each.key.name == BEAT for each in proven):
            at_least = 0.0  # Its cost is only bounded.
        if drift.at_least(-special.ndtri(_FALSE_HURT / 2 / self._tests)) > 0:
            # In test/benchmarks/estimates.py no estimate is over twice the truth.
            least = drift.at_least(_SURE)
            root = math.sqrt(max(least - drift.doubt, least / 2))
            at_least += max(root - math.sqrt(drift.swing), 0.0) ** 2
        causes = [Cause(each.key, each.loss, each.words) for each in noise]
        causes += self._drift_causes(qubit, block)
        is_shown = value >= threshold and at_least >= threshold / 2
        if is_shown and self._chip.is_near[block]:
            return Finding(qubit, True, value / threshold, causes)
        doubts = {
            _NOT_CONVERGED if self._response else _NOT_FOLLOWED: drift.doubt,
            "the terms may have been elsewhere between the blocks": 4 * drift.swing,
            "the blocks' shot noise leaves it open": 4 * drift.noise + sum(x.error for x in noise),
            "its echoes may or may not remove the added dephasing": sum(
                each.loss * (1 - each.certain) for each in noise
            ),
        }
        reason = max(doubts, key=doubts.__getitem__)
        if is_shown:
            reason = "the chip changed between two blocks, and the job ran much nearer the other"
        return Finding(qubit, False, value / threshold, causes, reason)

    def _drift_causes(self, qubit: int, block: int) -> list[Cause]:
        """Return the qubit's own terms that moved, and the compensation's misfit."""
        if self._response is None:
            return []
        change, error, *_ = self._drifts[block]
        units = self._response.of_terms.items()
        causes = [
            Cause(key, unit * (moved**2 - noise**2), described(*key, moved))
            for (key, unit), moved, noise in zip(units, change, error, strict=True)
            if qubit in key.qubits and abs(moved) > _SURE * noise
        ]
        causes += [
            Cause(key, loss, described(*key, self._circuit.leftovers[key]))
            for key, loss in self._response.of_leftovers().items()
            if qubit in key.qubits
        ]
        return [*causes, Cause(None, self._response.of_misfit(), _MISFIT)]


def _clearer(averaged: list[Worsening], sudden: list[Worsening]) -> list[Worsening]:
    """Keep of each figure's two readings the one that is more errors worse than the start."""

    def errors(each: Worsening) -> float:
        return each.loss / each.error if each.error else math.copysign(math.inf, each.loss)

    ordered = sorted([*averaged, *sudden], key=errors)
    # T2* and the beat are one figure, which has the name of the larger part.
    return list({(x.qubit, x.key.name in (T2_STAR, BEAT) or x.key): x for x in ordered}.values())


def largest(shares: Sequence[tuple[float, _T]]) -> list[_T]:
    """Return the three largest, but none below a tenth of the first."""
    ranked = sorted(shares, key=lambda each: -each[0])[:3]
    return [key for share, key in ranked if share > max(ranked[0][0] / 10, 1e-12)]
