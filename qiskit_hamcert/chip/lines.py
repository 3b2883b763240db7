"""The chain of qubits on which a circuit is likeliest to run without an error.

The circuit is taken to have 20 layers: each link of the chain has ``TYPICAL_REPEATS`` two-qubit
gates, and each qubit one pulse a layer and one readout. With the errors ``e`` of ``ChipErrors``::

    cost = -Σ log(1 - e)

over all those instructions. Two qubits that are coupled but not next to each other in the chain add
the loss from their ZZ rate.

The cheapest path of a given length is NP-hard to find, so this is a beam search. All chains grow by
one qubit at a time, and of those that end on the same qubit only the cheapest few are kept. A long
chain can wall itself in, so it is also judged by the qubits that it can still reach. The part
"search" of test/benchmarks/layout.py compares the result with the exact optimum.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from qiskit.providers import BackendV2

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.chip.layers import working_gates
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Pair
from qiskit_hamcert.transpiler.target import TYPICAL_REPEATS, ChipErrors

# The chains kept for each last qubit, by the same benchmark. A long chain runs into dead ends, so
# it gets more. If all of them do, the search starts again with _WIDER times as many.
_FEWEST_KEPT, _KEPT_A_QUBIT, _WIDER = 6, 0.25, 8
# Chains of this many qubits or more look at what they can reach, at every so many steps. On a
# heavy-hex lattice a chain can visit only about four in five of those.
_LONG, _LOOK_EVERY, _VISITED = 30, 4, 0.8


def best_line(
    snapshot: ChipSnapshot, size: int, backend: BackendV2, *, compensated: bool
) -> list[int]:
    """Return the physical qubits of the best chain, in order."""
    size = _checks.integer("size", size)
    errors = ChipErrors(snapshot, backend, compensated=compensated)
    reported, count = Calibration(backend.target), backend.num_qubits
    if size > count:
        raise ValueError(f"size must be at most {count}, the size of {backend.name}; got {size}.")
    qubits = np.full(count, math.inf)
    for qubit in range(count):
        pulse = reported.pulse_name(qubit)
        if pulse and backend.target.instruction_supported("measure", (qubit,)):
            qubits[qubit] = _cost(errors.error("measure", (qubit,)))
            qubits[qubit] += 2 * TYPICAL_REPEATS * _cost(errors.error(pulse, (qubit,)))
    gates = working_gates(backend, range(count)) if size > 1 else {}
    links = {
        (min(pair), max(pair)): TYPICAL_REPEATS * _cost(errors.error(gate, pair))
        for gate, pairs in gates.items()
        for pair in pairs
    }
    contacts = {pair: _cost(loss) for pair, loss in errors.zz_losses.items()}
    kept = max(_FEWEST_KEPT, round(_KEPT_A_QUBIT * size))
    for width in kept, _WIDER * kept:
        if len(line := cheapest_chain(size, qubits, links, contacts, width)) == size:
            return line
    raise ValueError(
        f"No chain of {size} qubits with working gates was found on {backend.name}; the longest "
        f"has {len(line)}. Lower size, or transpile for model.target(backend), which adds swaps."
    )


def _cost(error: float) -> float:
    return -math.log1p(-error) if error < 1 else math.inf


def cheapest_chain(
    size: int,
    qubits: np.ndarray,
    links: Mapping[Pair, float],
    contacts: Mapping[Pair, float],
    width: int,
) -> list[int]:
    """Return the cheapest chain found of ``size`` qubits, or else of as many as were reached.

    Args:
        size: How many qubits it should have.
        qubits: The cost of each qubit. It is infinite for one that cannot be used.
        links: The cost of each sorted pair that can follow each other.
        contacts: The cost of a sorted pair that is in the chain without following each other.
        width: How many chains to keep for each last qubit.
    """
    neighbours, link_costs, contact_costs = _tables(len(qubits), links, contacts)
    # The tables are padded with one more qubit, which no chain can take.
    qubits = np.append(qubits, math.inf)
    # A chain's set of qubits is known by the XOR of their random fingerprints.
    fingerprints = np.random.default_rng(0).integers(2**62, size=len(qubits))
    ends = np.flatnonzero(np.isfinite(qubits))
    costs, sets, before = qubits[ends], fingerprints[ends], np.full(len(ends), -1)
    is_used = np.eye(len(qubits), dtype=bool)[ends]
    steps, outlook = [(ends, before)], np.zeros(len(ends))
    prices = qubits + np.append(link_costs.min(axis=1), 0.0)
    ways_on = np.where(np.isfinite(link_costs), neighbours, len(neighbours))
    while len(steps) < size:
        nexts = neighbours[ends]
        totals = costs[:, None] + link_costs[ends] + qubits[nexts]
        is_free = ~np.take_along_axis(is_used, nexts, axis=1)
        parents, ways = np.nonzero(is_free & np.isfinite(totals))
        if not len(parents):
            break
        new, around = nexts[parents, ways], neighbours[nexts[parents, ways]]
        touches = is_used[parents[:, None], around] & (around != ends[parents, None])
        totals = totals[parents, ways] + (touches * contact_costs[new]).sum(axis=1)
        grown = sets[parents] ^ fingerprints[new]
        chosen = _cheapest_by_end(new, totals + outlook[parents], grown, width)
        ends, costs, sets = new[chosen], totals[chosen], grown[chosen]
        is_used = is_used[parents[chosen]]
        is_used[np.arange(len(ends)), ends] = True
        steps.append((ends, parents[chosen]))
        outlook, missing = outlook[parents[chosen]], size - len(steps)
        if size >= _LONG and missing % _LOOK_EVERY == 1:
            outlook = _cost_to_go(_reachable(ends, is_used, ways_on), prices, missing - 1)
    if not len(costs):
        return []
    line, index = [], int(np.argmin(costs))
    for ends, before in reversed(steps):
        line.append(int(ends[index]))
        index = before[index]
    return min(line, line[::-1])


def _tables(
    count: int, links: Mapping[Pair, float], contacts: Mapping[Pair, float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each qubit's neighbours, the cost of a link to each, and the cost of a contact."""
    rows: list[list[tuple[int, float, float]]] = [[] for _ in range(count)]
    for pair in sorted({*links, *contacts}):
        for qubit, other in pair, pair[::-1]:
            rows[qubit].append((other, links.get(pair, math.inf), contacts.get(pair, 0.0)))
    degree = max(1, *map(len, rows))
    table = np.array([row + [(count, math.inf, 0.0)] * (degree - len(row)) for row in rows])
    return table[..., 0].astype(int), table[..., 1], table[..., 2]


def _reachable(ends: np.ndarray, is_used: np.ndarray, ways_on: np.ndarray) -> np.ndarray:
    """Return whether a chain can still get to a qubit, by qubit and chain."""
    # With a bit for each chain, one flood through the free qubits serves them all.
    free = np.packbits(~is_used.T, axis=1)[:-1]
    reached = np.packbits(ends == np.arange(is_used.shape[1])[:, None], axis=1)
    while (new := np.bitwise_or.reduce(reached[ways_on.T]) & free & ~reached[:-1]).any():
        reached[:-1] |= new
    return np.unpackbits(reached[:-1] & free, axis=1, count=len(ends))


def _cost_to_go(reachable: np.ndarray, prices: np.ndarray, missing: int) -> np.ndarray:
    """Guess what each chain's missing qubits will cost, from the cheapest that it can reach."""
    order = np.argsort(prices)[: np.isfinite(prices).sum()]
    wanted, counts = missing / _VISITED, np.cumsum(reachable[order], axis=0, dtype=np.int16)
    found = prices[order].astype(np.float32) @ (reachable[order] & (counts <= wanted))
    # A qubit that it lacks is as dear as the dearest.
    return np.asarray(_VISITED * (found + np.maximum(wanted - counts[-1], 0) * prices[order[-1]]))


def _cheapest_by_end(
    ends: np.ndarray, costs: np.ndarray, sets: np.ndarray, width: int
) -> np.ndarray:
    """Return the indices of the cheapest chains for each last qubit."""
    order = np.argsort(costs)
    # Chains with the same qubits and the same end have the same future, so one of them is enough.
    order = order[np.sort(np.unique((sets + ends)[order], return_index=True)[1])]
    order = order[np.argsort(ends[order].astype(np.int16), kind="stable")]
    ranks = np.arange(len(order)) - np.searchsorted(ends[order], ends[order])
    return order[ranks < width]
