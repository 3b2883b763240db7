"""Where the qubits and couplers of a chip's map stand."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import rustworkx

from qiskit_hamcert.visualization.chip import positions

#: The physical qubits of a qubit or a coupler.
Where = tuple[int, ...]

# The distance of two neighbours, in the units of the drawing.
_CELL = 40.0
# How many cells of the chip around the watched qubits are drawn.
_SURROUNDINGS = 1.1


class Drawing(NamedTuple):
    """The ``points`` of qubits and the SVG ``paths`` of couplers, and the ``box`` around them."""

    points: dict[int, tuple[float, float]]
    paths: dict[Where, str]
    box: tuple[float, ...]


def drawing(watched: list[Where], coupling: list[Where]) -> Drawing:
    """Place the watched parts, and as much of the chip as surrounds them."""
    qubits = [where[0] for where in watched if len(where) == 1]
    pairs = [where for where in watched if len(where) == 2]
    cells = _on_chip(qubits, coupling) if coupling else _apart(qubits)
    own = np.array([cells[qubit] for qubit in qubits])
    low, high = own.min(axis=0) - _SURROUNDINGS, own.max(axis=0) + _SURROUNDINGS
    points = {
        qubit: (round(_CELL * cell[0], 1), round(_CELL * cell[1], 1))
        for qubit, cell in cells.items()
        if (low <= cell).all() and (cell <= high).all()
    }
    coupled = set(coupling)
    paths = {
        pair: _path(points[pair[0]], points[pair[1]], bool(coupled) and pair not in coupled)
        for pair in [*coupling, *pairs]
        if points.keys() >= set(pair)
    }
    margin = _CELL * (1.0 if coupled and not coupled.issuperset(pairs) else 0.55)
    drawn = np.array(list(points.values()))
    box = (*(drawn.min(axis=0) - margin), *(np.ptp(drawn, axis=0) + 2 * margin))
    return Drawing(points, paths, tuple(round(float(each), 1) for each in box))


def _on_chip(qubits: Iterable[int], coupling: list[Where]) -> dict[int, np.ndarray]:
    graph = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(max(*qubits, *map(max, coupling)) + 1))
    graph.add_edges_from_no_data(coupling)  # type: ignore[arg-type]
    cells = positions(graph) * [1, -1]
    # Springs give a layout of any size.
    length = np.median([np.linalg.norm(cells[a] - cells[b]) for a, b in coupling])
    return dict(enumerate(cells / length))


def _apart(qubits: Sequence[int]) -> dict[int, np.ndarray]:
    """Without a coupling map, put a few qubits in a ring, where any two can be joined."""
    count = len(qubits)
    if count > 16:
        width = math.ceil(math.sqrt(count))
        rows, columns = np.divmod(np.arange(count), width)
        # Back and forth, so that the neighbours of a chain stay neighbours.
        cells = np.column_stack([np.where(rows % 2, width - 1 - columns, columns), rows])
    else:
        angles = 2 * np.pi * np.arange(count) / count
        radius = 0.75 / math.sin(math.pi / max(count, 2))
        cells = -radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return dict(zip(qubits, cells.astype(float), strict=True))


def _path(start: tuple[float, float], end: tuple[float, float], is_bent: bool) -> str:
    """Join two qubits. A pair without a coupler gets a curve, which passes the qubits between."""
    (x0, y0), (x1, y1) = start, end
    if not is_bent:
        return f"M{x0} {y0}L{x1} {y1}"
    bend = min(0.7, 1.7 * _CELL / math.dist(start, end))
    x, y = (x0 + x1) / 2 + bend * (y1 - y0), (y0 + y1) / 2 - bend * (x1 - x0)
    return f"M{x0} {y0}Q{x:.1f} {y:.1f} {x1} {y1}"
