"""What a strategy promises for a program, and what the backend's noise would give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qiskit_hamcert.noise.prediction import Predictor
from qiskit_hamcert.probes.compiler import CircuitCompiler
from qiskit_hamcert.probes.fidelity.detector import Signal
from qiskit_hamcert.probes.fidelity.vetting import MIRRORED, mirrored
from qiskit_hamcert.protocol.plan import Plan
from qiskit_hamcert.protocol.settings import Setting
from qiskit_hamcert.protocol.strategy import Strategy
from qiskit_hamcert.statistics.tally import Floor


class SignalModel:
    """A program's strategy, with its signal and its predicted rates.

    Args:
        compiler: The spec on its backend.
        layout: A baseline's layout.

    Attributes:
        layout: The strategy's layout, and whether the circuits are mirrored. Those of a baseline
            from release 0.1 are not, unless it has no rejection that mirroring could change.
    """

    def __init__(self, compiler: CircuitCompiler, layout: dict[str, Any] | None = None) -> None:
        self.compiler, spec = compiler, compiler.spec
        self.strategy: Strategy = spec.strategy(
            spec.hamiltonian, compiler.time, spec.epsilon, spec.drifts, layout
        )
        if spec.strategy.dynamic and any(self.strategy.neighbours):
            compiler.require_feed_forward()
        self.layout = self.strategy.layout if layout is None else layout
        if layout is None or _is_flawless(spec.floor):
            self.layout = {**self.layout, MIRRORED: True}
        self.signal = Signal(
            spec.drifts,
            compiler.time * spec.epsilon,
            self.strategy.signal,
            self.strategy.pooled,
            self.strategy.dispersion,
            self.strategy.neighbours,
        )
        self._predicted: tuple[Sequence[Setting], Floor] = ((), Floor([]))

    def plans(self, settings: Sequence[Setting]) -> list[Plan]:
        """Return the plan of each setting."""
        plans = self.strategy.plans(settings)
        return list(map(mirrored, plans)) if self.layout.get(MIRRORED) else plans

    def predictor(self) -> Predictor:
        """Return the predictor for the backend's reported noise."""
        compiler = self.compiler
        if compiler.calibration is None:
            raise ValueError("backend must be given: a prediction needs its calibration data.")
        gates = None if compiler.spec.evolution is None else compiler.native_evolution
        return Predictor(self.strategy, compiler.calibration, compiler.spec.qubits, gates)

    def predicted(self, settings: Sequence[Setting]) -> Floor:
        """Return the rejection probabilities of a healthy device, and their slopes."""
        if self._predicted[0] != settings:
            predictor, plans = self.predictor(), self.plans(settings)
            if self.compiler.is_noisy:
                outcomes, slopes = predictor.outcomes_and_slopes(plans)
            else:
                outcomes, slopes = predictor.outcomes(plans), None
            self._predicted = settings, Floor(outcomes, slopes=slopes)
        return self._predicted[1]


def _is_flawless(floor: Floor | None) -> bool:
    return floor is not None and all(max(each.mismatches) < 1e-9 for each in floor.outcomes)
