"""The verdict on a job, from its circuits and the chip before and after it."""

import copy
import dataclasses
import math
from datetime import timedelta

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2

from qiskit_hamcert import ChipModel
from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.played import played_in
from qiskit_hamcert.measured.snapshot import Reading, TermKey
from qiskit_hamcert.transpiler.verdict import judge_job
from test.support import fake
from test.transpiler.circuits import (
    LINE,
    ansatz,
    decoupling,
    exact,
    example,
    ghz,
    mirror,
    transpiled,
)
from test.transpiler.reference import Stepper, Truth, infidelity

STILL = Truth(dict.fromkeys(range(4), 0.0))
START = Truth({0: 5e3, 1: -20e3, 2: 0.0, 3: 0.0})
MOVED = Truth({**START.detunings, 1: 10e3})
DETUNING_0 = TermKey("detuning", (0,))


def judge(circuits, *around, start=None, ran=None):
    return judge_job(played_in(circuits), around, start or exact(START), fake(), ran)


def ramsey(qubits=(0,), ticks=1000, echo=False):
    circuit = QuantumCircuit(156, len(qubits))
    circuit.sx(qubits)
    circuit.delay(ticks // 2, qubits)
    if echo:
        circuit.x(qubits)
    circuit.delay(ticks // 2, qubits)
    circuit.sx(qubits)
    circuit.measure(qubits, range(len(qubits)))
    return circuit


def noisy(qubit=0, **figures):
    changed = {TermKey(name, (qubit,)): Reading(*each) for name, each in figures.items()}
    return exact(STILL, changed=changed)


def test_the_worst_circuit_and_the_worse_block_count():
    circuits = [ramsey(ticks=4), example("GHZ", 4), transpiled(ghz(2), [2, 3])]
    expected = infidelity(circuits[1], circuits[1], Truth({1: 30e3}), fake().target)
    for around in (START, MOVED), (MOVED, START):
        found = judge(circuits, *map(exact, around))
        assert (found.hurt, found.impact) == (True, pytest.approx(expected))
        assert "qubit 1: detuning +30.0 kHz" in str(found)


def test_it_names_the_qubits_whose_results_are_touched_and_no_others():
    assert judge([ramsey(range(4))], exact(MOVED)).qubits == (1,)
    assert judge([example("GHZ", 4)], exact(MOVED)).qubits == (0, 1, 2, 3)
    found = judge([transpiled(ghz(2), [2, 3])], exact(MOVED))
    assert (found.hurt, found.impact, found.qubits) == (False, 0, ())
    assert found.note == "Its gates' own errors were not all watched."


def test_small_drifts_hurt_where_they_add_up_and_not_where_they_stay_apart():
    qubits = LINE[:30]
    start, moved = (exact(Truth(dict.fromkeys(qubits, hertz))) for hertz in (0.0, 2e3))
    apart = judge([ramsey(qubits)], moved, start=start)
    assert apart.hurt is False
    assert apart.impact == pytest.approx(30 * (math.pi * 2e3 * 4.024e-6) ** 2, rel=0.02)
    assert judge([transpiled(ghz(30), qubits)], moved, start=start).hurt


def test_shot_noise_is_taken_out_and_gives_the_error():
    qubits, rng = LINE[:40], np.random.default_rng(0)

    def read():
        found = {TermKey("detuning", (q,)): Reading(rng.normal(0, 400), 400) for q in qubits}
        return exact(Truth(), changed=found)

    verdicts = [judge([ramsey(qubits, 7500)], read(), start=read()) for _ in range(12)]
    assert [each.hurt for each in verdicts] == [False] * 12
    # With the noise left in, it would be 0.11.
    assert np.mean([each.impact for each in verdicts]) < 0.025
    assert all(each.impact < 3 * each.error < 0.1 for each in verdicts)


def test_what_stood_from_the_start_is_named_with_its_remedy_and_hurts_nothing():
    circuit = example("GHZ", 4)
    found = judge([circuit], exact(START))
    assert found.hurt is False
    assert found.standing == pytest.approx(infidelity(circuit, circuit, START, fake().target))
    assert "qubit 1: detuning -20.0 kHz" in found.note
    assert "Compensate" in found.note


def test_a_compensated_circuit_is_judged_from_its_own_model():
    played = ChipModel(exact(MOVED)).compensation(fake()).run(example("GHZ", 4))
    found = judge([played], exact(MOVED))
    assert (found.hurt, found.impact, found.standing) == (False, *[pytest.approx(0, abs=1e-9)] * 2)
    assert "qubit 1: detuning -30.0 kHz" in judge([played], exact(START)).note


def test_decoupling_after_compensation_hurts_on_a_chip_that_never_moved():
    meant = ramsey([1], 2000)
    compensated = ChipModel(exact(START)).compensation(fake()).run(meant)
    played = decoupling(fake().target).run(compensated)
    found = judge([played], exact(START))
    unmeasured = [each.remove_final_measurements(False) for each in (played, meant)]
    assert found.hurt
    assert found.impact == pytest.approx(infidelity(*unmeasured, START, fake().target), rel=1e-3)
    assert "compensation" in found.note


@pytest.mark.parametrize("pulse", ["x", "sx"])
def test_the_loss_to_a_shorter_lifetime_is_the_references(pulse):
    circuit = QuantumCircuit(1)
    getattr(circuit, pulse)(0)
    circuit.delay(1000, 0)
    target = copy.deepcopy(fake().target)
    fidelities = []
    for t1, t2 in (400e-6, 300e-6), (50e-6, 40e-6):
        target.qubit_properties = [QubitProperties(t1, t2)] * 156
        stepper = Stepper(circuit, target)
        ideal = stepper.states(Truth())[:, 0]
        fidelities.append((ideal.conj() @ stepper.density(Truth()) @ ideal).real)
    start = noisy(t1=(400e-6, 1e-6), t2_star=(300e-6, 1e-6))
    found = judge([circuit], noisy(t1=(50e-6, 1e-6), t2_star=(40e-6, 1e-6)), start=start)
    assert (found.hurt, found.qubits, found.impact) == (True, (0,), 0)
    assert found.noise_impact == pytest.approx(fidelities[0] - fidelities[1], rel=0.06)
    assert "qubit 0: T1 down from 400 to 50 µs" in found.note


def test_worse_readout_hurts_only_once_it_is_clear_of_the_shot_noise():
    def verdict(error):
        start = noisy(readout_error=(0.01, error))
        return judge([ramsey()], noisy(readout_error=(0.11, error)), start=start)

    assert (verdict(0.005).hurt, verdict(0.005).noise_impact) == (True, pytest.approx(0.095, 0.01))
    assert verdict(0.03).hurt is None
    assert "Noise on qubit 0 that the blocks cannot resolve" in verdict(0.1).note


def test_a_worse_cz_hurts_both_its_qubits():
    def chip(error):
        return exact(STILL, changed={TermKey("gate_error", (1, 2), (1, 2)): Reading(error, 2e-4)})

    found = judge([example("Trotter", 4)], chip(0.015), start=chip(0.003))
    assert (found.hurt, found.qubits) == (True, (1, 2))
    assert found.noise_impact == pytest.approx(1 - (1 - 1.25 * 0.012) ** 30, rel=0.01)


def test_an_old_reading_of_a_cz_does_not_hide_decay_during_it():
    def chip(t1, gate_error):
        gate = {TermKey("gate_error", (0, 1), (0, 1)): Reading(gate_error, 2e-4)}
        return exact(STILL, changed={TermKey("t1", (1,)): Reading(t1, t1 / 20), **gate})

    circuit = QuantumCircuit(156, 1)
    circuit.x(1)
    for _ in range(90):
        circuit.cz(0, 1)
    circuit.measure(1, 0)
    found = judge([circuit], chip(12e-6, 0.003), start=chip(200e-6, 0.003))
    seconds = 90 * fake().target["cz"][0, 1].duration
    assert (found.hurt, found.qubits) == (True, (1,))
    assert found.noise_impact >= -math.expm1(-seconds * (1 / 12e-6 - 1 / 200e-6))


def test_an_echo_removes_a_new_beat_and_leaves_a_shorter_t2_star_open():
    beating, still = noisy(beat=(30e3, 1e3)), exact(STILL)
    found = judge([ramsey()], beating, start=still)
    assert found.hurt
    assert found.noise_impact == pytest.approx(math.sin(math.pi * 30e3 * 4.024e-6) ** 2, rel=0.03)
    assert judge([ramsey(echo=True)], beating, start=still).hurt is False
    assert "decoupling" in judge([ramsey()], beating, start=beating).note

    short, start = noisy(t2_star=(10e-6, 1e-6)), noisy(t2_star=(100e-6, 10e-6))
    assert judge([ramsey()], short, start=start).hurt
    found = judge([ramsey(echo=True)], short, start=start)
    assert (found.hurt, found.qubits) == (None, (0,))
    assert "echoes" in found.note


def test_wander_and_time_leave_it_open_unless_the_block_ran_inside_the_job():
    now, hour = clock.now(), timedelta(hours=1)

    def verdict(wander, *blocks):
        read = (Reading(hertz, 100, now + hours * hour, wander=wander) for hertz, hours in blocks)
        around = (exact(Truth(), changed={DETUNING_0: each}) for each in read)
        return judge(
            [ramsey()], *around, start=exact(STILL), ran=(now - hour / 60, now + hour / 60)
        )

    assert verdict(0, (0, -0.1), (0, 0.1)).hurt is False
    assert "between the blocks" in verdict(20e3, (0, -0.1), (0, 0.1)).note
    assert verdict(20e3, (0, 0)).hurt is False
    assert "hours from the nearest block" in verdict(0, (0, -5)).note
    assert verdict(0, (0, -0.1), (40e3, 0.1)).hurt
    assert verdict(0, (0, -0.1), (40e3, 2)).hurt is None


def test_a_rough_reading_clears_only_a_job_that_would_not_feel_its_error():
    rough = exact(STILL, changed={DETUNING_0: Reading(0, 3e3, status="blind")})
    assert judge([ramsey(ticks=100)], rough, start=exact(STILL)).hurt is False
    assert judge([ramsey(ticks=5000)], rough, start=exact(STILL)).hurt is None


def test_a_job_is_not_cleared_before_a_block_has_followed_it():
    still = exact(STILL)
    later = (clock.now() + timedelta(minutes=1),) * 2
    found = judge([ramsey()], still, start=still, ran=later)
    assert (found.hurt, found.impact) == (None, 0)
    assert "ask again" in found.note


def test_compensation_does_not_hide_the_drift_of_a_zz_rate():
    start, now = (Truth({0: 0.0, 1: 0.0}, {(0, 1): hertz}) for hertz in (3e3, 60e3))
    played = ChipModel(exact(now)).compensation(fake()).run(ramsey([0, 1]))
    found = judge([played], exact(now), start=exact(start))
    assert (found.hurt, found.qubits) == (True, (0, 1))
    assert found.impact == pytest.approx(math.sin(math.pi * 57e3 * 4.024e-6 / 2) ** 2, rel=0.01)
    assert "ZZ rate +57.0 kHz" in found.note


def test_errors_that_may_add_up_behind_dropped_strings_are_not_cleared(monkeypatch):
    monkeypatch.setattr("qiskit_hamcert.transpiler.drift_loss._STRINGS_A_QUBIT", 10)
    circuit = mirror(ansatz(8, 5))
    circuit.barrier()
    circuit = transpiled(circuit.compose(ghz(8, 2000)))
    start, now = (exact(Truth(dict.fromkeys(range(8), hertz))) for hertz in (0.0, 2.5e3))
    assert judge([circuit], now, start=start).hurt is not False


def test_weak_evidence_neither_clears_nor_condemns():
    start = noisy(t1=(250e-6, 20e-6))
    assert judge([ramsey(ticks=10_000)], noisy(t1=(15e-6, 6.5e-6)), start=start).hurt is None
    late_beat = noisy(t2_star=(150e-6, 5e-6), beat=(5e3, 300))
    assert not judge([ramsey(ticks=7500)], late_beat, start=noisy(t2_star=(110e-6, 5e-6))).hurt
    unbound = ramsey(ticks=7500)
    unbound.rz(Parameter("angle"), 0)
    assert judge([unbound], noisy(detuning=(8e3, 2e3)), start=exact(STILL)).hurt is None


def test_one_block_does_not_condemn_a_job_on_a_qubit_that_switches():
    def verdict(status, *levels):
        read = (Reading(hertz, 100, status=status) for hertz in levels)
        around = (exact(Truth(), changed={DETUNING_0: each}) for each in read)
        return judge([ramsey()], *around, start=exact(STILL)).hurt

    assert verdict("steady", 0, 30e3)
    assert verdict("restless", 0, 20e3) is None
    assert verdict("restless", 31e3, 30e3)


def test_watching_the_gates_alone_can_condemn_a_job_but_not_clear_it():
    def gates(radians):
        return exact(Truth(gate_phases={(2, 3): (radians, 0, 0)}))

    circuits = [transpiled(ghz(2), [2, 3])]
    assert judge(circuits, gates(0.5), start=gates(0)).hurt
    found = judge(circuits, gates(0), start=gates(0))
    assert found.hurt is None
    assert "nobody watched the detuning of qubits 2-3" in found.note


def test_parameters_are_the_jobs_and_what_was_not_simulated_is_not_cleared():
    steps, angle = QuantumCircuit(156), Parameter("angle")
    for _ in range(30):
        steps.sx(1)
        steps.delay(60, 1)
        steps.rz(angle, 1)

    def verdict(values, truth=MOVED):
        return judge({"pubs": [[steps, np.reshape(values, (-1, 1)), 100]]}, exact(truth))

    assert verdict([0.0]).hurt is False
    assert verdict([0.0, np.pi]).hurt
    assert "not every circuit was simulated" in judge([steps], exact(MOVED)).note
    assert judge([steps], exact(START)).hurt is False


def teleported(condition):
    """Qubit 0's state goes to qubit 2. It gathers a phase on both, which must add up."""
    circuit = QuantumCircuit(3, 3)
    circuit.h([0, 1])
    circuit.barrier()
    circuit.delay(1000, 0)
    circuit.barrier()
    circuit.cx([1, 0], [2, 1])
    circuit.h(0)
    circuit.measure([0, 1], [0, 1])
    for bit, gate in (1, circuit.x), (0, circuit.z):
        with circuit.if_test(condition(circuit.clbits[bit], circuit.clbits[2])):
            gate(2)
    circuit.delay(1000, 2)
    return transpiled(circuit.compose(ghz(1, 0), [2]).measure_all(False, False))


@pytest.mark.parametrize("condition", [lambda bit, _: (bit, 1), expr.bit_xor])
def test_feed_forward_is_followed_with_its_timing_stated(condition):
    circuit = teleported(condition)

    def verdict(first, last):
        return judge([circuit], exact(Truth({0: first, 1: 0, 2: last})), start=exact(STILL))

    roots = [math.sqrt(verdict(*each).impact) for each in ((2e3, 0), (2e3, 2e3), (2e3, -2e3))]
    assert roots[0] == pytest.approx(math.pi * 2e3 * 4e-6, rel=0.05)
    # Their cross term is that of 4 µs on each. What qubit 2 gathers earlier has a random sign.
    assert roots[1] ** 2 - roots[2] ** 2 == pytest.approx(4 * roots[0] ** 2, rel=0.05)
    assert "taken to wait 600 ns" in verdict(0, 0).note


def test_a_box_is_its_contents():
    boxed = QuantumCircuit(156, 1)
    with boxed.box():
        for each in ramsey([1]).data:
            boxed.append(each.operation, [1], [0] * len(each.clbits))
    plain = judge([ramsey([1])], exact(MOVED))
    assert dataclasses.astuple(judge([boxed], exact(MOVED))) == dataclasses.astuple(plain)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({TermKey("detuning", (2,)): Reading(0, 1e4, status="blind")}, "blind on qubit 2"),
        (
            {TermKey("detuning", (2,)): Reading(0, 1e4, status="unsettled")},
            "qubit 2 was not settled",
        ),
        ({TermKey("ZX", (0, 1), (0, 1)): Reading(0.1, 0.001)}, "ZX term of qubits 0-1 moved"),
    ],
)
def test_what_the_watch_could_not_follow_gives_a_reason_and_not_zero(changed, words):
    start = exact(START, changed={TermKey("ZX", (0, 1), (0, 1)): Reading(0.0, 0.001)})
    found = judge([example("GHZ", 4)], exact(START), exact(START, changed=changed), start=start)
    assert (found.hurt, found.impact) == (None, None)
    assert words in found.note


def test_so_does_a_circuit_that_cannot_be_judged_unless_another_is_hurt():
    logical, nested = QuantumCircuit(1), QuantumCircuit(2, 1)
    logical.h(0)
    with nested.if_test((0, 1)):
        nested.cz(0, 1)
    stripped = ChipModel(exact(MOVED)).compensation(fake()).run(example("GHZ", 4))
    stripped.metadata = {}
    for circuits, words in [
        (None, "does not keep its circuits"),
        ([ramsey([4, 5])], "nobody watched qubits 4-5"),
        ([logical], "has 'h'"),
        ([nested], "'cz' inside an 'if'"),
        ([stripped], "lost its metadata"),
    ]:
        found = judge(circuits, exact(MOVED))
        assert (found.hurt, found.impact) == (None, None)
        assert words in found.note
    found = judge([logical, ramsey([1])], exact(MOVED))
    assert found.hurt
    assert "has 'h'" in found.note


def test_a_backend_without_durations_clears_nothing():
    backend = GenericBackendV2(2, ["cz", "rz", "sx", "x"], noise_info=False, seed=1)
    circuit, chip = QuantumCircuit(2), exact(Truth({0: 47e3}), backend.name)
    circuit.sx([0, 0])
    assert "no duration" in judge_job(played_in([circuit]), [chip], chip, backend).note
    with pytest.warns(UserWarning, match="no duration for 'sx'"):
        ChipModel(chip).assess(circuit, backend)
