"""The panel of rejection rates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from uncertainties import UFloat

from qiskit_hamcert.visualization.style import BAD, GOOD, MAX_LABELLED


def draw_rates(
    axes: Axes,
    qubits: Sequence[int],
    rates: Sequence[UFloat],
    drifted: Sequence[int],
    levels: tuple[np.ndarray, np.ndarray] | None,
) -> None:
    """Draw each physical qubit's rate, with the healthy and the drifted level, if tested."""
    few = len(qubits) <= MAX_LABELLED
    x = np.arange(len(qubits)) if few else np.array(qubits)
    values = np.array([rate.nominal_value for rate in rates])
    flags = np.isin(qubits, drifted)
    colours = [BAD if flag else "#b8c4cc" for flag in flags]
    if few:
        axes.bar(x, values, 0.6, color=colours, yerr=[rate.std_dev for rate in rates])
        axes.set_xticks(x, map(str, qubits))
    else:
        axes.vlines(x, 0, values, colors=colours, linewidth=np.where(flags, 2.5, 1.2))
    if levels is not None:
        axes.hlines(levels[0], x - 0.4, x + 0.4, GOOD, label="healthy: at most")
        axes.hlines(levels[1], x - 0.4, x + 0.4, "black", label="drift of ε: at least")
        axes.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)
    axes.set(xlabel="Target qubit", ylabel="Rejection rate", ylim=(0, axes.get_ylim()[1] * 1.15))
