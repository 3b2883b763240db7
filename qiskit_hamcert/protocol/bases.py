"""One-qubit states and measurement bases, written as Bloch vectors.

The state ``a|0⟩ + b|1⟩`` has the Bloch vector ``r = (2 Re a*b, 2 Im a*b, |a|² - |b|²)``, so ``|0⟩``
lies along +Z. A basis is named by its unit axis n: outcome 0 is the state along the axis, and
outcome 1 the opposite state, with the probabilities ``(1 ± n·r) / 2``.

Every function works on the last axes of its arrays and broadcasts over the others.
"""

from __future__ import annotations

import numpy as np

#: A branch of a normalised state that is less likely than this counts as impossible.
IMPOSSIBLE = 1e-18
#: Bloch vectors shorter than this, and cross products too, are rounding errors.
PARALLEL = 1e-7

X_AXIS, Y_AXIS, Z_AXIS = np.eye(3)

#: The axes of 0, 1, +, -, +i and -i. A preparation is an index into this table.
STABILIZER_AXES = np.array([Z_AXIS, -Z_AXIS, X_AXIS, -X_AXIS, Y_AXIS, -Y_AXIS]) + 0.0
#: The same six states as amplitudes. States ``s`` and ``s ^ 1`` are orthogonal.
STABILIZER_STATES = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(
    [[1], [1], [2], [2], [2], [2]]
)


def product_states(preparations: np.ndarray) -> np.ndarray:
    """Return the state vectors, in Qiskit's order, for rows of preparations."""
    states = np.ones((len(preparations), 1), dtype=complex)
    for column in preparations.T:
        states = (STABILIZER_STATES[column][:, :, None] * states[:, None, :]).reshape(
            len(preparations), -1
        )
    return states


def bloch_vectors(amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Bloch vector and the weight of the last axis's qubit, tracing out the one before.

    The Bloch vector of an impossible state is zero.
    """
    zero, one = amplitudes[..., 0], amplitudes[..., 1]
    coherence = 2 * (zero.conj() * one).sum(axis=-1)
    lower, upper = (np.abs(zero) ** 2).sum(axis=-1), (np.abs(one) ** 2).sum(axis=-1)
    weight = lower + upper
    vectors = np.stack([coherence.real, coherence.imag, lower - upper], axis=-1)
    return vectors / np.where(weight > IMPOSSIBLE, weight, np.inf)[..., None], weight


def unit_or(vectors: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Normalise vectors, and put ``fallback`` in place of those too short to have a direction."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(length > PARALLEL, vectors / np.maximum(length, PARALLEL), fallback)


def dt_axis(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return an axis perpendicular to two Bloch vectors, so that both give a fair coin.

    When they are parallel or zero, many axes will do. We take the one nearest to Z, which needs
    the least rotation and commutes with ZZ couplings, or X if the vectors lie along Z.
    """
    longer = (first**2).sum(axis=-1, keepdims=True) >= (second**2).sum(axis=-1, keepdims=True)
    shared = unit_or(np.where(longer, first, second), np.zeros(3))
    nearest_z = unit_or(Z_AXIS - shared[..., 2:] * shared, X_AXIS)
    return unit_or(np.cross(first, second), nearest_z)


def axis_angles(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the polar and the azimuthal angle of each axis."""
    x, y, z = axes[..., 0], axes[..., 1], axes[..., 2]
    return np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)


def basis_bras(axes: np.ndarray) -> np.ndarray:
    """Return matrices whose row ``b`` takes a state to the amplitude of outcome ``b``."""
    polar, azimuth = axis_angles(axes)
    cos, sin, phase = np.cos(polar / 2), np.sin(polar / 2), np.exp(-1j * azimuth)
    return np.stack([cos + 0j, sin * phase, -sin + 0j, cos * phase], axis=-1).reshape(
        *polar.shape, 2, 2
    )
