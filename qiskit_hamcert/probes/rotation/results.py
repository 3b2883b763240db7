"""An estimate as analysis results, and as a figure's panel."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import AnalysisResultData
from uncertainties import ufloat

from qiskit_hamcert.probes.units import READABLE, display, in_words
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.visualization.changes import Change, draw_changes


def term_results(fit: Fit, drifted: Sequence[int], quality: str) -> list[AnalysisResultData]:
    """Return a result for each term, with H's own value. Its change from H0 is in the extras."""
    results, suspects = [], set(drifted)
    for kind, qubits, value, change, error, settled in fit.quantities:
        name, scale, unit = display(kind, fit.step)
        is_drifted = suspects.issuperset(qubits) and abs(change) > 3 * error
        own = "good" if quality == "bad" else quality
        results.append(
            AnalysisResultData(
                name,
                ufloat(scale * value, scale * error),
                quality="bad" if is_drifted or not settled else own,
                device_components=list(map(Qubit, qubits)),
                extra={"unit": unit, "change": scale * change, "settled": settled},
            )
        )
    return results


def draw_fit(
    axes: Axes, fit: Fit, drifted: Sequence[int], levels: tuple[float, float] | None
) -> None:
    """Draw each term's change. ``levels`` are the tolerance and epsilon, in the terms' own unit."""
    _, scale, unit = display(fit.quantities[0].kind, fit.step)
    multiple, unit = READABLE[unit]
    scale, suspects = scale / multiple, set(drifted)
    changes = [
        Change(
            in_words(display(kind, fit.step)[0]),
            qubits,
            scale * change,
            scale * error,
            settled,
            drifted=suspects.issuperset(qubits) and abs(change) > 3 * error,
        )
        for kind, qubits, _, change, error, settled in fit.quantities
    ]
    label = "Change from H0" if fit.h0 or levels else "Value"
    lines = None if levels is None else (scale * levels[0], scale * levels[1])
    draw_changes(axes, changes, f"{label} ({unit})" if unit else label, lines)
