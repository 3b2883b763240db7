"""A map of the chip that shows the drifted qubits."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import rustworkx
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.visualization.style import BAD, GOOD, NEUTRAL


def chip_figure(
    backend: BackendV2,
    values: Mapping[int, float],
    label: str,
    drifted: list[int],
    blind: list[int],
) -> Figure:
    """Draw a chip, with each tested qubit shaded by its value. Mark drifted and blind ones."""
    graph = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(backend.num_qubits))
    graph.add_edges_from_no_data(list(couplers(backend, range(backend.num_qubits)) or ()))
    points = positions(graph)
    x, y = points.T

    figure = Figure(figsize=(9.5, 7.5) if len(points) > 30 else (7, 4.5), layout="constrained")
    axes = figure.subplots()
    links = [points[list(edge)] for edge in graph.edge_list()]
    axes.add_collection(LineCollection(links, colors="#cccccc", linewidths=2, zorder=1))
    size = min(45_000 / len(points), 500)
    untested = [qubit for qubit in range(len(points)) if qubit not in values]
    shading = axes.scatter(
        x[list(values)],
        y[list(values)],
        s=size,
        c=[*values.values()],
        cmap="Blues",
        edgecolors=NEUTRAL,
    )
    shading.set_clim(0, 1.5 * np.nanmax([*values.values(), 1e-6]))
    for qubits, name, fill, edge, dashes in (
        (untested, "not tested", "white", "#999999", ":"),
        (blind, "blind", "#bbbbbb", "black", ":"),
        (drifted, "drifted", BAD, "black", "-"),
    ):
        if qubits:
            axes.scatter(x[qubits], y[qubits], s=size, c=fill, ec=edge, ls=dashes, label=name)
    for qubit, point in enumerate(points if len(points) <= 500 else []):
        axes.annotate(str(qubit), point, ha="center", va="center", fontsize=7)
    title = f"drifted qubits {drifted}" if drifted else "no drifted qubit"
    title += f"; blind qubits {blind}" * bool(blind)
    colour = BAD if drifted else NEUTRAL if blind else GOOD
    axes.set_title(f"{backend.name}: {title}", c=colour, fontweight="bold", parse_math=False)
    axes.set_axis_off()
    axes.margins(0.05)
    figure.colorbar(shading, ax=axes, shrink=0.6, label=label)
    if untested or drifted or blind:
        figure.legend(loc="outside lower center", ncols=3, frameon=False, markerscale=0.7)
    return figure


def positions(graph: rustworkx.PyGraph) -> np.ndarray:
    """Lay out a chip numbered row by row, as IBM's are, or else let springs do it."""
    cells = {0: (0, 0)}
    queue = [0]
    for qubit in queue:
        x, y = cells[qubit]
        for other in graph.neighbors(qubit):
            step = other - qubit
            if other not in cells:
                cells[other] = (x + step, y) if abs(step) == 1 else (x, y - int(np.sign(step)))
                queue.append(other)
    if len(set(cells.values())) == len(graph):
        return np.array([cells[qubit] for qubit in range(len(graph))], dtype=float)
    layout = rustworkx.spring_layout(graph, seed=0, num_iter=500)
    return np.array([layout[qubit] for qubit in range(len(graph))])
