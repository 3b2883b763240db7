"""Exact rejection probabilities of measurement plans under a backend's reported noise.

This needs no circuits and no shots. It serves the planner and baselines. A target's rate is::

    rate = Tr(R ρ(t))

on its *patch*, which is the target and its neighbours, so a whole chip needs only small matrices. ρ
evolves under H0 and relaxation, as in ``splitting``. R is the observable of a rejection, with the
noise of the measurements, from ``readout``.

With noise, a rate is no longer least at H0. Its slope in the angle ``θ = t c`` of a drift ``c P``
is the time average of ``-i Tr(P [ρ(s), R(s)])``, with R taken back from the end to the time s. An
acceptance must allow for the drifts that lower a rate in this way.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_hamcert._progress import counted
from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.circuits.evolution import delay_seconds
from qiskit_hamcert.noise import density
from qiskit_hamcert.noise.readout import Readout
from qiskit_hamcert.noise.splitting import relaxation_times, slice_count
from qiskit_hamcert.protocol.bases import STABILIZER_AXES
from qiskit_hamcert.protocol.plan import Plan
from qiskit_hamcert.protocol.settings import EVOLUTION
from qiskit_hamcert.protocol.strategy import Strategy
from qiskit_hamcert.protocol.visibility import DRIFT_LETTERS
from qiskit_hamcert.statistics.tally import Outcome, Slopes
from qiskit_hamcert.terms import Term, matrix_on, propagator, terms_of

_ENTRIES_PER_BATCH = 2**20


class _Batch(NamedTuple):
    """Some plans that test one target, cut down to its patch. References have no ``terms``."""

    target: int
    patch: list[int]
    terms: list[Term] | None
    indices: list[int]
    readouts: list[Readout]
    states: np.ndarray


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
        self._survival, self._waits = gate_noise(
            QuantumCircuit() if gates is None else gates, calibration, qubits
        )

    def outcomes(self, plans: Sequence[Plan], drift: Sequence[Term] = ()) -> list[Outcome]:
        """Return each plan's rejection probabilities.

        Args:
            plans: The plans.
            drift: Terms to add to H0. A target sees those within its patch.
        """
        return self._outcomes(plans, drift, None)

    def outcomes_and_slopes(self, plans: Sequence[Plan]) -> tuple[list[Outcome], Slopes]:
        """Add the steepest first-order change of each rate, over the directions of a drift.

        Without noise a rate is at its minimum, and only rises. But a neighbour that decays turns
        the target's phase one way, and a small drift that turns it back lowers the rate.
        """
        size = len(self._qubits)
        targets = [
            k for plan in plans if plan.setting.kind == EVOLUTION for k in plan.setting.targets
        ]
        counts = np.bincount(targets, minlength=size)
        gradients: list[dict[tuple[str, tuple[int, ...]], float]] = [{} for _ in range(size + 1)]

        def add_gradient(batch: _Batch, states: list[np.ndarray], observables: np.ndarray) -> None:
            for paulis, where, value in self._gradient(batch, states, observables):
                key = paulis, tuple(batch.patch[index] for index in where)
                for row, weight in (batch.target, counts[batch.target]), (size, counts.sum()):
                    gradients[row][key] = gradients[row].get(key, 0.0) + value / weight

        outcomes = self._outcomes(plans, (), add_gradient)
        slopes = {}
        for drifts, letters in DRIFT_LETTERS.items():
            squares = np.zeros((2, size))
            for row, gradient in enumerate(gradients):
                for (paulis, where), value in gradient.items():
                    if not paulis.strip(letters) and row == size:
                        # A pair's drift shows on both, so it goes with the more coherent one.
                        best = max(
                            where, key=lambda k: self._calibration.lifetimes(self._qubits[k])[1]
                        )
                        squares[1, best] += value**2
                    elif not paulis.strip(letters) and row in where:
                        squares[0, row] += value**2
            own, pooled = np.sqrt(squares).round(9).tolist()
            slopes[drifts] = {"targets": own, "pooled": pooled}
        return outcomes, slopes

    def _outcomes(
        self,
        plans: Sequence[Plan],
        drift: Sequence[Term],
        after_batch: Callable[[_Batch, list[np.ndarray], np.ndarray], None] | None,
    ) -> list[Outcome]:
        """Predict the outcomes, and pass each evolved batch to ``after_batch``, if there is one.

        That also gets the batch's states before each slice, and its observables.
        """
        mismatches: list[dict[int, float]] = [{} for _ in plans]
        forbidden = [0.0] * len(plans)
        for batch in self._batches(plans, drift):
            target, patch, terms, indices, readouts, rho = batch
            floor, states = 0.0, []
            if terms is not None:
                floor = self._strategy.floor[target]
                slices = slice_count(terms, self._strategy.time) + 1
                states = [
                    rho.copy() for _ in self._evolve(rho, terms, patch, slices) if after_batch
                ]
            observables = np.array([readout.mismatch(patch, target) for readout in readouts])
            for index, readout, state, wrong in zip(
                indices, readouts, rho, observables, strict=True
            ):
                if plans[index].forbidden:
                    forbidden[index] = _probability(readout.forbidden(patch), state)
                own = _probability(wrong, state) + floor
                mismatches[index][target] = float(min(own, 1 - forbidden[index]))
            if after_batch and states:
                after_batch(batch, states, observables)
        return [
            Outcome(plan.setting, 1, tuple(own[target] for target in plan.setting.targets), other)
            for plan, own, other in zip(plans, mismatches, forbidden, strict=True)
        ]

    def _gradient(
        self, batch: _Batch, states: list[np.ndarray], observables: np.ndarray
    ) -> list[Term]:
        """Return d(summed rate) / d(time * coefficient) for each Pauli on at most two qubits.

        It is the time average of ``-i Tr(P [state, observable])``, with the state taken forward
        from the start and the observable back from the end.
        """
        patch, terms, slices = batch.patch, batch.terms, len(states)
        assert terms is not None
        product = np.zeros(observables.shape[1:], dtype=complex)
        for _ in self._evolve(observables, terms, patch, slices, adjoint=True):
            product += (states.pop() @ observables).sum(axis=0)
        # Each product was taken at the start of its slice, and stands for the middle.
        half = propagator(matrix_on(terms, patch), self._strategy.time / slices / 2)
        product = half @ product @ half.conj().T
        commutator = -1j * (product - product.conj().T) * len(product) / slices
        paulis = SparsePauliOp.from_operator(commutator, atol=1e-9, rtol=0)
        return terms_of(paulis[(paulis.paulis.x | paulis.paulis.z).sum(axis=1) <= 2])

    def _batches(self, plans: Sequence[Plan], drift: Sequence[Term]) -> Iterator[_Batch]:
        starting_at = defaultdict(list)
        for term in [*self._strategy.terms, *drift]:
            starting_at[term.qubits[0]].append(term)
        members = defaultdict(list)
        for index, plan in enumerate(plans):
            for target in plan.setting.targets:
                members[target, plan.setting.kind == EVOLUTION].append(index)
        readouts = [Readout(plan, self._calibration, self._qubits) for plan in plans]
        preparations = np.array([plan.setting.states for plan in plans])

        batches = []
        for (target, evolves), everyone in members.items():
            patch = sorted([target, *self._strategy.neighbours[target]]) if evolves else [target]
            terms = [t for q in patch for t in starting_at[q] if set(t.qubits) <= set(patch)]
            step = max(_ENTRIES_PER_BATCH >> 2 * len(patch), 1)
            batches += [
                (target, patch, terms if evolves else None, everyone[start : start + step])
                for start in range(0, len(everyone), step)
            ]
        for target, patch, evolving, indices in counted("Predicting the noise", batches):
            rho = self._prepared(preparations[np.ix_(indices, patch)], patch)
            yield _Batch(target, patch, evolving, indices, [readouts[i] for i in indices], rho)

    def _prepared(self, states: np.ndarray, patch: Sequence[int]) -> np.ndarray:
        noise = [self._calibration.pulse_depolarisation(self._qubits[k]) for k in patch]
        # Every state but 0 takes one pulse.
        return density.products(STABILIZER_AXES[states] * (1 - noise * (states > 0))[:, :, None])

    def _evolve(
        self,
        batch: np.ndarray,
        terms: list[Term],
        patch: Sequence[int],
        slices: int,
        *,
        adjoint: bool = False,
    ) -> Iterator[None]:
        """Evolve a batch in place, pausing where each slice of the Hamiltonian starts in time."""
        time, slices = self._strategy.time, slices if self._idles else 1
        step = propagator(matrix_on(terms, patch), (-1 if adjoint else 1) * time / slices)
        survival = [self._survival[qubit] for qubit in patch]
        density.depolarise(batch, survival if adjoint else [])
        for number, seconds in enumerate(relaxation_times(time, slices)):
            if number:
                if not adjoint:
                    yield
                density.conjugate(batch, step)
                if adjoint:
                    yield
            spans = {self._qubits[k]: seconds if self._idles else self._waits[k] / 2 for k in patch}
            decays = [self._calibration.decay(*span) for span in spans.items()]
            density.relax(batch, decays, adjoint=adjoint)
        density.depolarise(batch, [] if adjoint else survival)


def _probability(observable: np.ndarray, state: np.ndarray) -> float:
    return min(max(float(np.vdot(observable, state).real), 0.0), 1.0)


def draw(predicted: Sequence[Outcome], shots: int, rng: np.random.Generator) -> list[Outcome]:
    """Sample counts from predicted probabilities, treating the targets as independent."""
    settings, _, mismatches, forbidden = zip(*predicted, strict=True)
    widths = list(map(len, mismatches))
    lost = rng.binomial(shots, forbidden)
    allowed = np.repeat(np.maximum(np.subtract(1, forbidden), 1e-12), widths)
    rates = np.minimum(np.concatenate(mismatches) / allowed, 1.0)
    counts = iter(rng.binomial(np.repeat(shots - lost, widths), rates).tolist())
    return [
        Outcome(setting, shots, tuple(itertools.islice(counts, width)), gone)
        for setting, width, gone in zip(settings, widths, lost.tolist(), strict=True)
    ]


def gate_noise(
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
