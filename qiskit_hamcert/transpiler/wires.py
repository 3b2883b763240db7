"""Rewrites a timed circuit as CZ gates, with one rotation of each wire from one CZ to the next.

The circuit becomes unitary on more wires than it has qubits: a measurement in mid-circuit copies
its qubit to a fresh wire, a reset moves it to one, and feed-forward is controlled by such copies.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ParameterExpression, QuantumCircuit
from qiskit.circuit.library import CZGate, HGate, UCGate
from qiskit.dagcircuit import DAGOpNode
from qiskit.synthesis import TwoQubitBasisDecomposer

from qiskit_hamcert.transpiler.dynamic import FeedForward
from qiskit_hamcert.transpiler.populations import matrix_of
from qiskit_hamcert.transpiler.schedule import (
    FEED_FORWARD,
    Action,
    TimedCircuit,
    UnsupportedCircuitError,
)

_PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_HADAMARD = HGate().to_matrix()
_ROUNDING = 1e-9


class _Gate(NamedTuple):
    """A matrix on one wire, or a CZ on two."""

    wires: tuple[int, ...]
    matrix: np.ndarray | None = None


class Wires:
    """A circuit's runs. A run is all that happens on one wire between two of its CZ gates.

    Rotations are 3 × 3 matrices on the Bloch vector, in the order X, Y, Z. So row j of one says
    what the Pauli j after it is in terms of the Paulis before it.

    Attributes:
        count: The number of wires. The first are the circuit's used qubits.
        is_unbound: Whether some parameter was given an arbitrary value.
        wire: Each run's wire. Those of one wire are adjacent, and in order of time.
        rotation: Each run's rotation.
        cz_index: For each CZ, in order of time, the index of the instruction that it is part of.
        cz_runs: For each CZ, the two runs that it ends.
    """

    def __init__(self, timed: TimedCircuit) -> None:
        self._timed, self._stride = timed, len(timed.action) + 2
        self._wire_of = np.cumsum(np.isin(np.arange(len(timed.qubits)), timed.used)) - 1
        self.count, self.is_unbound = len(timed.used), False
        self._records: dict[object, int] = {}
        self._feed_forward: dict[int, FeedForward] = {}
        singles, rotations = self._single_gates()
        others = [(index, gate) for index in self._other_indices() for gate in self._parts(index)]

        # An entry is a gate on one wire. Each wire starts with one that does nothing.
        extra = [(wire, index, at) for at, (index, (on, _)) in enumerate(others) for wire in on]
        extra_wire, extra_index, extra_gate = np.array(extra, dtype=int).reshape(-1, 3).T
        is_cz = np.array([gate.matrix is None for _, gate in others], dtype=bool)[extra_gate]
        turns = np.tile(np.eye(3), (self.count + len(extra), 1, 1))
        matrices = [gate.matrix for _, gate in others if gate.matrix is not None]
        turns[self.count + np.flatnonzero(~is_cz)] = _on_bloch_vector(matrices)
        wire = np.r_[np.arange(self.count), extra_wire, self._wire_of[timed.first[singles]]]
        index = np.r_[np.full(self.count, -1), extra_index, singles]
        is_head = np.r_[np.ones(self.count, bool), is_cz, np.zeros(len(singles), bool)]

        keys = wire * self._stride + index + 1
        order = np.argsort(keys, kind="stable")
        self._keys, heads = keys[order], np.flatnonzero(is_head[order])
        self._run = np.cumsum(is_head[order]) - 1
        so_far = _running_products(np.concatenate([turns, rotations])[order], heads[self._run])
        self.wire = wire[order][heads]
        whole = so_far[np.append(heads, len(order))[1:] - 1]
        self.rotation, frames = _without_needless_z(whole, np.diff(self.wire, prepend=-1) > 0)
        self._axes = np.einsum("nj,njk->nk", so_far[:, 2], frames[self._run])

        run_of_entry = np.empty_like(self._run)
        run_of_entry[order] = self._run
        self.cz_index = extra_index[is_cz][::2]
        self.cz_runs = run_of_entry[self.count + np.flatnonzero(is_cz)].reshape(-1, 2) - 1

    def z_before(self, qubits: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the run of a qubit's Z just before an instruction, and its axis at run's start."""
        entries = self._keys.searchsorted(self._wire_of[qubits] * self._stride + indices + 1) - 1
        return self._run[entries], self._axes[entries]

    def _single_gates(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the plain one-qubit gates' indices and rotations. Nearly all are rz or sx."""
        timed = self._timed
        is_single = np.isin(timed.action, (Action.PHASE, Action.FLIP, Action.TURN))
        indices = np.flatnonzero(is_single)
        angles, kinds = np.zeros(len(indices)), []
        known: dict[object, int] = {"rz": 0}
        matrices = [np.eye(2)]
        for at, place in enumerate(timed.place[indices].tolist()):
            node = timed.nodes[place]
            key = name = node.name
            if name == "rz":
                angles[at] = self._number(node.params[0])
            elif name == FEED_FORWARD:
                key, self._feed_forward[int(indices[at])] = "rz", node.op
            elif name not in ("sx", "x"):
                key = place
            if key not in known:
                known[key] = len(matrices)
                matrices.append(self._matrix(int(indices[at])))
            kinds.append(known[key])
        rotations, turned = _on_bloch_vector(matrices)[kinds], np.flatnonzero(angles)
        if not np.isfinite(angles).all():
            raise UnsupportedCircuitError("circuit has an angle that is no finite number.")
        rotations[turned] = _about_z(angles[turned])
        return indices, rotations

    def _other_indices(self) -> list[int]:
        """Return the two-qubit gates, feed-forward, and the measurements and resets that matter."""
        timed = self._timed
        last_turn = np.full(len(timed.qubits), -1)
        np.maximum.at(
            last_turn, *timed.on_qubits((timed.action == Action.TURN) | (timed.second >= 0))
        )
        is_early = np.arange(len(timed.action)) < last_turn[timed.first]
        matters = (timed.action >= Action.MEASURE) & (is_early | bool(self._feed_forward))
        return sorted(
            [*np.flatnonzero(matters | (timed.second >= 0)).tolist(), *self._feed_forward]
        )

    def _parts(self, index: int) -> Iterator[_Gate]:
        timed = self._timed
        wire = int(self._wire_of[timed.first[index]])
        if timed.second[index] >= 0:
            pair = wire, int(self._wire_of[timed.second[index]])
            if timed.is_cz[index]:
                yield _Gate(pair)
            else:
                yield from _gates_of(_decomposed(self._matrix(index).tobytes()), pair)
        elif index in self._feed_forward:
            yield from self._controlled(self._feed_forward[index], wire)
        else:
            copy = self._fresh_wire()
            yield from _cx(wire, copy)
            if timed.action[index] == Action.RESET:
                yield from _cx(copy, wire)
            self._records |= dict.fromkeys(timed.instruction(index).cargs, copy)

    def _controlled(self, gate: FeedForward, target: int) -> Iterator[_Gate]:
        controls = []
        for bits in gate.parities:
            copies = [self._records[bit] for bit in bits if bit in self._records]
            controls.append(copies[0] if len(copies) == 1 else self._fresh_wire())
            for copy in copies if len(copies) > 1 else ():
                yield from _cx(copy, controls[-1])
        yield from _gates_of(UCGate(list(gate.matrices)).definition, [target, *controls])

    def _fresh_wire(self) -> int:
        self.count += 1
        return self.count - 1

    def _matrix(self, index: int) -> np.ndarray:
        node = self._timed.instruction(index)
        if node.is_parameterized():
            gate = node.op.copy()
            gate.params = [self._number(each) for each in gate.params]
            node = DAGOpNode(gate, node.qargs)
        if (matrix := matrix_of(node)) is None:
            raise UnsupportedCircuitError(f"circuit has '{node.name}', whose matrix is not known.")
        return np.ascontiguousarray(matrix, dtype=complex)

    def _number(self, angle: float | ParameterExpression) -> float:
        """Return an angle. An unbound parameter gets an arbitrary value, which its name decides."""
        if not isinstance(angle, ParameterExpression):
            return angle
        values = {each: zlib.crc32(each.name.encode()) % (2 * np.pi) for each in angle.parameters}
        self.is_unbound |= bool(values)
        return float(angle.bind(values))


def _cx(control: int, target: int) -> list[_Gate]:
    return [_Gate((target,), _HADAMARD), _Gate((control, target)), _Gate((target,), _HADAMARD)]


@lru_cache(maxsize=256)
def _decomposed(matrix: bytes) -> QuantumCircuit:
    unitary = np.frombuffer(matrix, dtype=complex).reshape(4, 4).copy()
    return TwoQubitBasisDecomposer(CZGate())(unitary, approximate=False)


def _gates_of(circuit: QuantumCircuit, wires: Sequence[int]) -> Iterator[_Gate]:
    for each in circuit.data:
        own = tuple(wires[circuit.find_bit(qubit).index] for qubit in each.qubits)
        if each.name == "cz":
            yield _Gate(own)
        elif each.name == "cx":
            yield from _cx(*own)
        elif len(own) == 1 and each.matrix is not None:
            yield _Gate(own, each.matrix)
        else:
            yield from _gates_of(each.operation.definition, own)


def _on_bloch_vector(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return ``R_jk = tr(σ_j U σ_k U†) / 2`` for each U."""
    unitaries = np.reshape(matrices, (-1, 1, 2, 2))
    turned = unitaries @ _PAULIS @ unitaries.conj().swapaxes(2, 3)
    return np.asarray(np.einsum("jab,nkba->njk", _PAULIS, turned).real / 2)


def _about_z(angles: np.ndarray) -> np.ndarray:
    found = np.tile(np.eye(3), (len(angles), 1, 1))
    found[:, 0, 0] = found[:, 1, 1] = np.cos(angles)
    found[:, 1, 0] = np.sin(angles)
    found[:, 0, 1] = -found[:, 1, 0]
    return found


def _running_products(matrices: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Multiply each matrix by all before it, back to its head, in steps that double."""
    depth, step = np.arange(len(heads)) - heads, 1
    while len(later := np.flatnonzero(depth >= step)):
        matrices[later] = matrices[later] @ matrices[later - step]
        step *= 2
    return matrices


def _without_needless_z(
    rotations: np.ndarray, is_first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move each run's last turn about Z through the CZ, into the next run.

    Transpilers put such turns on either side, where each would split strings that the other joins.

    Returns:
        The new rotations, and the turn that each run was handed.
    """
    angles = np.arctan2(rotations[:, 1, 2], rotations[:, 0, 2])
    # A run that keeps the poles hands on what it was handed as well.
    polar = np.flatnonzero(np.hypot(rotations[:, 0, 2], rotations[:, 1, 2]) < _ROUNDING)
    angles[polar] = np.arctan2(rotations[polar, 1, 0], rotations[polar, 0, 0])
    for run in polar[~is_first[polar]].tolist():
        angles[run] += rotations[run, 2, 2] * angles[run - 1]
    handed = _about_z(np.where(is_first, 0.0, np.roll(angles, 1)))
    return _about_z(-angles) @ rotations @ handed, handed
