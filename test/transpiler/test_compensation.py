"""Compensation, judged by the reference, by the simulated device and by the runtime's checks."""

import io
import json
import warnings
from datetime import timedelta

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister, qasm3, qpy, transpile
from qiskit.circuit import Parameter, pauli_twirl_2q_gates
from qiskit.circuit.library import RZGate, RZZGate, XGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import (
    InstructionProperties,
    PassManager,
    Target,
    generate_preset_pass_manager,
)
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay, PadDynamicalDecoupling
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez
from qiskit_ibm_runtime.utils.validations import validate_isa_circuits

import qiskit_hamcert as hc
from qiskit_hamcert.execution import clock
from qiskit_hamcert.measured.snapshot import Reading, TermKey
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake
from test.transpiler.circuits import (
    KINDS,
    decoupling,
    exact,
    example,
    ghz,
    random_truth,
    stage,
    transpiled,
    trotter,
)
from test.transpiler.reference import Truth, infidelity

pytestmark = pytest.mark.filterwarnings("ignore:This circuit has a reset")

TRUTH = random_truth(range(4), seed=1)
QUBIT_0 = TermKey("detuning", (0,))


def model_of(truth=TRUTH, backend="fake_fez", changed=None):
    return hc.ChipModel(exact(truth, backend, changed))


def compensated(circuit, truth=TRUTH):
    return model_of(truth).compensation(fake()).run(circuit)


def left(played, meant, truth=TRUTH):
    return infidelity(played, meant, truth, fake().target)


def pulses(circuit, target):
    """Each instruction that is played, with its start."""
    timed = PassManager([ALAPScheduleAnalysis(target=target)]).run(circuit)
    return sorted(
        (start, each.name, [timed.find_bit(qubit).index for qubit in each.qubits])
        for each, start in zip(timed.data, timed.op_start_times, strict=True)
        if each.name not in ("rz", "delay")
    )


def ramsey(*neighbour, size=2):
    """Qubit 0 waits for 8 µs on the equator, after some gates on qubit 1."""
    circuit = QuantumCircuit(size)
    for name, *angles in neighbour:
        getattr(circuit, name)(*angles, 1)
    circuit.sx(0)
    circuit.barrier()
    circuit.delay(2000, 0)
    circuit.barrier()
    return circuit


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("decoupled", [False, True])
def test_one_qubit_phases_are_cancelled_exactly(kind, decoupled):
    truth = Truth(TRUTH.detunings, {}, {p: (a, b, 0) for p, (a, b, _) in TRUTH.gate_phases.items()})
    meant = example(kind, 4)
    played = decoupling(fake().target).run(meant) if decoupled else meant
    assert left(played, meant, truth) > 1e-6
    assert left(compensated(played, truth), meant, truth) < 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_with_zz_most_of_the_harm_goes_and_no_pulse_moves(kind):
    meant = example(kind, 4)
    played = compensated(meant)
    assert left(played, meant) < left(meant, meant) / 4
    assert pulses(played, fake().target) == pulses(meant, fake().target)


def test_idle_time_is_filled_as_qiskit_fills_it():
    target, circuit = fake().target, example("mid-circuit", 4)
    padded = PassManager([ALAPScheduleAnalysis(target=target), PadDelay(target=target)]).run(
        circuit
    )

    def waits(each):
        delays = each.get_instructions("delay")
        return [sum(d.params[0] for d in delays if d.qubits == (q,)) for q in each.qubits[:4]]

    assert waits(compensated(circuit)) == waits(padded) != [0] * 4


@pytest.mark.parametrize(
    "neighbour",
    [[], [("x",)], [("x",), ("x",)], [("sx",)] * 4, [("sx",), ("reset",)], [("x",), ("id",)]],
)
def test_a_neighbour_in_a_known_state_gives_its_own_phase_and_not_half(neighbour):
    truth, meant = Truth({}, {(0, 1): 20e3}), ramsey(*neighbour)
    truth.detunings[0] = 1e3
    assert left(compensated(meant, truth), meant, truth) < 1e-5


def test_a_neighbour_that_is_barely_turned_does_not_count_as_half():
    truth, meant = Truth({}, {(0, 1): 20e3}), ramsey(("sx",), ("rz", 3.0), ("sx",))
    assert left(compensated(meant, truth), meant, truth) <= left(meant, meant, truth) < 0.01


@pytest.mark.parametrize(("status", "share"), [("unsettled", 0), ("blind", 0), ("restless", 1)])
def test_only_a_known_value_is_taken_out(status, share):
    reading = Reading(9e3, 100, clock.now(), status, wander=4e3)
    model = model_of(Truth({1: 0.0}), changed={QUBIT_0: reading})
    meant = ramsey(("x",))
    played = model.compensation(fake()).run(meant)
    assert left(played, meant, Truth({0: 9e3 * share})) < 1e-12


def test_a_second_compensation_replaces_the_first():
    meant, other = example("Trotter", 4), random_truth(range(4), seed=2)
    once = compensated(meant)
    assert compensated(once) == once
    assert compensated(compensated(meant, other)) == once
    assert not meant.metadata


def test_what_was_taken_out_survives_qpy_and_the_runtimes_json():
    meant = example("Fourier", 4).copy()
    meant.metadata = {"mine": 1}
    played, stream = compensated(meant), io.BytesIO()
    qpy.dump(played, stream)
    stream.seek(0)
    sent = json.loads(json.dumps(played, cls=RuntimeEncoder), cls=RuntimeDecoder)
    for copy in *qpy.load(stream), sent:
        assert copy.metadata == played.metadata
        assert copy.metadata["mine"] == 1
        assert model_of().assess(copy, fake()).infidelity == pytest.approx(left(played, meant))
    assert meant.metadata == {"mine": 1}


def test_a_compensation_that_was_optimised_away_is_refused_and_not_doubled():
    again = transpiled(compensated(example("Trotter", 4)), range(156))
    with pytest.raises(ValueError, match="compensate last"):
        compensated(again)


def test_a_gate_of_the_users_own_is_kept_whatever_its_label():
    meant = ramsey(("x",))
    meant.append(RZGate(1.5, label="compensation"), [0])
    meant.sx(0)
    with pytest.warns(UserWarning, match="count as its own"):
        once = compensated(meant)
    assert left(once, meant) < 1e-9
    assert compensated(once) == once


def inverted(circuit, level=0):
    return transpile(circuit.inverse(), fake(), initial_layout=range(156), optimization_level=level)


def exported(circuit, level=0):
    return transpiled(qasm3.loads(hc.to_qasm3(circuit)), level=level)


def composed(circuit):
    return QuantumCircuit(156).compose(circuit)


DETUNED = Truth({0: 40e3, 1: -25e3, 2: 10e3})


@pytest.mark.parametrize("change", [inverted, exported, composed])
def test_corrections_are_found_again_without_labels_and_metadata(change):
    meant = transpiled(ghz(3))
    changed = change(compensated(meant, DETUNED))
    with pytest.warns(UserWarning, match="was compensated before"):
        again = compensated(changed, DETUNED)
    assert left(again, change(meant), DETUNED) < 1e-9


def test_a_folded_circuit_is_compensated_anew():
    def folded(circuit):
        return circuit.compose(inverted(circuit)).compose(circuit)

    meant = transpiled(ghz(3))
    played = folded(compensated(meant, DETUNED))
    assert left(played, folded(meant), DETUNED) > 0.01
    assert left(compensated(played, DETUNED), folded(meant), DETUNED) < 1e-9


@pytest.mark.parametrize("change", [inverted, exported])
def test_corrections_that_were_merged_after_the_record_was_lost_are_warned_of(change):
    changed = change(compensated(example("Trotter", 3), DETUNED), level=2)
    with pytest.warns(UserWarning, match="stay and now do harm"):
        compensated(changed, DETUNED)


def test_a_qubit_without_a_delay_is_given_none():
    backend = FakeFez()
    del backend.target["delay"][1,]
    full, backend._target = backend.target, Target(num_qubits=156, dt=backend.dt)
    for name in "cz", "rz", "sx", "x", "delay":
        backend.target.add_instruction(full.operation_from_name(name), dict(full[name]))
    meant = ramsey(("sx",))
    meant.sx([0, 1])
    played = model_of(DETUNED).compensation(backend).run(meant)
    validate_isa_circuits([played], backend.target)
    assert left(played, meant, DETUNED) < 1e-9


def test_a_reset_is_warned_of_since_the_service_times_it():
    with pytest.warns(UserWarning, match="has a reset"):
        compensated(example("mid-circuit", 4))


@pytest.mark.parametrize("given", [[(ramsey(), "ZI")], (ramsey(), "ZI"), None])
def test_pubs_are_refused_with_the_way_to_go_on(given):
    with pytest.raises(TypeError, match="QuantumCircuit or a list .* ChipWatch.guard"):
        compensated(given)


def test_parameters_can_be_bound_afterwards():
    circuit, angle = QuantumCircuit(3), Parameter("angle")
    for _ in range(6):
        circuit.rx(angle, range(3))
        circuit.rzz(2 * angle, [0, 1], [1, 2])
    unbound = transpiled(circuit)
    played, meant = (each.assign_parameters([0.9]) for each in (compensated(unbound), unbound))
    assert left(played, meant) < left(meant, meant) / 5
    assert model_of().assess(played, fake()).infidelity == pytest.approx(left(played, meant))


def test_the_layout_survives_alone_in_a_list_and_in_a_sum():
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx([0, 1, 2], [1, 2, 0])
    routed, manager = transpiled(circuit, [2, 1, 3]), model_of().compensation(fake())
    assert routed.layout.final_layout is not None
    observable = SparsePauliOp("XYZ")
    outputs = [manager.run(routed), *manager.run([routed] * 2)]
    for each in *outputs, (decoupling(fake().target) + manager).run(routed):
        assert observable.apply_layout(each.layout) == observable.apply_layout(routed.layout)
        assert left(each, routed) < left(routed, routed) / 2


@pytest.mark.parametrize("method", [None, "alap", "asap", "decoupled"])
def test_it_is_a_preset_managers_last_stage(method):
    target = fake().target
    options = {"initial_layout": [3, 2, 1, 0], "seed_transpiler": 1, "target": target}
    manager = generate_preset_pass_manager(
        1, scheduling_method=None if method == "decoupled" else method, **options
    )
    if method == "decoupled":
        echoes = PadDynamicalDecoupling(target=target, dd_sequence=[XGate()] * 2)
        manager.scheduling = PassManager([ALAPScheduleAnalysis(target=target), echoes])
    meant = manager.run(ghz(4))
    manager.post_scheduling = model_of().compensation(fake())
    played = manager.run(ghz(4))
    assert played.layout.final_index_layout() == [3, 2, 1, 0]
    assert pulses(played, target) == pulses(meant, target)
    assert left(played, meant) < left(meant, meant) / 2
    assert method is None or len(played.op_start_times) == len(played.data)


@pytest.mark.parametrize("name", ["Fez", "Sherbrooke", "ManilaV2"])
def test_the_output_passes_ibms_checks_and_works_with_ecr_and_cx(name):
    backend, truth = fake(name), Truth({0: 20e3, 1: -9e3, 2: 5e3})
    circuit = ghz(3, idle=0)
    circuit.h(range(3))
    meant = transpiled(circuit, backend=name)
    # Off the hardware's grid, and not in its unit.
    meant.delay(1001 * backend.dt, 1, unit="s")
    meant.sx(1)
    manager = model_of(truth, backend.name).compensation(backend)
    played = manager.run(meant)
    assert infidelity(played, meant, truth, backend.target) < 1e-12
    meant.measure_active()
    sent = manager.run(meant)
    validate_isa_circuits([sent], backend.target)
    assert not hc.hardware_violations([sent], backend, 100)


def test_any_registers_will_do_as_they_do_for_the_service():
    circuit = QuantumCircuit(QuantumRegister(1, "data"), QuantumRegister(1, "helper"))
    circuit.compose(ramsey(("x",)), inplace=True)
    assert compensated(circuit) == compensated(ramsey(("x",)))


def test_rzz_keeps_its_angle_and_is_named_as_unwatched():
    backend = FakeFez()
    places = {pair: InstructionProperties(72e-9, 1e-3) for pair in backend.target["cz"]}
    backend.target.add_instruction(RZZGate(Parameter("angle")), places)
    manager = generate_preset_pass_manager(1, backend, initial_layout=[0, 1, 2])
    meant, truth = manager.run(trotter(3, steps=4)), Truth(TRUTH.detunings)
    played = model_of(truth).compensation(backend).run(meant)
    assert {each.params[0] for each in played.get_instructions("rzz")} == {0.4}
    assert infidelity(played, meant, truth, backend.target) < 1e-12
    assert model_of().assess(played, backend).unwatched_gates == [(0, 1), (1, 2)]


def test_a_measured_model_restores_a_parity_on_the_simulated_device():
    qubits = [1, 2, 3]
    true = hc.idle_hamiltonian(qubits, detunings={1: 30e3, 3: 25e3}, zz_rates={(1, 2): 6e3})
    device = SimulatedDevice.from_backend(fake(), qubits, true, seed=1)
    device.acts_during = "circuit"
    data = hc.HamiltonianLearning(qubits, device).run(backend_run=True)
    model = hc.ChipModel.from_estimates(hc.HamiltonianEstimate.from_data(data))
    circuit = ghz(3)
    circuit.h(range(3))
    circuit.measure_all()
    plain = transpiled(circuit, qubits)
    results = SamplerV2(device).run([plain, model.compensation(device).run(plain)]).result()
    before, after = (np.mean((-1) ** each.data.meas.bitcount().astype(int)) for each in results)
    assert before < 0.4
    assert after > 0.8


def test_the_wait_for_a_layers_slowest_gate_is_not_taken_for_a_gates_own_phase(tmp_path):
    backend, qubits = FakeFez(), range(4)
    for pair in (2, 3), (3, 2):
        backend.target.update_instruction_properties(
            "cz", pair, InstructionProperties(184e-9, 0.003)
        )
    truth = Truth({0: 30e3, 1: -20e3}, {(0, 1): 8e3}, {(0, 1): (0.01, -0.005, 0.0)})
    device = SimulatedDevice.from_backend(
        backend, qubits, hc.idle_hamiltonian(qubits), 1, noise=False
    )
    stage(device, qubits, truth)
    layer = hc.gate_layers(backend, qubits)[0]
    runs = hc.HamiltonianLearning(qubits, device), hc.HamiltonianLearning.for_layer(layer, device)
    estimates = (hc.HamiltonianEstimate.from_data(each.run(backend_run=True)) for each in runs)
    hc.ChipModel.from_estimates(*estimates).save(tmp_path / "model.json")
    model = hc.ChipModel.load(tmp_path / "model.json")
    assert model.gate_phases[0, 1].z_a.n == pytest.approx(
        0.01 + 2 * np.pi * 30e3 * 100e-9, abs=1e-3
    )
    meant = transpiled(trotter(2))
    played = model.compensation(device).run(meant)
    assert left(played, meant, truth) < left(meant, meant, truth) / 100


@pytest.mark.filterwarnings("ignore:.* reports no duration")
def test_a_device_without_durations_has_only_its_delays():
    device = SimulatedDevice(hc.idle_hamiltonian([0, 1], detunings={0: 50e3}), seed=1)
    circuit = QuantumCircuit(2, 1)
    circuit.h([0, 1])
    circuit.delay(10, 0, unit="us")
    circuit.h(0)
    circuit.measure(0, 0)
    model = model_of(Truth({0: 50e3}), device.name)
    assert model.assess(circuit, device).infidelity == pytest.approx(1)
    assert device.run(model.compensation(device).run(circuit), shots=50).result().get_counts() == {
        "0": 50
    }


def test_pulses_that_come_later_undo_it_and_the_assessment_says_so():
    meant, truth = example("GHZ", 4), Truth(TRUTH.detunings)
    late = decoupling(fake().target).run(compensated(meant, truth))
    found = model_of(truth).assess(late, fake())
    assert found.infidelity == pytest.approx(left(late, meant, truth))
    assert found.infidelity > left(meant, meant, truth) / 2
    assert found.terms.term[0] == "compensation"


def test_twirling_must_come_before_it():
    meant, truth = example("Trotter", 2), Truth({}, {}, {(0, 1): (0.02, -0.03, 0.0)})

    def twirled(circuit):
        return pauli_twirl_2q_gates(circuit, seed=1, num_twirls=12, target=fake().target)

    def mean(circuits):
        return np.mean([left(each, meant, truth) for each in circuits])

    assert mean(compensated(each, truth) for each in twirled(meant)) < 1e-12
    assert mean(twirled(compensated(meant, truth))) > mean(twirled(meant)) > 1e-3


def with_if(circuit):
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)


def with_box(circuit):
    with circuit.box():
        circuit.x(1)


def with_loop(circuit):
    with circuit.for_loop(range(2)):
        circuit.x(1)


@pytest.mark.parametrize(
    ("add", "words"),
    [
        (with_if, "has an 'if'"),
        (with_box, "has a 'box'"),
        (with_loop, "has 'for_loop'"),
        (lambda circuit: circuit.delay(circuit.add_stretch("s"), 0), "has a stretch"),
        (lambda circuit: circuit.delay(Parameter("t"), 0), "unbound length"),
        (lambda circuit: circuit.h(0), "'h' on qubits .0,., .* Transpile"),
        (lambda circuit: circuit.cz(0, 2), "'cz' on qubits .0, 2., .* Transpile"),
        (lambda circuit: circuit.ccx(0, 1, 2), "has 'ccx'. Transpile"),
    ],
)
def test_what_has_no_known_timing_is_refused_by_name(add, words):
    circuit = QuantumCircuit(3, 1)
    add(circuit)
    with pytest.raises(ValueError, match=words):
        compensated(circuit)
    with pytest.raises(ValueError, match=words):
        model_of().assess(circuit, fake())


@pytest.mark.parametrize(
    ("measured", "truth", "words"),
    [
        ("fake_torino", TRUTH, "is of fake_torino, but backend is fake_fez"),
        ("simulated_ibm_fez", TRUTH, "is of simulated_ibm_fez"),
        (None, Truth({200: 1e3}), "has qubit 200"),
    ],
)
def test_another_chips_model_is_refused(measured, truth, words):
    model = model_of(truth, measured)
    for use in model.compensation, model.target, lambda b: model.assess(ramsey(), b):
        with pytest.raises(ValueError, match=words):
            use(fake())


def test_a_stale_model_or_term_warns_and_a_fresh_one_does_not(monkeypatch):
    old = Reading(1e3, 10, clock.now() - timedelta(hours=30))
    with pytest.warns(UserWarning, match="This model is 30 hours old"):
        model_of(Truth(), changed={QUBIT_0: old}).compensation(fake())
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        manager = model_of(changed={QUBIT_0: old}).compensation(fake())
        manager.run(transpiled(ghz(2), [2, 3]))
    with pytest.warns(UserWarning, match="A term that this circuit meets is 30 hours old"):
        manager.run(ramsey())

    calibrated = fake().properties().gate_property("cz", (0, 1), "gate_error")[1]
    monkeypatch.setattr(clock, "now", lambda: calibrated - timedelta(minutes=1))
    with pytest.warns(UserWarning, match="older than the backend's last calibration"):
        model_of().compensation(fake())


def test_a_circuit_on_unwatched_qubits_warns():
    with pytest.warns(UserWarning, match=r"no term on this circuit's qubits, \[8, 9\]"):
        compensated(transpiled(ghz(2), [8, 9]))
