"""The fast engine, against Aer's own channels and the device's general engines."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import Operator, average_gate_fidelity
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error, thermal_relaxation_error
from qiskit_ibm_runtime import SamplerV2

from qiskit_hamcert import idle_hamiltonian
from qiskit_hamcert.simulation import SimulatedDevice, sampling
from test.support import assert_counts_match, fake

SHOTS = 40_000
LIFETIMES = {0: (30e-6, 40e-6), 1: (15e-6, 20e-6), 2: (60e-6, 35e-6), 3: (20e-6, 9e-6)}


@pytest.fixture
def only_layered(monkeypatch):
    monkeypatch.delattr(sampling, "timeline")


def counts(device, circuit, shots=SHOTS):
    found = device.run(circuit, shots=shots).result().get_counts().int_outcomes()
    return np.array([found.get(outcome, 0) for outcome in range(2**circuit.num_clbits)])


def tilt(circuit, qubit, angle):
    circuit.sx(qubit)
    circuit.rz(angle, qubit)
    circuit.sx(qubit)
    circuit.rz(2 * angle, qubit)


def sandwich(step, repeats, tilted, excited):
    circuit = QuantumCircuit(4)
    for qubit in tilted:
        tilt(circuit, qubit, 1.2 + qubit / 4)
    for qubit in excited:
        circuit.x(qubit)
    circuit.barrier()
    for _ in range(repeats):
        circuit.compose(step, inplace=True)
        circuit.barrier()
    for qubit in tilted:
        tilt(circuit, qubit, 1.9 - qubit / 5)
    return circuit


def on_plain_aer(circuit, middle):
    """The outcomes' probabilities, with ``middle`` writing out the delays and two-qubit gates."""
    plain = QuantumCircuit(4)
    for instruction in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in instruction.qubits)
        if instruction.name in ("cz", "delay"):
            middle(plain, qubits)
        elif instruction.name != "barrier":
            plain.append(instruction.operation, qubits)
            error = fake().target[instruction.name][qubits].error
            plain.append(depolarizing_error(2 * error, 1), qubits)
    plain.save_probabilities()
    return AerSimulator(method="density_matrix").run(plain).result().data()["probabilities"]


def noisy_device(hamiltonian):
    device = SimulatedDevice.from_backend(fake(), range(4), hamiltonian, seed=1)
    device.lifetimes, device.readout_error = LIFETIMES, 0.0
    return device


def test_neighbours_that_decay_in_mid_delay_turn_the_target_as_on_plain_aer(only_layered):
    rates = {(0, 1): 40e3, (1, 2): -25e3, (2, 3): 30e3, (1, 3): 10e3}
    h = idle_hamiltonian(range(4), detunings={0: 11e3, 2: -23e3}, zz_rates=rates)
    step, slices = QuantumCircuit(4), 100
    step.delay(20, unit="us")

    def idle(plain, qubits):
        half = [thermal_relaxation_error(*LIFETIMES[q], 10e-6 / slices) for q in range(4)]
        turn = Operator(np.diag(np.exp(-20e-6j / slices * h.to_matrix().diagonal())))
        for part in range(2 * slices) if qubits == (0,) else ():
            for qubit, relaxation in enumerate(half):
                plain.append(relaxation, [qubit])
            if part % 2 == 0:
                plain.unitary(turn, range(4))

    circuit = sandwich(step, 1, tilted=[0, 2], excited=[1, 3])
    expected = on_plain_aer(circuit, idle)
    assert_counts_match(counts(noisy_device(h), circuit.measure_all(False)), SHOTS, expected)


@pytest.mark.parametrize("engine", ["layered", "aer", "trajectories"])
def test_repeated_czs_match_plain_aer(engine, monkeypatch):
    target, device = fake().target, noisy_device({"ZZZZ": 1e6})
    errors = {(0, 1): QuantumCircuit(2), (3, 2): QuantumCircuit(2)}
    step = QuantumCircuit(4)
    for sign, (pair, error) in zip((1, -2), errors.items(), strict=True):
        error.rz(0.01 * sign, 0)
        error.rz(-0.03, 1)
        error.rzz(0.02 * sign, 0, 1)
        device.miscalibrate("cz", pair, error)
        step.cz(*pair)
    device.gate_errors = {(2, 3): 0.008}
    longest = max(target["cz"][pair].duration for pair in errors)

    def gate(plain, pair):
        reported, seconds = target["cz"][pair].error, target["cz"][pair].duration
        first, second = (
            thermal_relaxation_error(each.t1, min(each.t2, 2 * each.t1), seconds)
            for each in (target.qubit_properties[qubit] for qubit in pair)
        )
        left = 1 - (reported if 0 in pair else 0.008)
        fidelity = average_gate_fidelity(first.expand(second))
        plain.cz(*pair)
        plain.compose(errors[pair], pair, inplace=True)
        plain.append(depolarizing_error(max(fidelity - left, 0) / (fidelity - 1 / 4), 2), pair)
        for qubit in pair:
            plain.append(thermal_relaxation_error(*LIFETIMES[qubit], longest), [qubit])

    circuit = sandwich(step, 33, tilted=[0, 2, 3], excited=[1])
    expected = on_plain_aer(circuit, gate)
    if engine == "layered":
        monkeypatch.delattr(sampling, "timeline")
    else:
        monkeypatch.setattr(sampling.LayeredEngine, "run", lambda *_: None)
    if engine == "trajectories":
        device.beats = 1.0
        monkeypatch.delattr(sampling, "run_on_aer")
    shots = 10_000 if engine == "trajectories" else SHOTS
    assert_counts_match(counts(device, circuit.measure_all(False), shots), shots, expected)


def test_a_delay_in_the_step_couples_the_pairs_without_a_joint_state(monkeypatch):
    device, step = (
        noisy_device(idle_hamiltonian(range(4), zz_rates={(1, 2): 60e3})),
        QuantumCircuit(4),
    )
    step.cz([0, 2], [1, 3])
    step.barrier()
    step.delay(250)
    circuit = sandwich(step, 4, tilted=[0, 2], excited=[1, 3]).measure_all(False)
    on_aer = counts(device, circuit)
    monkeypatch.setattr(sampling, "MAX_AER_QUBITS", 2)
    monkeypatch.delattr(sampling, "run_on_aer")
    found = counts(device, circuit)
    assert (np.abs(found - on_aer) <= 4.5 * np.sqrt(found + on_aer)).all()


_PIECES = {
    "barrier": lambda c, q: c.barrier(),
    "narrow barrier": lambda c, q: c.barrier(q),
    "tilt": lambda c, q: tilt(c, q, 1.0 + q),
    "x": lambda c, q: c.x(q),
    "delay": lambda c, q: c.delay(1000 * (q + 1), q),
    "cz": lambda c, q: c.cz(q, abs(q - 1)),
    "measure": lambda c, q: c.measure(q, q),
}
_STRETCHES = [["tilt", "x"], ["delay"], ["cz", "x", "tilt"], list(_PIECES)]
_stretch = st.sampled_from(_STRETCHES).flatmap(
    lambda names: st.lists(st.tuples(st.sampled_from(names), st.integers(0, 2)), max_size=3)
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(_stretch, min_size=1, max_size=3), st.sets(st.integers(0, 2)), st.integers(1, 2))
def test_barriers_do_not_decide_the_physics(stretches, tilted, repeats):
    h = idle_hamiltonian(range(4), detunings={1: 20e3}, zz_rates={(0, 1): 30e3, (1, 2): 50e3})
    device = noisy_device(h)
    device.readout_error = {0: (0.02, 0.1)}
    device.miscalibrate("x", [1], RXGate(0.4))
    circuit = QuantumCircuit(3, 3)
    ends = [("tilt", qubit) for qubit in sorted(tilted)]
    for stretch in [ends, *(each for each in stretches for _ in range(repeats)), ends]:
        for name, qubit in stretch:
            _PIECES[name](circuit, qubit)
        circuit.barrier()
    circuit.measure([0, 1, 2], [2, 0, 1])
    found = counts(device, circuit, 4000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling.LayeredEngine, "run", lambda *_: None)
        general = counts(device, circuit, 4000)
    assert (np.abs(found - general) <= 4.5 * np.sqrt(found + general)).all()


def test_gate_errors_and_phases_can_be_set_for_all_pairs_and_are_not_reported(only_layered):
    device = SimulatedDevice.from_backend(fake(), [3, 2, 1, 0], {"IIIZ": 0}, seed=1)
    reported = {(q, q + 1): fake().target["cz"][q, q + 1].error for q in range(3)}
    assert device.gate_errors == reported
    device.gate_errors = 0.0
    device.gate_errors = {(3, 2): 0.01}
    assert device.gate_errors == {(0, 1): 0, (1, 2): 0, (2, 3): 0.01}
    assert device.target["cz"][2, 3].error == reported[2, 3]

    ideal, step = SimulatedDevice({"IIIZ": 0}, seed=1), QuantumCircuit(4)
    ideal.gate_errors = {(3, 2): 0.01}
    ideal.miscalibrate("cz", None, np.kron(np.eye(2), RXGate(math.pi / 64)))
    step.cz([1, 2], [0, 3])
    found = counts(ideal, sandwich(step, 64, [], []).measure_all(False)).reshape(4, 4)
    mixed = 1 - (1 - 0.01 * 4 / 3) ** 64
    assert found[:, 0b01].sum() == SHOTS
    assert_counts_match(found[:, 0b01], SHOTS, mixed / 4 + (1 - mixed) * np.eye(4)[0b01])


def test_a_whole_chip_follows_a_drift_between_sampler_jobs(only_layered):
    size = fake().num_qubits
    couplings = dict.fromkeys({tuple(sorted(edge)) for edge in fake().coupling_map}, 4e3)
    device = SimulatedDevice(idle_hamiltonian(range(size), zz_rates=couplings), seed=1)
    circuit = QuantumCircuit(size)
    circuit.h(17)
    circuit.x(7)
    circuit.barrier()
    circuit.delay(20, unit="us")
    circuit.barrier()
    circuit.sdg(17)
    circuit.h(17)
    circuit.measure_all()
    for detuning in 0, 9e3:
        device.hamiltonian += idle_hamiltonian(range(size), detunings={17: detuning})
        bits = SamplerV2(device).run([circuit], shots=4000).result()[0].data.meas
        ones = bits.to_bool_array(order="little").sum(axis=0)
        expected = (1 - math.sin(2 * math.pi * (detuning - 4e3) * 20e-6)) / 2
        assert_counts_match(ones[17], 4000, expected)
        assert (ones[7], ones.sum() - ones[17]) == (4000, 4000)
