"""``ChipModel.assess``, against exact values and the time-stepping reference."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_hamcert import ChipModel
from qiskit_hamcert.measured.snapshot import Reading, TermKey
from test.support import fake
from test.transpiler.circuits import KINDS, decoupling, exact, example, random_truth, transpiled
from test.transpiler.reference import Stepper, Truth, between, infidelity

TRUTH = random_truth(range(4), seed=3)
QUBIT_0 = TermKey("detuning", (0,))


def assess(circuit, truth=TRUTH, changed=None, **options):
    return ChipModel(exact(truth, changed=changed)).assess(circuit, fake(), **options)


def waiting(size=1, echo=False):
    """Qubits that spend 10 µs on the equator."""
    circuit = QuantumCircuit(size)
    circuit.sx(range(size))
    circuit.delay(1244, range(size))
    getattr(circuit, "x" if echo else "id")(range(size))
    circuit.delay(1244, range(size))
    circuit.sx(range(size))
    return circuit


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:This circuit has a reset")
def test_it_is_the_references_infidelity_plain_decoupled_and_compensated(kind):
    meant, target = example(kind, 4), fake().target
    decoupled = decoupling(target).run(meant)
    older = ChipModel(exact(random_truth(range(3), seed=4))).compensation(fake())
    for played in meant, decoupled, older.run(decoupled):
        found = assess(played)
        assert found.method == "state vector"
        assert found.infidelity == pytest.approx(infidelity(played, meant, TRUTH, target))


@pytest.mark.parametrize("backend", ["Sherbrooke", "ManilaV2"])
def test_it_is_the_references_with_ecr_and_cx(backend):
    circuit, truth = transpiled(KINDS["Fourier"](3), backend=backend), Truth(TRUTH.detunings)
    truth.zz_rates = {(0, 1): 60e3, (1, 2): 40e3}
    found = ChipModel(exact(truth, None)).assess(circuit, fake(backend))
    assert found.infidelity == pytest.approx(
        infidelity(circuit, circuit, truth, fake(backend).target)
    )
    assert found.unwatched_gates == [(0, 1), (1, 2)]


STEPS = st.one_of(
    st.tuples(st.sampled_from(["sx", "sx", "x", "measure", "reset"]), st.integers(0, 2)),
    st.tuples(st.just("rz"), st.sampled_from([0.3, math.pi / 2, math.pi]), st.integers(0, 2)),
    st.tuples(st.just("delay"), st.integers(1, 300), st.integers(0, 2)),
    st.sampled_from([("cz", 0, 1), ("cz", 2, 1), ("barrier",)]),
)


@settings(max_examples=80, derandomize=True, deadline=None)
@given(st.lists(STEPS, max_size=20), st.integers(0, 1000), st.booleans(), st.booleans())
@pytest.mark.filterwarnings("ignore:This circuit has a reset")
def test_the_bound_holds_for_any_circuit(steps, seed, starts_turned, is_compensated):
    meant, target = QuantumCircuit(3, 1), fake().target
    for name, *arguments in [("sx", range(3))] * starts_turned + steps:
        if name not in ("measure", "reset") or meant.count_ops().get(name, 0) < 2:
            getattr(meant, name)(*arguments, *[0] * (name == "measure"))
    # So that every measurement is one in mid-circuit.
    meant.sx(range(3))
    truth = random_truth(range(3), seed, hertz=20e3, radians=0.05)
    older = ChipModel(exact(random_truth(range(3), seed + 1))).compensation(fake())
    played = older.run(meant) if is_compensated else meant
    found, true = assess(played, truth), infidelity(played, meant, truth, target)
    assert true <= found.bound + 1e-12
    assert found.infidelity == pytest.approx(true, abs=1e-9)


@pytest.mark.parametrize("size", [1, 40])
def test_an_echo_cancels_a_detuning_and_its_wander(size):
    truth, wandering = Truth(dict.fromkeys(range(size), 2e3)), Reading(2e3, 10, wander=5e3)
    plain = assess(waiting(size), truth)
    assert plain.method == ("state vector" if size == 1 else "Pauli propagation")
    assert plain.infidelity == pytest.approx(
        1 - math.cos(math.pi * 2e3 * 10e-6) ** (2 * size), rel=1e-6 if size == 1 else 1e-3
    )
    assert assess(waiting(size, echo=True), truth, {QUBIT_0: wandering}).bound < 1e-20


@pytest.mark.parametrize("size", [1, 40])
@pytest.mark.parametrize("wander", [2e3, 15e3, 60e3])
def test_a_restless_qubits_wander_counts_and_no_compensation_removes_it(size, wander):
    model = ChipModel(
        exact(Truth({1: 0}), changed={QUBIT_0: Reading(7e3, 10, None, "restless", wander)})
    )
    found = model.assess(model.compensation(fake()).run(waiting(size)), fake())
    expected = (1 - math.exp(-((2 * math.pi * wander * 10e-6) ** 2) / 2)) / 2
    assert found.infidelity == pytest.approx(expected, rel=0.1)
    assert found.bound >= expected
    assert found.blame() == [f"qubit 0: detuning +0.0 kHz, wandering by {wander / 1e3:.1f}"]


def test_the_wander_of_several_qubits_is_the_references_mean():
    circuit, wanders = example("Trotter", 3), [9e3, 3e3, 6e3]
    stepper = Stepper(circuit, fake().target)
    ideal = stepper.states(Truth())
    corners = [np.multiply(signs, wanders) for signs in itertools.product([1, -1], repeat=3)]
    mean = np.mean([between(ideal, stepper.states(Truth(dict(enumerate(c))))) for c in corners])
    readings = {TermKey("detuning", (q,)): Reading(0, 1, wander=w) for q, w in enumerate(wanders)}
    assert assess(circuit, Truth(), readings).infidelity == pytest.approx(mean, rel=0.05)


def test_a_phase_that_no_measurement_shows_does_not_count():
    circuit = example("GHZ", 4).copy()
    circuit.measure_active()
    truth = Truth(dict.fromkeys(range(4), 10e3))
    assert assess(example("GHZ", 4), truth).infidelity > 0.2
    assert assess(circuit, truth).infidelity < 1e-4


def test_the_worst_term_is_the_one_that_harms_and_not_the_largest():
    circuit = QuantumCircuit(3)
    circuit.sx(range(3))
    # Two gates that undo each other leave qubit 1 at a pole, which only a simulation shows.
    circuit.cz([1, 1], [2, 2])
    circuit.sx(1)
    circuit.barrier()
    circuit.delay(1000, range(3))
    found = assess(circuit, Truth({0: 10e3, 1: 40e3, 2: 1e3}))
    assert list(found.terms.qubits[:1]) == [(0,)]
    assert found.terms.infidelity[0] == pytest.approx(
        infidelity(circuit, circuit, Truth({0: 10e3}), fake().target)
    )
    assert "qubit 0: detuning +10.0 kHz" in repr(found)


def test_since_counts_only_the_change():
    circuit, before = example("Trotter", 4), ChipModel(exact(TRUTH))
    moved = Truth(
        {**TRUTH.detunings, 2: TRUTH.detunings[2] + 9e3}, TRUTH.zz_rates, TRUTH.gate_phases
    )
    expected = infidelity(circuit, circuit, Truth({2: 9e3}), fake().target)
    for played in circuit, before.compensation(fake()).run(circuit):
        found = assess(played, moved, since=before)
        assert found.infidelity == pytest.approx(expected)
        assert found.blame() == ["qubit 2: detuning +9.0 kHz"]
        assert assess(played, since=before).bound == 0
    with pytest.raises(TypeError, match="since must be a ChipModel"):
        assess(circuit, since="yesterday")


def test_what_nobody_watched_is_named():
    lost = {QUBIT_0: Reading(1e6, 1e5, status="blind")}
    found = assess(example("GHZ", 6), changed=lost)
    assert (found.unwatched_qubits, found.unwatched_gates) == ([0, 4, 5], [(3, 4), (4, 5)])
    assert "Unwatched qubits: 0, 4, 5." in repr(found)
    assert found.infidelity < 0.5


def test_crosstalk_counts_while_both_gates_are_played_and_replaces_the_idle_rate():
    def layer(is_together):
        circuit = QuantumCircuit(4)
        circuit.sx([1, 2])
        for _ in range(20):
            circuit.cz(0, 1)
            if not is_together:
                circuit.barrier()
            circuit.cz(2, 3)
            circuit.barrier()
        return circuit

    crosstalk = {TermKey("crosstalk", (1, 2), (0, 1, 2, 3)): Reading(0.02, 1e-4)}
    together = assess(layer(True), Truth({}, {(1, 2): 5e3}), crosstalk)
    angle = 20 * 0.02 + 2 * math.pi * 5e3 * 12e-9
    assert together.infidelity == pytest.approx(1 - abs(3 + np.exp(1j * angle)) ** 2 / 16)
    assert assess(layer(False), Truth(), crosstalk).infidelity == 0


def test_unbound_parameters_get_an_estimate():
    circuit = waiting()
    circuit.rz(Parameter("angle"), 0)
    found, bound = assess(circuit), assess(circuit.assign_parameters([1]))
    assert found.method == "Pauli propagation"
    assert found.infidelity == pytest.approx(bound.infidelity, rel=0.1)
    assert "unbound" in repr(found)


def test_a_whole_chip_is_assessed_and_its_worst_qubit_found():
    circuit = waiting(156)
    circuit.measure_all()
    found = assess(circuit, Truth(dict.fromkeys(range(156), 200.0) | {77: 20e3}))
    assert found.blame() == ["qubit 77: detuning +20.0 kHz"]
    assert 0.32 < found.infidelity < 0.36 < found.bound


@pytest.mark.parametrize("circuit", [QuantumCircuit(), QuantumCircuit(2, 2)])
def test_an_empty_circuit_or_model_is_no_error(circuit):
    assert assess(circuit).infidelity == assess(waiting(), Truth()).infidelity == 0
    assert not ChipModel(exact(TRUTH)).compensation(fake()).run(circuit).data


def test_wrong_arguments_are_named():
    with pytest.raises(TypeError, match="circuit must be one QuantumCircuit, got a list"):
        assess([waiting()])
    with pytest.raises(TypeError, match="backend must be"):
        ChipModel(exact(TRUTH)).assess(waiting(), fake().target)
    with pytest.raises(ValueError, match="has 200 qubits"):
        assess(waiting(200))
