"""A spec's circuits on one backend. It knows neither strategy nor probe, only their plans."""

from __future__ import annotations

import copy
import math
import statistics
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert._progress import counted
from qiskit_hamcert.calibration import (
    MID_CIRCUIT_MEASURE,
    Calibration,
    has_noise_model,
    named_operation,
)
from qiskit_hamcert.circuits.builder import CircuitBuilder, messages
from qiskit_hamcert.circuits.evolution import (
    delay_grid,
    gate_circuit,
    idle_circuit,
    rounded_time,
    translated,
    warn_of_rounded_delays,
)
from qiskit_hamcert.circuits.limits import broadcasts_of, busiest_qubit
from qiskit_hamcert.circuits.timing import circuit_lengths
from qiskit_hamcert.execution.backend_kinds import is_stock_simulator
from qiskit_hamcert.probes.spec import PULSES, DriftSpec
from qiskit_hamcert.protocol.plan import Plan

# More would take gigabytes.
_MAX_INSTRUCTIONS = 100_000_000
# The pulses and measurements before and after an evolution, generously.
_INSTRUCTIONS_AROUND = 50
_CIRCUITS_TIMED = 8


class Recipe(NamedTuple):
    """One circuit: its plan, how long it evolves, and the plain JSON that its counts need."""

    plan: Plan
    time: float
    rule: dict[str, Any]


#: Gives a run's recipes. It is called only if its circuits are not compiled yet.
Recipes = Callable[[], Sequence[Recipe]]
# The circuit of each recipe that has one, by the recipe's identity.
_Built = dict[int, QuantumCircuit]


class CircuitCompiler:
    """Compiles recipes for a spec.

    Args:
        spec: What is asked.
        backend: Where it runs, if that is known yet.

    Attributes:
        time: The spec's time, as the backend can play it.
    """

    def __init__(self, spec: DriftSpec, backend: BackendV2 | None) -> None:
        self.spec, self.backend = spec, backend
        self.calibration: Calibration | None = None
        self._target = None
        if backend is not None:
            spec.check_backend(backend)
            self._target = backend.target
            self.calibration = Calibration(self._target)
        self.time = spec.time
        if spec.evolution is None:
            self.time = rounded_time(spec.time, self._target)
        self._width = max(spec.qubits) + 1
        if self._target is not None and self._target.build_coupling_map() is not None:
            self._width = self._target.num_qubits
        self.native_evolution = self._evolution(self.time, native=True)
        if spec.evolution is not None and self._target is not None:
            warn_of_rounded_delays(spec.evolution, self._target)
        self._compiled: _Compiled | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": None}

    @cached_property
    def is_noisy(self) -> bool:
        """Whether the backend reports noise on these qubits."""
        if self.backend is None or self.calibration is None:
            return False
        return has_noise_model(self.backend) or self.calibration.is_noisy(self.spec.qubits)

    @cached_property
    def has_mid_circuit_measure(self) -> bool:
        """Whether outcomes that are fed forward are read with an instruction of their own."""
        return self.spec.strategy.dynamic and MID_CIRCUIT_MEASURE in self._mid_circuit_names()

    def require_feed_forward(self) -> None:
        """Refuse a backend without dynamic circuits, for plans that have a condition."""
        if self.backend is not None and "if_else" not in self.backend.target:
            raise ValueError(
                f"backend {self.backend.name} has no 'if_else', which "
                f"strategy={self.spec.strategy.name!r} needs for this hamiltonian. Use a backend "
                "with dynamic circuits, or strategy='static'. A layer of gates needs none with "
                "probe='rotation' and an even number of repetitions."
            )

    def check_simulator(self) -> None:
        """Refuse or warn of a simulator that would not play these circuits as a device does."""
        if self.backend is None or not is_stock_simulator(self.backend):
            return
        name, remedy = self.backend.name, "qiskit_hamcert.simulation.SimulatedDevice"
        if self.has_mid_circuit_measure:
            raise ValueError(
                f"backend {name} offers 'measure_2', but its simulator cannot run it. Use "
                f"{remedy}.from_backend(backend, ...)."
            )
        only_waits = self.native_evolution.count_ops().keys() - {"barrier"} == {"delay"}
        noise = getattr(self.backend.options, "noise_model", None)
        may_turn = noise is not None and "delay" in noise.noise_instructions
        if only_waits and self.spec.hamiltonian.terms and not may_turn:
            warnings.warn(
                f"No Hamiltonian acts during a delay on {name}, so hamiltonian will look wrong. "
                f"Give an evolution made of gates, or use {remedy}.",
                stacklevel=2,
            )

    def part_of_time(self, fraction: float, *, odd: bool = False) -> float:
        """Return the playable time that is nearest to a fraction of the whole.

        An evolution without ``repetitions`` can only be played whole. With ``odd``, an even number
        of steps is made one fewer: a dead gate, or any half-turn, undoes itself in an even number.
        """
        spec, target = self.spec, self._target
        if spec.evolution is not None:
            steps = spec.repetitions or 1
            count = max(round(fraction * steps), 1)
            return self.time * ((count - (odd and count % 2 == 0)) / steps)
        shortest = 0.0
        if target is not None and target.dt is not None:
            grid = delay_grid(target)
            shortest = max(math.ceil(target.min_length / grid), 1) * grid * target.dt
        return rounded_time(max(fraction * self.time, shortest), target)

    def logical_circuits(self, token: str, recipes: Recipes) -> list[QuantumCircuit]:
        """Return the circuits on qubits 0 to n-1, with the evolution as the user wrote it."""
        return self._build(token, self._checked(recipes()), {}, native=False)

    def native_circuits(self, token: str, recipes: Recipes) -> list[QuantumCircuit]:
        """Return circuits that are ready to submit. The latest token's are compiled only once."""
        # Shallow copies, because a composite replaces the metadata of what it is given.
        compiled = self._compile(token, recipes)
        if compiled.circuits is None:
            compiled.circuits = self._native(token, compiled.recipes, compiled.built)
        return [copy.copy(circuit) for circuit in compiled.circuits]

    def broadcasts(self, token: str, recipes: Recipes) -> float:
        """Return the broadcasts that the dearest circuit needs. It builds no circuit."""
        return max(self._compile(token, recipes).broadcasts)

    def instructions(self) -> int:
        """Return about how many control-system instructions a circuit needs on one qubit."""
        return busiest_qubit([self.native_evolution])[1] + _INSTRUCTIONS_AROUND

    def lengths(self, token: str, recipes: Recipes) -> list[float]:
        """Return the seconds that each circuit lasts. Of dynamic ones, it builds only a few."""
        assert self.backend is not None
        compiled = self._compile(token, recipes)
        if compiled.lengths is None and not any(compiled.broadcasts):
            compiled.lengths = circuit_lengths(self.native_circuits(token, recipes), self.backend)
        if compiled.lengths is None:
            keys = [
                (recipe.time, recipe.plan.setting.kind, bool(needed))
                for recipe, needed in zip(compiled.recipes, compiled.broadcasts, strict=True)
            ]
            alike = defaultdict(list)
            for key, recipe in zip(keys, compiled.recipes, strict=True):
                alike[key].append(recipe)
            means = {key: self._mean_length(each, compiled.built) for key, each in alike.items()}
            compiled.lengths = [means[key] for key in keys]
        return compiled.lengths

    def _mean_length(self, recipes: list[Recipe], built: _Built) -> float:
        """Time a few circuits, spread from those with the fewest conditionals to the most."""
        assert self.backend is not None
        ranked = sorted(recipes, key=lambda r: sum(len(m.axes) for m in r.plan.measurements))
        count = min(len(ranked), _CIRCUITS_TIMED)
        timed = [ranked[int((step + 0.5) * len(ranked) / count)] for step in range(count)]
        return statistics.fmean(circuit_lengths(self._native("", timed, built), self.backend))

    def _compile(self, token: str, recipes: Recipes) -> _Compiled:
        compiled = self._compiled
        if compiled is None or compiled.token != token:
            compiled = self._compiled = _Compiled(token, self._checked(recipes()))
        return compiled

    def _native(self, token: str, recipes: Sequence[Recipe], built: _Built) -> list[QuantumCircuit]:
        circuits, target = self._build(token, recipes, built, native=True), self._target
        if target is not None and not all(gate in target for gate in PULSES):
            circuits = translated(circuits, target)
        return circuits

    def _mid_circuit_names(self) -> list[str]:
        if self.calibration is None:
            return []
        return [self.calibration.measure_name(q, mid_circuit=True) for q in self.spec.qubits]

    def _checked(self, recipes: Sequence[Recipe]) -> Sequence[Recipe]:
        if len(self.native_evolution.data) * len(recipes) > _MAX_INSTRUCTIONS:
            raise ValueError(
                f"A run may hold {_MAX_INSTRUCTIONS:,} instructions of the evolution at most, but "
                f"this has {len(recipes):,} circuits of {len(self.native_evolution.data):,}. Lower "
                "num_samples or repetitions."
            )
        return recipes

    def _build(
        self, token: str, recipes: Sequence[Recipe], built: _Built, *, native: bool
    ) -> list[QuantumCircuit]:
        times = {recipe.time for recipe in recipes}
        builders = {time: self._builder(time, native=native) for time in times}
        circuits = []
        for index, recipe in enumerate(counted("Building circuits", recipes)):
            plan, time, rule = recipe
            # A recipe that comes several times, for its share of the shots, is built once.
            if id(recipe) not in built:
                built[id(recipe)] = builders[time].build(plan)
            circuit = copy.copy(built[id(recipe)])
            circuit.name = f"hamcert_{index}"
            circuit.metadata = {"token": token, "index": index, **rule}
            circuits.append(circuit)
        return circuits

    def _builder(self, time: float, *, native: bool) -> CircuitBuilder:
        qubits = self.spec.qubits
        if not native:
            return CircuitBuilder(range(len(qubits)), self._evolution(time, native=False))
        reads = None
        if self._target is not None:
            reads = [named_operation(self._target, name) for name in self._mid_circuit_names()]
        is_whole = time == self.time
        evolution = self.native_evolution if is_whole else self._evolution(time, native=True)
        return CircuitBuilder(qubits, evolution, reads)

    def _evolution(self, time: float, *, native: bool) -> QuantumCircuit:
        qubits: Sequence[int] = self.spec.qubits
        qubits, width = (qubits, self._width) if native else (range(len(qubits)), len(qubits))
        if self.spec.evolution is None:
            return idle_circuit(time, qubits, width, self._target)
        target = self._target if native else None
        step = gate_circuit(self.spec.evolution, qubits, width, target)
        repeated = step.copy()
        for _ in range(round(time / self.time * (self.spec.repetitions or 1)) - 1):
            # Without the barrier, a later transpiler would cancel a CZ against the next.
            repeated.barrier(qubits)
            repeated.compose(step, inplace=True, copy=False)
        return repeated


class _Compiled:
    """One run's recipes, and what has been worked out from them so far."""

    def __init__(self, token: str, recipes: Sequence[Recipe]) -> None:
        self.token, self.recipes = token, recipes
        self.broadcasts = [broadcasts_of(messages(recipe.plan)) for recipe in recipes]
        self.built: _Built = {}
        self.circuits: list[QuantumCircuit] | None = None
        self.lengths: list[float] | None = None
