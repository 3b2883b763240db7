import math

import numpy as np
import pytest
import rustworkx
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeArmonkV2, FakeManilaV2
from scipy.linalg import expm

from qiskit_hamcert import gate_layers
from test.support import fake


def covered(layers):
    for layer in layers:
        assert sorted(layer.physical_qubits) == sorted(q for pair in layer.pairs for q in pair)
        assert len(set(layer.physical_qubits)) == 2 * len(layer.pairs)
    return sorted(tuple(sorted(pair)) for layer in layers for pair in layer.pairs)


@pytest.mark.parametrize(("name", "gate"), [("Fez", "cz"), ("Sherbrooke", "ecr")])
def test_three_layers_cover_a_heavy_hex_chips_working_gates(name, gate):
    layers, offered = gate_layers(fake(name)), fake(name).target[gate]
    working = {tuple(sorted(pair)) for pair, each in offered.items() if each.error < 1}
    assert len(working) < len({frozenset(pair) for pair in offered})
    assert len(layers) == 3
    assert covered(layers) == sorted(working)
    assert all(pair in offered for layer in layers for pair in layer.pairs)


@pytest.mark.parametrize("gate", ["cz", "ecr", "cx", "iswap"])
def test_the_hamiltonian_generates_the_step_on_qubits_out_of_order(gate):
    edges = [[1, 0], [1, 2], [2, 3], [3, 4]]
    backend = GenericBackendV2(5, ["rz", "sx", gate], coupling_map=edges, seed=1)
    layer, _ = gate_layers(backend, [3, 0, 2, 1])
    assert (layer.gate, layer.pairs) == (gate, ((1, 0), (2, 3)))
    assert layer.physical_qubits == (3, 0, 2, 1)
    gates = [[layer.evolution.find_bit(q).index for q in each.qubits] for each in layer.evolution]
    assert gates == [[3, 1], [2, 0]]
    assert Operator(expm(-1j * layer.hamiltonian.to_matrix())).equiv(layer.evolution)
    assert layer.hamiltonian.paulis.x.any() == (gate != "cz")


@pytest.mark.parametrize("error", [1.0, None, math.nan])
def test_a_gate_without_a_usable_error_is_left_out(error):
    backend = GenericBackendV2(4, coupling_map=[[0, 1], [1, 2], [2, 1], [2, 3]], seed=1)
    for pair in (0, 1), (1, 2):
        backend.target.update_instruction_properties("cx", pair, InstructionProperties(1e-7, error))
    assert sorted(layer.pairs for layer in gate_layers(backend)) == [((2, 1),), ((2, 3),)]


def test_a_chip_with_two_kinds_of_gate_gets_layers_of_each():
    backend = fake("CairoV2")
    both = gate_layers(backend, gate="cx") + gate_layers(backend, gate="ecr")
    assert covered(gate_layers(backend)) == covered(both)


def test_a_qubit_reported_as_faulty_is_left_out(monkeypatch):
    backend = FakeManilaV2()
    monkeypatch.setattr(type(backend.properties()), "faulty_qubits", lambda _: [1])
    assert covered(gate_layers(backend)) == [(2, 3), (3, 4)]


_pairs = st.lists(st.integers(0, 6), min_size=2, max_size=2, unique=True).map(sorted).map(tuple)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sets(_pairs, min_size=1))
def test_any_coupling_map_gets_nearly_the_fewest_layers(edges):
    size = np.max(list(edges)).item() + 1
    backend = GenericBackendV2(size, coupling_map=[list(edge) for edge in edges], seed=1)
    layers, graph = gate_layers(backend), backend.coupling_map.graph.to_undirected()
    assert covered(layers) == sorted(edges)
    degree = np.bincount(np.ravel(list(edges))).max()
    assert len(layers) <= degree + (not rustworkx.is_bipartite(graph))


@pytest.mark.parametrize(
    ("backend", "arguments", "message"),
    [
        (fake, {"gate": "ecr"}, "one of 'cz'"),
        (fake, {"physical_qubits": [0, 2]}, "no working 'cz'"),
        (fake, {"physical_qubits": [0, 500]}, "below 156"),
        (FakeArmonkV2, {}, "no two-qubit gate"),
        (AerSimulator, {}, "no coupling map"),
    ],
)
def test_misuse(backend, arguments, message):
    with pytest.raises(ValueError, match=message):
        gate_layers(backend(), **arguments)
