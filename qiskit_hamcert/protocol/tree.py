"""The decision-tree (DT) measurement of Gupta, He and O'Donnell, for batches of state vectors.

It tests an entangled state with one-qubit measurements alone (Algorithm 3 of the paper). With
target ``k``, qubits ``0..k-1`` are measured in Z. The hypothesis state is then
``|0⟩|u0⟩ + |1⟩|u1⟩``, with the target first. Qubits ``k+1..n-1`` follow one by one, each along::

    n ∝ r0 × r1        for that qubit's Bloch vectors r0 in u0 and r1 in u1.

Its outcome is a fair coin in both, so it tells nothing about the target's Z value, and leaves the
target's superposition intact. The target comes last, along the pure state that the hypothesis now
gives it. A shot *rejects* on the opposite outcome, or on Z outcomes that the hypothesis forbids.
For a true state of fidelity F, averaged over k::

    (1 - F) / n ≤ P(reject) ≤ 1 - F

A *branch* is an integer whose bits are the outcomes so far, the first measured lowest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_hamcert.protocol.bases import (
    IMPOSSIBLE,
    Z_AXIS,
    basis_bras,
    bloch_vectors,
    dt_axis,
    unit_or,
)


@dataclass(frozen=True)
class Trees:
    """The measurement of each of a batch of hypothesis states, for one target.

    Attributes:
        target: The qubit that is measured last.
        possible: Whether the hypothesis allows the Z outcomes, by state and branch.
        axes: For qubits ``target + 1`` onwards, then the target: the axis by state and branch.
    """

    target: int
    possible: np.ndarray
    axes: list[np.ndarray]


def build_trees(hypotheses: np.ndarray, target: int) -> Trees:
    """Work out every basis of the measurement, for rows of normalised state vectors."""
    branches = _split(hypotheses, target)
    possible = (np.abs(branches) ** 2).sum(axis=(2, 3)) > IMPOSSIBLE
    axes = []
    while branches.shape[-1] > 1:
        vectors, _ = bloch_vectors(branches.reshape(*branches.shape[:3], -1, 2))
        axes.append(dt_axis(vectors[:, :, 0], vectors[:, :, 1]))
        branches = _descend(branches, axes[-1])
    vectors, _ = bloch_vectors(branches.swapaxes(2, 3))
    return Trees(target, possible, [*axes, unit_or(vectors, Z_AXIS)])


def rejection_probabilities(trees: Trees, labs: np.ndarray) -> np.ndarray:
    """Return the probability that each normalised state is rejected by its tree."""
    branches = _split(labs, trees.target)
    forbidden = ((np.abs(branches) ** 2).sum(axis=(2, 3)) * ~trees.possible).sum(axis=1)
    branches = branches * trees.possible[:, :, None, None]
    for axes in trees.axes[:-1]:
        branches = _descend(branches, axes)
    rejected = (basis_bras(trees.axes[-1])[:, :, 1] * branches[..., 0]).sum(axis=-1)
    return forbidden + (np.abs(rejected) ** 2).sum(axis=1) / 2 ** (len(trees.axes) - 1)


def _split(states: np.ndarray, target: int) -> np.ndarray:
    """Index the amplitudes by state, branch, the target's Z value, and the later qubits."""
    return states.reshape(len(states), -1, 2, 2**target).transpose(0, 3, 2, 1)


def _descend(branches: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Measure the next qubit of every branch, which doubles the branches.

    Amplitudes grow by √2, so that a branch keeps the weight of the Z outcomes above it, and
    "impossible" means the same at every depth.
    """
    states, count = branches.shape[:2]
    pairs = branches.reshape(states, count, -1, 2)
    outcomes = pairs @ basis_bras(axes).swapaxes(-1, -2) * np.sqrt(2)
    return outcomes.transpose(0, 3, 1, 2).reshape(states, 2 * count, 2, -1)
