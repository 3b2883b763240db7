"""Carries a monitor's memory over to a layout with more qubits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_hamcert.probes.rotation.diagonal.cones import series_qubits
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from qiskit_hamcert.probes.rotation.memory import RotationMemory
from qiskit_hamcert.statistics.ranges import RecentReadings


def widened(
    memory: Mapping[str, Any], qubits: Sequence[int], layout: dict[str, Any], more: Sequence[int]
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return each new series' place among the old ones, or -1, and the memory to go on with.

    The terms keep their readings. Sums and averages belong to the old patterns, and start again.
    """
    old, new = Layout.from_dict(memory["layout"], len(qubits)), Layout.from_dict(layout, len(more))
    places = {name: index for index, name in enumerate(_names(old, qubits))}
    rows = np.array([places.get(name, -1) for name in _names(new, more)])
    readings = None
    if saved := memory.get("readings"):
        before = RecentReadings.from_dict(saved, old.size + len(old.pairs))
        terms = rows[: new.size + len(new.pairs)]
        table = np.where(terms < 0, np.nan, before.table[..., terms]).astype(before.table.dtype)
        restless = np.flatnonzero(np.isin(terms, before.restless))
        readings = RecentReadings(table, tuple(restless.tolist()))
    return rows, RotationMemory(layout, [], readings).to_dict()


def _names(layout: Layout, qubits: Sequence[int]) -> list[tuple[frozenset[int], int]]:
    """Name each series by its physical qubits, and by how many before it have the same."""
    seen: Counter[frozenset[int]] = Counter()
    names = []
    for each in series_qubits(layout):
        own = frozenset(qubits[index] for index in each)
        names.append((own, seen[own]))
        seen[own] += 1
    return names
