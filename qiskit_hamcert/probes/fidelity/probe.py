"""Settings and shots for the paper's probe: fresh ones, or the replay of a baseline's panel."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from qiskit_hamcert.circuits.decoder import rule_of
from qiskit_hamcert.circuits.vetting import undoes_itself
from qiskit_hamcert.probes.compiler import Recipe
from qiskit_hamcert.probes.fidelity import sizing
from qiskit_hamcert.probes.fidelity.budgets import detector_for
from qiskit_hamcert.probes.fidelity.fresh import FreshDetector
from qiskit_hamcert.probes.fidelity.planning import FidelityCandidate
from qiskit_hamcert.probes.fidelity.replay import ReplayDetector
from qiskit_hamcert.probes.fidelity.scorer import FidelityScorer, traits_of
from qiskit_hamcert.probes.fidelity.signal_model import SignalModel
from qiskit_hamcert.probes.planning import PlanRequest
from qiskit_hamcert.probes.probe import MAX_DERIVED_SETTINGS, Growth, Probe
from qiskit_hamcert.probes.spec import DriftSpec, ErrorBudget, RunRequest
from qiskit_hamcert.protocol.settings import EVOLUTION, Setting, fresh_settings
from qiskit_hamcert.statistics.tally import Tally

# A default run repeats each setting often, to keep its circuits few. Rounds build only the circuits
# that they need, so they take this many times fewer repeats N. A shot's evidence goes as 1 / (1 + N
# · dispersion · q), so it doubles, from 1/3 to 2/3.
_FEWER_REPEATS = 4


class FidelityProbe(Probe):
    """Measures each target along the axis that H0 predicts, and counts the other outcome."""

    scorer_type = FidelityScorer
    takes_baseline = True

    def __init__(
        self,
        spec: DriftSpec,
        error_budget: ErrorBudget,
        backend: BackendV2 | None,
        layout: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(spec, error_budget, backend, layout)
        self.model = SignalModel(self.compiler, layout)
        self.layout = self.model.layout if layout is None else layout
        self.signal, self.window_floor = self.model.strategy.signal, self.model.strategy.floor
        self.detector = detector_for(self.model.signal, spec.floor, error_budget.delta)
        if spec.floor is not None:
            sizing.check_resolution(self.model, spec.floor, self.detector.risk)

    @classmethod
    def refusal(cls, spec: DriftSpec) -> str | None:
        """Take any spec that has no tolerance."""
        if spec.tolerance is not None:
            return (
                "tolerance needs probe='rotation'. The paper's probe takes what counts as healthy "
                "from its baseline, so leave tolerance out."
            )
        return None

    @classmethod
    def traits(cls, spec: DriftSpec) -> dict[str, Any]:
        """Return the covered drifts and the baseline's fingerprint."""
        return traits_of(spec.drifts, spec.floor)

    def settings(self, request: RunRequest) -> list[Setting]:
        """Return the baseline's panel, a panel to record one with, or fresh settings."""
        if self.spec.floor is not None:
            return [outcome.setting for outcome in self.spec.floor.outcomes]
        if self._records_baseline(request):
            return sizing.panel(self.model, request.num_samples, request.seed)
        count, strategy = request.num_samples, self.model.strategy
        if count is None:
            count = self._fresh_count(request.shots or self.derived_shots(request))
            self.within_reason("num_samples", count, MAX_DERIVED_SETTINGS)
        rng = np.random.default_rng([request.seed, request.block])
        return fresh_settings(strategy.num_qubits, strategy.groups, count, rng)

    def derived_shots(self, request: RunRequest) -> int:
        """Return the shots that meet delta, or that find epsilon in about three blocks."""
        (delta, interval), detector = self.error_budget, self.detector
        if delta is not None and self._records_baseline(request):
            return sizing.baseline_shots(self.model, self.settings(request), delta / 2)
        if isinstance(detector, ReplayDetector):
            if interval is not None:
                return sizing.block_shots(detector, interval)
            assert delta is not None
            return detector.shots_to_certify(delta - detector.risk)
        assert isinstance(detector, FreshDetector)
        economical = detector.economical_shots()
        if delta is not None and request.num_samples is not None:
            # The fewest shots that meet delta with these settings, if any number does.
            for shots in np.unique(np.geomspace(1, 8 * economical, 40).astype(int)).tolist():
                if self._fresh_count(shots) <= request.num_samples:
                    return int(shots)
        return economical

    def recipes(self, settings: Sequence[Setting]) -> list[Recipe]:
        """Return the model's plans as they are."""
        plans = self.model.plans(settings)
        return [Recipe(plan, self.compiler.time, rule_of(plan)) for plan in plans]

    def scorer(self, request: RunRequest) -> FidelityScorer:
        """Return the signal and the floor, or a forecast of the floor that this run records."""
        spec, model, forecast = self.spec, self.model, None
        if self._records_baseline(request):
            predicted = model.predicted(self.settings(request))
            tally = Tally(predicted.outcomes, len(spec.qubits))
            rates = tally.by_qubit(tally.mismatches) / np.maximum(tally.by_qubit(tally.shots), 1)
            forecast = {"rates": rates.round(9).tolist(), "slopes": predicted.slopes}
        return FidelityScorer(
            spec.qubits,
            spec.epsilon,
            model.signal,
            model.layout,
            forecast,
            spec.floor,
        )

    def candidate(self, request: PlanRequest) -> FidelityCandidate:
        """Size a baseline and a block."""
        return FidelityCandidate(self, self.model, request)

    def growth(self, request: RunRequest, shots: int) -> Growth:
        """Add shots to a baseline's panel, or else fresh settings that take each target in turn."""
        if self._records_baseline(request):
            raise ValueError(
                "baseline is needed to run until decided: the backend is noisy, so without one "
                "there can be no verdict. Record it with run() and Baseline.from_data while the "
                "device is good, or pass probe='rotation'."
            )
        if self.spec.floor is not None:
            return Growth(shots, multiplies=True)
        fewer, is_free = -(-shots // _FEWER_REPEATS), not (request.shots or request.num_samples)
        if is_free and self._fresh_count(fewer) <= MAX_DERIVED_SETTINGS:
            shots = fewer
        return Growth(shots, len(self.model.strategy.groups), multiplies=True)

    def count_samples(self, settings: Sequence[Setting]) -> int:
        """Leave out the references."""
        return sum(setting.kind == EVOLUTION for setting in settings)

    def check_samples(self, num_samples: int) -> None:
        """Refuse another size than that of a baseline's panel, or too large a one."""
        if self.spec.floor is None:
            sizing.check_panel_size(self.model, num_samples)
            return
        size = self.count_samples([outcome.setting for outcome in self.spec.floor.outcomes])
        if num_samples != size:
            raise ValueError(
                f"num_samples must be None or {size}, the size of the baseline's "
                f"panel, got {num_samples}. Set the shots to spend more or less."
            )

    def check_request(self, request: RunRequest) -> None:
        """Refuse to monitor a noisy device without a baseline, and name a gate that may hide."""
        backend, step, count = self.compiler.backend, self.spec.evolution, self.spec.repetitions
        if step is not None and undoes_itself(step, count or 1):
            warnings.warn(
                f"The gates of evolution cancel in {count} repetitions, so this probe cannot see a "
                "gate that has stopped doing anything. Use an odd number, or probe='rotation'.",
                stacklevel=2,
            )
        if self.error_budget.interval is not None and backend and self._lacks_baseline(request):
            raise ValueError(
                f"baseline is needed: {backend.name} reports noise, so a healthy device would "
                "alarm at once. While it is good, run a HamiltonianCertification with the same "
                "arguments, and give the monitor's constructor baseline=Baseline.from_data(data). "
                "Or pass probe='rotation', which needs no baseline."
            )

    def _lacks_baseline(self, request: RunRequest) -> bool:
        return self.spec.floor is None and (self.compiler.is_noisy or request.adds_noise)

    def _records_baseline(self, request: RunRequest) -> bool:
        return self.error_budget.delta is not None and self._lacks_baseline(request)

    def _fresh_count(self, shots: int) -> int:
        (delta, interval), detector = self.error_budget, self.detector
        assert isinstance(detector, FreshDetector)
        if delta is not None:
            return sizing.in_whole_rounds(self.model, detector.settings_to_certify(shots, delta))
        assert interval is not None
        return sizing.in_whole_rounds(self.model, sizing.block_settings(detector, shots, interval))
