"""Figure 2: acceptance against the size of a random dense perturbation.

Each point counts the rejections in independent runs of the adaptive protocol. The rate is compared
with the mean infidelity ``Σ_P (1 - 3^-weight(P)) |u_P|²``, where ``u_P`` are the Pauli coefficients
of ``exp(i H0 t) exp(-i H t)``.
"""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from qiskit.quantum_info import SparsePauliOp
from scipy import stats

from qiskit_hamcert.hamiltonians import as_pauli_sum
from qiskit_hamcert.models import rydberg_chain
from qiskit_hamcert.paper.common import (
    NORM_LABEL,
    TIME,
    Claim,
    Result,
    listed,
    perturbations,
    wilson_interval,
)
from qiskit_hamcert.paper.sweep import sweep_rejections
from qiskit_hamcert.terms import propagator

SIZES = np.array([3, 5, 7])
NORMS = np.linspace(0, 0.5, 20)
SAMPLES = 20_000
#: The verdict is "reject" above this many rejections, a fraction of 1e-4.
TOLERATED = 2
DETECTED_NORM = 0.2
#: The paper's 20,000 runs see about four rejections at that norm: too few to check a claim.
CHECK_SAMPLES = 20_000_000


def make(rng: np.random.Generator) -> Result:
    """Run the experiment, draw it and check its claims."""
    rows, rates, infidelities = [], [], []
    for num_qubits in SIZES:
        h0 = rydberg_chain(num_qubits)
        drift = as_pauli_sum(perturbations(1, num_qubits, rng)[0])
        rows.append(sweep_rejections(h0, [h0 + drift * x for x in NORMS], TIME, SAMPLES, rng))
        h = h0 + drift * DETECTED_NORM
        rates.append(sweep_rejections(h0, [h], TIME, CHECK_SAMPLES, rng)[0] / CHECK_SAMPLES)
        infidelities.append(mean_infidelity(h0, h))
    counts = np.array(rows)
    low, high = wilson_interval(SAMPLES - counts, SAMPLES)
    table = {
        "num_qubits": SIZES[:, None],
        "norm": NORMS,
        "samples": SAMPLES,
        "rejections": counts,
        "acceptance": 1 - counts / SAMPLES,
        "wilson_low": low,
        "wilson_high": high,
        "certified": (counts <= TOLERATED).astype(int),
    }
    check = {
        "num_qubits": SIZES,
        "norm": DETECTED_NORM,
        "samples": CHECK_SAMPLES,
        "rejection_rate": rates,
        "infidelity": infidelities,
    }
    claims = check_claims(np.array(rates), np.array(infidelities))
    return Result(_draw(counts, low, high), {"": table, "_check": check}, claims)


def mean_infidelity(h0: SparsePauliOp, h: SparsePauliOp) -> float:
    """Return the infidelity averaged over all preparations, by the paper's sum over Paulis."""
    echo = propagator(h0.to_matrix(), -TIME) @ propagator(h.to_matrix(), TIME)
    terms = SparsePauliOp.from_operator(echo, atol=0, rtol=0)
    weights = (terms.paulis.x | terms.paulis.z).sum(axis=1)
    return float(np.abs(terms.coeffs) ** 2 @ (1 - 3.0**-weights))


def check_claims(rates: np.ndarray, infidelities: np.ndarray) -> list[Claim]:
    """Compare the paper's statements with the rates at ``DETECTED_NORM``."""
    shares = rates / infidelities
    power = stats.binom.sf(TOLERATED, SAMPLES, rates)
    # At these sizes the rate is quadratic in the norm.
    needed_rate = stats.beta.ppf(0.95, TOLERATED + 1, SAMPLES - TOLERATED)
    needed_norms = DETECTED_NORM * np.sqrt(needed_rate / rates)
    where = f"At norm {DETECTED_NORM} and n = {listed(SIZES, 'd')}"
    return [
        Claim(
            "The rejection rate lies between infidelity / n and the infidelity.",
            bool(np.all((shares >= 1 / SIZES) & (shares <= 1))),
            f"{where} it is {listed(shares, '.2f')} of the infidelity.",
        ),
        Claim(
            "The test performs similarly across sizes (taken as: within a factor of 1.5).",
            bool(rates.max() < 1.5 * rates.min()),
            f"{where} the rates are {listed(rates, '.2e')}, from {CHECK_SAMPLES:,} runs each.",
        ),
        Claim(
            f"Norms from {DETECTED_NORM} up are detected confidently (taken as: 95% of the time).",
            bool(power.min() >= 0.95),
            f"{where} the chance is {listed(power, '.0%')}; "
            f"95% takes norms of {listed(needed_norms, '.2f')}.",
        ),
    ]


def _draw(counts: np.ndarray, low: np.ndarray, high: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for row, num_qubits in enumerate(SIZES):
        accepted = 1 - counts[row] / SAMPLES
        bars = np.abs([accepted - low[row], high[row] - accepted])
        shifted = NORMS + 0.004 * (row - 1)
        left.errorbar(shifted, accepted, bars, fmt="o", markersize=3, label=f"$n = {num_qubits}$")
    left.axhline(1 - TOLERATED / SAMPLES, color="gray", linestyle="--", label="threshold")
    left.set(xlabel=NORM_LABEL, ylabel="Acceptance probability", yscale="log")
    left.yaxis.set_major_formatter("{x:.5f}")
    left.yaxis.set_minor_formatter("{x:.5f}")
    left.set_title(f"{SAMPLES:,} runs a point, Wilson intervals ($z = 1$)")
    left.legend()

    norms, sizes = np.meshgrid(NORMS, SIZES)
    certified = counts <= TOLERATED
    right.scatter(norms[certified], sizes[certified], color="C0", label="certified")
    right.scatter(norms[~certified], sizes[~certified], color="C3", marker="x", label="rejected")
    right.axvline(DETECTED_NORM, color="gray", linestyle=":")
    right.set(xlabel=NORM_LABEL, ylabel="Qubits", yticks=SIZES, ylim=(2, 8.5), title="Verdicts")
    right.legend(ncols=2, loc="upper right")
    return figure
