import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RXGate
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, thermal_relaxation_error
from qiskit_experiments.library import T1, RamseyXY
from qiskit_ibm_runtime import SamplerV2

from qiskit_hamcert import HamiltonianCertification, rydberg_chain
from qiskit_hamcert.simulation import SimulatedDevice, sampling
from test.support import (
    EPSILON,
    IDLE,
    assert_counts_match,
    chain,
    exact_evolution,
    fake,
    noisy,
    outcomes_of,
    pauli,
    predicted,
    value,
)


def counts(device, circuit, shots):
    found = device.run(circuit, shots=shots).result().get_counts().int_outcomes()
    return [found.get(outcome, 0) for outcome in range(2**circuit.num_clbits)]


def coin():
    circuit = QuantumCircuit(1, 1)
    circuit.sx(0)
    circuit.measure(0, 0)
    return circuit


def test_the_hamiltonian_acts_on_every_qubit_while_one_is_delayed():
    h = rydberg_chain(3)
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.delay(700, 0, unit="ms")
    expected = Statevector.from_label("00+").evolve(exact_evolution(h, 0.7)).probabilities()
    circuit.measure_all()
    assert_counts_match(counts(SimulatedDevice(h, seed=1), circuit, 20_000), 20_000, expected)


def test_delays_side_by_side_keep_their_own_lengths():
    circuit = QuantumCircuit(2, 2)
    for qubit, seconds in enumerate([np.pi / 2, np.pi]):
        circuit.delay(seconds, qubit, unit="s")
        circuit.measure(qubit, qubit)
    assert counts(SimulatedDevice({"IX": 1, "XI": 1}), circuit, 50) == [0, 50, 0, 0]


def test_a_seed_fixes_the_sequence_of_jobs_but_no_job_repeats_another():
    def shots(device):
        results = [SamplerV2(device).run([coin()] * 2, shots=64).result() for _ in range(2)]
        return ["".join(each.data.c.get_bitstrings()) for result in results for each in result]

    first = shots(SimulatedDevice({"Z": 1}, seed=4))
    assert len(set(first)) == 4
    assert shots(SimulatedDevice({"Z": 1}, seed=4)) == first
    assert shots(pickle.loads(pickle.dumps(SimulatedDevice({"Z": 1}, seed=4)))) == first
    assert shots(SimulatedDevice({"Z": 1}, seed=5)) != first


def test_a_job_keeps_the_hamiltonian_that_it_was_submitted_with():
    device, circuit = SimulatedDevice({"X": np.pi / 2}), QuantumCircuit(1, 1)
    circuit.delay(1, 0, unit="s")
    circuit.measure(0, 0)
    job = device.run([circuit] * 30, shots=1)
    device.hamiltonian = {"Z": 1.0}
    assert job.result().get_counts() == [{"1": 1}] * 30


def test_parameters_can_be_bound_at_run_time():
    circuit, angle = QuantumCircuit(1, 1), Parameter("angle")
    circuit.rx(angle, 0)
    circuit.measure(0, 0)
    job = SimulatedDevice({"Z": 1}).run(circuit, [{angle: [0, np.pi]}], shots=5)
    assert job.result().get_counts() == [{"0": 5}, {"1": 5}]


def test_stock_experiments_see_the_hamiltonian_and_the_noise():
    ideal = SimulatedDevice({"Z": np.pi * 3e5}, seed=1)
    frequency = value(RamseyXY([0], ideal).run(shots=500), "freq")
    assert frequency.n == pytest.approx(2.3e6, abs=5e3)
    lifetime = value(T1([0], np.linspace(1e-6, 150e-6, 15), noisy()[-1]).run(shots=2000), "T1")
    assert lifetime.n == pytest.approx(fake().qubit_properties(0).t1, abs=4 * lifetime.s)
    assert lifetime.s < 3e-6


def test_a_changed_readout_error_is_fed_forward_and_not_reported():
    device = SimulatedDevice.from_backend(fake(), [1, 2], {"ZZ": 0}, seed=1)
    reported = fake().target["measure"][1,].error
    assert device.readout_error[1] == reported
    device.readout_error = {1: (0.3, 0.1), 2: 0.0}
    assert device.target["measure"][1,].error == reported
    circuit = QuantumCircuit(3, 3)
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.x(2)
    circuit.measure(2, 1)
    # A second reading errs independently, because the qubit itself did not flip.
    circuit.measure(1, 2)
    found = np.array(counts(device, circuit, 5000))
    assert_counts_match(found[[0b000, 0b011, 0b100, 0b111]], 5000, [0.49, 0.21, 0.21, 0.09])


def test_a_qubit_relaxes_while_it_waits_for_feed_forward():
    device = noisy()[-1]
    device.readout_error = 0.0
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.measure(1, 1)
    with circuit.if_test((1, 1)):
        circuit.x(0)
    circuit.measure(0, 0)
    target = fake().target
    wait = target["measure"][1,].duration + 600e-9
    lost = 1 - np.exp(-wait / target.qubit_properties[0].t1) * (1 - target["x"][0,].error)
    assert_counts_match(counts(device, circuit, 20_000)[0], 20_000, lost)


def test_a_gate_can_be_miscalibrated_and_repaired():
    device = SimulatedDevice({"Z": 0})
    device.miscalibrate("sx", [0], RXGate(np.pi / 2))
    assert counts(device, coin(), 50) == [0, 50]
    device.miscalibrate("sx", [0], None)
    assert min(counts(device, coin(), 200)) > 50


@pytest.mark.parametrize(
    ("backend", "strategy", "size", "drift"),
    [
        ("Fez", "adaptive", 3, ("Z", [1])),
        ("Fez", "adaptive", 3, ("XY", [0, 1])),
        ("Pittsburgh", "adaptive", 3, ("ZZ", [0, 1])),
        ("Fez", "static", 4, ("Z", [2])),
        ("Pittsburgh", "local", 14, ("ZZ", [1, 2])),
    ],
)
def test_noisy_rates_match_the_prediction(backend, strategy, size, drift):
    *arguments, device = noisy(range(size), backend=backend)
    experiment = HamiltonianCertification(*arguments, device, strategy=strategy, seed=1)
    drift = pauli(*drift, EPSILON, size)
    device.hamiltonian = arguments[1] + drift
    found = outcomes_of(experiment.run(shots=1500, backend_run=True, analysis=None))
    expected = predicted(experiment, drift)
    for field in "mismatches", "forbidden":
        observed, rates = (
            np.hstack([getattr(o, field) for o in each]) for each in (found, expected)
        )
        assert_counts_match(observed, 1500, rates)


def on_plain_aer(circuit, hamiltonian, size, slices=3):
    """The same physics from Aer's own noise channels, written apart from the device."""
    target, noise = fake().target, NoiseModel()
    for q in range(size):
        error = target["measure"][q,].error
        noise.add_readout_error(ReadoutError([[1 - error, error], [error, 1 - error]]), [q])
        noise.add_quantum_error(depolarizing_error(2 * target["sx"][q,].error, 1), ["sx", "x"], [q])
    plain = QuantumCircuit(circuit.qubits[:size], *circuit.cregs)

    def relax(q, seconds):
        t1, t2 = target.qubit_properties[q].t1, target.qubit_properties[q].t2
        plain.append(thermal_relaxation_error(t1, min(t2, 2 * t1), seconds), [q])

    waited, delays = set(), 0
    for instruction in circuit.data:
        q = circuit.find_bit(instruction.qubits[0]).index
        if instruction.name == "if_else" and q not in waited:
            waited.add(q)
            relax(q, target["measure"][0,].duration + 600e-9)
        if instruction.name != "delay":
            plain.append(instruction)
        elif (delays := delays + 1) == size:
            for step in range(2 * slices):
                for each in range(size):
                    relax(each, IDLE / slices / 2)
                for _, qubits, strength in hamiltonian.to_sparse_list() if step % 2 == 0 else ():
                    gate = plain.rz if len(qubits) == 1 else plain.rzz
                    gate(2 * strength.real * IDLE / slices, *qubits)
    return AerSimulator(noise_model=noise, seed_simulator=3), plain


def test_the_whole_chip_shortcut_matches_plain_aer_on_12_qubits(monkeypatch):
    size, shots = 12, 700
    *arguments, device = noisy(range(size))
    # The second term couples two targets, which then need a joint state.
    truth = chain(range(size)) + pauli("Z", [4], EPSILON, size) + pauli("ZZ", [5, 7], EPSILON, size)
    device.hamiltonian = truth
    experiment = HamiltonianCertification(*arguments, device, strategy="local", seed=1)
    circuits = [each for each in experiment.native_circuits() if each.has_control_flow_op()][2:4]
    monkeypatch.delattr(sampling, "run_on_aer")

    def statistics(result):
        bits = np.array([[int(bit) for bit in shot] for shot in result.get_memory()])
        return np.hstack([bits, bits[:, 1:] ^ bits[:, :-1], bits[:, 2:] ^ bits[:, :-2]]).sum(axis=0)

    for circuit in circuits:
        rates = statistics(device.run(circuit, shots=50_000, memory=True).result()) / 50_000
        simulator, plain = on_plain_aer(circuit, truth, size)
        found = statistics(simulator.run(plain, shots=shots, memory=True).result())
        assert np.abs((found - shots * rates) / np.sqrt(shots * rates * (1 - rates))).max() < 4


def test_the_shortcut_handles_gates_resets_and_else_like_aer(monkeypatch):
    h = SparsePauliOp.from_list([("ZZZ", 3e4), ("IZZ", 5e4), ("ZII", 2e4)])
    circuit = QuantumCircuit(3, 3)
    circuit.sx(range(3))
    circuit.cz(1, 0)
    circuit.delay(5000, range(3))
    circuit.sx(0)
    circuit.measure([0, 2], [0, 2])
    circuit.reset(0)
    with circuit.if_test((circuit.cregs[0], 0b101)) as otherwise:
        circuit.x(0)
    with otherwise:
        circuit.sx(1)
    circuit.cz(0, 1)
    circuit.delay(3000, range(3))
    circuit.sx(1)
    circuit.measure(1, 1)
    device = SimulatedDevice.from_backend(fake(), range(3), h, seed=1)
    on_aer = counts(device, circuit, 20_000)
    monkeypatch.setattr(sampling, "MAX_AER_QUBITS", 2)
    monkeypatch.delattr(sampling, "run_on_aer")
    assert_counts_match(on_aer, 20_000, np.divide(counts(device, circuit, 400_000), 400_000))


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda device: setattr(device, "hamiltonian", {"Z": 1}), "3 physical_qubits"),
        (lambda device: setattr(device, "readout_error", 1.5), "probability"),
        (lambda device: setattr(device, "readout_error", {999: 0.1}), "below 156"),
        (lambda device: device.miscalibrate("cz", [0, 2], None), "native"),
        (lambda device: device.miscalibrate("cz", [0, 1], RXGate(1)), "unitary on 2"),
        (lambda device: device.run(coin(), meas_level=1), "meas_level"),
        (lambda device: device.run(coin().decompose()).result(), "Transpile"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse(noisy()[-1])
