"""A map of the chip that shows the drifted qubits."""

from __future__ import annotations

import numpy as np
import rustworkx
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.experiments.record import check_data
from qiskit_hamcert.visualization.style import BAD, GOOD, NEUTRAL


def plot_chip(data: ExperimentData, backend: BackendV2 | None = None) -> Figure:
    """Draw a chip, with each tested qubit shaded by its rejection rate and the drifted ones marked.

    Args:
        data: An analysed certification or monitor block, or a composite of them.
        backend: The chip, if ``data`` does not hold its backend.
    """
    check_data(data)
    backend = backend or data.backend
    check_on_backend((), backend)
    rates, drifted = _findings(data.block_for_results())
    if not rates:
        raise ValueError("data must hold the analysis of a certification or a monitor block.")
    check_on_backend(list(rates), backend)
    graph = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(backend.num_qubits))
    if backend.coupling_map is not None:
        graph.add_edges_from_no_data(list(backend.coupling_map.get_edges()))
    points = _positions(graph)
    x, y = points.T

    figure = Figure(figsize=(9.5, 7.5) if len(points) > 30 else (7, 4.5), layout="constrained")
    axes = figure.subplots()
    links = [points[list(edge)] for edge in graph.edge_list()]
    axes.add_collection(LineCollection(links, colors="#cccccc", linewidths=2, zorder=1))
    size = min(45_000 / len(points), 500)
    untested = [qubit for qubit in range(len(points)) if qubit not in rates]
    shading = axes.scatter(
        x[list(rates)],
        y[list(rates)],
        s=size,
        c=[*rates.values()],
        cmap="Blues",
        edgecolors=NEUTRAL,
    )
    shading.set_clim(0, 1.5 * np.nanmax([*rates.values(), 1e-6]))
    for qubits, label, fill, edge, dashes in (
        (untested, "not tested", "white", "#999999", ":"),
        (drifted, "drifted", BAD, "black", "-"),
    ):
        if qubits:
            axes.scatter(x[qubits], y[qubits], s=size, c=fill, ec=edge, ls=dashes, label=label)
    for qubit, point in enumerate(points if len(points) <= 500 else []):
        axes.annotate(str(qubit), point, ha="center", va="center", fontsize=7)
    title = f"drifted qubits {drifted}" if drifted else "no drifted qubit"
    axes.set_title(f"{backend.name}: {title}", color=BAD if drifted else GOOD, fontweight="bold")
    axes.set_axis_off()
    axes.margins(0.05)
    figure.colorbar(shading, ax=axes, shrink=0.6, label="Rejection rate")
    if untested or drifted:
        figure.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=0.7)
    return figure


def _findings(data: ExperimentData) -> tuple[dict[int, float], list[int]]:
    rates: dict[int, float] = {}
    drifted: set[int] = set()
    for row in data.analysis_results(dataframe=True).itertuples():
        if row.name == "qubit_rejection_rate":
            rates[row.components[0].index] = row.value.nominal_value
        elif row.name == "drifted_qubits":
            drifted.update(row.value)
    for child_rates, child_drifted in map(_findings, data.child_data()):
        rates.update(child_rates)
        drifted.update(child_drifted)
    return rates, sorted(drifted)


def _positions(graph: rustworkx.PyGraph) -> np.ndarray:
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
