"""Two Hamiltonians or evolutions fit each other exactly when they mean the same."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import SparsePauliOp, pauli_basis, random_clifford

from qiskit_hamcert.experiments.conditions import Conditions
from qiskit_hamcert.hamiltonians import as_term_sum
from qiskit_hamcert.probes.spec import DriftSpec
from test.circuits.test_evolution import built, holding, loop, wrapped


def conditions(hamiltonian, evolution=None, time=1e-5):
    terms = as_term_sum(hamiltonian)
    qubits = range(terms.num_qubits)
    return Conditions.of(DriftSpec(qubits, hamiltonian, time, 1, evolution, "local", "diagonal"))


def differences(saved, given, form=Conditions.to_saved):
    return "; ".join(Conditions.from_dict(json.loads(json.dumps(form(saved)))).differences(given))


def printed(hamiltonian):
    return eval(repr(hamiltonian), {"SparsePauliOp": SparsePauliOp})


@given(st.integers(0, 2**32), st.integers(-3, 6))
def test_a_printed_hamiltonian_fits_and_a_changed_term_is_named(seed, exponent):
    rng = np.random.default_rng(seed)
    h0 = SparsePauliOp(["IZ", "XI", "ZZ"], 10.0 ** (exponent + rng.uniform(-4, 0, 3)))
    time = 0.3 * 10.0**-exponent
    six_digits = {label: float(f"{value.real:g}") for label, value in h0.to_list()}
    for twin in printed(h0), six_digits, h0.to_matrix():
        assert not differences(conditions(h0, time=time), conditions(twin, time=time))
    other = conditions(h0 + SparsePauliOp("XI", 1e-4 / time), time=time)
    assert "(X 1 has" in differences(conditions(h0, time=time), other)


def test_a_small_term_does_not_hide_behind_a_large_one():
    first, second = (conditions({"IZ": 3e10, "ZZ": zz}) for zz in (900, 910))
    assert first.hamiltonian == second.hamiltonian
    assert differences(first, second) == "another hamiltonian (ZZ 0 1 has 900, not 910)"


def test_a_file_with_only_a_fingerprint_takes_a_printed_hamiltonian_too():
    rng, changed = np.random.default_rng(0), 0
    for _ in range(30):
        h0 = SparsePauliOp(["IZ", "ZI", "ZZ"], rng.uniform(1, 2, 3) * [1e4, 1, 1e4])
        saved, retyped = conditions(h0), conditions(printed(h0))
        changed += saved.hamiltonian != retyped.hamiltonian
        assert not differences(saved, retyped, Conditions.to_dict)
        assert differences(saved, conditions(h0 * 1.000001), Conditions.to_dict)
    assert changed > 3


def test_thousands_of_terms_are_compared_without_being_saved():
    paulis = pauli_basis(6)[1:]
    values = np.random.default_rng(1).normal(size=len(paulis))
    saved = conditions(SparsePauliOp(paulis, values), time=0.1)
    assert len(json.dumps(saved.to_saved())) < 4000
    assert not differences(saved, conditions(SparsePauliOp(paulis, values.round(8)), time=0.1))
    values[77] += 1e-4
    assert differences(saved, conditions(SparsePauliOp(paulis, values), time=0.1))


def test_different_evolutions_never_pass_for_one():
    def repeated(count):
        def build(circuit):
            with circuit.for_loop(range(count)):
                circuit.x(0)

        return built(build)

    gate = RXGate(0.3)
    evolutions = [
        *(holding(random_clifford(2, seed=seed)) for seed in (1, 2)),
        *(holding(gate.power(n, annotated=True)) for n in (2, 3)),
        holding(gate.inverse(annotated=True)),
        holding(gate.control(annotated=True)),
        holding(gate.control(ctrl_state=0, annotated=True)),
        *map(repeated, (1, 2)),
        *(built(lambda c, u=unit: c.delay(16, 0, unit=u)) for unit in ("dt", "ns", "us")),
        built(lambda c: c.cx(0, 1)),
        built(lambda c: c.cx(1, 0)),
        None,
    ]
    everyone = [conditions({"ZZ": 1}, each) for each in evolutions]
    for saved in everyone:
        assert [each for each in everyone if not differences(saved, each)] == [saved]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (built(lambda c: c.delay(20, 0, unit="us")), built(lambda c: c.delay(2e-5, 0, unit="s"))),
        (built(lambda c: c.rx(np.pi / 7, 0)), wrapped(lambda c: c.rx(0.448799, 0))),
        (built(loop), built(lambda c: [c.rzx(angle, 0, 1) for angle in (0.1, 0.2, 0.3)])),
        (built(lambda c: (c.x(0), c.h(1))), built(lambda c: (c.h(1), c.x(0)))),
    ],
)
def test_the_same_evolution_in_another_form_fits(first, second):
    assert not differences(conditions({"ZZ": 1}, first), conditions({"ZZ": 1}, second))


def test_a_changed_angle_is_named():
    first, second = (conditions({"ZZ": 1}, holding(RXGate(angle))) for angle in (0.3, 0.4))
    assert "'rx', has 0.3, not 0.4" in differences(first, second)
