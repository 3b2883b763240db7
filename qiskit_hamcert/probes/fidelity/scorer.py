"""The paper's probe in a design: its signal, and the floor that rejections are compared with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits import decoder
from qiskit_hamcert.probes.fidelity.assessment import FidelityAssessment
from qiskit_hamcert.probes.fidelity.budgets import detector_for
from qiskit_hamcert.probes.fidelity.detector import Detector, Signal
from qiskit_hamcert.probes.fidelity.vetting import MIRRORED
from qiskit_hamcert.probes.scorer import NO_PAST, Memory, Past, Scorer
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.protocol.visibility import DRIFT_LETTERS, MAX_ANGLE
from qiskit_hamcert.statistics.tally import Floor, Outcome, read_rates, read_slopes
from qiskit_hamcert.storage import digest


@dataclass(frozen=True, eq=False)
class FidelityScorer(Scorer):
    """Scores rejection rates.

    Attributes:
        signal: What the strategy promises.
        layout: The strategy's layout.
        forecast: For a noisy run without a baseline, each target's predicted ``rates``, and the
            ``slopes``.
        floor: The baseline's outcomes, if there is one.
    """

    key = "fidelity"

    qubits: tuple[int, ...]
    epsilon: float
    signal: Signal
    layout: dict[str, Any]
    forecast: dict[str, Any] | None
    floor: Floor | None
    _detectors: dict[ErrorBudget, Detector] = field(default_factory=dict, init=False, repr=False)

    @property
    def traits(self) -> dict[str, Any]:
        """The covered drifts and the baseline's fingerprint."""
        return traits_of(self.signal.drifts, self.floor)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {
            "signal": {**vars(self.signal), "sizes": self.signal.sizes.tolist()},
            "layout": self.layout,
            "forecast": self.forecast,
            "floor": self.floor and self.floor.to_dict(),
        }

    @classmethod
    def from_dict(
        cls, value: Mapping[str, Any], qubits: tuple[int, ...], epsilon: float
    ) -> FidelityScorer:
        """Read :meth:`to_dict`'s form."""
        size, floor, forecast = len(qubits), value["floor"], value["forecast"]
        floor = None if floor is None else Floor.from_dict(floor, size)
        if forecast is not None:
            forecast = {
                "rates": read_rates("rate", forecast["rates"], size),
                "slopes": read_slopes(forecast["slopes"], size),
            }
        signal = _read_signal(value["signal"], size)
        return cls(qubits, epsilon, signal, read_layout(value["layout"], size), forecast, floor)

    @classmethod
    def series_qubits(cls, num_qubits: int, memory: Memory) -> list[tuple[int, ...]]:
        """Give each series to the whole device, since a drift raises the rates of many qubits."""
        if memory is not None:
            raise ValueError("it has the memory of another probe")
        return [()] * (2 * num_qubits + 1)

    def with_epsilon(self, epsilon: Any) -> FidelityScorer:
        """Return the scorer for another epsilon that the windows allow."""
        time = self.signal.angle / self.epsilon
        epsilon = _checks.between("epsilon", epsilon, 0, MAX_ANGLE / time)
        if not self.signal.pooled and self.floor is None and epsilon < self.epsilon:
            raise ValueError(
                f"epsilon must be at least the experiment's, {self.epsilon:g}, because that "
                f"set the width of the windows; got {epsilon:g}. Run the experiment again."
            )
        return replace(self, epsilon=epsilon, signal=self.signal.at(time * epsilon))

    def decode(self, rule: Mapping[str, Any], counts: Mapping[Any, int]) -> Outcome:
        """Count each target's rejections."""
        return decoder.decode(rule, counts)

    def read_outcome(self, value: Mapping[str, Any]) -> Outcome:
        """Read a saved outcome."""
        return Outcome.from_dict(value, len(self.qubits))

    def assess(
        self, outcomes: Sequence[Outcome], error_budget: ErrorBudget, past: Past = NO_PAST
    ) -> FidelityAssessment:
        """Score a run's rejections."""
        if error_budget not in self._detectors:
            self._detectors[error_budget] = detector_for(
                self.signal, self.floor, error_budget.delta
            )
        return FidelityAssessment(
            self._detectors[error_budget],
            outcomes,
            self.qubits,
            self.epsilon,
            delta=error_budget.delta,
            floor=self.floor,
            is_mirrored=bool(self.layout.get(MIRRORED)),
            records_floor=self.forecast is not None,
        )


def read_layout(value: Mapping[str, Any], num_qubits: int) -> dict[str, Any]:
    """Read a saved layout, and refuse one that no strategy could have made."""
    if value.get(MIRRORED, True) is not True or value.keys() - {MIRRORED, "windows", "groups"}:
        raise ValueError("its layout has an unknown field")
    if value.keys() - {MIRRORED}:
        windows, groups = _read_neighbours(value["windows"], num_qubits), value["groups"]
        members = _checks.qubit_indices("Its groups", [k for group in groups for k in group])
        has_clash = any(
            not chosen or any(not chosen.isdisjoint(windows[k]) for k in chosen if k < num_qubits)
            for chosen in map(set, groups)
        )
        if sorted(members) != list(range(num_qubits)) or has_clash:
            raise ValueError("its groups do not hold each qubit once, apart from its window")
    return dict(value)


def _read_neighbours(value: Any, num_qubits: int) -> list[list[int]]:
    lists = [[_checks.integer("Each neighbour", k, 0) for k in each] for each in value]
    if len(lists) != num_qubits or any(
        len({qubit, *each}) <= len(each) or max(each, default=0) >= num_qubits
        for qubit, each in enumerate(lists)
    ):
        raise ValueError("it does not list other qubits as each qubit's neighbours")
    return lists


def _read_signal(value: Mapping[str, Any], num_qubits: int) -> Signal:
    sizes = np.array(read_rates("signal", value["sizes"], num_qubits))
    if not isinstance(value["pooled"], bool) or not 0 < sizes.min() <= sizes.max() < 1:
        raise ValueError("its signal is not that of any strategy")
    return Signal(
        _checks.one_of("drifts", value["drifts"], DRIFT_LETTERS),
        _checks.between("angle", value["angle"], 0, np.pi),
        sizes,
        value["pooled"],
        _checks.above("dispersion", value["dispersion"], 1),
        _read_neighbours(value["neighbours"], num_qubits),
    )


def traits_of(drifts: str, floor: Floor | None) -> dict[str, Any]:
    """Return what the scores depend on. Saved states hold the fingerprint: never change it."""
    return {"drifts": drifts, "baseline": None if floor is None else digest(floor.to_dict())}
