"""A checked question about a device, and its circuits on one backend."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import (
    MID_CIRCUIT_MEASURE,
    Calibration,
    check_on_backend,
    has_noise_model,
)
from qiskit_hamcert.circuits.builder import CircuitBuilder
from qiskit_hamcert.circuits.decoder import rule_of
from qiskit_hamcert.circuits.evolution import (
    check_evolution,
    gate_circuit,
    idle_circuit,
    rounded_time,
    translated,
)
from qiskit_hamcert.circuits.limits import broadcasts
from qiskit_hamcert.experiments.conditions import (
    Conditions,
    circuit_fingerprint,
    hamiltonian_fingerprint,
)
from qiskit_hamcert.hamiltonians import HamiltonianLike, as_term_sum
from qiskit_hamcert.noise.prediction import Predictor
from qiskit_hamcert.protocol.settings import Setting
from qiskit_hamcert.protocol.strategies import STRATEGIES
from qiskit_hamcert.protocol.strategy import Strategy
from qiskit_hamcert.protocol.visibility import DRIFT_LETTERS
from qiskit_hamcert.statistics.detector import Signal
from qiskit_hamcert.statistics.tally import Floor
from qiskit_hamcert.storage import digest

# The builder's gates. They are native on IBM hardware, and are translated for other backends.
_PULSES = ("rz", "sx", "x")


class Question:
    """The checked arguments that both experiments, the planner and predicted baselines share."""

    def __init__(
        self,
        physical_qubits: Sequence[int],
        hamiltonian: HamiltonianLike,
        time: float,
        epsilon: float,
        evolution: QuantumCircuit | None,
        strategy: str,
        drifts: str,
    ) -> None:
        self.qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
        self.strategy = STRATEGIES[_checks.one_of("strategy", strategy, STRATEGIES)]
        # Before the Hamiltonian is converted, which could itself be of size 2**n.
        self.strategy.check_size(len(self.qubits))
        self.time = _checks.above("time", time)
        self.epsilon = _checks.above("epsilon", epsilon)
        self.drifts = _checks.one_of("drifts", drifts, DRIFT_LETTERS)
        self.hamiltonian = as_term_sum(hamiltonian)
        _checks.same_width(self.hamiltonian.num_qubits, self.qubits)
        if evolution is not None:
            check_evolution(evolution, len(self.qubits))
        self.evolution = None if evolution is None else evolution.copy()
        self.conditions = Conditions(
            self.qubits,
            hamiltonian_fingerprint(self.hamiltonian),
            self.time,
            None if evolution is None else circuit_fingerprint(evolution),
            strategy,
        )


class Program:
    """Turns settings into circuits, or into predictions, for a question on a backend.

    Args:
        question: What is asked.
        backend: Where it runs, if that is known yet.
        layout: A baseline's layout of the strategy.
    """

    def __init__(
        self, question: Question, backend: BackendV2 | None, layout: dict[str, Any] | None = None
    ) -> None:
        self.question, self.backend = question, backend
        self.calibration: Calibration | None = None
        target = None
        if backend is not None:
            check_backend(question, backend)
            target = backend.target
            self.calibration = Calibration(target)
        time = (
            question.time if question.evolution is not None else rounded_time(question.time, target)
        )
        self.strategy: Strategy = question.strategy(
            question.hamiltonian, time, question.epsilon, question.drifts, layout
        )
        self.signal = Signal(
            question.drifts,
            time * question.epsilon,
            self.strategy.signal,
            self.strategy.pooled,
            self.strategy.dispersion,
            self.strategy.neighbours,
        )
        has_layout = target is not None and target.build_coupling_map() is not None
        width = target.num_qubits if target is not None and has_layout else max(question.qubits) + 1
        self._native_evolution = self._evolution(question.qubits, width, native=True)
        self._compiled: _Compiled | None = None
        self._predicted: tuple[Sequence[Setting], Floor] = ((), Floor([]))

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": None}

    @cached_property
    def is_noisy(self) -> bool:
        """Whether the backend reports noise on these qubits."""
        if self.backend is None or self.calibration is None:
            return False
        return has_noise_model(self.backend) or self.calibration.is_noisy(self.question.qubits)

    @cached_property
    def has_mid_circuit_measure(self) -> bool:
        """Whether outcomes that are fed forward are read with an instruction of their own."""
        return self.strategy.dynamic and MID_CIRCUIT_MEASURE in self._mid_circuit_names()

    def logical_circuits(self, settings: Sequence[Setting]) -> list[QuantumCircuit]:
        """Return the circuits on qubits 0 to n-1, with the evolution as the user wrote it."""
        qubits = range(len(self.question.qubits))
        builder = CircuitBuilder(qubits, self._evolution(qubits, len(qubits), native=False))
        return self._build(builder, settings)

    def native_circuits(self, settings: Sequence[Setting]) -> list[QuantumCircuit]:
        """Return circuits that are ready to submit. The latest settings are compiled only once."""
        # Shallow copies, because a composite replaces the metadata of what it is given.
        return [copy.copy(circuit) for circuit in self._compile(settings).circuits]

    def broadcasts(self, settings: Sequence[Setting]) -> float:
        """Return the broadcasts that the dearest circuit needs."""
        return self._compile(settings).dearest

    def token(self, settings: Sequence[Setting]) -> str:
        """Return the mark by which an analysis knows these circuits from any others."""
        return digest([self.question.conditions.to_dict(), settings])

    def predictor(self) -> Predictor:
        """Return the predictor for the backend's reported noise."""
        if self.calibration is None:
            raise ValueError("backend must be given: a prediction needs its calibration data.")
        gates = None if self.question.evolution is None else self._native_evolution
        return Predictor(self.strategy, self.calibration, self.question.qubits, gates)

    def predicted(self, settings: Sequence[Setting]) -> Floor:
        """Return the rejection probabilities of a healthy device, and their slopes."""
        if self._predicted[0] != settings:
            predictor, plans = self.predictor(), self.strategy.plans(settings)
            slopes = predictor.slopes(plans) if self.is_noisy else None
            self._predicted = settings, Floor(predictor.outcomes(plans), slopes=slopes)
        return self._predicted[1]

    def _compile(self, settings: Sequence[Setting]) -> _Compiled:
        compiled = self._compiled
        if compiled is None or compiled.settings != settings:
            reads = None
            if self.calibration is not None:
                reads = list(
                    map(self.calibration.target.operation_from_name, self._mid_circuit_names())
                )
            builder = CircuitBuilder(self.question.qubits, self._native_evolution, reads)
            circuits = self._build(builder, settings)
            if self.calibration is not None:
                target = self.calibration.target
                if not all(gate in target for gate in _PULSES):
                    circuits = translated(circuits, target)
            compiled = self._compiled = _Compiled(settings, circuits)
        return compiled

    def _mid_circuit_names(self) -> list[str]:
        if self.calibration is None:
            return []
        return [self.calibration.measure_name(q, mid_circuit=True) for q in self.question.qubits]

    def _build(self, builder: CircuitBuilder, settings: Sequence[Setting]) -> list[QuantumCircuit]:
        token, circuits = self.token(settings), []
        for index, plan in enumerate(self.strategy.plans(settings)):
            circuit = builder.build(plan)
            circuit.name = f"hamcert_{index}"
            circuit.metadata = {"token": token, "index": index, **rule_of(plan)}
            circuits.append(circuit)
        return circuits

    def _evolution(self, qubits: Sequence[int], width: int, *, native: bool) -> QuantumCircuit:
        target = None if self.calibration is None else self.calibration.target
        if self.question.evolution is None:
            return idle_circuit(self.strategy.time, qubits, width, target)
        return gate_circuit(self.question.evolution, qubits, width, target if native else None)


class _Compiled:
    def __init__(self, settings: Sequence[Setting], circuits: list[QuantumCircuit]) -> None:
        self.settings, self.circuits = settings, circuits

    @cached_property
    def dearest(self) -> float:
        return max(map(broadcasts, self.circuits))


def check_backend(question: Question, backend: BackendV2) -> None:
    """Refuse a backend that lacks the question's qubits, or an instruction that it needs."""
    check_on_backend(question.qubits, backend)
    name, target = backend.name, backend.target
    if question.strategy.dynamic and "if_else" not in target:
        raise ValueError(
            f"backend {name} has no 'if_else', which strategy={question.strategy.name!r} needs. "
            "Use a backend with dynamic circuits, or strategy='static'."
        )
    needed = [gate for gate in _PULSES if gate in target] + ["measure"]
    needed += ["delay"] if question.evolution is None else []
    for qubit in question.qubits:
        missing = [gate for gate in needed if not target.instruction_supported(gate, (qubit,))]
        if missing:
            raise ValueError(
                f"backend {name} must offer {', '.join(needed)} on every qubit used, but qubit "
                f"{qubit} lacks {', '.join(missing)}. If it is faulty, leave it out."
            )
