"""One circuit's counts, by target, branch and outcome."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits.decoder import bit_rows
from qiskit_hamcert.probes.rotation.general.patches import ALONG, PanelRow


class BranchOutcome(NamedTuple):
    """What one circuit gave. ``counts`` holds each target's table in turn, its own bit lowest."""

    row: PanelRow
    shots: int
    counts: np.ndarray

    @classmethod
    def from_counts(
        cls, row: Any, counts: Mapping[Any, int], layout: Mapping[str, Any]
    ) -> BranchOutcome:
        """Reduce the counts of a circuit."""
        row, windows, tables = _checked(row, layout), layout["windows"], []
        bits, weights = bit_rows(counts, len(windows))
        for target in layout["groups"][row.group]:
            read = [target, *windows[target]]
            cells = bits[:, read] @ (1 << np.arange(len(read)))
            tables.append(np.bincount(cells, weights, 2 ** len(read)))
        return cls(row, int(weights.sum()), np.concatenate(tables).astype(np.int64))

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {"row": list(self.row), "shots": self.shots, "counts": self.counts.tolist()}

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], layout: Mapping[str, Any]) -> BranchOutcome:
        """Read :meth:`to_dict`'s form, and refuse one that no run could have given."""
        row, shots = _checked(value["row"], layout), _checks.integer("shots", value["shots"])
        counts, edges = np.array(value["counts"]), _edges(layout, row.group)
        is_table = counts.dtype.kind == "i" and counts.shape == (edges[-1],) and counts.min() >= 0
        if not is_table or (np.add.reduceat(counts, edges[:-1]) != shots).any():
            raise ValueError("a circuit's counts do not add up to its shots")
        return cls(row, shots, counts)


def tables_of(outcomes: Iterable[BranchOutcome], layout: Mapping[str, Any]) -> list[np.ndarray]:
    """Return each qubit's counts by preparation, axis, branch and outcome, in both directions."""
    groups, count = layout["groups"], len(layout["preparations"][0])
    edges = [_edges(layout, group) // 2 for group in range(len(groups))]
    sums = [np.zeros((count, 3, each[-1], 2)) for each in edges]
    for (group, preparation, axis, sign), _, counts in outcomes:
        sums[group][preparation, axis] += counts.reshape(-1, 2)[:, ::sign]
    tables = {
        target: table
        for targets, joined, cuts in zip(groups, sums, edges, strict=True)
        for target, table in zip(targets, np.split(joined, cuts[1:-1], axis=2), strict=True)
    }
    return [tables[qubit] for qubit in range(len(tables))]


def _edges(layout: Mapping[str, Any], group: int) -> np.ndarray:
    return np.cumsum([0, *(2 << len(layout["windows"][q]) for q in layout["groups"][group])])


def _checked(row: Any, layout: Mapping[str, Any]) -> PanelRow:
    group, preparation, axis, sign = (_checks.integer("A circuit's row", x, -1) for x in row)
    count = len(layout["preparations"][0]) // (2 if axis == ALONG else 1)
    is_known = 0 <= group < len(layout["groups"]) and 0 <= preparation < count
    if not (is_known and 0 <= axis <= ALONG and sign in (1, -1)):
        raise ValueError(f"it holds the impossible circuit {list(row)}")
    return PanelRow(group, preparation, axis, sign)
