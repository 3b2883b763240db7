"""Several sums of Pauli strings, carried together backwards through layers of gates.

Libraries for Pauli propagation carry one fixed observable. Here strings join at every layer, each
belongs to one of hundreds of sums, and all the sums share one limit on the number of strings.

A Pauli on one wire has the code ``x + 2 z``: 1 is X, 2 is Z and 3 is Y.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

WORD = 64
_ONE = np.uint64(1)
#: An odd number with well-mixed bits, 2⁶⁴ over the golden ratio, for hashing strings.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_ROUNDING = 1e-9
#: A branch goes on if it is this share of the smallest string that was kept.
_NEARLY = 0.8
#: Between two merges there may be this many times the strings that are kept.
_OVERFLOW = 2


class Strings(NamedTuple):
    """Pauli strings, one in each column.

    Attributes:
        bits: The words that say which wires have X or Y, and below them those for Z or Y.
        source: The sum that each belongs to.
        coefficient: Its real coefficient.
    """

    bits: np.ndarray
    source: np.ndarray
    coefficient: np.ndarray

    def chosen(self, columns: np.ndarray) -> Strings:
        """Return the strings with these indices."""
        return Strings(*(each.take(columns, axis=-1) for each in self))


def single_paulis(words: int) -> np.ndarray:
    """Return the bits of every string of one Pauli, in the column ``4 wire + code``."""
    columns = np.arange(4 * WORD * words)
    word, place = np.divmod(columns // 4, WORD)
    bits = np.zeros((2 * words, len(columns)), np.uint64)
    bits[word, columns] = (columns & 1).astype(np.uint64) << place.astype(np.uint64)
    bits[words + word, columns] = (columns >> 1 & 1).astype(np.uint64) << place.astype(np.uint64)
    return bits


class PauliSums:
    """Keeps the ``limit`` largest strings, and counts for each sum the weight that it drops.

    Attributes:
        dropped: For each sum, the squares of the coefficients that were dropped.
    """

    def __init__(self, words: int, sources: int, limit: int) -> None:
        self._words, self._limit, self._smallest = words, limit, _ROUNDING
        self._strings = Strings(np.zeros((2 * words, 0), np.uint64), np.zeros(0, int), np.zeros(0))
        self.dropped = np.zeros(sources)

    def through_cz(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Pass CZ gates on disjoint pairs. Each X or Y puts a Z on its partner."""
        movers: dict[tuple[int, int, int], int] = defaultdict(int)
        for pair in pairs:
            for a, b in pair, pair[::-1]:
                movers[a // WORD, b // WORD, b % WORD - a % WORD] |= 1 << a % WORD
        bits, _, coefficient = self._strings
        x, z = bits[: self._words], bits[self._words :]
        partner = np.zeros_like(x)
        for (origin, word, shift), mask in movers.items():
            moving = x[origin] & np.uint64(mask)
            partner[word] |= moving << shift if shift >= 0 else moving >> -shift
        # XY becomes -YX, and no other pair changes its sign.
        coefficient *= 1.0 - 2.0 * (np.bitwise_count(x & z & partner).sum(axis=0) & 1)
        z ^= partner

    def through_rotations(self, wires: np.ndarray, images: np.ndarray) -> None:
        """Pass one-qubit gates. ``images[k, a - 1, b - 1]`` is the share of code b in code a."""
        table = np.zeros((self._words * WORD, 3, 3))
        table[wires] = images
        is_turned = np.zeros(len(table), dtype=bool)
        is_turned[wires] = True
        for word, mask in enumerate(np.packbits(is_turned, bitorder="little").view("<u8")):
            if mask:
                self._branch(word, mask, table[word * WORD : (word + 1) * WORD].reshape(-1, 3))

    def add(self, new: Strings) -> None:
        """Add strings, join equal ones, and cut the sums down to the limit."""
        together = zip(self._strings, new, strict=True)
        self._strings = Strings(*(np.concatenate(each, axis=-1) for each in together))
        self._merge()
        sizes = np.abs(self._strings.coefficient)
        self._smallest = _cutoff(sizes, self._limit)
        lost = np.where(sizes > self._smallest, 0.0, sizes**2)
        self.dropped += np.bincount(self._strings.source, lost, len(self.dropped))
        self._strings = self._strings.chosen((sizes > self._smallest).nonzero()[0])

    def covariances(self) -> np.ndarray:
        """Return the covariances of the sums, as they are kept, in the state of all zeros.

        A string takes that state to ``i^(number of Y) |x>``, so those with the same ``x`` add up.
        """
        bits, source, coefficient = self._strings
        x, z = bits[: self._words], bits[self._words :]
        turns = np.bitwise_count(x & z).sum(axis=0, dtype=int)
        amplitude = coefficient * (1 - (turns & 2)) * x.any(axis=0)
        # Real and imaginary parts get rows of their own.
        _, rows = np.unique(_hashed(x, turns & 1), return_inverse=True)
        shape = len(source) + 1, len(self.dropped)
        vectors = sparse.csr_array((amplitude, (rows, source)), shape=shape)
        return np.asarray((vectors.T @ vectors).toarray())

    def _branch(self, word: int, mask: np.uint64, table: np.ndarray) -> None:
        """Replace each string's Paulis on the masked wires of one word, lowest wire first."""
        bits, source, coefficient = self._strings
        x, z, parent = bits[word], bits[self._words + word], np.arange(len(source))
        # Small branches may still add up to a string that is kept.
        left, smallest = (x | z) & mask, max(_NEARLY * self._smallest, _ROUNDING)
        finished = []
        while True:
            done = (left == 0).nonzero()[0]
            finished.append((parent[done], x[done], z[done], coefficient[done]))
            if len(done) == len(left):
                break
            going = (left != 0).nonzero()[0]
            left, x, z = left[going], x[going], z[going]
            bit = left & -left
            row = 3 * np.bitwise_count(bit - _ONE).astype(int) - 1
            row += (x & bit != 0) + 2 * (z & bit != 0)
            branches = (table.take(row, axis=0) * coefficient[going, None]).ravel()
            sizes = np.abs(branches)
            kept = (sizes > smallest).nonzero()[0]
            if len(kept) > _OVERFLOW * self._limit:
                smallest = _cutoff(sizes, _OVERFLOW * self._limit)
                kept = (sizes > smallest).nonzero()[0]
            origin = kept // 3
            code, bit = (kept - 3 * origin + 1).view(np.uint64), bit[origin]
            x = x[origin] & ~bit | bit * (code & _ONE)
            z = z[origin] & ~bit | bit * (code >> _ONE)
            left, parent, coefficient = left[origin] ^ bit, parent[going[origin]], branches[kept]
        parent, x, z, coefficient = map(np.concatenate, zip(*finished, strict=True))
        # A rotation keeps each string's weight, so what its branches lack was dropped.
        lost = self._strings.coefficient**2 - np.bincount(parent, coefficient**2, len(source))
        self.dropped += np.bincount(source, lost, len(self.dropped))
        bits = bits.take(parent, axis=1)
        bits[word], bits[self._words + word] = x, z
        self._strings = Strings(bits, source[parent], coefficient)

    def _merge(self) -> None:
        """Add up equal strings. Two of 100,000 share a hash once in three billion merges."""
        bits, source, coefficient = self._strings
        if not len(source):
            return
        keys = _hashed(bits, source)
        order = np.argsort(keys)
        keys = keys[order]
        heads = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        first, sums = order[heads], np.add.reduceat(coefficient[order], heads)
        self._strings = Strings(bits.take(first, axis=1), source[first], sums)


def _cutoff(sizes: np.ndarray, limit: int) -> float:
    """Return the size that at most ``limit`` exceed."""
    if len(sizes) <= limit:
        return _ROUNDING
    return max(float(np.partition(sizes, -limit - 1)[-limit - 1]), _ROUNDING)


def _hashed(words: np.ndarray, labels: np.ndarray) -> np.ndarray:
    keys = (labels.astype(np.uint64) + _ONE) * _MIXER
    for word in words:
        keys ^= word
        keys ^= keys >> 32
        keys *= _MIXER
        keys ^= keys >> 29
    return np.asarray(keys)
