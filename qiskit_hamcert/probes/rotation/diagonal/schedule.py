"""The rotation probe's circuits: each group of targets, in each pattern, time and axis.

Each target starts in ``|+⟩``. With the other qubits' signs ``s_j = ±1`` for the bits 0 and 1, H0
acts on it as a field, which turns it about +Z::

    h0 = Σ coefficient · Π_j s_j        over the terms on the target, and their other qubits j

So after a time t it is read on the equator at the azimuth ``2 t h0``, plus 0 or π to read *along*
the prediction and ±π/2 to read *across* it. H0 is thus undone by a virtual ``rz``, and the counts
show only the drift. The other qubits are read in Z, to check that they kept their bits.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.probes.compiler import CircuitCompiler, Recipe
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.diagonal.turns import AXES, TurnSetting
from qiskit_hamcert.protocol.plan import Measurement, Plan
from qiskit_hamcert.protocol.settings import Setting

_GOLDEN = (math.sqrt(5) - 1) / 2


class Repeats(NamedTuple):
    """How many circuits of a cell read each direction along the predicted axis, and across it."""

    along: int
    across: int


def watched_pairs(compiler: CircuitCompiler, most_without_map: int) -> set[tuple[int, int]]:
    """Return the pairs that H0 or the backend couples, numbered as in the Hamiltonian.

    A backend without a coupling map may couple any two qubits. Up to ``most_without_map`` qubits,
    all their pairs are watched.
    """
    qubits, terms = compiler.spec.qubits, compiler.spec.hamiltonian.terms
    pairs = {pair for term in terms for pair in itertools.combinations(sorted(term.qubits), 2)}
    coupled = None if compiler.backend is None else couplers(compiler.backend, qubits)
    if coupled is None:
        is_few = len(qubits) <= most_without_map
        coupled = tuple(itertools.combinations(qubits, 2)) if is_few else ()
    position = {qubit: index for index, qubit in enumerate(qubits)}
    ends = (sorted(position[qubit] for qubit in pair) for pair in coupled)
    return pairs | {(first, second) for first, second in ends}


class Schedule:
    """The same circuits for every run.

    A job gives all its circuits the same shots, so a time or an axis gets more by coming oftener.

    Args:
        compiler: The spec on its backend.
        layout: The groups and patterns.
        times: The times, longest first.
        repeats: One for each time.
    """

    def __init__(
        self,
        compiler: CircuitCompiler,
        layout: Layout,
        times: Sequence[float],
        repeats: Sequence[Repeats],
    ) -> None:
        self.layout, self.times = layout, np.array(times)
        self._terms = compiler.spec.hamiltonian.terms
        by_cell = [
            TurnSetting(group, pattern, time, axis)
            for group, targets in enumerate(layout.groups)
            for pattern in range(layout.patterns)
            for time, (along, across) in enumerate(repeats)
            for axis in ([0, 1] * along + [2, 3] * across if targets else [0])
        ]
        # A job takes a shot of each circuit in turn, and a beat may keep its sign meanwhile. Steps
        # of the golden ratio spread a cell's circuits evenly, so that few of them share a sign.
        places = np.arange(len(by_cell)) * _GOLDEN % 1
        self.settings = [by_cell[index] for index in np.argsort(places).tolist()]

    def recipes(self, settings: Sequence[TurnSetting]) -> list[Recipe]:
        """Return the recipe of each setting. Equal settings share one."""
        fields = [self._fields(group) for group in range(len(self.layout.groups))]
        distinct = {each: self._recipe(each, fields[each.group]) for each in set(settings)}
        return [distinct[each] for each in settings]

    def _fields(self, group: int) -> np.ndarray:
        """Return H0's field on each of a group's targets, by pattern and qubit."""
        # A target's own bit is 0, so it drops out of the product.
        signs = 1 - 2 * self.layout.bits[group].astype(int)
        fields = np.zeros(signs.shape)
        for _, qubits, coefficient in self._terms:
            fields[:, qubits] += coefficient * signs[:, qubits].prod(axis=1, keepdims=True)
        return fields

    def _recipe(self, setting: TurnSetting, fields: np.ndarray) -> Recipe:
        layout, time = self.layout, float(self.times[setting.time])
        targets = layout.groups[setting.group]
        letters = [str(bit) for bit in layout.bits[setting.group, setting.pattern].tolist()]
        measurements = list(map(Measurement, range(layout.size)))
        for target in targets:
            azimuth = 2 * time * fields[setting.pattern, target] + AXES[setting.axis]
            axis = np.array([[math.cos(azimuth), math.sin(azimuth), 0.0]])
            letters[target], measurements[target] = "+", Measurement(target, (), axis)
        plan = Plan(Setting("".join(letters), targets), tuple(measurements), (0,) * len(targets))
        return Recipe(plan, time, {"setting": list(setting)})
