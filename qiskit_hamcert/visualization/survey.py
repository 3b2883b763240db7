"""A survey's figure: the chip's errors as reported, beside the same as measured."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import rustworkx
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from qiskit_hamcert.measured.snapshot import GATE_ERROR, READOUT_ERROR, Pair, Reading, TermKey
from qiskit_hamcert.visualization.chip import positions
from qiskit_hamcert.visualization.style import BAD, GOOD, NEUTRAL

#: Each kind of error: its name, its colours, and the ends of its scale.
_KINDS = {
    GATE_ERROR: ("CZ error", "YlOrBr", (1e-3, 5e-2)),
    READOUT_ERROR: ("Readout error", "Blues", (2e-3, 0.3)),
}
_UNKNOWN = "#bbbbbb"
# The scatter plots name this many of the errors that are furthest above their reports.
_MOST_NAMED = 5
_PERCENT = FuncFormatter(lambda value, _: f"{100 * value:g}%")


def survey_figure(
    title: str,
    message: str,
    couplers: Sequence[Pair],
    size: int,
    reported: Mapping[TermKey, float],
    measured: Mapping[TermKey, Reading],
    avoided: Collection[int],
) -> Figure:
    """Draw the measured part of a chip twice, and below it each error against its report."""
    graph = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(size))
    graph.add_edges_from_no_data(list(couplers))
    points = positions(graph)
    errors = {key: each for key, each in measured.items() if key.name in _KINDS}
    # A reading of 0 has no place on a logarithmic scale.
    values = {key: max(each.value, each.error / 2) for key, each in errors.items()}
    qubits = {qubit for key in measured for qubit in key.qubits}
    # Show the qubits between those too, which were left out.
    low, high = points[sorted(qubits)].min(axis=0), points[sorted(qubits)].max(axis=0)
    is_inside = ((low <= points) & (points <= high)).all(axis=1)
    shown = {int(qubit): points[qubit] for qubit in np.flatnonzero(is_inside)}
    kinds = [kind for kind in _KINDS if any(key.name == kind for key in errors)]

    figure = Figure(figsize=(13, 10), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=(3, 2), squeeze=False)[:, 0]
    maps = upper.subplots(1, 2)
    own_reports = {key: each for key, each in reported.items() if key.name in kinds}
    _draw_map(maps[0], "Reported", shown, couplers, own_reports)
    _draw_map(maps[1], "Measured", shown, couplers, values)
    if avoided:
        x, y = points[sorted(avoided)].T
        maps[1].scatter(x, y, s=2.2 * _marker_size(shown), fc="none", ec=BAD, lw=2, zorder=3)
        maps[1].set_title("Measured, with a ring on each qubit to avoid")
    for kind, axes in zip(kinds, lower.subplots(1, len(kinds), squeeze=False)[0], strict=True):
        bar = upper.colorbar(_shading(kind), ax=maps, shrink=0.7, pad=0.01, label=_KINDS[kind][0])
        bar.ax.yaxis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter=_PERCENT)
        keys = [key for key in errors if key.name == kind and reported.get(key)]
        rows = {key.qubits: (reported[key], values[key], errors[key].error) for key in keys}
        _draw_comparison(axes, _KINDS[kind][0], rows)
    figure.suptitle(title, fontweight="bold", parse_math=False)
    figure.supxlabel(textwrap.fill(message, 170), fontsize=9, parse_math=False)
    return figure


def _shading(kind: str) -> ScalarMappable:
    _, colours, ends = _KINDS[kind]
    return ScalarMappable(LogNorm(*ends, clip=True), colours)


def _marker_size(shown: Collection[int]) -> float:
    return min(26_000 / len(shown), 500)


def _draw_map(
    axes: Axes,
    title: str,
    points: Mapping[int, np.ndarray],
    couplers: Sequence[Pair],
    errors: Mapping[TermKey, float],
) -> None:
    """Colour each link by its CZ's error and each qubit by its readout's. Grey is unknown."""
    gates = {key.qubits: error for key, error in errors.items() if key.name == GATE_ERROR}
    links = [pair for pair in couplers if points.keys() >= set(pair)]
    known = [pair for pair in links if pair in gates]
    lines = {pair: np.array([points[qubit] for qubit in pair]) for pair in links}
    axes.add_collection(LineCollection([*lines.values()], colors=_UNKNOWN, ls=":", zorder=0))
    colours = _shading(GATE_ERROR).to_rgba(np.array([gates[pair] for pair in known]))
    axes.add_collection(LineCollection([lines[p] for p in known], colors=colours, lw=7, zorder=1))
    readout = np.array([errors.get(TermKey(READOUT_ERROR, (q,)), np.nan) for q in points])
    fills = _shading(READOUT_ERROR).to_rgba(np.nan_to_num(readout, nan=1.0))
    fills[np.isnan(readout)] = 0.73, 0.73, 0.73, 1.0
    x, y = np.array([*points.values()]).T
    axes.scatter(x, y, s=_marker_size(points), c=fills, ec=NEUTRAL, lw=0.5, zorder=2)
    for (qubit, point), fill in zip(points.items(), fills, strict=True):
        ink, size = "white" if fill[:3].mean() < 0.5 else "black", 6 if len(points) > 50 else 9
        axes.text(point[0], point[1], str(qubit), ha="center", va="center", fontsize=size, c=ink)
    axes.set_title(title)
    axes.set_axis_off()
    axes.margins(0.04 if len(points) > 50 else 0.1)


def _draw_comparison(
    axes: Axes, name: str, rows: Mapping[tuple[int, ...], tuple[float, float, float]]
) -> None:
    """Draw measured errors against reported ones, and name those that clearly doubled."""
    if not rows:
        axes.set_axis_off()
        return
    reported, measured, errors = np.array([*rows.values()]).T
    excess = (measured - 2 * errors) / reported
    for chosen, colour in (excess <= 2, GOOD), (excess > 2, BAD):
        points = reported[chosen], measured[chosen], errors[chosen]
        axes.errorbar(*points, fmt="o", ms=3, lw=0.5, c=colour)
    for index in np.argsort(-excess)[: min(_MOST_NAMED, (excess > 2).sum())]:
        label, where = ", ".join(map(str, [*rows][index])), (reported[index], measured[index])
        axes.annotate(label, where, xytext=(4, 3), textcoords="offset points", fontsize=8, c=BAD)
    ends = min(*reported, *measured) / 1.5, max(*reported, *measured) * 1.5
    axes.plot(ends, ends, c=NEUTRAL, lw=1, label="as reported")
    axes.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    axes.set(xlabel=f"{name}, reported", ylabel=f"{name}, measured")
    for axis in axes.xaxis, axes.yaxis:
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=_PERCENT)
        axis.set_minor_formatter(NullFormatter())
    axes.legend(loc="lower right", frameon=False)
