"""What one checkpoint watches: the idle qubits, or one layer of gates. Each sizes its own jobs."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any

from qiskit.providers import BackendV2
from qiskit.quantum_info import SparseObservable

from qiskit_hamcert import _checks
from qiskit_hamcert.chip.layers import GateLayer, layer_of
from qiskit_hamcert.chip.measured_backend import Health, MeasuredBackend
from qiskit_hamcert.chip.planner import plan_monitor
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.learning import HamiltonianLearning
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_term_sum
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.terms import TermSum

#: Measured noise may raise a block's shots to this many times those that the plan announced.
MOST_GROWTH = 4
# The turn, in radians, that epsilon gives in a block's longest circuit. The probe sees up to 12π,
# so jumps of about 60 epsilon stay in view: 300 kHz at 5 kHz.
_TURN = 0.64
# Beyond this many gates, a usual pair loses more in contrast than it gains in angle.
_MOST_REPETITIONS, _MOST_GENERAL_REPETITIONS, _LEARNING_REPETITIONS = 128, 32, 64
# The planner's shots suffice for an alarm. With these many more, that block's estimate is more
# often good enough to follow, which saves a learning at the price of several blocks.
_SHOTS_TO_TRACK = 1.5
# A learning's usual shots serve an epsilon down to these. Its errors must stay well within the
# tolerance, so a smaller one gets more shots, up to a limit.
_FINE_HERTZ, _FINE_RADIANS, _MOST_LEARNING_FACTOR = 2e3, 4e-3, 16
_DIAGONAL = {"strategy": "static", "drifts": "diagonal", "probe": "rotation"}


@dataclasses.dataclass(frozen=True)
class ChipPart(ABC):
    """Some qubits, and the size of their blocks.

    Attributes:
        qubits: The physical qubits, sorted.
        epsilon: The smallest drift to find, in hertz or in radians a gate.
        gate: The name of a layer's gate.
        pairs: The qubits of each of its gates.
        time: A block's longest idle time in seconds, or its most repetitions. It is 0 until sized.
        shots: A block's shots for each circuit.
    """

    qubits: tuple[int, ...]
    epsilon: float
    gate: str | None = None
    pairs: tuple[tuple[int, int], ...] = ()
    time: float = 0
    shots: int = 0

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
            monitor.set_run_options(shots=self.shots)
        return monitor

    @abstractmethod
    def _monitor(self, backend: BackendV2, h0: HamiltonianLike | None) -> ChangePointMonitor: ...

    def unlearned(self, fit: Fit) -> set[int]:
        """Return few qubits without which every term of a learning is settled."""
        errors = {each.qubits: each.error for each in fit.quantities}
        open_ = sorted((each.qubits for each in fit.quantities if not each.settled), key=len)
        lost: set[int] = set()
        for qubits in open_:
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
        """Take the planner's time, unless that would lose sight of large jumps."""
        spec = backend, self.qubits, TermSum(len(self.qubits), ()), math.pi * self.epsilon
        options: dict[str, Any] = _DIAGONAL
        plan = plan_monitor(*spec, **options)
        if plan.time > (longest := float(f"{_TURN / (2 * math.pi * self.epsilon):.2g}")):
            plan = plan_monitor(*spec, **options, time=longest)
        return dataclasses.replace(self, time=plan.time, shots=round(_SHOTS_TO_TRACK * plan.shots))

    def resized(self, backend: BackendV2, measured: tuple[int, ...], health: Health) -> ChipPart:
        """Plan again with the free decay times and the readout errors."""
        part = self.sized(MeasuredBackend(backend, measured, health))
        return dataclasses.replace(part, shots=min(part.shots, MOST_GROWTH * self.shots))

    def learning(self, backend: BackendV2) -> DriftExperiment:
        """Return a learning of the idle qubits."""
        return _finer(HamiltonianLearning(self.qubits, backend), _FINE_HERTZ / self.epsilon)

    def _monitor(self, backend: BackendV2, h0: HamiltonianLike | None) -> ChangePointMonitor:
        h0 = TermSum(len(self.qubits), ()) if h0 is None else h0
        options: dict[str, Any] = _DIAGONAL
        epsilon = math.pi * self.epsilon
        return ChangePointMonitor(self.qubits, h0, self.time, epsilon, backend, **options)


class DiagonalLayer(ChipPart):
    """The Z and ZZ phases of a layer of CZ gates."""

    _options: Mapping[str, Any] = _DIAGONAL

    def sized(self, backend: BackendV2) -> ChipPart:
        """Repeat the gate until epsilon gives the usual turn."""
        return self._repeated(backend, min(round(_TURN / self.epsilon), _MOST_REPETITIONS))

    def learning(self, backend: BackendV2) -> DriftExperiment:
        """Return a learning of the layer's phases."""
        layer = self._layer(backend)
        learning = HamiltonianLearning(
            self.qubits,
            backend,
            hamiltonian=layer.hamiltonian,
            evolution=layer.evolution,
            repetitions=max(int(self.time), _LEARNING_REPETITIONS),
        )
        return _finer(learning, _FINE_RADIANS / self.epsilon)

    def _repeated(self, backend: BackendV2, repetitions: int) -> ChipPart:
        part = dataclasses.replace(self, time=max(repetitions, 1), shots=0)
        return dataclasses.replace(part, shots=part.monitor(backend).shots)

    def _monitor(self, backend: BackendV2, h0: HamiltonianLike | None) -> ChangePointMonitor:
        layer = self._layer(backend)
        return ChangePointMonitor(
            self.qubits,
            layer.hamiltonian if h0 is None else h0,
            self.time,
            self.epsilon / 2,  # A term c P turns by 2c in each gate.
            backend,
            evolution=layer.evolution,
            repetitions=int(self.time),
            **self._options,
        )

    def _layer(self, backend: BackendV2) -> GateLayer:
        if self.gate not in backend.target:
            raise ValueError(f"{backend.name} no longer has the gate {self.gate!r}.")
        return layer_of(backend.target.operation_from_name(self.gate), self.pairs, self.qubits)


class GeneralLayer(DiagonalLayer):
    """The errors that add up when an ECR or CX gate is repeated. It takes dynamic circuits."""

    _options: Mapping[str, Any] = {"strategy": "local", "probe": "rotation"}

    def sized(self, backend: BackendV2) -> ChipPart:
        """Take the most repetitions that the noise allows. An even number disentangles the pair."""
        halves = min(_TURN / self.epsilon, _MOST_GENERAL_REPETITIONS) // 2
        while halves > 1:
            with contextlib.suppress(ValueError):
                return self._repeated(backend, 2 * int(halves))
            halves //= 2
        return self._repeated(backend, 2)

    def learning(self, backend: BackendV2) -> DriftExperiment:
        """Return a block with twice the shots, which measures the errors of the ideal gates."""
        return dataclasses.replace(self, shots=2 * self.shots).monitor(backend)

    def unlearned(self, fit: Fit) -> set[int]:
        """Return the qubits without any settled term. Repeating a gate always hides some terms."""
        return set(self.qubits).difference(*(q.qubits for q in fit.quantities if q.settled))


def part_type(gate: str | None) -> type[ChipPart]:
    """Return the kind of part for a gate's name, or for idle qubits."""
    return {None: IdleQubits, "cz": DiagonalLayer}.get(gate, GeneralLayer)


def learned_h0(fit: Fit, qubits: tuple[int, ...]) -> TermSum:
    """Return the Hamiltonian of some of a learning's qubits, while the others stay in 0."""
    position = {fit.qubits.index(qubit): index for index, qubit in enumerate(qubits)}
    own = [each for each in fit.quantities if each.settled and set(each.qubits) <= set(qubits)]
    terms = [
        (paulis, [position[index] for index in where], coefficient)
        for paulis, where, coefficient in [*fit.h0, *fit.drift(own)]
        if position.keys() >= set(where)
    ]
    return as_term_sum(SparseObservable.from_sparse_list(terms, len(qubits)))


def _finer(learning: HamiltonianLearning, precision: float) -> HamiltonianLearning:
    if precision > 1:
        shots = learning.shots * min(precision**2, _MOST_LEARNING_FACTOR)
        learning.set_run_options(shots=round(shots))
    return learning
