"""A backend's working two-qubit gates, as a few layers of disjoint pairs."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import rustworkx
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp
from qiskit.transpiler import Target
from scipy.linalg import schur

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import check_on_backend, named_operation
from qiskit_hamcert.execution.backend_status import load_and_check
from qiskit_hamcert.hamiltonians import as_term_sum

_Pair = tuple[int, int]
#: Gates by their name and their qubits.
_Gates = Collection[tuple[str | int, ...]]
#: Among gates that reach equally many pairs, the earlier is the default.
_PREFERRED = ("cz", "ecr", "cx")
_ROUNDING = 1e-9


@dataclass(frozen=True)
class GateLayer:
    """Two-qubit gates on disjoint pairs, which a device plays at the same time.

    Attributes:
        physical_qubits: The qubits of the pairs. Qubit ``i`` of ``evolution`` and ``hamiltonian``
            is ``physical_qubits[i]``.
        pairs: The physical qubits of each gate, in the order in which the gate takes them.
        evolution: One step: the gate, once on every pair.
        hamiltonian: An H for which ``exp(-i H)`` is one step, up to a global phase. So one step
            takes time 1, and coefficients are in radians a gate. For CZ it is diagonal.
        gate: The gate's name.
    """

    physical_qubits: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]
    evolution: QuantumCircuit
    hamiltonian: SparsePauliOp
    gate: str

    def __repr__(self) -> str:
        return f"<GateLayer of {self.gate} on {list(self.pairs)}>"


def gate_layers(
    backend: BackendV2, physical_qubits: Sequence[int] | None = None, gate: str | None = None
) -> list[GateLayer]:
    """Sort a backend's working two-qubit gates into layers of disjoint pairs, the largest first.

    Each coupled pair is in one layer, in a direction that the backend offers. Left out are faulty
    qubits, and gates with an error of 1 or, where the other gates report one, with none.

    A heavy-hex chip gets three layers and a square lattice four, the fewest possible. A coupling
    map with a cycle of odd length may get one more than it needs.

    Args:
        backend: The backend.
        physical_qubits: Use only the gates among these qubits. By default, all.
        gate: The gate's name. By default the native two-qubit gate. Where a chip has one kind on
            some pairs and another on the rest, each kind gets layers of its own.

    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> sorted(sorted(map(sorted, layer.pairs)) for layer in gate_layers(FakeManilaV2()))
    [[[0, 1], [2, 3]], [[1, 2], [3, 4]]]
    """
    load_and_check(backend)
    target = backend.target
    everyone = range(target.num_qubits or 1)
    qubits = _checks.qubit_indices(
        "physical_qubits", everyone if physical_qubits is None else physical_qubits
    )
    check_on_backend(qubits, backend)
    layers: list[GateLayer] = []
    properties = backend.properties() if callable(getattr(backend, "properties", None)) else None
    faulty = set(properties.faulty_qubits()) if properties else set()
    broken = {(g.gate, *g.qubits) for g in properties.faulty_gates()} if properties else set()
    names = working_gates(backend, set(qubits) - faulty, gate, broken)
    for name, pairs in names.items():
        operation = named_operation(target, name)
        layers += [layer_of(operation, each, qubits) for each in _disjoint_sets(pairs)]
    if not layers:
        where = "" if physical_qubits is None else f" among physical_qubits {list(qubits)}"
        raise ValueError(
            f"{backend.name} has no working {' or '.join(map(repr, names))}{where}. A gate needs "
            "two coupled qubits that are not faulty, and a reported error below 1."
        )
    return sorted(layers, key=lambda layer: (-len(layer.pairs), layer.pairs))


def working_gates(
    backend: BackendV2, qubits: Iterable[int], gate: str | None = None, broken: _Gates = ()
) -> dict[str, list[_Pair]]:
    """Return the pairs that work according to the target, by their gate's name."""
    usable = {q for q in qubits if backend.target.instruction_supported("measure", (q,))}
    found: dict[str, list[_Pair]] = {}
    for name in _chosen_gates(backend, gate):
        covered = {frozenset(pair) for pairs in found.values() for pair in pairs}
        pairs = _working_pairs(backend, name, usable, broken)
        found[name] = [pair for pair in pairs if frozenset(pair) not in covered]
    return found


def two_qubit_gates(target: Target) -> list[str]:
    """Return the names of a target's two-qubit gates."""
    operations = {name: target.operation_from_name(name) for name in sorted(target.operation_names)}
    return [name for name, op in operations.items() if isinstance(op, Gate) and op.num_qubits == 2]


def _chosen_gates(backend: BackendV2, gate: str | None) -> list[str]:
    target = backend.target
    reach = {
        name: len({frozenset(pair) for pair in target.qargs_for_operation_name(name) or ()})
        for name in (*_PREFERRED, *two_qubit_gates(target))
        if name in target and _has_matrix(target.operation_from_name(name))
    }
    if not reach:
        raise ValueError(f"{backend.name} has no two-qubit gate with a fixed, known matrix.")
    if gate is not None:
        return [_checks.one_of("gate", gate, reach)]
    return sorted(reach, key=reach.__getitem__, reverse=True)


def _has_matrix(gate: Gate) -> bool:
    """Tell whether a gate says which step to take. An rzz with a free angle does not."""
    is_known = hasattr(gate, "__array__") or gate.definition is not None
    return is_known and not gate.is_parameterized()


def _working_pairs(backend: BackendV2, name: str, usable: set[int], broken: _Gates) -> list[_Pair]:
    target = backend.target
    offered = target.qargs_for_operation_name(name)
    if offered is None:
        if backend.coupling_map is None:
            raise ValueError(
                f"{backend.name} has no coupling map, so it has no layers of its own. Use a real "
                "or fake backend, or AerSimulator.from_backend of one."
            )
        offered = set(backend.coupling_map.get_edges())
    errors = {pair: getattr(target[name].get(pair), "error", None) for pair in sorted(offered)}
    if all(error is None for error in errors.values()):
        errors = dict.fromkeys(errors, 0.0)
    known = {pair: error for pair, error in errors.items() if error is not None and 0 <= error < 1}

    # Of two directions, the shorter is the one that the hardware plays without extra pulses.
    def duration(pair: _Pair) -> float:
        return getattr(target[name].get(pair), "duration", None) or 0.0

    chosen: dict[frozenset[int], _Pair] = {}
    for pair in sorted(known, key=duration):
        if usable.issuperset(pair) and (name, *pair) not in broken:
            chosen.setdefault(frozenset(pair), pair)
    return sorted(chosen.values())


def _disjoint_sets(pairs: Sequence[_Pair]) -> list[list[_Pair]]:
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(list(pairs))
    if rustworkx.is_bipartite(graph):
        colours = rustworkx.graph_bipartite_edge_color(graph)
    else:
        colours = rustworkx.graph_misra_gries_edge_color(graph)
    return [[p for i, p in enumerate(pairs) if colours[i] == c] for c in set(colours.values())]


def _generator(gate: Gate) -> SparsePauliOp:
    """Return the H with ``exp(-i H)`` equal to the gate, and energies above -π and at most π."""
    eigenvalues, vectors = schur(Operator(gate).data, output="complex")
    energies = -np.angle(np.diagonal(eigenvalues))
    # An eigenvalue of -1 must not fall on either side by rounding.
    energies[energies < _ROUNDING - math.pi] += 2 * math.pi
    return SparsePauliOp.from_operator((vectors * energies) @ vectors.conj().T, atol=_ROUNDING)


def layer_of(gate: Gate, pairs: Sequence[_Pair], order: Sequence[int]) -> GateLayer:
    """Return the layer of a gate on disjoint pairs, with its qubits in this order."""
    generator = _generator(gate)
    used = {qubit for pair in pairs for qubit in pair}
    position = {qubit: index for index, qubit in enumerate(q for q in order if q in used)}
    evolution, terms = QuantumCircuit(len(used), name=f"{gate.name}_layer"), []
    for pair in pairs:
        where = [position[qubit] for qubit in pair]
        evolution.append(gate, where)
        terms += [
            (paulis, [where[end] for end in ends], coefficient.real)
            for paulis, ends, coefficient in generator.to_sparse_list()
            if ends
        ]
    hamiltonian = as_term_sum(SparseObservable.from_sparse_list(terms, len(used))).to_operator()
    return GateLayer(tuple(position), tuple(pairs), evolution, hamiltonian, gate.name)
