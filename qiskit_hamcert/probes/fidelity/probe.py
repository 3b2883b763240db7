"""Settings and shots for the paper's probe: fresh ones, or the replay of a baseline's panel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from qiskit_hamcert.circuits.decoder import rule_of
from qiskit_hamcert.probes.compiler import Recipe
from qiskit_hamcert.probes.fidelity import sizing
from qiskit_hamcert.probes.fidelity.fresh import FreshDetector
from qiskit_hamcert.probes.fidelity.planning import FidelityCandidate
from qiskit_hamcert.probes.fidelity.replay import ReplayDetector
from qiskit_hamcert.probes.fidelity.scorer import FidelityScorer, detector_for, traits_of
from qiskit_hamcert.probes.fidelity.signal_model import Model
from qiskit_hamcert.probes.planning import Wish
from qiskit_hamcert.probes.probe import MAX_DERIVED_SETTINGS, Probe
from qiskit_hamcert.probes.spec import Goal, Order, Question
from qiskit_hamcert.protocol.settings import EVOLUTION, Setting, fresh_settings
from qiskit_hamcert.statistics.tally import Tally


class FidelityProbe(Probe):
    """Measures each target along the axis that H0 predicts, and counts the other outcome."""

    scorer_type = FidelityScorer
    takes_baseline = True

    def __init__(
        self,
        question: Question,
        goal: Goal,
        backend: BackendV2 | None,
        layout: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(question, goal, backend, layout)
        self.model = Model(self.program, layout)
        self.layout = self.model.layout if layout is None else layout
        self.signal, self.window_floor = self.model.strategy.signal, self.model.strategy.floor
        self.detector = detector_for(self.model.signal, question.floor, goal)
        if question.floor is not None:
            sizing.check_resolution(self.model, question.floor, self.detector.risk)

    @classmethod
    def refusal(cls, question: Question) -> str | None:
        """Take any question that has no tolerance."""
        if question.tolerance is not None:
            return (
                "tolerance needs probe='rotation'. The paper's probe takes what counts as healthy "
                "from its baseline, so leave tolerance out."
            )
        return None

    @classmethod
    def traits(cls, question: Question) -> dict[str, Any]:
        """Return the covered drifts and the baseline's fingerprint."""
        return traits_of(question.drifts, question.floor)

    def settings(self, order: Order) -> list[Setting]:
        """Return the baseline's panel, a panel to record one with, or fresh settings."""
        if self.question.floor is not None:
            return [outcome.setting for outcome in self.question.floor.outcomes]
        if self._records_baseline(order):
            return sizing.panel(self.model, order.num_samples, order.seed)
        count, strategy = order.num_samples, self.model.strategy
        if count is None:
            count = self._fresh_count(order.shots or self.derived_shots(order))
            self.within_reason("num_samples", count, MAX_DERIVED_SETTINGS)
        rng = np.random.default_rng([order.seed, order.block])
        return fresh_settings(strategy.num_qubits, strategy.groups, count, rng)

    def derived_shots(self, order: Order) -> int:
        """Return the shots that meet delta, or that find epsilon in about three blocks."""
        (delta, interval), detector = self.goal, self.detector
        if delta is not None and self._records_baseline(order):
            return sizing.baseline_shots(self.model, self.settings(order), delta / 2)
        if isinstance(detector, ReplayDetector):
            if interval is not None:
                return sizing.block_shots(detector, interval)
            assert delta is not None
            return detector.shots_to_certify(delta - detector.risk)
        assert isinstance(detector, FreshDetector)
        economical = detector.economical_shots()
        if delta is not None and order.num_samples is not None:
            # The fewest shots that meet delta with these settings, if any number does.
            for shots in np.unique(np.geomspace(1, 8 * economical, 40).astype(int)).tolist():
                if self._fresh_count(shots) <= order.num_samples:
                    return int(shots)
        return economical

    def recipes(self, settings: Sequence[Setting]) -> list[Recipe]:
        """Return the model's plans as they are."""
        plans = self.model.plans(settings)
        return [Recipe(plan, self.program.time, rule_of(plan)) for plan in plans]

    def scorer(self, order: Order) -> FidelityScorer:
        """Return the signal and the floor, or a forecast of the floor that this run records."""
        question, model, forecast = self.question, self.model, None
        if self._records_baseline(order):
            predicted = model.predicted(self.settings(order))
            tally = Tally(predicted.outcomes, len(question.qubits))
            rates = tally.by_qubit(tally.mismatches) / np.maximum(tally.by_qubit(tally.shots), 1)
            forecast = {"rates": rates.round(9).tolist(), "slopes": predicted.slopes}
        return FidelityScorer(
            question.qubits,
            question.epsilon,
            model.signal,
            model.layout,
            forecast,
            question.floor,
        )

    def candidate(self, wish: Wish) -> FidelityCandidate:
        """Size a baseline and a block."""
        return FidelityCandidate(self, self.model, wish)

    def count_samples(self, settings: Sequence[Setting]) -> int:
        """Leave out the references."""
        return sum(setting.kind == EVOLUTION for setting in settings)

    def check_samples(self, num_samples: int) -> None:
        """Refuse another size than that of a baseline's panel, or too large a one."""
        if self.question.floor is None:
            sizing.check_panel_size(self.model, num_samples)
            return
        size = self.count_samples([outcome.setting for outcome in self.question.floor.outcomes])
        if num_samples != size:
            raise ValueError(
                f"num_samples must be None or {size}, the size of the baseline's "
                f"panel, got {num_samples}. Set the shots to spend more or less."
            )

    def check_order(self, order: Order) -> None:
        """Refuse to monitor a noisy device without a baseline."""
        backend = self.program.backend
        if self.goal.interval is not None and backend and self._lacks_baseline(order):
            raise ValueError(
                f"baseline is needed: {backend.name} reports noise, so a healthy device would "
                "alarm at once. While it is good, run a HamiltonianCertification with the same "
                "arguments, and give the monitor's constructor baseline=Baseline.from_data(data). "
                "Or pass probe='rotation', which needs no baseline."
            )

    def _lacks_baseline(self, order: Order) -> bool:
        return self.question.floor is None and (self.program.is_noisy or order.adds_noise)

    def _records_baseline(self, order: Order) -> bool:
        return self.goal.delta is not None and self._lacks_baseline(order)

    def _fresh_count(self, shots: int) -> int:
        (delta, interval), detector = self.goal, self.detector
        assert isinstance(detector, FreshDetector)
        if delta is not None:
            return sizing.in_whole_rounds(self.model, detector.settings_to_certify(shots, delta))
        assert interval is not None
        return sizing.in_whole_rounds(self.model, sizing.block_settings(detector, shots, interval))
