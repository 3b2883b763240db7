"""The panel of estimated terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from qiskit_hamcert.visualization.style import BAD, GOOD, MAX_LABELLED, NEUTRAL, TARGETS


class Change(NamedTuple):
    """One term on some physical qubits, in the unit of the axis."""

    name: str
    qubits: tuple[int, ...]
    value: float
    error: float
    settled: bool
    drifted: bool


def draw_changes(
    axes: Axes, changes: Sequence[Change], label: str, levels: tuple[float, float] | None
) -> None:
    """Draw terms with their error bars, and the tolerance and epsilon if there are any."""
    few = len(changes) <= MAX_LABELLED
    x = np.arange(len(changes)) if few else np.array([np.mean(each.qubits) for each in changes])
    values, errors = np.array([(each.value, each.error) for each in changes]).T
    settled, drifted = np.array([(each.settled, each.drifted) for each in changes]).T
    is_pair = np.array([len(each.qubits) > 1 for each in changes])
    for kind, marker, colour in (~is_pair, "o", GOOD), (is_pair, "s", TARGETS):
        names = {each.name for each, is_shown in zip(changes, kind, strict=True) if is_shown}
        name = names.pop() if len(names) == 1 else ("one qubit" if marker == "o" else "pair")
        for chosen, shade, text in (settled & ~drifted, colour, name), (drifted, BAD, None):
            shown, is_large = kind & chosen, few or shade == BAD
            if shown.any():
                size, width = (5, 1.2) if is_large else (2, 0.5)
                axes.errorbar(
                    x[shown],
                    values[shown],
                    errors[shown],
                    fmt=marker,
                    c=shade,
                    label=text,
                    ms=size,
                    lw=width,
                )
    open_ = ~settled & ~drifted
    if open_.any():
        axes.plot(x[open_], np.zeros(open_.sum()), "x", color="black", label="not settled")
    if levels is not None:
        axes.axhspan(-levels[0], levels[0], color=NEUTRAL, alpha=0.15, lw=0, label="tolerance")
        for sign in 1, -1:
            axes.axhline(sign * levels[1], c=NEUTRAL, ls="--", lw=0.8, label="ε" * (sign > 0))
    if few:
        names_differ = len({each.name for each in changes}) > 2
        ticks = [
            f"{each.name} " * names_differ + "–".join(map(str, each.qubits)) for each in changes
        ]
        axes.set_xticks(x, ticks, rotation=45 * (len(changes) > 8))
    extent = max([*(np.abs(values) + errors)[settled | drifted], *(levels or ()), 1e-12])
    axes.set(xlabel="Qubit", ylabel=label, ylim=(-1.15 * extent, 1.5 * extent))
    axes.legend(frameon=False, fontsize="small", loc="upper left", ncols=3)
