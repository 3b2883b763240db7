"""Which qubits are targets together, and the patterns of 0 and 1 that the others are put in.

A target's frequency depends on its neighbours' bits. In the pattern p, a qubit with the *column* k
is prepared in::

    bit = parity of (p AND k)

So the signs ``(-1)^bit`` are column k of a Hadamard matrix. Column 0 is constant, and belongs to
the target's own Z term. If its neighbours all have different columns, their signs are orthogonal,
and ``2^m`` patterns tell that term from up to ``2^m - 1`` ZZ terms: four on a heavy-hex chip.

Both choices are graph colourings. Coupled qubits are in different groups of targets, and qubits
beside the same target have different columns. Neither count grows with the size of the chip.
"""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import rustworkx

from qiskit_hamcert import _checks
from qiskit_hamcert.protocol.local import colour_classes

#: A practical limit: this many neighbours take at least 16 patterns.
MAX_NEIGHBOURS = 15
_MAX_PATTERNS = 64
# Limits on the time of the search for fewer colours, which may have no solution. It starts only if
# at most one node in so many has a colour too high, and takes so many tries for each of those.
_RARE, _TRIES_A_NODE = 20, 30


class Layout:
    """Groups of targets and their patterns. Qubits are numbered as in the Hamiltonian.

    Args:
        pairs: The pairs whose ZZ rate is watched.
        groups: The qubits that are targets together. No group holds a pair.
        columns: For each group, each other qubit's column, from 1. A target has 0.

    Attributes:
        patterns: How many patterns each group has.
        bits: The prepared bit, by group, pattern and qubit.
        neighbours: Each qubit's partners, padded with ``size``.
        links: The index of each of those pairs, padded with ``len(pairs)``.
        neighbour_bits: Their prepared bits, by target, pattern and neighbour. The padding is 0.
    """

    def __init__(
        self,
        pairs: Iterable[Sequence[int]],
        groups: Iterable[Sequence[int]],
        columns: Sequence[Sequence[int]],
    ) -> None:
        self.pairs = [(first, second) for first, second in pairs]
        self.groups, self.columns = [tuple(group) for group in groups], np.array(columns, dtype=int)
        self.size = self.columns.shape[1]
        self.patterns = 1 << int(self.columns.max()).bit_length()
        rows = np.arange(self.patterns)[:, None]
        self.bits = (np.bitwise_count(rows & self.columns[:, None]) & 1).astype(np.uint8)

        partners: list[list[tuple[int, int]]] = [[] for _ in range(self.size)]
        for index, (first, second) in enumerate(self.pairs):
            partners[first].append((second, index))
            partners[second].append((first, index))
        degree, padding = max(map(len, partners)), (self.size, len(self.pairs))
        padded = [row + [padding] * (degree - len(row)) for row in partners]
        table = np.array(padded, dtype=int).reshape(self.size, degree, 2)
        self.neighbours, self.links = table[..., 0], table[..., 1]

        self.group_of = np.argmin(self.columns, axis=0)
        bits = np.pad(self.bits, ((0, 0), (0, 0), (0, 1)))
        self.neighbour_bits = bits[self.group_of[:, None, None], rows, self.neighbours[:, None]]

    @classmethod
    def of(cls, size: int, pairs: Iterable[Sequence[int]]) -> Layout:
        """Find few groups and patterns for these pairs."""
        edges = sorted({(min(pair), max(pair)) for pair in pairs})
        neighbours: list[list[int]] = [[] for _ in range(size)]
        for first, second in edges:
            neighbours[first].append(second)
            neighbours[second].append(first)
        most = max(map(len, neighbours))
        if most > MAX_NEIGHBOURS:
            raise ValueError(
                f"hamiltonian and backend may couple a qubit to at most {MAX_NEIGHBOURS} others "
                f"for probe='rotation', got {most}. Leave out small terms, or take fewer qubits."
            )
        groups = colour_classes(neighbours)
        if len(groups) == 1:
            # Without a turn in 0 and 1, a qubit would show neither its T1 nor its readout.
            groups.append([])
        return cls(edges, groups, [_columns(group, neighbours) for group in groups])

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {
            "pairs": [list(pair) for pair in self.pairs],
            "groups": [list(group) for group in self.groups],
            "columns": self.columns.tolist(),
        }

    @classmethod
    def from_dict(cls, value: Mapping[str, Any], size: int) -> Layout:
        """Read :meth:`to_dict`'s form, and refuse one that does not tell all terms apart."""
        pairs, groups, columns = (
            [[_checks.integer(f"Each of {name}", x, minimum=0) for x in row] for row in value[name]]
            for name in ("pairs", "groups", "columns")
        )
        if not (
            sorted(itertools.chain(*groups)) == list(range(size))
            and all(len(row) == size and max(row) < _MAX_PATTERNS for row in columns)
            and [[q for q in range(size) if not row[q]] for row in columns] == groups
            and all(first < second < size for first, second in pairs)
        ):
            raise ValueError("its layout does not fit its qubits")
        layout = cls(pairs, groups, columns)
        for target, partners in enumerate(layout.neighbours):
            used = layout.columns[layout.group_of[target], partners[partners < size]].tolist()
            if 0 in used or len(set(used)) < len(used):
                raise ValueError("its layout does not tell a qubit's neighbours apart")
        return layout


def _columns(targets: Sequence[int], neighbours: Sequence[Sequence[int]]) -> list[int]:
    """Give the neighbours of each target different columns, and as few in all as can be found."""
    others = sorted(set(range(len(neighbours))) - set(targets))
    rivals = rustworkx.PyGraph(multigraph=False)
    node = dict(zip(others, rivals.add_nodes_from(others), strict=True))
    for target in targets:
        pairs = itertools.combinations(neighbours[target], 2)
        rivals.add_edges_from_no_data([(node[first], node[second]) for first, second in pairs])
    # The patterns come in powers of two, and one column is the targets'.
    free = (1 << max([1, *(len(neighbours[each]) for each in targets)]).bit_length()) - 1
    columns = [0] * len(neighbours)
    for part in rustworkx.connected_components(rivals):
        graph = rivals.subgraph(sorted(part))
        greedy = rustworkx.graph_greedy_color(graph, strategy=rustworkx.ColoringStrategy.Saturation)
        colours = dict(greedy.items())
        for index, colour in (_recoloured(graph, colours, free) or colours).items():
            columns[graph[index]] = colour + 1
    return columns


def _recoloured(graph: Any, start: Mapping[int, int], count: int) -> dict[int, int] | None:
    """Try to manage with ``count`` colours, where a greedy search took more.

    On heavy-hex chips it may take four where three do, which would double the circuits.
    """
    colours = {node: colour for node, colour in sorted(start.items()) if colour < count}
    pending, rng = sorted(start.keys() - colours.keys()), random.Random(0)
    if len(pending) > 1 + len(start) // _RARE:
        return None
    for _ in range(_TRIES_A_NODE * len(pending)):
        if not pending:
            break
        node = pending.pop()
        rivals = sorted(colours.keys() & graph.neighbors(node))
        for wanted, other in itertools.permutations(range(count), 2):
            # Exchanging two colours along a Kempe chain leaves the colouring proper.
            chain = _chain(graph, colours, [n for n in rivals if colours[n] == wanted], other)
            if not any(colours[each] == other for each in chain.intersection(rivals)):
                colours.update({each: wanted + other - colours[each] for each in chain})
                break
        else:
            # No exchange frees a colour here, so move the trouble to a rival.
            wanted = rng.randrange(count)
            for each in [n for n in rivals if colours[n] == wanted]:
                pending.append(each)
                del colours[each]
        colours[node] = wanted
    return None if pending else colours


def _chain(graph: Any, colours: Mapping[int, int], starts: list[int], other: int) -> set[int]:
    """Return the nodes that ``starts`` reach through their own colour and ``other``."""
    allowed, chain = {other, *(colours[each] for each in starts)}, set(starts)
    while starts:
        reached = {n for n in graph.neighbors(starts.pop()) if colours.get(n) in allowed} - chain
        chain |= reached
        starts.extend(reached)
    return chain
