"""The verdict on a job, from its circuits and the chip before and after it."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_hamcert import ChipModel
from qiskit_hamcert.measured.snapshot import Reading, TermKey
from qiskit_hamcert.transpiler.impact import job_impact
from test.support import fake
from test.transpiler.circuits import exact, example, ghz, transpiled
from test.transpiler.reference import Truth, infidelity

START = Truth({0: 5e3, 1: -20e3, 2: 0.0, 3: 0.0})
MOVED = Truth({**START.detunings, 1: 10e3})


def judge(circuits, *around, start=None):
    return job_impact(circuits, fake(), around, start or exact(START))


def test_the_worst_circuit_and_the_worse_block_count():
    circuits = [example("ansatz", 4), example("GHZ", 4), transpiled(ghz(2), [2, 3])]
    expected = infidelity(circuits[1], circuits[1], Truth({1: 30e3}), fake().target)
    for around in (START, MOVED), (MOVED, START):
        found = judge(circuits * 4, *map(exact, around))
        assert found.impact == pytest.approx(expected)
        assert "qubit 1: detuning +30.0 kHz" in found.note


def test_a_job_on_other_qubits_is_not_hurt():
    impact, note = judge([transpiled(ghz(2), [2, 3])], exact(MOVED))
    assert (impact, note) == (0, "Its gates' own errors were not all watched.")


def test_watching_the_gates_alone_can_condemn_a_job_but_not_clear_it():
    def gates(radians):
        return exact(Truth(gate_phases={(2, 3): (radians, 0, 0)}))

    circuits = [transpiled(ghz(2), [2, 3])]
    assert judge(circuits, gates(0.5), start=gates(0)).impact > 0.01
    impact, note = judge(circuits, gates(0), start=gates(0))
    assert impact is None
    assert "nobody watched the detuning of qubits 2, 3" in note


def test_an_estimate_that_may_be_too_low_clears_no_job():
    steps = QuantumCircuit(156)
    for _ in range(30):
        steps.sx(1)
        steps.delay(30, 1)
        steps.rz(Parameter(f"angle {len(steps)}"), 1)
    bound = steps.assign_parameters([np.pi] * 30)
    assert judge([bound], exact(MOVED)).impact > 0.02
    impact, note = judge([steps], exact(MOVED))
    assert impact is None
    assert "not simulated" in note
    assert judge([steps], exact(START)).impact == 0


def test_a_compensated_circuit_is_judged_from_its_own_model():
    played = ChipModel(exact(MOVED)).compensation(fake()).run(example("GHZ", 4))
    assert judge([played], exact(MOVED)).impact == 0
    assert "qubit 1: detuning -30.0 kHz" in judge([played], exact(START)).note


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({TermKey("detuning", (2,)): Reading(0, 1, status="blind")}, "blind on qubit 2"),
        ({TermKey("detuning", (2,)): Reading(0, 1, status="unsettled")}, "qubit 2 was not settled"),
        ({TermKey("ZX", (0, 1), (0, 1)): Reading(0.1, 0.001)}, "ZX term of qubits 0, 1 moved"),
    ],
)
def test_what_the_watch_could_not_follow_gives_a_reason_and_not_zero(changed, words):
    start = exact(START, changed={TermKey("ZX", (0, 1), (0, 1)): Reading(0.0, 0.001)})
    found = judge([example("GHZ", 4)], exact(START), exact(START, changed=changed), start=start)
    assert found.impact is None
    assert words in found.note


def test_so_does_a_circuit_that_cannot_be_judged():
    logical = QuantumCircuit(1)
    logical.h(0)
    stripped = ChipModel(exact(MOVED)).compensation(fake()).run(example("GHZ", 4))
    stripped.metadata = {}
    for circuits, words in [
        (None, "circuits are not known"),
        ([example("GHZ", 6)], "nobody watched qubits 4, 5"),
        ([logical], "has 'h'"),
        ([stripped], "lost its metadata"),
    ]:
        found = judge(circuits, exact(MOVED))
        assert found.impact is None
        assert words in found.note
