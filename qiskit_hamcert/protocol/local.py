"""Strategies of constant depth: many targets in every shot.

With few-body terms and a short time, a target's state depends almost only on a few neighbours, its
*window*. Once those are measured in Z, it is nearly pure, and ``windows`` predicts it. Qubits that
are not in each other's windows can be targets together, so the groups of targets are the colour
classes of the graph of windows: two on a heavy-hex chip with ZZ couplings.

A Pauli drift of size ε on a target and at most one other qubit turns that target by ``2tε``, for
two of the three axes that it may be prepared on. So its own rejection rate rises by::

    ξ = (2/3) sin²(tε) · visibility

with no factor 1/n. In return, a drift that is spread thinly over many qubits is not covered.
``test/benchmarks/strategies.py`` compares the shots with those of the paper's strategy.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import rustworkx

from qiskit_hamcert.protocol.plan import Measurement, Plan, conditional_measurements
from qiskit_hamcert.protocol.settings import LETTERS, Setting
from qiskit_hamcert.protocol.strategy import Strategy
from qiskit_hamcert.protocol.visibility import guaranteed_signal, local_visibility
from qiskit_hamcert.protocol.windows import Neighbourhoods
from qiskit_hamcert.terms import TermSum

# The part of ξ that is claimed. ξ is derived only for "local" with a diagonal H0. Elsewhere the
# margin is a judgement, which test/protocol/test_local.py checks for every Pauli drift.
_MARGIN = 0.95


class LocalStrategy(Strategy):
    """Measure the others in Z, then each target in the basis that its window's outcomes imply."""

    name = "local"
    dynamic = True
    pooled = False
    dispersion = 3.0

    def __init__(
        self,
        hamiltonian: TermSum,
        time: float,
        epsilon: float,
        drifts: str | None,
        layout: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(hamiltonian, time, epsilon, drifts)
        visibility = local_visibility(self.terms, self.num_qubits, drifts)
        self.signal = _MARGIN * guaranteed_signal(visibility, time, epsilon)
        self._model = Neighbourhoods(self.terms, time, feed_forward=self.dynamic)
        if layout is None:
            windows = [self._model.widen(qubit, signal) for qubit, signal in enumerate(self.signal)]
            layout = {"windows": windows, "groups": colour_classes(windows)}
        self.layout = layout
        self.neighbours = layout["windows"]
        self.groups = [tuple(group) for group in layout["groups"]]
        self.floor = np.array([self._model.floor(*pair) for pair in enumerate(self.neighbours)])

    def _plan_group(self, targets: tuple[int, ...], settings: list[Setting]) -> list[Plan]:
        preparations = np.array([setting.states for setting in settings])
        columns = []
        for target in targets:
            window = self.neighbours[target]
            axes, possible = self._model.bases(target, window, preparations)
            controls = window if self.dynamic else []
            columns.append(conditional_measurements(target, controls, axes, possible))
        in_z = tuple(Measurement(q) for q in sorted(set(range(self.num_qubits)) - set(targets)))
        return [
            Plan(setting, (*in_z, *row), (0,) * len(targets))
            for setting, *row in zip(settings, *columns, strict=True)
        ]


class StaticStrategy(LocalStrategy):
    """Prepare the others in Z eigenstates, so that their outcomes need not be read."""

    name = "static"
    dynamic = False
    # With neighbours in 0 or 1 alone, a ZZ drift's rate varies more from setting to setting.
    dispersion = 4.0

    def _plan_group(self, targets: tuple[int, ...], settings: list[Setting]) -> list[Plan]:
        keep = set(targets)

        def in_z(setting: Setting) -> Setting:
            states = [s if qubit in keep else s % 2 for qubit, s in enumerate(setting.states)]
            return setting._replace(preparation="".join(LETTERS[state] for state in states))

        return super()._plan_group(targets, [in_z(setting) for setting in settings])


def colour_classes(windows: list[list[int]]) -> list[list[int]]:
    """Split the qubits into few classes, none of which holds a qubit and one of its window."""
    graph = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(len(windows)))
    graph.add_edges_from_no_data([(j, k) for j, window in enumerate(windows) for k in window])
    colours = rustworkx.two_color(graph) or rustworkx.graph_greedy_color(
        graph, strategy=rustworkx.ColoringStrategy.Saturation
    )
    classes: dict[int, list[int]] = {}
    for qubit in range(len(windows)):
        classes.setdefault(colours[qubit], []).append(qubit)
    return list(classes.values())
