"""The paper's strategy: one target a shot, behind a full decision tree.

The state ``exp(-i H0 t) ψ`` is computed with all its 2ⁿ amplitudes, and ``tree`` turns it into
bases. Averaged over the n targets, a drift of size epsilon then rejects at a rate of at least
``ξ / n``, with ξ from ``visibility``. That holds however the drift is spread over the qubits, which
no other strategy promises. The cost is a circuit with up to ``2ⁿ - 2`` conditionals.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from qiskit_hamcert.protocol.bases import product_states
from qiskit_hamcert.protocol.plan import Measurement, Plan, conditional_measurements
from qiskit_hamcert.protocol.settings import Setting
from qiskit_hamcert.protocol.strategy import Strategy
from qiskit_hamcert.protocol.tree import build_trees
from qiskit_hamcert.protocol.visibility import global_visibility, guaranteed_signal
from qiskit_hamcert.terms import TermSum, matrix_on, propagator

#: A practical limit: a circuit on this many qubits has up to 1,022 conditionals.
MAX_QUBITS = 10
_AMPLITUDES_PER_BATCH = 2**17


class AdaptiveStrategy(Strategy):
    """Algorithm 3 of the paper, with the exact hypothesis state."""

    name = "adaptive"
    dynamic = True
    pooled = True
    dispersion = 2.0

    def __init__(
        self,
        hamiltonian: TermSum,
        time: float,
        epsilon: float,
        drifts: str | None,
        layout: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(hamiltonian, time, epsilon, drifts)
        size = self.num_qubits
        self.groups = [(qubit,) for qubit in range(size)]
        self.neighbours = [[k for k in range(size) if k != qubit] for qubit in range(size)]
        visibility = global_visibility(hamiltonian.to_operator(), drifts)
        self.signal = np.full(size, guaranteed_signal(visibility, time, epsilon))
        self.floor = np.zeros(size)
        self.layout = {}

    @classmethod
    def check_size(cls, num_qubits: int) -> None:
        """Refuse more qubits than the tree can hold."""
        if num_qubits > MAX_QUBITS:
            raise ValueError(
                f"strategy='adaptive' holds at most {MAX_QUBITS} qubits, because its tree has up "
                f"to 2**n - 2 conditionals; got {num_qubits}. Use strategy='local' or "
                "strategy='static', which take whole chips."
            )

    @cached_property
    def _propagator(self) -> np.ndarray:
        return propagator(matrix_on(self.terms, range(self.num_qubits)), self.time)

    def _plan_group(self, targets: tuple[int, ...], settings: list[Setting]) -> list[Plan]:
        step = _AMPLITUDES_PER_BATCH >> self.num_qubits
        return [
            plan
            for start in range(0, len(settings), step)
            for plan in self._plan_batch(targets[0], settings[start : start + step])
        ]

    def _plan_batch(self, target: int, settings: list[Setting]) -> list[Plan]:
        prepared = product_states(np.array([setting.states for setting in settings]))
        trees = build_trees(prepared @ self._propagator.T, target)
        witnesses = tuple(range(target))
        order = [*witnesses, *range(target + 1, self.num_qubits), target]
        columns = [
            conditional_measurements(
                order[target + depth],
                order[: target + depth],
                axes,
                np.tile(trees.possible, 2**depth),
            )
            for depth, axes in enumerate(trees.axes)
        ]
        in_z = tuple(Measurement(qubit) for qubit in witnesses)
        return [
            Plan(setting, (*in_z, *row), (0,), witnesses, tuple(np.flatnonzero(~allowed).tolist()))
            for setting, allowed, *row in zip(settings, trees.possible, *columns, strict=True)
        ]
