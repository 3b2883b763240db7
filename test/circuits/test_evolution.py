"""Whatever a circuit can hold either runs as what it means, or is refused for its real cause."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, transpile
from qiskit.circuit import Gate, Instruction, Parameter
from qiskit.circuit.library import (
    PauliEvolutionGate,
    PermutationGate,
    RZXGate,
    SGate,
    UnitaryGate,
)
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Kraus, Operator, SparsePauliOp, random_clifford
from qiskit.synthesis import SuzukiTrotter

from qiskit_hamcert import HamiltonianCertification
from qiskit_hamcert.circuits.evolution import gate_circuit
from test.support import fake

LINE = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], control_flow=True, seed=1)


def built(build, size=2):
    circuit = QuantumCircuit(size, 1)
    build(circuit)
    return circuit


def holding(operation, size=2):
    return built(lambda c: c.append(operation, range(operation.num_qubits)), size)


def wrapped(build, depth=2, name="inner"):
    circuit = QuantumCircuit(2, name=name)
    build(circuit)
    for _ in range(depth):
        inner, circuit = circuit, QuantumCircuit(2)
        circuit.append(inner.to_instruction(), [0, 1])
    return circuit


def certification(evolution, backend=LINE, hamiltonian=None, qubits=None):
    size = evolution.num_qubits
    hamiltonian = hamiltonian or {"I" * size: 0}
    return HamiltonianCertification(
        qubits or range(size), hamiltonian, 1.0, 0.4, backend, evolution=evolution, num_samples=6
    )


def loop(circuit):
    with circuit.for_loop(range(1, 4)) as index, circuit.box():
        circuit.rzx(0.1 * index, 0, 1)


def branch(circuit):
    with circuit.for_loop(range(2)), circuit.if_test((0, True)):
        circuit.x(0)


def broken_loop(circuit):
    with circuit.for_loop(range(2)):
        circuit.break_loop()


def timed_box(circuit):
    with circuit.box(duration=1, unit="us"):
        circuit.x(0)


def endless(circuit):
    with circuit.for_loop(range(10**12)):
        circuit.x(0)


class OnlyAMatrix(Gate):
    def __init__(self):
        super().__init__("mine", 2, [])

    def __array__(self, dtype=None, copy=None):
        return RZXGate(0.6).to_matrix()


CLIFFORD = random_clifford(2, seed=1)
WORKING = {
    "loop": (built(loop), RZXGate(0.6)),
    "nested": (wrapped(lambda c: c.rzx(0.6, 0, 1), depth=5), RZXGate(0.6)),
    "named like a native gate": (wrapped(lambda c: c.rzx(0.6, 0, 1), name="cx"), RZXGate(0.6)),
    "only a matrix": (holding(OnlyAMatrix()), RZXGate(0.6)),
    "clifford": (holding(CLIFFORD), CLIFFORD),
    "annotated": (holding(SGate().control(annotated=True)), SGate().control()),
    "permutation": (holding(PermutationGate([1, 0])), PermutationGate([1, 0])),
    "from OpenQASM": (
        qasm2.loads(
            qasm2.dumps(holding(RZXGate(0.6))).replace("rzx", "ry2"),
            custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS,
        ),
        RZXGate(0.6),
    ),
}


@pytest.mark.parametrize("name", WORKING)
def test_the_native_circuit_is_the_unitary_that_was_meant(name, recwarn):
    evolution, meant = WORKING[name]
    assert certification(evolution).native_circuits()
    assert Operator(gate_circuit(evolution, [0, 1], 3, LINE.target)).equiv(
        Operator.from_label("I").tensor(Operator(meant))
    )
    assert not recwarn


def test_a_nested_delay_is_put_on_the_grid():
    evolution = wrapped(lambda c: c.delay(1.001, 0, unit="us"))
    (delay,) = gate_circuit(evolution, [0, 1], 156, fake().target).data
    assert (delay.operation.unit, delay.operation.duration) == ("dt", 250)


REFUSED = {
    "Remove 'reset' from inside 'inner'": wrapped(lambda c: c.reset(0)),
    "Remove 'initialize' from inside": wrapped(lambda c: c.initialize([0, 1], 0)),
    "Remove 'if_else' from inside 'for_loop'": built(branch),
    "Remove 'break_loop'": built(broken_loop),
    "Remove 'store'": built(lambda c: c.add_var("flag", True)),
    "Remove 'kraus'": holding(Kraus([np.eye(2) / 2**0.5] * 2).to_instruction()),
    "Remove 'reset_2'": holding(Instruction("reset_2", 1, 0, [])),
    "'box' with a duration": built(timed_box),
    "stretch": built(lambda c: c.delay(c.add_stretch("gap"), 0)),
    r"unbound parameters \(t\)": wrapped(lambda c: c.rz(Parameter("t"), 0)),
    "its 'rz' has nan": wrapped(lambda c: c.rz(np.nan, 0)),
    "not unitary": holding(UnitaryGate(np.ones((2, 2)), check_input=False)),
    "'secret' has no definition": holding(Gate("secret", 2, [])),
    r"'cz' joins qubits \[0, 2\]": built(lambda c: c.cz(0, 2), 3),
    "Each delay in evolution must lie between": built(lambda c: c.delay(20, 0, unit="s")),
    "200,000 instructions": built(endless),
    "nested 50 deep": wrapped(lambda c: c.x(0), depth=52),
}


@pytest.mark.parametrize("message", REFUSED)
def test_the_constructor_names_the_real_cause(message):
    with pytest.raises(ValueError, match=message):
        certification(REFUSED[message])


def test_a_matrix_that_would_take_minutes_to_make_native_is_refused():
    with pytest.raises(ValueError, match="matrix on 9 qubits"):
        gate_circuit(holding(UnitaryGate(np.eye(512)), 9), range(9), 156, fake().target)


def test_a_layout_is_refused_unless_it_moves_nothing_or_h0_allows_for_it():
    def laid_out(layout):
        options = {"coupling_map": [[0, 1], [1, 0]], "basis_gates": ["cz", "sx", "rz"]}
        return transpile(holding(RZXGate(1.0)), initial_layout=layout, **options)

    certification(laid_out([0, 1]), hamiltonian={"XZ": 0.5})
    certification(laid_out([1, 0]), hamiltonian={"ZX": 0.5})
    with pytest.raises(ValueError, match=r"layout .* start on \[1, 0\]"):
        certification(laid_out([1, 0]), hamiltonian={"XZ": 0.5})
    elided = transpile(built(lambda c: c.swap(0, 1)), basis_gates=["cz", "sx", "rz"])
    with pytest.raises(ValueError, match=r"layout .* end on \[1, 0\]"):
        certification(elided, hamiltonian=dict.fromkeys(["XX", "YY", "ZZ"], np.pi / 4))


def test_a_dead_coupler_is_named():
    pair = next(pair for pair, known in fake().target["cz"].items() if known.error == 1)
    with pytest.raises(ValueError, match="'cz' on qubits .* out of order"):
        certification(holding(RZXGate(1.0)), fake(), qubits=pair)
    certification(built(lambda c: c.x([0, 1])), fake(), qubits=pair)


def test_a_coarse_product_formula_warns_and_a_fine_one_does_not(recwarn):
    terms = SparsePauliOp(["ZZ", "IX"], [0.5, 0.3])
    certification(holding(PauliEvolutionGate(terms, 1.0, synthesis=SuzukiTrotter(reps=4))))
    assert not recwarn
    with pytest.warns(UserWarning, match="do not commute"):
        certification(holding(PauliEvolutionGate(terms, 1.0)))
