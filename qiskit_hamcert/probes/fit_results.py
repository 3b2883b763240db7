"""An estimate as analysis results, and as a figure's panel."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import AnalysisResultData
from uncertainties import ufloat

from qiskit_hamcert.measured.units import READABLE, display, in_words
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.visualization.changes import Change, draw_changes


def term_results(fit: Fit, quality: str) -> list[AnalysisResultData]:
    """Return a result for each term, with H's own value."""
    results = []
    for kind, qubits, value, change, error, settled in fit.quantities:
        name, scale, unit = display(kind, fit.step)
        results.append(
            AnalysisResultData(
                name,
                ufloat(scale * value, scale * error),
                quality=quality if settled else "bad",
                device_components=list(map(Qubit, qubits)),
                extra={"unit": unit, "change": scale * change, "settled": settled},
            )
        )
    return results


def draw_fit(
    axes: Axes, fit: Fit, drifted: Sequence[int], levels: tuple[float, float] | None
) -> None:
    """Draw each term's change. ``levels`` are the tolerance and epsilon, in the terms' own unit."""
    _draw(axes, fit, "Change from H0", set(drifted), levels)


def draw_values(panels: Sequence[Axes], fit: Fit) -> None:
    """Draw the terms of single qubits in one panel, and those of pairs in the other.

    Idle terms are drawn whole. A gate's would hide its errors, so its change is drawn.
    """
    for width, axes in enumerate(panels, start=1):
        own = [each for each in fit.quantities if len(each.qubits) == width]
        if not own:
            axes.set_axis_off()
            continue
        name = in_words(display(own[0].kind, fit.step)[0])
        label = f"{name[0].upper()}{name[1:]}" + " error" * (fit.step is not None)
        if fit.step is None:
            own = [each._replace(change=each.value) for each in own]
        _draw(axes, fit._replace(quantities=tuple(own)), label, set(), None)


def _draw(
    axes: Axes, fit: Fit, label: str, drifted: set[int], levels: tuple[float, float] | None
) -> None:
    _, scale, unit = display(fit.quantities[0].kind, fit.step)
    multiple, unit = READABLE[unit]
    scale /= multiple
    changes = [
        Change(
            in_words(display(kind, fit.step)[0]),
            qubits,
            scale * change,
            scale * error,
            settled,
            drifted=drifted.issuperset(qubits) and abs(change) > 3 * error,
        )
        for kind, qubits, _, change, error, settled in fit.quantities
    ]
    lines = None if levels is None else (scale * levels[0], scale * levels[1])
    draw_changes(axes, changes, f"{label} ({unit})" if unit else label, lines)
