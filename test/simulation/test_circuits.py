"""Whatever a valid circuit may hold is either simulated rightly, or refused by name."""

import math
import operator

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Duration, Gate, Instruction
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import GlobalPhaseGate
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties

from qiskit_hamcert.simulation import SimulatedDevice


@pytest.fixture(params=["aer", "trajectories"])
def device(request):
    device = SimulatedDevice({"ZZI": 1, "IZZ": 1}, seed=1)
    device.beats = float(request.param == "trajectories")
    for name, clbits in ("reset_2", 0), ("measure_reset", 1):
        device.target.add_instruction(Instruction(name, 1, clbits, []))
    return device


def outcome(device, add):
    """Run ``add`` after the register was set to 101, and read the qubits again."""
    circuit = QuantumCircuit(3, 3)
    circuit.x([0, 2])
    circuit.measure([0, 2], [0, 2])
    add(circuit)
    circuit.measure(range(3), range(3))
    (found,) = device.run(circuit, shots=5).result(timeout=30).get_counts()
    return found


def body(add=lambda circuit: circuit.x(0)):
    circuit = QuantumCircuit(1)
    add(circuit)
    return circuit


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        (lambda c: (c[0], 1), True),
        (lambda c: (c, 5), True),
        (lambda c: (c, 4), False),
        (lambda c: expr.lift(True), True),
        (lambda c: expr.logic_not(c[2]), False),
        (lambda c: expr.bit_not(c[1]), True),
        (lambda c: expr.equal(expr.bit_not(c), 2), True),
        (lambda c: expr.logic_not(expr.bit_and(c, 6)), False),
        (lambda c: expr.index(c, 2), True),
        (lambda c: expr.index(c, 1), False),
        (lambda c: expr.bit_and(expr.cast(expr.bit_and(c, 4), types.Bool()), c[0]), True),
    ],
)
def test_a_condition_reads_clbits_that_its_body_does_not_list(device, condition, holds):
    found = outcome(device, lambda c: c.if_test(condition(c.cregs[0]), body(), [1], []))
    assert found == f"1{holds:d}1"


REGISTER = ClassicalRegister(3, "c")
_BITWISE = {expr.bit_and: operator.and_, expr.bit_or: operator.or_, expr.bit_xor: operator.xor}
_COMPARISONS = {expr.less: operator.lt, expr.greater_equal: operator.ge, expr.equal: operator.eq}


def combined(operators, parts):
    def apply(build, left, right):
        return build(left[0], right[0]), operators[build](left[1], right[1])

    return st.builds(apply, st.sampled_from(list(operators)), parts, parts)


# Each is an expression with its value, for a register that holds 5.
_numbers = st.recursive(
    st.just((expr.lift(REGISTER), 5))
    | st.integers(0, 7).map(lambda n: (expr.lift(n, types.Uint(3)), n))
    | st.integers(0, 2).map(lambda i: (expr.cast(REGISTER[i], types.Uint(3)), 5 >> i & 1)),
    lambda parts: (
        combined(_BITWISE, parts)
        | parts.map(lambda p: (expr.bit_not(p[0]), 7 - p[1]))
        | parts.map(lambda p: (expr.cast(expr.cast(p[0], types.Uint(2)), types.Uint(3)), p[1] % 4))
    ),
    max_leaves=3,
)
_truths = st.recursive(
    combined(_COMPARISONS, _numbers)
    | _numbers.map(lambda p: (expr.cast(p[0], types.Bool()), p[1] > 0)),
    lambda parts: combined(_BITWISE, parts) | parts.map(lambda p: (expr.logic_not(p[0]), not p[1])),
    max_leaves=2,
)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(_truths)
def test_every_engine_evaluates_a_condition_as_python_does(case):
    (condition, holds), device = case, SimulatedDevice({"ZZZ": 1}, seed=1)
    for device.beats in 0, 1:
        found = outcome(device, lambda c: c.if_test(condition, body(), [1], []))
        assert found == f"1{holds:d}1"


def empty_if(circuit):
    with circuit.if_test((0, True)):
        pass


def only_else(circuit):
    with circuit.if_test((1, True)) as otherwise:
        pass
    with otherwise:
        circuit.append(GlobalPhaseGate(0.3))
        circuit.x(1)


@pytest.mark.parametrize(
    ("add", "expected"),
    [
        (empty_if, "101"),
        (only_else, "111"),
        (lambda c: c.append(GlobalPhaseGate(0.3)), "101"),
        (lambda c: c.append(Instruction("reset_2", 1, 0, []), [2]), "001"),
        (lambda c: c.append(Instruction("measure_reset", 1, 1, []), [0], [1]), "100"),
    ],
)
def test_unusual_instructions(device, add, expected):
    assert outcome(device, add) == expected


def wide_condition(circuit):
    circuit.add_register(wide := ClassicalRegister(70))
    circuit.if_test((wide, 0), body(), [1], [])


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (wide_condition, "at most 63 bits"),
        (lambda c: c.if_test(expr.less(expr.add(c.cregs[0], 1), 2), body(), [1], []), "only logic"),
        (lambda c: c.if_test((c.clbits[0], 1), body(lambda b: b.reset(0)), [1], []), "only gates"),
        (lambda c: c.append(Gate("x", 1, []), [1]), "no matrix"),
    ],
)
def test_refusals_name_their_cause(device, add, message):
    with pytest.raises(ValueError, match=message):
        outcome(device, add)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda c: c.rx(math.nan, 0), "finite angles"),
        (lambda c: c.delay(math.inf, 0, "s"), "finite"),
        (lambda c: c.delay(expr.lift(Duration.us(1)), 0), "seconds"),
        (lambda c: c.delay(1, 1, "s"), "has 1 qubits"),
        (lambda c: c.x(1), "no 'x' on qubits"),
    ],
)
def test_a_layered_circuit_is_checked_as_well(add, message):
    circuit = QuantumCircuit(2, 1)
    add(circuit)
    circuit.barrier()
    circuit.measure(0, 0)
    with pytest.raises(ValueError, match=message):
        SimulatedDevice({"Z": 1}).run(circuit).result()


def test_options_count_whether_they_are_set_or_passed():
    device, circuit = SimulatedDevice({"Z": 1}), body().measure_all(inplace=False)
    device.set_options(shots=2)
    assert device.run(circuit).result().get_counts() == {"1": 2}
    with pytest.raises(ValueError, match="shots must be at least 1"):
        device.run(circuit, shots=0)
    with pytest.raises(TypeError, match="QuantumCircuit"):
        device.run(["x"])


@pytest.mark.parametrize("figure", [None, math.nan, -1.0])
@pytest.mark.parametrize("step", ["cz", "delay", "reset"])
def test_figures_that_cannot_be_true_add_no_noise(figure, step):
    backend = GenericBackendV2(2, ["x", "cz"], seed=1)
    backend.target.qubit_properties = [QubitProperties(figure, figure)] * 2
    for name in "x", "cz", "measure", "reset":
        for properties in backend.target[name].values():
            properties.error = figure
    backend.target.update_instruction_properties("cz", (0, 1), InstructionProperties(1e-7, figure))
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.barrier()
    getattr(circuit, step)(*{"cz": (0, 1), "delay": (10**6, 0), "reset": (1,)}[step])
    circuit.measure_all()
    device = SimulatedDevice.from_backend(backend, [0, 1], {"ZZ": 1e4}, seed=1)
    assert device.run(circuit, shots=500).result().get_counts() == {"01": 500}
