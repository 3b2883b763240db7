"""The truncated Taylor series of an evolved product state, with no vector of size ``2**n``.

With the mean energy ``E = ⟨ψ|H|ψ⟩`` taken off, which changes only a global phase::

    exp(-i (H - E) t) ψ ≈ Σ_{k ≤ order} v_k,        v_k = (-i t)^k (H - E)^k ψ / k!

and the error is at most ``‖v_{order+1}‖``. That is far tighter than the paper's bound from the
operator norm of H, which grows with every qubit.

Bit 0 of a qubit stands for its prepared state, and bit 1 for the orthogonal one. In that basis the
prepared state is a single term and a Pauli operator takes each term to one other, so the series up
to a fixed order has polynomially many terms.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import Pauli, SparsePauliOp

from qiskit_hamcert.protocol.bases import STABILIZER_STATES
from qiskit_hamcert.protocol.sparse import Vector, add, pack

#: For each preparation, a matrix whose rows are the prepared state and its orthogonal partner.
FRAMES = np.stack([STABILIZER_STATES, STABILIZER_STATES[np.arange(6) ^ 1]], axis=1)

_EPSILON = float(np.finfo(float).eps)
# Fewer products than this are not worth a sort of their own.
_BATCH = 2**18


class TaylorSeries(NamedTuple):
    """A truncated series.

    Attributes:
        vector: Its terms, in the basis of ``FRAMES``. It is not normalised.
        order: The highest power of the Hamiltonian in it.
        error: A bound on its distance from the exact state, up to a global phase.
    """

    vector: Vector
    order: int
    error: float


def taylor_series(
    hamiltonian: SparsePauliOp,
    time: float,
    preparation: np.ndarray,
    tolerance: float,
    max_terms: int,
) -> TaylorSeries:
    """Return the series of the lowest order whose error is at most ``tolerance``.

    For real ``x``, the remainder of ``exp(ix)`` is no larger than the first term left out. That
    holds for each energy, so the norm of the first vector left out bounds the error. The mean
    energy is subtracted, which changes only a global phase and makes that norm much smaller.

    Args:
        hamiltonian: A canonical Hamiltonian.
        time: The evolution time.
        preparation: For each qubit, an index into ``STABILIZER_STATES``.
        tolerance: The largest error allowed.
        max_terms: The most terms allowed in any vector, the first one left out included.

    Raises:
        ValueError: If the tolerance needs too many terms, or is lost in rounding errors.
    """
    operator = _CentredOperator(hamiltonian, preparation)
    power = pack(np.zeros((1, len(preparation)), dtype=bool)), np.ones(1, dtype=complex)
    total, size = power, 1.0
    roundoff = (hamiltonian.size + 8) * _EPSILON
    power_rounding, rounding = 0.0, roundoff
    needed = 0
    for order in itertools.count():
        step = time / (order + 1)
        # Each product adds its own rounding error, and may amplify those made before it.
        power_rounding = step * operator.norm_bound * (power_rounding + roundoff * size)
        rounding += power_rounding + roundoff * size
        if rounding >= tolerance:
            raise ValueError(
                f"At time={time:g}, rounding errors in the Taylor series could pass "
                f"tolerance={tolerance:g}. Shorten the time (check its units against those of "
                "the hamiltonian), raise tolerance, or use method='exact' for a few qubits."
            )
        if (count := operator.count_bound(needed + 1)) > max_terms:
            raise ValueError(
                f"At time={time:g} and tolerance={tolerance:g}, the Taylor series needs order "
                f"{needed} or more. With its remainder, that order has up to {count:,} terms, "
                f"more than max_terms={max_terms:,}. Shorten the time, raise tolerance or "
                "max_terms, or leave weak long-range terms out of the hamiltonian."
            )
        power = operator.apply(power, -1j * step)
        previous, size = size, float(np.linalg.norm(power[1]))
        if size + rounding <= tolerance:
            break
        total = add([total, power])
        needed = _least_order(order + 1, size, size / previous, tolerance)
    return TaylorSeries(total, order, size + rounding)


def _least_order(order: int, size: float, ratio: float, tolerance: float) -> int:
    """Look ahead from the size of one order and its ratio to the last, to refuse early.

    By Cauchy-Schwarz, ``|H**(k+1) v| / |H**k v|`` never falls with ``k``. So no lower order than
    the one returned can meet the tolerance.
    """
    growth = ratio * order
    size *= growth / (order + 1)
    # Past 1 / _EPSILON the series is lost in rounding errors, however many terms are allowed.
    while tolerance < size < 1 / _EPSILON:
        order += 1
        size *= growth / (order + 1)
    return order


class _CentredOperator:
    """A Hamiltonian less its mean energy, in the basis of one preparation."""

    def __init__(self, hamiltonian: SparsePauliOp, preparation: np.ndarray) -> None:
        letters = hamiltonian.paulis.x + 2 * hamiltonian.paulis.z.astype(np.uint8)
        flips, signs, turns = (table[preparation, letters] for table in _PAULI_ACTIONS)
        phases = np.array([1, 1j, -1, -1j])[turns.sum(axis=1) % 4]
        weights = hamiltonian.coeffs * phases
        # The prepared state has every sign +1, so its energy is the sum of the diagonal weights.
        energy = weights[~flips.any(axis=1)].sum()
        self.norm_bound = float(np.abs(weights).sum() + abs(energy))

        sign_keys = pack(signs)
        self._groups: dict[bytes, list[tuple[np.ndarray, complex]]] = defaultdict(list)
        for flip, sign, weight in zip(pack(flips), sign_keys, weights, strict=True):
            self._groups[flip.tobytes()].append((sign, weight))
        nothing = np.zeros_like(sign_keys[0])
        self._groups[nothing.tobytes()].append((nothing, -energy))
        self._rank = _binary_rank([int.from_bytes(flip, "little") for flip in self._groups])

    def count_bound(self, order: int) -> int:
        """Bound the number of terms up to an order: flips commute, and each undoes itself."""
        choices = sum(math.comb(len(self._groups) - 1, used) for used in range(order + 1))
        return min(choices, 2**self._rank)

    def apply(self, vector: Vector, scale: complex) -> Vector:
        """Return the operator times a vector and a number."""
        keys, amplitudes = vector
        parts, pending = [(keys[:0], amplitudes[:0])], 0
        for flip, terms in self._groups.items():
            factors = np.zeros(len(keys), dtype=complex)
            for sign, weight in terms:
                parity = np.zeros(len(keys), dtype=np.uint8)
                for word in sign.nonzero()[0]:
                    parity ^= np.bitwise_count(keys[:, word] & sign[word])
                factors += np.where(parity & 1, -weight, weight)
            kept = factors.nonzero()[0]
            flipped = keys[kept] ^ np.frombuffer(flip, dtype="<u8")
            parts.append((flipped, scale * factors[kept] * amplitudes[kept]))
            pending += len(kept)
            # Merging on the way keeps memory in proportion to the result, not to the products.
            if pending > max(_BATCH, len(parts[0][0]) // 2):
                parts, pending = [add(parts)], 0
        return add(parts)


def _binary_rank(masks: list[int]) -> int:
    """Return the number of masks that are independent under exclusive or."""
    by_top_bit: dict[int, int] = {}
    for mask in masks:
        while mask.bit_length() in by_top_bit:
            mask ^= by_top_bit[mask.bit_length()]
        if mask:
            by_top_bit[mask.bit_length()] = mask
    return len(by_top_bit)


def _pauli_actions() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate ``P|b> = i**turns (-1)**(sign b) |b ^ flip>``, by preparation and I, X, Z, Y."""
    paulis = np.array([Pauli(letter).to_matrix() for letter in "IXZY"])
    matrices = np.round(np.einsum("sai,pij,sbj->spab", FRAMES.conj(), paulis, FRAMES))
    from_zero, from_one = np.moveaxis(matrices.sum(axis=2), -1, 0)
    turns = np.round(np.angle(from_zero) / (np.pi / 2)) % 4
    return matrices[..., 0, 0] == 0, from_zero != from_one, turns.astype(np.uint8)


_PAULI_ACTIONS = _pauli_actions()
