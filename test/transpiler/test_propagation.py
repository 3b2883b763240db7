"""Pauli propagation, against the time-stepping reference and exact values."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit

from qiskit_hamcert import ChipModel
from qiskit_hamcert.measured.snapshot import Reading, TermKey
from test.support import fake
from test.transpiler.circuits import (
    KINDS,
    LINE,
    estimated,
    exact,
    ghz,
    random_truth,
    transpiled,
    trotter,
)
from test.transpiler.reference import Truth, infidelity

GATES = st.one_of(
    st.tuples(st.sampled_from(["sx", "sx", "x"]), st.integers(0, 3)),
    st.tuples(st.just("rz"), st.sampled_from([0.3, 2.0, math.pi / 2]), st.integers(0, 3)),
    st.tuples(st.just("delay"), st.integers(1, 60), st.integers(0, 3)),
    st.sampled_from([("cz", 0, 1), ("cz", 2, 1), ("cz", 2, 3), ("barrier",)]),
)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(GATES, min_size=15, max_size=40), st.integers(0, 1000))
def test_with_all_strings_it_is_the_references_loss_for_small_terms(steps, seed):
    circuit = QuantumCircuit(4)
    for name, *arguments in [("sx", [0, 1, 3]), *steps]:
        getattr(circuit, name)(*arguments)
    truth = random_truth(range(4), seed, radians=1e-3)
    true = infidelity(circuit, circuit, truth, fake().target)
    assert estimated(circuit, truth).infidelity == pytest.approx(true, rel=0.03, abs=1e-12)


@pytest.mark.parametrize(
    ("kind", "backend"),
    [("mid-circuit", "Fez"), ("Fourier", "Sherbrooke"), ("Fourier", "ManilaV2")],
)
def test_measurements_resets_and_other_gates_are_followed(kind, backend):
    circuit = transpiled(KINDS[kind](3), backend=backend)
    truth = Truth({0: 900.0, 1: -2e3, 2: 1e3}, {(0, 1): 2e3, (1, 2): 1e3})
    true = infidelity(circuit, circuit, truth, fake(backend).target)
    assert estimated(circuit, truth, backend).infidelity == pytest.approx(true, rel=0.02)


def test_the_phases_of_a_ghz_state_add_up_across_words_of_64_qubits():
    logical = ghz(100, idle=0)
    logical.barrier()
    plain, waiting = (transpiled(each, LINE) for each in (logical, ghz(100, idle=250_000)))
    model = ChipModel(exact(Truth(dict.fromkeys(LINE, 1.0))))
    assert model.assess(plain, fake()).infidelity < 1e-5
    found = model.assess(waiting, fake())
    assert found.infidelity == pytest.approx(math.sin(math.pi * 100 * 1e-3) ** 2, rel=0.03)
    assert not found.caveat


def test_an_estimate_that_has_not_converged_says_so(monkeypatch):
    circuit, truth = transpiled(trotter(6)), Truth(dict.fromkeys(range(6), 2e3))
    assert not estimated(circuit, truth).caveat
    monkeypatch.setattr("qiskit_hamcert.transpiler.propagation._MOST", 16)
    assert "has not converged" in repr(estimated(circuit, truth))


@pytest.mark.parametrize("size", [1, 30])
def test_a_beat_counts_unless_it_is_echoed(size):
    def assessed(middle):
        circuit = QuantumCircuit(size)
        for step in "sx", "delay", middle, "delay", "sx":
            getattr(circuit, step)(*[410] * (step == "delay"), range(size))
        beat = {TermKey("beat", (0,)): Reading(43e3, 1e3)}
        return ChipModel(exact(Truth({0: 0.0}), changed=beat)).assess(circuit, fake())

    found = assessed("id")
    assert found.infidelity == pytest.approx(np.sin(np.pi * 43e3 * 832 * 4e-9) ** 2)
    assert found.blame() == ["qubit 0: a beat of 43.0 kHz, which only an echo removes"]
    assert assessed("x").bound < 1e-20
