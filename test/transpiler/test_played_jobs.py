"""Verdicts on the programs that the real client builds, against what the simulated device does."""

import copy
import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import EstimatorV2, RuntimeDecoder, RuntimeEncoder, SamplerV2
from samplomatic.transpiler import generate_boxing_pass_manager

import qiskit_hamcert as hc
from qiskit_hamcert.execution.played import played_in
from qiskit_hamcert.measured.snapshot import Reading, TermKey
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.transpiler.verdict import judge_job
from test.support import fake
from test.transpiler.circuits import exact, stage, transpiled
from test.transpiler.reference import Truth, infidelity

STILL, MOVED = Truth({1: 0.0, 2: 0.0}), Truth({1: 30e3, 2: 0.0})
DECOUPLING = {"dynamical_decoupling": {"enable": True}}


def device_with(truth):
    qubits = range(5)
    device = SimulatedDevice.from_backend(fake("ManilaV2"), qubits, hc.idle_hamiltonian(qubits), 1)
    stage(device, qubits, truth)
    return device


def judge(inputs, now=MOVED, start=STILL):
    around, start = (exact(x, None) if isinstance(x, Truth) else x for x in (now, start))
    return judge_job(played_in(inputs), [around], start, fake("ManilaV2"))


def ramsey(measured=False, angle=0.0):
    circuit = QuantumCircuit(1)
    circuit.ry(np.pi / 2 + angle, 0)
    circuit.delay(18000, 0)  # 4 µs
    circuit.ry(-np.pi / 2, 0)
    return transpiled(circuit.measure_all(False) if measured else circuit, [1], "ManilaV2")


def estimator_job(circuit, options, values=None, truth=MOVED):
    pub = circuit, SparsePauliOp("IIIZI"), values
    return EstimatorV2(device_with(truth), options).run([pub], precision=0.1)


LOSS = np.sin(np.pi * 30e3 * 4.07e-6) ** 2


@pytest.mark.parametrize(
    ("options", "loss"), [({}, LOSS), ({"resilience_level": 2}, LOSS), (DECOUPLING, 0)]
)
def test_an_estimator_job_needs_only_its_own_qubits_watched(options, loss):
    job = estimator_job(ramsey(), options)
    found = judge(job.inputs)
    assert (found.hurt, found.qubits) == (bool(loss), (1,) * bool(loss))
    assert found.impact == pytest.approx(loss, abs=0.01)
    assert job.result()[0].data.evs == pytest.approx(1 - 2 * loss, abs=0.25)


def test_twirled_gates_are_averaged_over_draws():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    for _ in range(12):
        circuit.cx(0, 1)
        circuit.barrier()
    circuit.h(0)
    circuit = transpiled(circuit.measure_all(False), [1, 2], "ManilaV2", level=0)
    truth = Truth({1: 400e3, 2: 0.0})
    job = SamplerV2(device_with(truth), {"twirling": {"enable_gates": True}}).run(
        [circuit], shots=8
    )
    item = job.inputs.items[0]
    angles = item.samplex.sample(item.samplex_arguments, 40, rng=5)["parameter_values"]
    # The reference needs fewer steps on a coarser clock.
    target = copy.deepcopy(fake("ManilaV2").target)
    target.dt *= 16
    drawn = (item.circuit.assign_parameters(row.astype(float)) for row in angles)
    true = np.mean([infidelity(each, each, truth, target) for each in drawn])
    found = judge(job.inputs, truth)
    assert abs(found.impact - true) < 3 * found.error < true


def test_decay_counts_over_all_twirls():
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.cx(0, 1)
    circuit.delay(90_000, 0)
    circuit.cx(0, 1)
    circuit = transpiled(circuit.measure_all(False), [1, 2], "ManilaV2", level=0)
    job = SamplerV2(device_with(STILL), {"twirling": {"enable_gates": True}}).run(
        [circuit], shots=8
    )
    now, start = (
        exact(STILL, None, {TermKey("t1", (1,)): Reading(t1, 1e-6)}) for t1 in (50e-6, 200e-6)
    )
    # The qubit waits in 1 in half of the twirls, and then loses 0.3.
    assert judge(job.inputs, now, start).noise_impact == pytest.approx(0.14, abs=0.07)


def test_each_value_of_a_sweep_is_judged():
    circuit = ramsey(angle=Parameter("angle"))
    at_pole = estimator_job(circuit, {}, [[np.pi / 2], [-np.pi / 2]])
    assert judge(at_pole.inputs).hurt is False
    assert judge(estimator_job(circuit, {}, [[np.pi / 2], [0.0]]).inputs).hurt


@pytest.mark.parametrize(("level", "hurt"), [(0, True), (1, False)])
def test_worse_readout_does_not_hurt_a_job_that_mitigates_it(level, hurt):
    now, start = (
        exact(STILL, None, {TermKey("readout_error", (1,)): Reading(error, 0.002)})
        for error in (0.15, 0.02)
    )
    assert (
        judge(estimator_job(ramsey(), {"resilience_level": level}).inputs, now, start).hurt is hurt
    )


def test_a_compensated_circuit_is_judged_though_the_estimator_absorbs_its_last_gates():
    better = hc.ChipModel(exact(MOVED, None)).compensation(fake("ManilaV2")).run(ramsey())
    inputs = estimator_job(better, {}).inputs
    assert judge(inputs).hurt is False
    assert judge(inputs, now=STILL).hurt
    assert judge(estimator_job(better, DECOUPLING).inputs).hurt is not False


def test_a_guards_own_items_are_not_the_users():
    program = SamplerV2(device_with(MOVED)).run([ramsey(True, np.pi / 2), ramsey(True)]).inputs
    assert judge(program).hurt
    program.passthrough_data["hamcert"] = {"version": 1, "items": 1}
    assert judge(program).hurt is False


def test_annotated_boxes_are_built_and_drawn():
    boxed = generate_boxing_pass_manager().run(ramsey(True))
    assert judge([boxed]).impact == pytest.approx(LOSS, abs=0.01)


def test_a_server_side_job_is_judged_unless_the_service_adds_pulses():
    def sent(**options):
        pub = EstimatorPub.coerce((ramsey(), SparsePauliOp("IIIZI")))
        text = json.dumps({"pubs": [pub], **options}, cls=RuntimeEncoder)
        return json.loads(text, cls=RuntimeDecoder)

    assert judge(sent(options={})).impact == pytest.approx(LOSS, abs=0.01)
    for options in {"options": DECOUPLING}, {"resilience_level": 2}:
        found = judge(sent(**options))
        assert found.hurt is None
        assert "the service added pulses" in found.note
