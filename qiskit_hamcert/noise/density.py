"""Operations on batches of density matrices, or of observables. Most work in place.

Over a time t, a qubit's excited population keeps the factor ``exp(-t/T1)`` and its coherence
``exp(-t/T2)``. What the population loses goes to ``|0⟩``. An observable O goes back through the
adjoint of a channel Λ, so that ``Tr(O Λ(ρ)) = Tr(Λ†(O) ρ)``.

Arrays are indexed by member of the batch, row and column, with qubit 0 as the lowest bit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def products(bloch_vectors: np.ndarray) -> np.ndarray:
    """Return product states from Bloch vectors, by row and qubit."""
    x, y, z = bloch_vectors.T
    singles = np.array([[1 + z, x - 1j * y], [x + 1j * y, 1 - z]]).transpose(2, 3, 0, 1) / 2
    batch = singles[0]
    for single in singles[1:]:
        size = 2 * batch.shape[1]
        batch = (single[:, :, None, :, None] * batch[:, None, :, None]).reshape(-1, size, size)
    return np.ascontiguousarray(batch)


def relax(
    batch: np.ndarray, decays: Sequence[tuple[float, float]], *, adjoint: bool = False
) -> None:
    """Relax every qubit of each state, or with ``adjoint`` take each observable back through that.

    ``decays`` holds the factors of each qubit's excited population and coherence.
    """
    scales: np.ndarray = np.ones((1, 1))
    for population, coherence in decays:
        scales = np.kron([[1, coherence], [coherence, population]], scales)
    if adjoint:
        batch *= scales
    source, sink = (0, 1) if adjoint else (1, 0)
    for bit, (population, _) in enumerate(decays):
        blocks = _blocks(batch, bit)
        blocks[sink, sink] += (1 - population) * blocks[source, source]
    if not adjoint:
        batch *= scales


def depolarise(batch: np.ndarray, kept: Sequence[float]) -> None:
    """Shrink each qubit's Bloch vector by a factor."""
    for bit, factor in enumerate(kept):
        if factor < 1:
            blocks = _blocks(batch, bit)
            mixed = (1 - factor) * (blocks[0, 0] + blocks[1, 1]) / 2
            blocks *= factor
            blocks[0, 0] += mixed
            blocks[1, 1] += mixed


def conjugate(batch: np.ndarray, unitary: np.ndarray) -> None:
    """Replace each matrix M by U M U†."""
    phases = np.diagonal(unitary)
    if np.count_nonzero(unitary) == np.count_nonzero(phases):
        batch *= np.outer(phases, phases.conj())
    else:
        batch[:] = unitary @ batch @ unitary.conj().T


def _blocks(batch: np.ndarray, bit: int) -> np.ndarray:
    """View the matrices with one qubit's row and column index first."""
    high = batch.shape[1] >> bit + 1
    split = batch.reshape(len(batch), high, 2, 2**bit, high, 2, 2**bit)
    return split.transpose(2, 5, 0, 1, 3, 4, 6)
