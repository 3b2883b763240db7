"""From runs of the rotation probe to detunings and ZZ rates on physical qubits.

A run gives each target's field h, with an error σ, for each pattern of its neighbours. It also
gives the likely bias b from *leaks*: shots in which a neighbour left its prepared state, but was
read as if it had not. Several runs are combined by three sums, which simply add:

    W = Σ 1 / σ²,    field = (Σ h / σ²) / W,    error² = 1 / W + ((Σ b / σ²) / W)²

So a monitor can estimate a change from all blocks since its changepoint without keeping their
counts. The bias has the same sign in every run, so it stays in the error and does not average away.
:mod:`.idle_terms` then solves the fields for the terms. test/benchmarks/rotation_truth.py measures
whether the errors are true.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal import leak
from qiskit_hamcert.probes.rotation.diagonal.cones import Cones
from qiskit_hamcert.probes.rotation.diagonal.idle_terms import solve
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.phases import Fields, search_range
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally
from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE, Fit, Quantity
from qiskit_hamcert.terms import Term

#: A run adds three sums for each target and pattern: its weight, and that times field and bias.
SUMS = 3


def couplings_of(h0: Iterable[Term], layout: Layout) -> np.ndarray:
    """Return the least and the greatest ZZ coefficient of each pair, whatever the other bits."""
    ends = {pair: np.zeros(2) for pair in layout.pairs}
    for _, qubits, coefficient in h0:
        span = [coefficient] * 2 if len(qubits) == 2 else [-abs(coefficient), abs(coefficient)]
        for pair in itertools.combinations(sorted(qubits), 2):
            if (pair[0], pair[1]) not in ends:
                raise ValueError(f"hamiltonian couples qubits {pair}, which the layout does not.")
            ends[pair[0], pair[1]] += span
    return np.reshape(list(ends.values()), (-1, 2)).T


class TermEstimator:
    """Reduces a run to sums that add over blocks, and fits the terms to such sums.

    Its quantities are in the order of the series: each qubit's detuning, then each pair's rate.

    Args:
        cones: The layout and the times.
        qubits: The physical qubits.
        h0: The terms of the hypothesis.
        step: The time of one gate, if the evolution is a repeated layer.
        resolution: The largest error of a field that still counts as settled.
    """

    def __init__(
        self,
        cones: Cones,
        qubits: tuple[int, ...],
        h0: tuple[Term, ...],
        step: float | None,
        resolution: float,
    ) -> None:
        self._layout, self._times = cones.layout, cones.times
        self.qubits, self._h0, self.step, self._resolution = qubits, h0, step, resolution
        supports = [*((qubit,) for qubit in range(len(qubits))), *self._layout.pairs]
        self._supports = [tuple(sorted(qubits[index] for index in each)) for each in supports]
        # A detuning is the field with all others in 0, and a rate what one other in 1 takes off it.
        given = dict.fromkeys(supports, 0.0)
        for _, where, coefficient in h0:
            for count in 1, 2:
                for key in itertools.combinations(sorted(where), count):
                    given[key] += count * coefficient / math.pi
        self._given = np.array(list(given.values()))

    def sums(self, tally: TurnTally, fields: Fields) -> np.ndarray:
        """Return a run's sums."""
        widest, size = search_range(self._times), self._layout.size
        changes = solve(self._layout, fields.values, fields.errors, widest).changes
        swings = 2 * math.pi * np.abs(self._given + changes)[size:, None] * self._times
        bias = (fields.gains * leak.likely_turn(tally, self._layout, swings)).sum(axis=-1)
        return np.array([np.ones_like(bias), fields.values, bias]) / fields.errors**2

    def fit(self, sums: np.ndarray, blocks: int = 1) -> Fit:
        """Fit the terms to the sums of some runs. The bias of leaks does not average away."""
        weight, field, bias = sums.reshape(SUMS, self._layout.size, -1)
        widest = search_range(self._times)
        errors = np.sqrt(1 / weight + (bias / weight) ** 2)
        # A cell without contrast has the error ``widest`` in each run, which would shrink in the
        # sum. It must stay unmeasured, however many blocks have looked at it.
        errors = np.where(weight * widest**2 < 1.5 * blocks, 1e3 * widest, errors)
        changes, errors = solve(self._layout, field / weight, errors, widest)
        rows = zip(
            self._supports, self._given.tolist(), changes.tolist(), errors.tolist(), strict=True
        )
        quantities = tuple(
            Quantity(
                DETUNING if len(qubits) == 1 else ZZ_RATE,
                qubits,
                given + change,
                change,
                error,
                settled=math.pi * error <= self._resolution,
            )
            for qubits, given, change, error in rows
        )
        return Fit(self.qubits, self._h0, quantities, self.step, blocks=blocks)
