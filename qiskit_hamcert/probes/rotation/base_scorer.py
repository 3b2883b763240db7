"""What the scorers of the two rotation probes share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from qiskit_hamcert.probes.rotation.memory import RotationMemory
from qiskit_hamcert.probes.scorer import Memory, Scorer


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

    @classmethod
    def series_qubits(cls, num_qubits: int, memory: Memory) -> list[tuple[int, ...]]:
        """Return the qubits of each series of the memory's layout."""
        if memory is None:
            raise ValueError("it has lost its layout")
        series, terms, sums = cls._layout_sizes(memory["layout"], num_qubits)
        RotationMemory.from_dict(memory, terms, sums)
        return series

    @classmethod
    @abstractmethod
    def _layout_sizes(cls, layout: Mapping[str, Any], num_qubits: int) -> LayoutSizes:
        """Read a saved layout, and refuse one that no run could have had."""
