"""What one checkpoint watches: the idle qubits, or one layer of gates. Each sizes its own jobs."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any

from qiskit.providers import BackendV2

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import named_operation
from qiskit_hamcert.chip.layers import GateLayer, layer_of
from qiskit_hamcert.chip.measured_backend import Health, MeasuredBackend
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.learning import HamiltonianLearning
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.hamiltonians import HamiltonianLike
from qiskit_hamcert.probes.spec import LEARNED
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.terms import TermSum

#: Measured noise may raise a block's shots to this many times those that the plan announced.
MOST_GROWTH = 4
_LEARNING_REPETITIONS = 64
# The planner's shots suffice for an alarm. With these many more, that block's estimate is more
# often good enough to follow within a fixed tolerance, which saves a learning.
_SHOTS_TO_TRACK = 1.5
# A learning's usual shots serve an epsilon down to these. Its errors must stay well within the
# tolerance, so its shots follow epsilon, within limits. With the fewest, a qubit that beats is
# still settled.
_FINE_HERTZ, _FINE_RADIANS, _LEARNING_FACTORS = 2e3, 4e-3, (0.25, 16)


@dataclasses.dataclass(frozen=True)
class ChipPart(ABC):
    """Some qubits, and the size of their blocks.

    Attributes:
        qubits: The physical qubits, sorted.
        epsilon: The smallest drift to find, in hertz or in radians a gate.
        gate: The name of a layer's gate.
        pairs: The qubits of each of its gates.
        time: A block's longest idle time in seconds, or its most repetitions. It is 0 until sized.
        shots: A block's usual shots for each circuit.
        is_strict: Whether the tolerance is fixed, and not each term's usual range.
    """

    qubits: tuple[int, ...]
    epsilon: float
    gate: str | None = None
    pairs: tuple[tuple[int, int], ...] = ()
    time: float = 0
    shots: int = 0
    is_strict: bool = True

    @staticmethod
    def from_dict(value: Mapping[str, Any]) -> ChipPart:
        """Read the form of :meth:`to_dict`."""
        gate = value["gate"]
        return part_type(gate)(
            _checks.qubit_indices("qubits", value["qubits"]),
            _checks.above("epsilon", value["epsilon"]),
            gate,
            tuple((int(first), int(second)) for first, second in value["pairs"]),
            _checks.above("time", value["time"]),
            _checks.integer("shots", value["shots"]),
            value.get("is_strict", True),
        )

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return dataclasses.asdict(self)

    @abstractmethod
    def sized(self, backend: BackendV2) -> ChipPart:
        """Return this part with the time and shots that suit the backend's reported noise."""

    def resized(self, backend: BackendV2, measured: tuple[int, ...], health: Health) -> ChipPart:
        """Return this part sized for the noise that the learning found on the measured qubits."""
        return self

    @abstractmethod
    def learning(self, backend: BackendV2) -> DriftExperiment:
        """Return the experiment that finds H0."""

    def monitor(self, backend: BackendV2, h0: HamiltonianLike | None = None) -> ChangePointMonitor:
        """Return the first block's monitor. Without ``h0`` it only tells what a block costs."""
        monitor = self._monitor(backend, h0)
        if self.shots:
            monitor.set_experiment_options(usual_shots=self.shots)
        return monitor

    @abstractmethod
    def _monitor(self, backend: BackendV2, h0: HamiltonianLike | None) -> ChangePointMonitor: ...

    def unsettled(self, fit: Fit) -> list[tuple[int, ...]]:
        """Return the qubits of each term that must be settled to be watched, and is not."""
        return [each.qubits for each in fit.quantities if not each.settled]

    def unlearned(self, fit: Fit) -> set[int]:
        """Return few qubits without which every term of a learning is settled."""
        errors = {each.qubits: each.error for each in fit.quantities}
        lost: set[int] = set()
        for qubits in sorted(self.unsettled(fit), key=len):
            if lost.isdisjoint(qubits):
                lost.add(max(qubits, key=lambda qubit: errors.get((qubit,), 0.0)))
        return lost

    def without(self, qubits: Collection[int]) -> ChipPart:
        """Return this part less some qubits, and less the gates on them."""
        pairs = tuple(pair for pair in self.pairs if set(pair).isdisjoint(qubits))
        left = {qubit for pair in pairs for qubit in pair} if self.gate else set(self.qubits)
        return dataclasses.replace(self, qubits=tuple(sorted(left - set(qubits))), pairs=pairs)


class IdleQubits(ChipPart):
    """Detunings and ZZ rates."""

    def sized(self, backend: BackendV2) -> ChipPart:
        """Take the time that the monitor chooses, and shots that also track."""
        monitor = dataclasses.replace(self, time=0, shots=0).monitor(backend)
        shots = round(_SHOTS_TO_TRACK * monitor.shots) if self.is_strict else monitor.shots
        return dataclasses.replace(self, time=monitor.spec.time, shots=shots)

    def resized(self, backend: BackendV2, measured: tuple[int, ...], health: Health) -> ChipPart:
        """Plan again with the free decay times and the readout errors."""
        health = _with_average_beats(health, self.time)
        part = self.sized(MeasuredBackend(backend, measured, health))
        shots = min(part.shots, MOST_GROWTH * self.shots)
        if not self.is_strict:
            # Such a monitor doubles its shots by itself, for as long as it needs them.
            shots = max(min(shots, self.shots), shots // 2)
        return dataclasses.replace(part, shots=shots)

    def learning(self, backend: BackendV2) -> DriftExperiment:
        """Return a learning of the idle qubits."""
        return _sized_for(HamiltonianLearning(self.qubits, backend), _FINE_HERTZ / self.epsilon)

    def _monitor(self, backend: BackendV2, h0: HamiltonianLike | None) -> ChangePointMonitor:
        h0 = TermSum(len(self.qubits), ()) if h0 is None else h0
        return ChangePointMonitor.for_idle(
            self.qubits,
            h0,
            backend,
            drift_hz=self.epsilon,
            tolerance=None if self.is_strict else LEARNED,
            time=self.time or None,
        )


class DiagonalLayer(ChipPart):
    """The Z and ZZ phases of a layer of CZ gates."""

    def sized(self, backend: BackendV2) -> ChipPart:
        """Take the repetitions and shots that the monitor chooses."""
        monitor = dataclasses.replace(self, time=0, shots=0).monitor(backend)
        return dataclasses.replace(self, time=round(monitor.spec.time), shots=monitor.shots)

    def learning(self, backend: BackendV2) -> DriftExperiment:
        """Return a learning of the layer's phases."""
        learning = HamiltonianLearning.for_layer(
            self._layer(backend), backend, repetitions=max(int(self.time), _LEARNING_REPETITIONS)
        )
        return _sized_for(learning, _FINE_RADIANS / self.epsilon)

    def _monitor(self, backend: BackendV2, h0: HamiltonianLike | None) -> ChangePointMonitor:
        layer = self._layer(backend)
        return ChangePointMonitor.for_layer(
            layer,
            layer.hamiltonian if h0 is None else h0,
            backend,
            drift_rad=self.epsilon,
            tolerance=None if self.is_strict else LEARNED,
            repetitions=int(self.time) or None,
        )

    def _layer(self, backend: BackendV2) -> GateLayer:
        if self.gate is None or self.gate not in backend.target:
            raise ValueError(f"{backend.name} no longer has the gate {self.gate!r}.")
        return layer_of(named_operation(backend.target, self.gate), self.pairs, self.qubits)


class GeneralLayer(DiagonalLayer):
    """The errors that add up when an ECR or CX gate is repeated. It takes dynamic circuits."""

    def learning(self, backend: BackendV2) -> DriftExperiment:
        """Return a block with twice the shots, which measures the errors of the ideal gates."""
        return dataclasses.replace(self, shots=2 * self.shots, is_strict=True).monitor(backend)

    def unsettled(self, fit: Fit) -> list[tuple[int, ...]]:
        """Return the qubits without any settled term. Repeating a gate always hides some terms."""
        seen = {qubit for each in fit.quantities if each.settled for qubit in each.qubits}
        return [(qubit,) for qubit in self.qubits if qubit not in seen]


def part_type(gate: str | None) -> type[ChipPart]:
    """Return the kind of part for a gate's name, or for idle qubits."""
    return {None: IdleQubits, "cz": DiagonalLayer}.get(gate, GeneralLayer)


def _sized_for(learning: HamiltonianLearning, precision: float) -> HamiltonianLearning:
    least, most = _LEARNING_FACTORS
    learning.set_run_options(shots=round(learning.shots * min(max(precision**2, least), most)))
    return learning


def _with_average_beats(health: Health, time: float) -> Health:
    """Let no beat shorten T2* by more than it does on average at a block's longest time.

    A beat changes in size from hour to hour, and the mean of ``|cos|`` is 2 / π. A plan for the
    beats of one moment would buy too many shots for all later blocks.
    """
    if "t2_envelope" not in health or not time:
        return health
    rate = math.log(math.pi / 2) / time
    lifetimes = [
        max(plain, 1 / (1 / envelope + rate)) if plain and envelope else plain
        for plain, envelope in zip(health["t2_star"], health["t2_envelope"], strict=True)
    ]
    return {**health, "t2_star": lifetimes}
