import io

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, qasm3, qpy
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import PauliEvolutionGate
from qiskit_ibm_runtime import SamplerV2, Session
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from qiskit_hamcert import HamiltonianCertification, hardware_violations, rydberg_chain, to_qasm3
from qiskit_hamcert.circuits import limits
from qiskit_hamcert.circuits.limits import broadcasts, busiest_qubit
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, IDLE, chain, fake, value


def used_qubits(circuit):
    return {circuit.find_bit(qubit).index for each in circuit.data for qubit in each.qubits}


@pytest.mark.parametrize("size", range(1, 7))
@pytest.mark.parametrize("name", ["Fez", "Pittsburgh", "Kingston", "Sherbrooke"])
def test_circuits_obey_the_rules_and_survive_export(name, size):
    backend, qubits = fake(name), [9, 3, 4, 30, 5, 12][:size]
    h0 = rydberg_chain(size) * (0.1 / IDLE)
    experiment = HamiltonianCertification(qubits, h0, IDLE, EPSILON, backend, num_samples=6, seed=1)
    circuits = experiment.native_circuits()
    assert hardware_violations(circuits, backend, 1000) == []
    assert size == 1 or any(circuit.has_control_flow_op() for circuit in circuits)
    file = io.BytesIO()
    qpy.dump(circuits, file)
    file.seek(0)
    for circuit, loaded in zip(circuits, qpy.load(file), strict=True):
        assert is_isa_circuit(circuit, backend.target) == ""
        assert used_qubits(circuit) == set(qubits)
        assert (loaded, loaded.metadata) == (circuit, circuit.metadata)
        text, operations = to_qasm3(circuit), circuit.count_ops()
        assert text.count("if (") == operations.get("if_else", 0)
        assert text.count("= measure_2 ") == operations.get("measure_2", 0)
        assert "measure_2" in operations or text == qasm3.dumps(circuit)


def test_fed_forward_outcomes_use_measure_2_where_it_is_offered():
    h0 = rydberg_chain(3) * (0.1 / IDLE)
    for name, expected in ("Pittsburgh", (2, 1)), ("Fez", (0, 3)):
        experiment = HamiltonianCertification([2, 3, 4], h0, IDLE, EPSILON, fake(name), seed=1)
        operations = [each.count_ops() for each in experiment.native_circuits()]
        found = {(ops.get("measure_2", 0), ops["measure"]) for ops in operations if "delay" in ops}
        assert found == {expected}


def nested(circuit):
    with circuit.if_test((0, 1)), circuit.if_test((1, 1)):
        circuit.x(0)


def switch(circuit):
    with circuit.switch(circuit.clbits[0]) as case, case(1):
        circuit.x(0)


def loop(circuit):
    with circuit.for_loop(range(2)):
        circuit.x(0)


def measure_in_branch(circuit):
    with circuit.if_test((0, 1)):
        circuit.measure(0, 1)


def reset_in_branch(circuit):
    with circuit.if_test((0, 1)):
        circuit.reset(0)


def arithmetic(circuit):
    with circuit.if_test(expr.equal(expr.add(circuit.cregs[0], 1), 2)):
        circuit.x(0)


def wide_condition(circuit):
    with circuit.if_test((circuit.cregs[0], 1)):
        circuit.x(0)


@pytest.mark.parametrize(
    ("spoil", "bits", "message"),
    [
        (nested, 2, "nested"),
        (switch, 2, "only 'if'"),
        (loop, 2, "only 'if'"),
        (measure_in_branch, 2, "'measure' inside a branch"),
        (reset_in_branch, 2, "'reset' inside a branch"),
        (arithmetic, 2, "arithmetic"),
        (wide_condition, 33, "more than 32 bits"),
        (lambda circuit: circuit.add_register(ClassicalRegister(1, "d")), 2, "2 classical"),
        (lambda circuit: circuit.h(0), 2, "not native"),
        (lambda circuit: circuit.ecr(0, 5), 2, "not native"),
        (lambda circuit: circuit.delay(100, 0), 2, "multiple of 16 dt"),
        (lambda circuit: circuit.delay(1e-6, 0, unit="s"), 2, "multiple of 16 dt"),
        (lambda circuit: circuit.metadata.update(pair=(0, 1)), 2, "plain JSON"),
    ],
)
def test_the_check_fails_on_each_broken_rule(spoil, bits, message):
    circuit = QuantumCircuit(6, bits)
    circuit.measure(0, 0)
    assert hardware_violations([circuit], fake("Sherbrooke"), 1) == []
    spoil(circuit)
    (fault,) = hardware_violations([circuit], fake("Sherbrooke"), 1)
    assert message in fault


def test_the_check_fails_on_a_job_over_budget():
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    wide_condition(circuit)
    wide_condition(circuit)
    assert hardware_violations([circuit] * 2400, fake(), 4166) == []
    assert "broadcasts" in hardware_violations([circuit] * 2401, fake(), 1)[0]
    assert "shots" in hardware_violations([circuit] * 2400, fake(), 4167)[0]
    circuit.measure(0, 0)
    wide_condition(circuit)
    assert broadcasts(circuit) == 2


@pytest.mark.parametrize(
    ("angle", "is_allowed"),
    [(0.3, True), (np.pi / 2, True), (Parameter("a"), True), (0, False), (-1, False), (3, False)],
)
def test_rzz_is_calibrated_for_a_quarter_turn_at_most(angle, is_allowed):
    circuit = QuantumCircuit(5, 1)
    circuit.rzz(angle, 0, 1)
    faults = hardware_violations([circuit], fake("FractionalBackend"), 1)
    assert [("(0, pi/2]" in fault) for fault in faults] == [True] * (not is_allowed)


def test_a_jobs_instructions_count_by_qubit_and_by_ibms_table():
    circuit = QuantumCircuit(2, 1)
    circuit.rz(1, 1)
    circuit.sx(1)
    circuit.cz(0, 1)
    circuit.barrier()
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    assert busiest_qubit([circuit] * 3) == (1, 3 * (50 + 1 + 2 + 5 + 10 + 2))


def test_the_check_fails_on_a_job_that_is_too_large_or_too_long(monkeypatch):
    circuit = QuantumCircuit(1, 1)
    circuit.reset([0] * 3)
    monkeypatch.setattr(limits, "MAX_INSTRUCTIONS", 1010)
    assert hardware_violations([circuit] * 10, fake(), 1) == []
    assert "1111 control-system instructions" in hardware_violations([circuit] * 11, fake(), 1)[0]
    slow, empty = fake("Miami"), QuantumCircuit(1, 1)
    assert hardware_violations([empty], slow, 10**6) == []
    assert "hours" in hardware_violations([empty], slow, 10**7)[0]
    empty.metadata = {"token": "of a run"}
    longer = empty.copy()
    longer.delay(1, 0, "s")
    found = [hardware_violations([each], fake(), 10**5) for each in (empty, longer)]
    assert list(map(len, found)) == [0, 1]
    monkeypatch.setitem(limits._MAX_GATES, ("sx",), 1)
    circuit.sx([0, 0])
    assert "2 gates of sx" in hardware_violations([circuit], fake(), 1)[0]


def test_jobs_are_split_by_their_instructions(monkeypatch):
    monkeypatch.setattr(limits, "MAX_INSTRUCTIONS", 3000)
    step = QuantumCircuit(2)
    step.cz([0] * 40, [1] * 40)
    test = HamiltonianCertification(
        [0, 1], {"ZZ": 0.0}, 1.0, 0.3, fake(), evolution=step, strategy="static", num_samples=24
    )
    circuits, per_job = (
        test.native_circuits(),
        test.job_info()["Maximum number of circuits per job"],
    )
    assert hardware_violations(circuits, fake(), 1)
    assert per_job > 5
    assert hardware_violations(circuits[:per_job], fake(), 1) == []


def ideal(**keywords):
    h0 = rydberg_chain(3)
    device = SimulatedDevice(h0, seed=1)
    return HamiltonianCertification([0, 1, 2], h0, 0.1, 2.0, device, seed=1, **keywords)


@pytest.mark.parametrize(
    ("options", "jobs"),
    [({}, 1), ({"max_broadcasts": 22}, 3), ({"max_job_shots": 70}, 5), ({"max_circuits": 15}, 2)],
)
def test_jobs_fit_their_budgets_and_job_info_is_true(options, jobs):
    experiment = ideal(num_samples=30)
    experiment.set_experiment_options(**options)
    experiment.set_run_options(shots=10)
    data = experiment.run(backend_run=True).block_for_results()
    assert len(data.jobs()) == experiment.job_info()["Total number of jobs"] == jobs
    assert len(data.data()) == experiment.job_info()["Total number of circuits in the experiment"]
    for job in data.jobs():
        assert sum(map(broadcasts, job.circuits())) <= experiment.experiment_options.max_broadcasts
        assert 10 * len(job.circuits()) <= experiment.experiment_options.max_job_shots


@pytest.mark.parametrize("option", ["max_broadcasts", "max_job_shots"])
def test_a_circuit_that_fits_no_job_is_refused(option):
    experiment = ideal(num_samples=3)
    experiment.set_experiment_options(**{option: 1})
    with pytest.raises(ValueError, match=option):
        experiment.run()


@pytest.mark.parametrize(
    "options",
    [
        {"dynamical_decoupling": {"enable": True}},
        {"twirling": {"enable_gates": True}},
        {"twirling": {"enable_measure": True}},
        {"execution": {"init_qubits": False}},
        {"execution": {"meas_type": "kerneled"}},
    ],
)
def test_sampler_options_that_spoil_the_test_are_refused(options):
    experiment = ideal()
    with pytest.raises(ValueError, match=f"sampler.options.{next(iter(options))}"):
        experiment.run(sampler=SamplerV2(experiment.backend, options=options))


@pytest.mark.parametrize("options", [{"meas_level": 1}, {"init_qubits": False}, {"shots": 0}])
def test_run_options_that_spoil_the_test_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ideal().run(**options)


def test_a_users_sampler_or_session_runs_it():
    experiment = ideal(num_samples=6)
    with Session(experiment.backend) as session:
        for where in {"session": session}, {"backend": session}, {"sampler": SamplerV2(session)}:
            data = experiment.run(shots=7, **where)
            assert value(data, "rejection_rate").n == 0
            assert [entry["shots"] for entry in data.data()] == [7] * 6


def test_the_delay_is_rounded_to_the_grid_and_predicted_with_that_time():
    backend = fake("Sherbrooke")
    experiment = HamiltonianCertification([0], {"Z": 1e6}, 20e-9, 1e7, backend, num_samples=3)
    circuit = experiment.native_circuits()[-1]
    (delay,) = circuit.get_instructions("delay")
    assert (delay.params, delay.operation.unit) == ([96], "dt")
    assert experiment._probe.model.strategy.time == pytest.approx(96 * backend.dt, rel=1e-12)


def test_an_evolution_is_never_optimised_or_merged():
    evolution = QuantumCircuit(2)
    for _ in range(2):
        evolution.x(0)
        evolution.x(0)
        evolution.cz(0, 1)
    experiment = HamiltonianCertification(
        [4, 3], {"II": 0}, 1.0, 0.2, fake(), evolution=evolution, num_samples=8
    )
    for circuit in experiment.native_circuits():
        names = [instruction.name for instruction in circuit.data]
        if circuit.metadata["kind"] == "evolution":
            start = names.index("barrier")
            assert names[start : start + 8] == ["barrier", *["x", "x", "cz"] * 2, "barrier"]
    experiment.set_transpile_options(optimization_level=3)
    with pytest.warns(UserWarning, match="ignores transpile options"):
        experiment._finalize()


@pytest.mark.parametrize("name", ["Fez", "Sherbrooke"])
@pytest.mark.filterwarnings("ignore:evolution has a delay of 1001 ns")
def test_an_evolution_is_made_native_or_refused(name):
    evolution = QuantumCircuit(3)
    evolution.append(PauliEvolutionGate(chain([0, 1, 2]), IDLE), [0, 1, 2])
    evolution.delay(1.001, 0, unit="us")
    arguments = chain([0, 1, 2]), IDLE, EPSILON, fake(name)
    circuits = HamiltonianCertification(
        [5, 4, 3], *arguments, evolution=evolution
    ).native_circuits()
    assert hardware_violations(circuits, fake(name), 100) == []
    assert set().union(*map(used_qubits, circuits)) == {3, 4, 5}
    with pytest.raises(ValueError, match="evolution does not fit"):
        HamiltonianCertification([0, 2, 9], *arguments, evolution=evolution)
