"""The data behind a learned Hamiltonian: what each time saw, beside the fit."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from qiskit_hamcert.visualization.style import BAD, GOOD, MAX_LABELLED, NEUTRAL


class Fringes(NamedTuple):
    """Each physical qubit's Ramsey points.

    Attributes:
        qubits: The physical qubits.
        times: The times of the points.
        contrast: By qubit and time.
        residuals: The measured phase less the fitted one, by qubit, pattern of its neighbours and
            time. It is NaN where there is no contrast.
        errors: Their standard errors.
    """

    qubits: Sequence[int]
    times: np.ndarray
    contrast: np.ndarray
    residuals: np.ndarray
    errors: np.ndarray


def draw_fringes(
    panels: Sequence[Axes], fringes: Fringes, step: float | None, unsettled: Collection[int]
) -> None:
    """Draw the contrasts and the residual phases against time, or against gates of one ``step``."""
    decay, misfit = panels
    x = fringes.times / (step or 1e-6)
    is_few = len(fringes.qubits) <= MAX_LABELLED
    is_open = np.isin(fringes.qubits, list(unsettled))
    # Points of one time are spread a little, so that they do not hide each other.
    shifts = np.exp(np.linspace(-0.2, 0.2, fringes.residuals[..., 0].size))
    places = shifts.reshape(*fringes.residuals.shape[:2], 1) * x
    for chosen, colour, label in (~is_open, GOOD, "settled"), (is_open, BAD, "not settled"):
        if not chosen.any():
            continue
        alpha = 0.9 if is_few or colour == BAD else 0.2
        lines = decay.plot(x, fringes.contrast[chosen].T, ".-", c=colour, lw=0.8, alpha=alpha)
        lines[0].set_label(label)
        across, up = places[chosen].ravel(), fringes.residuals[chosen].ravel()
        errors = fringes.errors[chosen].ravel() if is_few else None
        misfit.errorbar(across, up, errors, fmt=".", ms=3, lw=0.5, c=colour, alpha=alpha)
    decay.legend(frameon=False, fontsize="small", loc="lower left")
    decay.set(ylabel="Contrast of each qubit", ylim=(min(fringes.contrast.min(), 0) - 0.05, 1.1))
    misfit.set_ylabel("Phase less the fit (rad)")
    pulls = (fringes.residuals / fringes.errors)[np.isfinite(fringes.residuals)]
    if pulls.size:
        size = np.sqrt(np.mean(pulls**2))
        text = f"Off by {size:.1f} standard errors (rms); a good fit has about 1"
        misfit.set_title(text, fontsize="small")
    for axes in panels:
        axes.axhline(0, c=NEUTRAL, lw=0.6)
        axes.set(xscale="log", xlabel="Gates" if step else "Idle time (µs)")
        axes.xaxis.set_major_formatter("{x:g}")
