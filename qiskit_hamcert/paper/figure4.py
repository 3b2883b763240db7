"""Figure 4: mean run lengths of the chart whose scores are +2 and -1 times ln(golden ratio).

With the golden ratio g, the rates ``p = 1 - g/2`` and ``q = 1/2`` give ``q/p = g²`` and
``(1 - q) / (1 - p) = 1/g``. So the chart walks on a lattice, and its run lengths are exact.
"""

from __future__ import annotations

import math

import numpy as np
from matplotlib import colormaps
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
    percentile_band,
    perturbations,
)
from qiskit_hamcert.statistics.run_length import average_run_length
from qiskit_hamcert.terms import propagator

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
NULL_RATE, ALTERNATIVE_RATE = 1 - GOLDEN_RATIO / 2, 0.5
#: Thresholds are in units of the logarithm of the golden ratio.
LEVELS = np.arange(2, 53, 5)
RATES = np.linspace(0.1, 0.6, 101)

NUM_QUBITS = 3
NORMS = np.linspace(0.15, 0.5, 15)
MONITOR_LEVEL = 3


def make(rng: np.random.Generator) -> Result:
    """Run the experiment, draw it and check its claims."""
    h0 = rydberg_chain(NUM_QUBITS).to_matrix()
    exact = ExactRates(propagator(h0, TIME))
    drifts = perturbations(TRIALS, NUM_QUBITS, rng)
    rates = np.array([[exact(propagator(h0 + x * d, TIME)).mean() for d in drifts] for x in NORMS])
    lengths = _run_length(rates, MONITOR_LEVEL)
    left = {
        "threshold": LEVELS[:, None],
        "rejection_rate": RATES,
        "run_length": _run_length(RATES, LEVELS[:, None]),
    }
    right = {"norm": NORMS, **percentile_band(lengths)}
    quiet, changed = _run_length(np.array([[NULL_RATE], [ALTERNATIVE_RATE]]), LEVELS)
    claims = check_claims(quiet, changed, right)
    return Result(_draw(left, right), {"_left": left, "_right": right}, claims)


@np.vectorize
def _run_length(rate: float, level: int) -> float:
    return average_run_length(rate, NULL_RATE, ALTERNATIVE_RATE, level * math.log(GOLDEN_RATIO))


def check_claims(quiet: np.ndarray, changed: np.ndarray, band: Table) -> list[Claim]:
    """Compare the paper's statements with the run lengths at both rates, and against the norm."""
    # Both laws are asymptotic, so the lowest threshold is left out.
    gains, factors = np.diff(changed[1:]), quiet[2:] / quiet[1:-1]
    low, high = band["percentile_2.5"], band["percentile_97.5"]
    each_step = f"From h = {LEVELS[1]}, each step of {LEVELS[1] - LEVELS[0]}"
    return [
        Claim(
            "At rate q the run length is about linear in h (taken as: steps equal to 10%).",
            bool(gains.max() < 1.1 * gains.min()),
            f"{each_step} adds {gains.min():.1f} to {gains.max():.1f} shots.",
        ),
        Claim(
            "At rate p it is about exponential in h (taken as: factors equal to 10%).",
            bool(factors.max() < 1.1 * factors.min()),
            f"{each_step} multiplies it by {factors.min():.1f} to {factors.max():.1f}, "
            f"up to {quiet[-1]:.3g} shots.",
        ),
        Claim(
            "The intervals at the smallest and the largest norm do not overlap.",
            bool(high[-1] < low[0]),
            f"They are {low[0]:.2e} to {high[0]:.2e} shots at {NORMS[0]:g}, "
            f"and {low[-1]:.2e} to {high[-1]:.2e} at {NORMS[-1]:g}.",
        ),
    ]


def _draw(direct: Table, band: Table) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for level, lengths in zip(LEVELS, direct["run_length"], strict=True):
        left.semilogy(RATES, lengths, color=colormaps["viridis"](level / 56), label=f"{level}")
    for name, rate in ("$p$", NULL_RATE), ("$q$", ALTERNATIVE_RATE):
        left.axvline(rate, color="gray", linestyle="--")
        left.text(rate + 0.005, 0.94, name, transform=left.get_xaxis_transform())
    left.set(xlabel="Rejection probability", ylabel="Mean run length", title="CUSUM alone")
    left.legend(title="$h$", ncols=2, fontsize="small", loc="upper center")

    median = band["median"]
    bars = [median - band["percentile_2.5"], band["percentile_97.5"] - median]
    right.errorbar(NORMS, median, bars, fmt="o-", markersize=3, capsize=3)
    right.set(xlabel=NORM_LABEL, ylabel="Mean run length", yscale="log")
    right.set_title(f"$h = {MONITOR_LEVEL}$: median and 95% of {TRIALS} perturbations")
    return figure
