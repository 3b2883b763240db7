"""State vectors that hold only their non-zero terms, and give up their qubits one at a time.

A state is ``Σ_b a_b |b⟩`` over the few bit strings b that occur, in any product basis. Measuring a
qubit only mixes the two terms that differ in its bit, so it takes a time linear in the terms,
however many qubits there are.

A *key* is the bit string of a term: a row of 64-bit words, with qubit 0 lowest in word 0.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

#: Keys, and one amplitude for each.
Vector = tuple[np.ndarray, np.ndarray]


def pack(bits: np.ndarray) -> np.ndarray:
    """Return the key of each row of bits."""
    padded = np.pad(bits, [(0, 0), (0, -bits.shape[1] % 64)])
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view("<u8")


def add(vectors: Sequence[Vector]) -> Vector:
    """Return the sum of vectors, with distinct keys in rising order."""
    keys = np.concatenate([keys for keys, _ in vectors])
    order = np.lexsort(keys.T)
    keys = keys[order]
    amplitudes = np.concatenate([amplitudes for _, amplitudes in vectors])[order]
    starts = np.flatnonzero(_starts_run(keys))
    return keys[starts], np.add.reduceat(amplitudes, starts)


def _starts_run(keys: np.ndarray) -> np.ndarray:
    """Mark each key that differs from the one before it."""
    starts = np.zeros(len(keys), dtype=bool)
    starts[:1] = True
    for word in keys.T:
        starts[1:] |= word[1:] != word[:-1]
    return starts


class SparseState:
    """A normalised state, written in a product basis.

    Terms that differ only in the lowest qubit are neighbours, and stay in order when that qubit
    is removed. Which terms pair up does not depend on any outcome, so it is worked out once.

    Args:
        vector: Distinct keys in rising order, and their amplitudes.
        frames: For each qubit, a matrix whose row ``b`` is the state that bit ``b`` stands for.
    """

    def __init__(self, vector: Vector, frames: np.ndarray) -> None:
        keys, amplitudes = vector
        self.amplitudes = amplitudes / np.linalg.norm(amplitudes)
        self._frames = frames
        self._pairings: list[tuple[int, np.ndarray | slice]] = []
        keys = keys.copy()
        for qubit in range(len(frames)):
            word, shift = divmod(qubit, 64)
            bits = keys[:, word] & np.uint64(1 << shift)
            if not bits.any():
                # Idle qubits would otherwise each cost an index as long as the state.
                self._pairings.append((len(keys), slice(None, None, 2)))
                continue
            keys[:, word] ^= bits
            starts = _starts_run(keys)
            keys = keys[starts]
            self._pairings.append((len(keys), 2 * (np.cumsum(starts) - 1) + (bits != 0)))

    def split(self, amplitudes: np.ndarray, qubit: int) -> np.ndarray:
        """Give a qubit an axis of its own, in time linear in the number of terms.

        Args:
            amplitudes: Rows of amplitudes of the terms that are left without the lower qubits.
            qubit: The lowest qubit that is left.

        Returns:
            The amplitudes by row, term of the higher qubits, and Z value of ``qubit``.
        """
        count, slots = self._pairings[qubit]
        pairs = np.zeros((len(amplitudes), 2 * count), dtype=complex)
        pairs[:, slots] = amplitudes
        return (pairs.reshape(-1, 2) @ self._frames[qubit]).reshape(-1, count, 2)
