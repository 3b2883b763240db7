"""The exact rejection probability of the adaptive measurement."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import Statevector

from qiskit_hamcert import _checks
from qiskit_hamcert.protocol.tree import build_trees, rejection_probabilities


def rejection_probability(
    hypothesis: Statevector | ArrayLike, lab: Statevector | ArrayLike, target: int | None = None
) -> float:
    """Return the probability that the measurement built for one state rejects another.

    Args:
        hypothesis: The expected state, in Qiskit's order. It need not be normalised.
        lab: The state that is measured.
        target: The qubit that is measured last. ``None`` averages over all of them.

    >>> round(rejection_probability([1, 0], [1, 1]), 12)
    0.5
    """
    expected, actual = _normalised("hypothesis", hypothesis), _normalised("lab", lab)
    if expected.shape != actual.shape:
        raise ValueError(
            f"hypothesis and lab must have the same length, got {expected.size} and {actual.size}."
        )
    num_qubits = expected.size.bit_length() - 1
    if target is not None and _checks.integer("target", target, minimum=0) >= num_qubits:
        raise ValueError(f"target must be below the number of qubits, {num_qubits}, got {target}.")
    targets = range(num_qubits) if target is None else [int(target)]
    rates = [rejection_probabilities(build_trees(expected[None], k), actual[None]) for k in targets]
    return float(np.mean(rates))


def _normalised(name: str, state: Statevector | ArrayLike) -> np.ndarray:
    vector = np.asarray(state.data if isinstance(state, Statevector) else state, dtype=complex)
    if vector.ndim != 1 or vector.size < 2 or vector.size & (vector.size - 1):
        raise ValueError(f"{name} must be a vector of length 2**n, got the shape {vector.shape}.")
    norm = np.linalg.norm(vector)
    if not 0 < norm < np.inf:
        raise ValueError(f"{name} must be finite and not zero, got a norm of {norm}.")
    return vector / norm
