"""Splits a circuit's events into parts that do not affect each other."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import rustworkx

from qiskit_hamcert.simulation.timeline import Branch, Event, Evolve, Read
from qiskit_hamcert.terms import Term


class Cluster(NamedTuple):
    """Physical qubits that can be simulated alone, with their events and Hamiltonian."""

    qubits: tuple[int, ...]
    events: list[Event]
    terms: tuple[Term, ...]


def connected(links: Iterable[Sequence[int]]) -> list[list[int]]:
    """Return the sorted classes of the items that the links join."""
    links = [link for link in links if link]
    items = sorted({item for link in links for item in link})
    node = {item: index for index, item in enumerate(items)}
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(items)
    graph.add_edges_from_no_data([(node[link[0]], node[k]) for link in links for k in link[1:]])
    return sorted(sorted(items[i] for i in part) for part in rustworkx.connected_components(graph))


def split(events: list[Event], terms: Sequence[Term]) -> list[Cluster]:
    """Return the clusters that are measured."""
    if not any(isinstance(event, Evolve) for event in events):
        terms = []
    active = {qubit for event in events for qubit in event.qubits}
    active |= {q for t in terms for letter, q in zip(*t[:2], strict=True) if letter != "Z"}
    # The other qubits stay in 0, where Z is 1.
    reduced = []
    for term in terms:
        kept = [(letter, q) for letter, q in zip(*term[:2], strict=True) if q in active]
        if kept:
            letters, qubits = zip(*kept, strict=True)
            reduced.append(Term("".join(letters), qubits, term.coefficient))

    parts = connected([*map(_wires, events), *(term.qubits for term in reduced)])
    part_of = {wire: index for index, part in enumerate(parts) for wire in part}
    own_events: list[list[Event]] = [[] for _ in parts]
    own_terms: list[list[Term]] = [[] for _ in parts]
    for event in events:
        for each in [own_events[part_of[event.qubits[0]]]] if event.qubits else own_events:
            each.append(event)
    for term in reduced:
        own_terms[part_of[term.qubits[0]]].append(term)

    clusters = []
    for part, mine, couplings in zip(parts, own_events, own_terms, strict=True):
        while mine and not isinstance(mine[-1], Read):
            mine.pop()
        if mine:
            clusters.append(Cluster(tuple(w for w in part if w >= 0), mine, tuple(couplings)))
    return clusters


def _wires(event: Event) -> list[int]:
    """List an event's qubits, and each clbit ``i`` as ``~i``."""
    if isinstance(event, Branch):
        return [*event.qubits, *(~clbit for clbit in event.clbits)]
    if isinstance(event, Read) and event.clbit is not None:
        return [*event.qubits, ~event.clbit]
    return list(event.qubits)
