"""Circuits and shots for the rotation probe, where H0 or its drifts need not be diagonal."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import couplers, has_noise_model
from qiskit_hamcert.circuits.echo import ecr_pairs
from qiskit_hamcert.probes.compiler import Recipe
from qiskit_hamcert.probes.planning import PlanRequest
from qiskit_hamcert.probes.probe import Probe
from qiskit_hamcert.probes.rotation.diagonal.probe import NO_BASELINE, tolerance_of
from qiskit_hamcert.probes.rotation.general import sizing
from qiskit_hamcert.probes.rotation.general.forecast import GeneralForecast
from qiskit_hamcert.probes.rotation.general.ladder import Ladder
from qiskit_hamcert.probes.rotation.general.panel import (
    MAX_TERMS,
    NO_FEED_FORWARD,
    choose_layout,
    region_qubits,
    watched_terms,
)
from qiskit_hamcert.probes.rotation.general.patches import MAX_PATCH, frame_plans
from qiskit_hamcert.probes.rotation.general.scorer import GeneralScorer, traits_of
from qiskit_hamcert.probes.rotation.general.weights import HIDDEN, WHOLLY_SEEN
from qiskit_hamcert.probes.spec import DriftSpec, ErrorBudget, RunRequest
from qiskit_hamcert.protocol.visibility import guaranteed_signal, local_visibility
from qiskit_hamcert.storage import digest

# The part of the predicted contrast that sizes count on, and the part if a simulator has noise that
# its target does not report. They are margins that no benchmark chose;
# test/benchmarks/any_h0_aer.py counts the right verdicts at the default size.
_KEPT, _KEPT_UNREPORTED = 0.95, 0.8
# A warning lists at most this many hidden terms.
_NAMED = 6


class GeneralProbe(Probe):
    """Measures each target on two axes across the predicted vector, and on one along it."""

    scorer_type = GeneralScorer

    def __init__(
        self,
        spec: DriftSpec,
        error_budget: ErrorBudget,
        backend: BackendV2 | None,
        layout: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(spec, error_budget, backend, layout)
        time, size = self.compiler.time, len(spec.qubits)
        self.layout = layout or self._new_layout()
        self._scorer = GeneralScorer(
            spec.qubits,
            spec.epsilon,
            tolerance_of(spec),
            spec.hamiltonian,
            time,
            spec.repetitions,
            spec.strategy.name,
            self.layout,
        )
        self._panel, self._sizes = self._scorer.panel, dict[float, int]()
        self._check_sight()
        if any(plan.fed_forward() for group in self._panel.plans for plan in group):
            self.compiler.require_feed_forward()
        self.signal = np.full(size, math.sin(time * spec.epsilon) ** 2)
        self.window_floor = self._panel.strategy.floor
        # The settings make the circuits' token, which must change with the layout.
        fingerprint = digest(self.layout)
        self._ladder = Ladder(self.compiler, self._panel)
        rows = [(*row, fingerprint) for row in self._panel.rows]
        self._settings = [*rows, *self._ladder.settings]

    @classmethod
    def refusal(cls, spec: DriftSpec) -> str | None:
        """Take any H0, if the strategy's preparations can show the drifts."""
        if spec.floor is not None:
            return NO_BASELINE
        if not spec.strategy.dynamic and spec.drifts != "diagonal":
            return (
                "probe='rotation' with strategy='static' needs drifts='diagonal', got "
                f"{spec.drifts!r}: neighbours that are prepared along Z hide a term such as "
                "XX. Pass drifts='diagonal' if only Z and ZZ terms matter, or strategy='local'."
            )
        if spec.strategy.pooled and len(spec.qubits) > MAX_PATCH:
            return (
                f"probe='rotation' with strategy='adaptive' holds at most {MAX_PATCH} qubits, for "
                f"it fits every term on every branch; got {len(spec.qubits)}. Use "
                "strategy='local', or probe='fidelity'."
            )
        return None

    @classmethod
    def traits(cls, spec: DriftSpec) -> dict[str, Any]:
        """Return the covered drifts, the probe's name and the tolerance."""
        return traits_of(spec.drifts, tolerance_of(spec))

    def settings(self, request: RunRequest) -> Sequence[Any]:
        """Return the panel's rows and the ladder's, which are the same for every run."""
        return self._settings

    def derived_shots(self, request: RunRequest) -> int:
        """Return the shots that meet delta, or that find epsilon at once on most terms."""
        backend = self.compiler.backend
        is_unreported = request.adds_noise or (backend is not None and has_noise_model(backend))
        return self._shots(_KEPT_UNREPORTED if is_unreported else _KEPT)

    def recipes(self, settings: Sequence[Any]) -> list[Recipe]:
        """Return the strategy's plans, with the targets' axes turned, and then the ladder's."""
        plans = [list(map(frame_plans, group)) for group in self._panel.plans]
        panel, time = [], self.compiler.time
        for row in self._panel.rows:
            plan = plans[row.group][row.preparation][row.axis, row.sign]
            panel.append(Recipe(plan, time, {"row": list(row)}))
        return [*panel, *self._ladder.recipes()]

    def scorer(self, request: RunRequest) -> GeneralScorer:
        """Return H0 and the layout."""
        return self._scorer

    def candidate(self, request: PlanRequest) -> sizing.GeneralCandidate:
        """Size a block."""
        self._refuse_bias()
        return sizing.GeneralCandidate(
            self.compiler,
            self._scorer,
            self._forecast,
            lambda: self.recipes(self._settings),
            self.derived_shots(RunRequest(request.seed)),
            request,
        )

    def count_samples(self, settings: Sequence[Any]) -> int:
        """Leave out the ladder."""
        return len(self._panel.rows)

    def check_request(self, request: RunRequest) -> None:
        """Refuse noise whose bias passes the tolerance, and warn if it takes half of it.

        Warn too of the terms that repeating the step hides wholly.
        """
        self._name_hidden_terms()
        if self.compiler.is_noisy:
            self._refuse_bias()
            complaint = self._complaint(0.5)
            if complaint:
                warnings.warn(f"More noise may raise a false alarm: {complaint}", stacklevel=4)

    def _name_hidden_terms(self) -> None:
        spec, seen = self.spec, self._panel.solution.seen
        # A pair that H0 does not couple is watched only because the qubits are few.
        coupled = {term.qubits for term in spec.hamiltonian.terms}
        hidden = [
            f"{paulis} on {[spec.qubits[q] for q in where]}"
            for (paulis, where, _), part in zip(self._panel.terms, seen, strict=True)
            if part <= HIDDEN and (len(where) == 1 or where in coupled)
        ]
        if not hidden or spec.evolution is None:
            return
        remedy = "To see them, use repetitions=1."
        if ecr_pairs(spec.evolution):
            remedy = (
                "Among them is the ECR gate's own over-rotation, ZX. To see all of them, start "
                "again with for_layer and the layer's hamiltonian, or in a new folder."
            )
        warnings.warn(
            f"Repeating this evolution cancels {len(hidden)} terms, so no drift of them can be "
            f"seen: {', '.join(hidden[:_NAMED])}{' and more' * (len(hidden) > _NAMED)}. {remedy}",
            stacklevel=2,
        )

    def _refuse_bias(self) -> None:
        complaint = self._complaint(1.0)
        if complaint:
            raise ValueError(f"tolerance is too small for this backend's noise: {complaint}")

    def _complaint(self, part: float) -> str | None:
        """Describe the bias, if it is more than a part of the tolerance."""
        time, tolerance, bias = self.compiler.time, self._scorer.tolerance, self._forecast.bias
        biased = sizing.biased_regions(self._scorer.bets(self._panel), self._forecast, part)
        if not len(biased):
            return None
        regions = region_qubits(self.layout)
        qubits = sorted({self.spec.qubits[q] for index in biased for q in regions[index]})
        return (
            f"with the reported relaxation and readout errors, qubits {qubits} would look like a "
            f"drift of up to {bias[biased].max() / time:.2g}, and tolerance is {tolerance:.2g}. "
            "Use a shorter time or fewer repetitions, a larger tolerance and epsilon, or better "
            "qubits."
        )

    def _new_layout(self) -> dict[str, Any]:
        spec, backend, coupled = self.spec, self.compiler.backend, []
        # Qubits that only play gates are not idle, so a coupler between two pairs is left out.
        if backend is not None and "delay" in self.compiler.native_evolution.count_ops():
            position = {qubit: index for index, qubit in enumerate(spec.qubits)}
            pairs = couplers(backend, spec.qubits) or ()
            coupled = [[position[qubit] for qubit in pair] for pair in pairs]
        strategy = spec.strategy(spec.hamiltonian, self.compiler.time, spec.epsilon, None)
        layout = choose_layout(strategy, spec.drifts, coupled)
        if backend is not None and "if_else" not in backend.target:
            # A gate's errors, once they are learned, must not bring conditions in.
            layout[NO_FEED_FORWARD] = True
        if (count := len(watched_terms(layout))) > MAX_TERMS:
            raise ValueError(
                f"probe='rotation' fits at most {MAX_TERMS:,} terms at once with this H0 and "
                f"strategy, but these qubits have {count:,}. Split physical_qubits into parts, or "
                "pass drifts='diagonal'."
            )
        for qubit, *others in zip(spec.qubits, layout["windows"], layout["unread"], strict=True):
            if sum(map(len, others)) >= MAX_PATCH:
                raise ValueError(
                    f"probe='rotation' fits a qubit with at most {MAX_PATCH - 1} neighbours, but "
                    f"qubit {qubit} has {sum(map(len, others))} in its window or on its couplers. "
                    "Use a shorter time, fewer qubits, or probe='fidelity'."
                )
        return layout

    def _check_sight(self) -> None:
        """Refuse a time that hides terms, unless it is the price of repeating a gate."""
        spec, time, seen = self.spec, self.compiler.time, self._panel.solution.seen
        is_repeated = (spec.repetitions or 1) > 1
        if seen.min() >= WHOLLY_SEEN or (is_repeated and seen.max() > HIDDEN):
            return
        # Where H0 is the cause, this names a time that works.
        visibility = local_visibility(spec.hamiltonian.terms, len(spec.qubits), "two-qubit")
        guaranteed_signal(visibility, time, spec.epsilon)
        paulis, where, _ = self._panel.terms[int(np.argmin(seen))]
        raise ValueError(
            f"strategy={spec.strategy.name!r} cannot tell a {paulis} term on qubits "
            f"{[spec.qubits[q] for q in where]} from noise or from other terms. Use a shorter "
            "time, another strategy, or probe='fidelity'."
        )

    @cached_property
    def _forecast(self) -> GeneralForecast:
        return GeneralForecast(self.compiler, self._panel)

    def _shots(self, kept: float) -> int:
        if kept not in self._sizes:
            size = (
                sizing.block_shots
                if self.error_budget.delta is None
                else sizing.certification_shots
            )
            shots = size(self._scorer.bets(self._panel), self._forecast, self.error_budget, kept)
            if math.isinf(shots):
                raise ValueError(
                    "epsilon cannot be told from tolerance with any number of shots: at time * "
                    f"epsilon = {self.compiler.time * self.spec.epsilon:.2g}, noise leaves "
                    f"{self._forecast.healthy.contrast.max():.0%} of the contrast. Check the "
                    "units, bring that product to between 0.1 and 0.6, or use a shorter time, a "
                    "smaller tolerance or better qubits."
                )
            self._sizes[kept] = math.ceil(shots)
        return self._sizes[kept]
