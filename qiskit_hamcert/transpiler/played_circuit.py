"""One item of a job on a time line: the qubits that take part, and what was compensated in it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.transpiler import Target
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qiskit_hamcert.execution.played import TWIRL_DRAWS, Item
from qiskit_hamcert.measured.snapshot import TermKey
from qiskit_hamcert.measured.verdict import HURT
from qiskit_hamcert.transpiler import stamp
from qiskit_hamcert.transpiler.assessment import untimed_gate
from qiskit_hamcert.transpiler.drift import Readings
from qiskit_hamcert.transpiler.dynamic import laid_out
from qiskit_hamcert.transpiler.phases import Phases
from qiskit_hamcert.transpiler.schedule import (
    FEED_FORWARD,
    Action,
    TimedCircuit,
    UnsupportedCircuitError,
    schedule,
)

#: A readout's twirl takes in a qubit's last gates. Its two pulses and the measurement end three
#: intervals, and one more follows.
_LAST_INTERVALS = 4


class PlayedCircuit:
    """What holds for an item whatever its parameters' values.

    A qubit takes part if it is read, or if gates join it to one that is. An Estimator turns and
    measures every qubit of the chip, and decoupling pulses them, but that alone does not count.

    Args:
        item: The item.
        target: The backend's.
        watched: The terms that were measured.
        start: Their readings when the watch began.

    Attributes:
        item: The item.
        qubits: The physical qubits that take part.
        compensated: The terms that were taken out of it, with their values then.
        phases: The intervals of the circuit, with its parameters unbound.
        terms: The terms that reach the qubits that take part.
        corrections: For each row of ``phases``, the phase that compensation adds.
        misfit: The part of that which cancels nothing, since pulses were added afterwards.
        leftovers: How far each pair's term had drifted when it was compensated. No ``rz`` cancels
            the part of that which entangles.
        groups: For each physical qubit, a label that it shares with those that gates join it to.

    Raises:
        ValueError: If its pulses, their times or its compensation cannot be known.
    """

    def __init__(
        self, item: Item, target: Target, watched: Iterable[TermKey], start: Readings
    ) -> None:
        self.item, self._target = item, target
        timed = self._scheduled(item.circuit)
        if gate := untimed_gate(timed):
            raise UnsupportedCircuitError(f"circuit has {gate}, for which no duration is reported.")
        self.compensated, given = stamp.recorded(item.metadata)
        self.groups = group = _groups(timed)
        is_part = np.isin(group, group[self._read(timed)]) & np.isin(range(len(group)), timed.used)
        self.qubits: list[int] = np.flatnonzero(is_part).tolist()
        own = set(self.qubits)
        terms = [key for key in dict.fromkeys([*watched, *self.compensated]) if own & {*key.qubits}]
        # A neighbour that is pulsed matters through its ZZ rate. Other qubits do not matter at all.
        near = {qubit for key in terms for qubit in key.qubits if qubit < len(group)}
        self._is_near = np.isin(group, group[sorted(own | near)])
        self.phases = Phases(self._without_far(timed), terms)
        self.terms = self.phases.terms
        self.leftovers = {
            key: drift
            for key in self.terms
            if len(key.qubits) > 1 and key in self.compensated and key in start
            # The model and the start each have an error, and a smaller drift may be just those.
            if abs(drift := self.compensated[key].value - start[key].value) > 4 * start[key].error
        }
        is_qubits = is_part[self.phases.qubits.site]
        self._counts = np.append(is_qubits, is_qubits[self.phases.sides].any(axis=0))
        self._find_misfit(given - int(np.sum(timed.action == Action.CORRECTION)))

    def leftover_phases(self) -> sparse.csr_array:
        """Return a column for each of ``leftovers``, with its phases on the rows of the pairs."""
        is_pair = np.arange(len(self._counts)) >= len(self.phases.qubits)
        rows = sparse.diags_array(1.0 * (is_pair & self._counts))
        sizes = np.array(list(self.leftovers.values()), dtype=float)
        return sparse.csr_array((rows @ self.phases.columns(list(self.leftovers))).multiply(sizes))

    @cached_property
    def has_feed_forward(self) -> bool:
        """Whether its timing rests on an assumed latency."""
        nodes = self.phases.schedule.nodes if self.item.circuit.has_control_flow_op() else ()
        return any(node.name == FEED_FORWARD for node in nodes)

    def phases_of(self, circuit: QuantumCircuit) -> Phases:
        """Return the same rows and columns for the circuit with values for its parameters."""
        if circuit is self.item.circuit:
            return self.phases
        timed = self._without_far(self._scheduled(circuit))
        return Phases(timed, self.terms)

    def matrix(self, phases: Phases) -> sparse.csr_array:
        """Return the map from the terms to the phases that reach a result."""
        return (sparse.diags_array(1.0 * self._counts) @ phases.matrix).tocsr()

    def _scheduled(self, circuit: QuantumCircuit) -> TimedCircuit:
        dag = circuit_to_dag(laid_out(circuit, self._target), copy_operations=False)
        dag.metadata = dict(self.item.metadata)
        return schedule(dag, self._target)

    def _read(self, timed: TimedCircuit) -> np.ndarray:
        measured = timed.first[timed.action == Action.MEASURE]
        if self.item.observed is None:
            return measured if len(measured) else timed.used
        return np.array(sorted(self.item.observed), dtype=int)

    def _without_far(self, timed: TimedCircuit) -> TimedCircuit:
        is_far = (timed.first >= 0) & ~self._is_near[timed.first]
        action = np.where(is_far, Action.WAIT, timed.action)
        second = np.where(is_far, -1, timed.second)
        return dataclasses.replace(timed, action=action, second=second)

    def _find_misfit(self, missing: int) -> None:
        phases, own = self.phases, self.phases.qubits
        found = phases.corrections() * self._counts
        if not self.compensated and found.any():
            raise UnsupportedCircuitError("compensated circuit has lost its metadata.")
        values = [self.compensated[k].value if k in self.compensated else 0.0 for k in self.terms]
        # A ZZ term's share follows from the parameters' values, unless twirling makes it a half.
        draws = (
            self.item.circuits(0, TWIRL_DRAWS) if self.compensated and self.item.settings else []
        )
        bound = self.phases_of(draws[0]) if len(draws) == 1 else phases
        needed = -(self.matrix(bound) @ np.array(values))
        needed[len(own) :] = 0.0
        self.corrections, self.misfit = found, found - needed
        if missing <= 0:
            return
        # If all the others still fit, those that a readout's twirl took in are taken to fit too.
        is_last = own.site != np.append(own.site, [-1] * _LAST_INTERVALS)[_LAST_INTERVALS:]
        self.misfit[: len(own)][is_last] = 0.0
        if self.item.samplex is None or np.sum((phases.segments @ self.misfit) ** 2) > HURT / 4:
            raise UnsupportedCircuitError(
                "circuit was compensated and then optimised again or twirled, which merged the "
                "corrections into its own gates. Compensate last, as ChipWatch.guard does."
            )
        self.corrections = needed + self.misfit


def _groups(timed: TimedCircuit) -> np.ndarray:
    """Label the qubits so that those which gates or feed-forward join have one label."""
    first, second = timed.first[timed.second >= 0], timed.second[timed.second >= 0]
    turns = np.flatnonzero((timed.action == Action.TURN) & (timed.duration == 0))
    if len(turns):  # Only feed-forward has no duration. It may depend on any outcome before it.
        is_early = (timed.action == Action.MEASURE) & (np.arange(len(timed.action)) < turns[-1])
        joined = np.append(timed.first[turns], timed.first[is_early])
        first, second = np.append(first, joined[1:]), np.append(second, joined[:-1])
    size = len(timed.qubits)
    links = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return np.asarray(connected_components(links, directed=False)[1])
