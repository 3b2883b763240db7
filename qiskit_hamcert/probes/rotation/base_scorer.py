"""What the scorers of the two rotation probes share."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert.probes.rotation.memory import RotationMemory
from qiskit_hamcert.probes.scorer import Memory, Scorer
from qiskit_hamcert.statistics.ranges import RecentReadings


class LayoutSizes(NamedTuple):
    """What a layout fixes of a monitor's state.

    Attributes:
        series: The qubits of each series. The terms' own come first.
        terms: How many terms are estimated.
        sums: How many sums a block adds to a window.
    """

    series: list[tuple[int, ...]]
    terms: int
    sums: int


class RotationScorer(Scorer):
    """A scorer whose series follow from the layout in a monitor's memory."""

    measures_terms = True

    @classmethod
    def series_qubits(cls, num_qubits: int, memory: Memory) -> list[tuple[int, ...]]:
        """Return the qubits of each series of the memory's layout."""
        if memory is None:
            raise ValueError("it has lost its layout")
        series, terms, sums = cls._layout_sizes(memory["layout"], num_qubits)
        RotationMemory.from_dict(memory, terms, sums)
        return series

    @classmethod
    def widened(
        cls,
        memory: Mapping[str, Any],
        qubits: Sequence[int],
        layout: dict[str, Any],
        more: Sequence[int],
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Keep each term's readings. Sums and averages are of the old layout, and start again."""
        old = cls._layout_sizes(memory["layout"], len(qubits))
        new = cls._layout_sizes(layout, len(more))
        places = {name: index for index, name in enumerate(_names(old, qubits))}
        rows = np.array([places.get(name, -1) for name in _names(new, more)])
        readings = None
        if saved := memory.get("readings"):
            readings = RecentReadings.from_dict(saved, old.terms).rearranged(rows[: new.terms])
        return rows, RotationMemory(layout, [], readings).to_dict()

    @classmethod
    def forgetting(cls, memory: Memory, num_qubits: int, terms: Sequence[int]) -> Memory:
        """Drop readings, so that they do not count towards their terms' usual ranges."""
        if memory is None or not memory.get("readings"):
            return memory
        size = cls._layout_sizes(memory["layout"], num_qubits).terms
        readings = RecentReadings.from_dict(memory["readings"], size).without(terms)
        return {**memory, "readings": readings.to_dict()}

    @classmethod
    @abstractmethod
    def _layout_sizes(cls, layout: Mapping[str, Any], num_qubits: int) -> LayoutSizes:
        """Read a saved layout, and refuse one that no run could have had."""


def _names(sizes: LayoutSizes, qubits: Sequence[int]) -> list[tuple[frozenset[int], int]]:
    """Name each series by its physical qubits, and by how many before it have the same."""
    seen: Counter[frozenset[int]] = Counter()
    names = []
    for each in sizes.series:
        own = frozenset(qubits[index] for index in each)
        names.append((own, seen[own]))
        seen[own] += 1
    return names
