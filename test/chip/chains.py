"""Every chain of a chip and its cost, by plain enumeration."""

import numpy as np


def all_chains(target, size):
    """A row for each chain of working CZ gates, in one of its two directions."""
    neighbours = [set() for _ in range(target.num_qubits)]
    for (first, second), gate in target["cz"].items():
        if gate.error is not None and gate.error < 1:
            neighbours[first].add(second)
            neighbours[second].add(first)
    chains = [(qubit,) for qubit in range(target.num_qubits)]
    for _ in range(size - 1):
        chains = [(*each, q) for each in chains for q in neighbours[each[-1]] if q not in each]
    return np.array([each for each in chains if each[0] <= each[-1]])


def chain_costs(target, chains):
    """Minus the log of the success of ten CZs a link, and twenty pulses and a readout a qubit."""
    count = target.num_qubits
    gates = np.ones((count, count))
    for pair, gate in target["cz"].items():
        gates[pair] = gates[pair[::-1]] = 1.0 if gate.error is None else gate.error
    pulses, readouts = (
        np.array([target[name][q,].error for q in range(count)]) for name in ("sx", "measure")
    )
    with np.errstate(divide="ignore"):
        qubits = 20 * np.log1p(-pulses) + np.log1p(-readouts)
        links = 10 * np.log1p(-gates)
    return -qubits[chains].sum(axis=1) - links[chains[:, :-1], chains[:, 1:]].sum(axis=1)
