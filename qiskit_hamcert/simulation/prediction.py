"""Exact rejection probabilities of measurement plans under a backend's reported noise.

This needs no circuits and no shots. It serves the planner and predicted baselines.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.circuits.evolution import delay_seconds
from qiskit_hamcert.hamiltonians import Term, matrix_on, propagator
from qiskit_hamcert.protocol.bases import product_states
from qiskit_hamcert.protocol.plan import SAME_AXIS, Measurement, Plan
from qiskit_hamcert.protocol.settings import EVOLUTION, MID_CIRCUIT_REFERENCE
from qiskit_hamcert.protocol.strategy import Strategy
from qiskit_hamcert.simulation.splitting import relaxation_times, slice_count
from qiskit_hamcert.statistics.tally import Outcome

_ENTRIES_PER_BATCH = 2**21


class Predictor:
    """Predicts outcomes from density matrices on each target and its neighbours.

    Args:
        strategy: The strategy that made the plans.
        calibration: The noise.
        qubits: The physical qubits.
        gates: The native evolution circuit, or ``None`` for a delay. It is taken to be exact, and
            its errors to come after it, so the prediction is approximate.
    """

    def __init__(
        self,
        strategy: Strategy,
        calibration: Calibration,
        qubits: Sequence[int],
        gates: QuantumCircuit | None = None,
    ) -> None:
        self._strategy, self._calibration, self._qubits = strategy, calibration, qubits
        self._idles = gates is None
        self._pulse = [1 - calibration.depolarisation("sx", (qubit,)) for qubit in qubits]
        self._survival, self._waits = _gate_noise(
            QuantumCircuit() if gates is None else gates, calibration, qubits
        )

    def outcomes(self, plans: Sequence[Plan], drift: Sequence[Term] = ()) -> list[Outcome]:
        """Return each plan's rejection probabilities, when ``drift`` is added to H0."""
        starting_at = defaultdict(list)
        for term in [*self._strategy.terms, *drift]:
            starting_at[term.qubits[0]].append(term)
        rows = defaultdict(list)
        for index, plan in enumerate(plans):
            for slot, target in enumerate(plan.setting.targets):
                rows[target, plan.setting.kind == EVOLUTION].append((index, slot))
        mismatches = [[0.0] * len(plan.setting.targets) for plan in plans]
        forbidden = [0.0] * len(plans)
        schedules = [self._schedule(plan) for plan in plans]
        states = np.array([plan.setting.states for plan in plans])

        for (target, evolves), members in rows.items():
            patch = [target, *self._strategy.neighbours[target]] if evolves else [target]
            terms = [t for q in patch for t in starting_at[q] if set(t.qubits) <= set(patch)]
            floor = self._strategy.floor[target] if evolves else 0.0
            step = max(_ENTRIES_PER_BATCH >> 2 * len(patch), 1)
            for start in range(0, len(members), step):
                batch = members[start : start + step]
                rho = self._prepared(states[[index for index, _ in batch]][:, patch], patch)
                rho = self._evolved(rho, terms, patch) if evolves else rho
                for state, (index, slot) in zip(rho, batch, strict=True):
                    wrong, forbidden[index] = self._measure(
                        state, patch, plans[index], slot, schedules[index]
                    )
                    mismatches[index][slot] = min(wrong + floor, 1 - forbidden[index])
        return [
            Outcome(plan.setting, 1, tuple(own), other)
            for plan, own, other in zip(plans, mismatches, forbidden, strict=True)
        ]

    def duration(self, plan: Plan) -> float:
        """Return the length of a plan's circuit in seconds."""
        reading = max(
            start + self._calibration.duration(name, (self._qubits[qubit],))
            for qubit, (_, _, name, start) in self._schedule(plan).items()
        )
        evolution = self._strategy.time if self._idles else max(self._waits)
        return reading + (evolution if plan.setting.kind == EVOLUTION else 0.0)

    def _schedule(self, plan: Plan) -> dict[int, tuple[int, Measurement, str, float]]:
        """Return each qubit's place in the order, measurement, instruction and waiting time."""
        fed_forward, schedule = plan.fed_forward(), {}
        ready: dict[int, float] = {}
        for order, measurement in enumerate(plan.measurements):
            qubit = measurement.qubit
            mid_circuit = qubit in fed_forward or plan.setting.kind == MID_CIRCUIT_REFERENCE
            name = self._calibration.measure_name(self._qubits[qubit], mid_circuit=mid_circuit)
            start = max((ready[control] for control in measurement.controls), default=0.0)
            length = self._calibration.duration(name, (self._qubits[qubit],))
            ready[qubit] = start + length + self._calibration.feed_forward()
            schedule[qubit] = (order, measurement, name, start)
        return schedule

    def _prepared(self, states: np.ndarray, patch: Sequence[int]) -> np.ndarray:
        vectors = product_states(states)
        rho = vectors[:, :, None] * vectors[:, None].conj()
        for bit, qubit in enumerate(patch):
            # Every state but 0 takes one pulse.
            kept = np.where(states[:, bit] > 0, self._pulse[qubit], 1.0)
            _depolarise(rho, bit, kept.reshape(-1, 1, 1, 1, 1))
        return rho

    def _evolved(self, rho: np.ndarray, terms: list[Term], patch: Sequence[int]) -> np.ndarray:
        time = self._strategy.time
        slices = 2 * slice_count(terms, time) if self._idles else 1
        step = propagator(matrix_on(terms, patch), time / slices)
        phases = np.diagonal(step)
        is_diagonal = np.count_nonzero(step) == len(step) and phases.all()
        for number, seconds in enumerate(relaxation_times(time, slices)):
            if number and is_diagonal:
                rho = rho * np.outer(phases, phases.conj())
            elif number:
                rho = step @ rho @ step.conj().T
            for bit, qubit in enumerate(patch):
                span = seconds if self._idles else self._waits[qubit] / 2
                population, coherence = self._calibration.decay(self._qubits[qubit], span)
                blocks = _blocks(rho, bit)
                blocks[0, 0] += (1 - population) * blocks[1, 1]
                blocks[1, 1] *= population
                blocks[0, 1] *= coherence
                blocks[1, 0] *= coherence
        for bit, qubit in enumerate(patch):
            _depolarise(rho, bit, self._survival[qubit])
        return rho

    def _measure(
        self,
        rho: np.ndarray,
        patch: list[int],
        plan: Plan,
        slot: int,
        schedule: dict[int, tuple[int, Measurement, str, float]],
    ) -> tuple[float, float]:
        """Return the probabilities of a mismatch on ``patch[0]`` and of a forbidden outcome."""
        order, size = sorted(patch, key=lambda qubit: schedule[qubit][0]), len(patch)
        axes = [size - 1 - patch.index(qubit) + side for qubit in order for side in (0, size)]
        branches = rho.reshape([2] * 2 * size).transpose(axes).reshape(1, -1)

        def outcomes_of(qubits: Sequence[int]) -> np.ndarray:
            index = np.arange(len(branches))
            bits = ((index >> order.index(qubit) & 1) << i for i, qubit in enumerate(qubits))
            return sum(bits, np.zeros_like(index))

        for qubit in order:
            _, measurement, name, wait = schedule[qubit]
            effects = self._effects(measurement, name, wait)[outcomes_of(measurement.controls)]
            after = effects @ branches.reshape(len(branches), 4, -1)
            branches = after.swapaxes(0, 1).reshape(2 * len(branches), -1)
        probabilities = np.maximum(branches.real.ravel(), 0.0)
        forbidden = (
            np.isin(outcomes_of(plan.witnesses), plan.forbidden) if plan.forbidden else False
        )
        wrong = outcomes_of(patch[:1]) != plan.expected[slot]
        mismatch = probabilities[wrong & np.logical_not(forbidden)].sum()
        return float(mismatch), float(min((probabilities * forbidden).sum(), 1.0))

    def _effects(self, measurement: Measurement, name: str, wait: float) -> np.ndarray:
        """Return, for each axis and outcome, the weights of the entries 00, 01, 10 and 11."""
        qubit = self._qubits[measurement.qubit]
        x, y, z = measurement.axes.T
        pulses = np.where(z > 1 - SAME_AXIS, 0, np.where(np.abs(z * (1 + z)) < SAME_AXIS, 1, 2))
        sharp = (1 - 2 * self._calibration.error(name, (qubit,))) * self._pulse[
            measurement.qubit
        ] ** pulses
        population, coherence = self._calibration.decay(qubit, wait)
        across = coherence * (x + 1j * y)
        signed = sharp * np.array([z, across, across.conj(), z * (1 - 2 * population)])
        return (np.array([1, 0, 0, 1]) + signed.T[:, None] * [[1], [-1]]) / 2


def draw(predicted: Sequence[Outcome], shots: int, rng: np.random.Generator) -> list[Outcome]:
    """Sample counts from predicted probabilities, treating the targets as independent."""
    drawn = []
    for setting, _, mismatches, forbidden in predicted:
        lost = int(rng.binomial(shots, forbidden))
        rates = np.minimum(np.divide(mismatches, max(1 - forbidden, 1e-12)), 1.0)
        drawn.append(
            Outcome(setting, shots, tuple(rng.binomial(shots - lost, rates).tolist()), lost)
        )
    return drawn


def _blocks(rho: np.ndarray, bit: int) -> np.ndarray:
    """View density matrices with one qubit's row and column index first."""
    high = rho.shape[1] >> bit + 1
    split = rho.reshape(len(rho), high, 2, 2**bit, high, 2, 2**bit)
    return split.transpose(2, 5, 0, 1, 3, 4, 6)


def _depolarise(rho: np.ndarray, bit: int, kept: np.ndarray | float) -> None:
    blocks = _blocks(rho, bit)
    mixed = (1 - kept) * (blocks[0, 0] + blocks[1, 1]) / 2
    blocks *= kept
    blocks[0, 0] += mixed
    blocks[1, 1] += mixed


def _gate_noise(
    gates: QuantumCircuit, calibration: Calibration, qubits: Sequence[int]
) -> tuple[list[float], list[float]]:
    """Return each qubit's chance of escaping gate errors, and the time that it idles."""
    survival: dict[int, float] = defaultdict(lambda: 1.0)
    clock: dict[int, float] = defaultdict(float)
    busy: dict[int, float] = defaultdict(float)
    for instruction in gates.data:
        where = [gates.find_bit(qubit).index for qubit in instruction.qubits]
        if instruction.name == "delay":
            clock[where[0]] += delay_seconds(instruction.operation, calibration.target.dt)
            continue
        length = calibration.duration(instruction.name, where)
        end = max((clock[qubit] for qubit in where), default=0.0) + length
        for qubit in where:
            survival[qubit] *= 1 - calibration.depolarisation(instruction.name, where)
            clock[qubit] = end
            busy[qubit] += length
    total = max(clock.values(), default=0.0)
    return [survival[q] for q in qubits], [max(total - busy[q], 0.0) for q in qubits]
