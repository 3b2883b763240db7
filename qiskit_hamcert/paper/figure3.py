"""Figure 3: the CUSUM chart of a Hamiltonian that takes a random walk.

Each step adds a random matrix to H, and scores its shots by the log-likelihood ratio of the
rejection rates ``ξ/n`` and ``ξ/2n``. In one panel, ten of the steps are ten times as large.
"""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from qiskit_hamcert.models import rydberg_chain
from qiskit_hamcert.paper.common import (
    NORM_LABEL,
    TIME,
    TRIALS,
    Claim,
    ExactRates,
    Result,
    Table,
    frobenius_norm,
    percentile_band,
    perturbations,
)
from qiskit_hamcert.statistics.scores import binomial_score
from qiskit_hamcert.terms import propagator

NUM_QUBITS = 3
XI = 0.002
SHOTS = 100
STEPS = 200
CHANGE = slice(100, 110)
SMALL, LARGE = 0.01, 0.1
THRESHOLD = 3.0
#: The paper does not say how its random matrices are normalised, and the outcome depends on it.
#: These are the norms of a unit perturbation, of (A + A†) / 2 when the entries of A have unit
#: variance, and of a matrix whose own entries have.
UNITS = np.sqrt([1, 2 ** (NUM_QUBITS - 1), 2**NUM_QUBITS])
PANELS = ("significant change", "small changes")


def make(rng: np.random.Generator) -> Result:
    """Run the experiment, draw it and check its claims."""
    h0 = rydberg_chain(NUM_QUBITS).to_matrix()
    exact = ExactRates(propagator(h0, TIME))
    scales = np.full((len(PANELS), STEPS), SMALL)
    scales[0, CHANGE] = LARGE
    walks = (scales[:, :, None, None] * perturbations(STEPS, NUM_QUBITS, rng)).cumsum(axis=1)
    drifts = np.multiply.outer(UNITS, walks)
    rates = np.array([exact(propagator(h0 + each, TIME)) for each in drifts.reshape(-1, *h0.shape)])
    charts = run_charts(rates.reshape(*drifts.shape[:3], -1), rng)
    table = {
        "perturbation_norm": UNITS[:, None, None],
        "panel": np.array(PANELS)[:, None],
        "step": np.arange(STEPS),
        "evolution_time": np.arange(1, STEPS + 1) * TIME * SHOTS,
        "deviation": frobenius_norm(drifts),
        "rejection_rate": rates.mean(axis=1).reshape(drifts.shape[:3]),
        **percentile_band(charts),
    }
    return Result(_draw(table), {"": table}, check_claims(charts))


def run_charts(rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turn rates by ``(..., step, preparation)`` into CUSUM values by ``(..., step, trial)``."""
    # The shots of a step share a preparation and draw their own targets, so its count is binomial.
    preparations = rng.integers(rates.shape[-1], size=(*rates.shape[:-1], TRIALS))
    counts = rng.binomial(SHOTS, np.take_along_axis(rates, preparations, axis=-1))
    sums = binomial_score(counts, SHOTS, XI / (2 * NUM_QUBITS), XI / NUM_QUBITS).cumsum(axis=-2)
    # Clipping at zero after each step is the same as subtracting the lowest sum so far.
    return sums - np.minimum.accumulate(np.minimum(sums, 0), axis=-2)


def check_claims(charts: np.ndarray) -> list[Claim]:
    """Compare the paper's statement with CUSUM values by ``(unit, panel, step, trial)``."""
    claims = []
    for unit, panels in zip(UNITS, charts, strict=True):
        changed, quiet = np.median(panels, axis=-1).max(axis=-1)
        alarms = (panels.max(axis=1) >= THRESHOLD).mean(axis=-1)
        claims.append(
            Claim(
                f"The median crosses h = {THRESHOLD:g} with the change and not without it, "
                f"for random matrices of norm {unit:.3g}.",
                bool(quiet < THRESHOLD <= changed),
                f"It peaks at {changed:.1f} and {quiet:.1f}; "
                f"{alarms[0]:.0%} and {alarms[1]:.0%} of the trials raise an alarm.",
            )
        )
    return claims


def _draw(table: Table) -> Figure:
    figure = Figure(figsize=(10, 9), layout="constrained")
    grid = figure.subplots(len(UNITS), len(PANELS), sharex=True, sharey="row")
    times = table["evolution_time"]
    for index, axes in np.ndenumerate(grid):
        row, column = index
        band = table["percentile_2.5"][index], table["percentile_97.5"][index]
        axes.fill_between(times, *band, color="C3", alpha=0.2, label="95% of trials")
        axes.plot(times, table["median"][index], color="C3", label="median")
        axes.axhline(THRESHOLD, color="gray", linestyle="--", label=f"$h = {THRESHOLD:g}$")
        axes.set_title(f"{PANELS[column].capitalize()}, matrices of norm {UNITS[row]:.3g}")
        twin = axes.twinx()
        twin.plot(times, table["deviation"][index], ":", color="C0")
        twin.set_ylim(0, 1.05 * table["deviation"][row].max())
        if column:
            twin.set_ylabel(NORM_LABEL, color="C0")
        else:
            twin.set_yticks([])
            axes.set_ylabel("Cumulative sum $s_i$", color="C3")
            axes.set_ylim(0, 1.05 * max(1.5 * THRESHOLD, table["percentile_97.5"][row].max()))
    for axes in grid[-1]:
        axes.set_xlabel("Total evolution time")
    grid[0, 0].legend(loc="upper left")
    return figure
