"""What the figures share: perturbations, exact rates, intervals and the form of a result.

Each figure adds a random dense drift to the paper's Rydberg chain, whose Rabi frequency is the unit
of energy. A drift's size is the normalised Frobenius norm ``sqrt(Tr(Δ²) / 2ⁿ)``. The constants in
these modules are not tuned: they follow the paper's text and plots.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from matplotlib.figure import Figure

from qiskit_hamcert.protocol.bases import STABILIZER_STATES, product_states
from qiskit_hamcert.protocol.tree import Trees, build_trees, rejection_probabilities

#: The evolution time of every experiment.
TIME = 0.1
TRIALS = 120
NORM_LABEL = r"$\|H - H_0\|_F$"

#: Named columns, which are broadcast against each other.
Table: TypeAlias = dict[str, Any]


class Claim(NamedTuple):
    """A statement of the paper, and what was found."""

    statement: str
    holds: bool
    evidence: str

    def __str__(self) -> str:
        verdict = "holds" if self.holds else "does not hold"
        return f"[{verdict}] {self.statement}\n      {self.evidence}"


class Result(NamedTuple):
    """A figure, its numbers by the suffix of their file, and the claims made of it."""

    figure: Figure
    tables: dict[str, Table]
    claims: list[Claim]


def perturbations(count: int, num_qubits: int, rng: np.random.Generator) -> np.ndarray:
    """Draw traceless matrices from the Gaussian unitary ensemble, scaled to unit norm."""
    size = 2**num_qubits
    gaussian = rng.normal(size=(count, size, size, 2)) @ np.array([1, 1j])
    matrices = gaussian + gaussian.conj().swapaxes(1, 2)
    matrices -= np.trace(matrices, axis1=1, axis2=2)[:, None, None] * np.eye(size) / size
    return matrices / frobenius_norm(matrices)[:, None, None]


def frobenius_norm(matrices: np.ndarray) -> np.ndarray:
    """Return the normalised Frobenius norm over the last two axes."""
    return np.linalg.norm(matrices, axis=(-2, -1)) / np.sqrt(matrices.shape[-1])


class ExactRates:
    """The rejection rate of every preparation of a few qubits, averaged over the targets."""

    def __init__(self, expected: np.ndarray) -> None:
        """Work out the measurements for the propagator of the hypothesis."""
        num_qubits = len(expected).bit_length() - 1
        preparations = itertools.product(range(len(STABILIZER_STATES)), repeat=num_qubits)
        self._states = product_states(np.array(list(preparations)))
        hypotheses = self._states @ expected.T
        self._trees: list[Trees] = [build_trees(hypotheses, k) for k in range(num_qubits)]

    def __call__(self, actual: np.ndarray) -> np.ndarray:
        """Return the rates for the propagator of the device."""
        labs = self._states @ actual.T
        return np.mean([rejection_probabilities(trees, labs) for trees in self._trees], axis=0)


def wilson_interval(count: Any, shots: int, z: float = 1.0) -> tuple[Any, Any]:
    """Return the Wilson interval of a rate, ``z`` standard errors wide on each side."""
    centre = count + z**2 / 2
    reach = z * np.sqrt(count * (shots - count) / shots + z**2 / 4)
    return (centre - reach) / (shots + z**2), (centre + reach) / (shots + z**2)


def percentile_band(trials: np.ndarray) -> Table:
    """Return the median and the central 95% over the last axis."""
    low, median, high = np.percentile(trials, [2.5, 50, 97.5], axis=-1)
    return {"median": median, "percentile_2.5": low, "percentile_97.5": high}


def listed(values: Any, spec: str) -> str:
    """Join numbers with commas."""
    return ", ".join(format(value, spec) for value in values)
