"""The mode in which the Hamiltonian acts all through a circuit, against Qiskit's own schedule."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CPhaseGate
from qiskit.quantum_info import Statevector
from qiskit_ibm_runtime import SamplerV2

from qiskit_hamcert import idle_hamiltonian
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import assert_counts_match, fake

SHOTS = 20_000
DETUNINGS, RATES = {0: 9e5, 1: -5e5, 2: 3e5}, {(0, 1): 8e5, (1, 2): -6e5}
PULSE, READ, LATENCY = 24e-9, 1560e-9, 600e-9


def device_with(detunings, rates=None, *, noise=False):
    h = idle_hamiltonian(range(3), detunings=detunings, zz_rates=rates)
    device = SimulatedDevice.from_backend(fake(), range(3), h, seed=1, noise=noise)
    device.acts_during = "circuit"
    return device


def counts(device, circuit):
    found = device.run(circuit, shots=SHOTS).result().get_counts().int_outcomes()
    return np.array([found.get(outcome, 0) for outcome in range(2**circuit.num_clbits)])


def stepped(circuit):
    """The outcomes' chances, by steps of half a dt through the schedule that Qiskit makes."""
    target = fake().target
    timed = transpile(circuit, fake(), optimization_level=0, scheduling_method="alap")
    gates = []
    for each, start in zip(timed.data, timed.op_start_times, strict=True):
        if each.name not in ("delay", "barrier", "measure"):
            qubits = tuple(timed.find_bit(qubit).index for qubit in each.qubits)
            length = round(target[each.name][qubits].duration / target.dt)
            gates.append((2 * start, length, each.operation, qubits))
    excited, state = np.arange(8)[:, None] >> np.arange(3) & 1, Statevector.from_int(0, 8)
    for tick in range(max(start + 2 * length for start, length, *_ in gates) + 1):
        busy = []
        for start, length, gate, qubits in gates:
            if tick == start + length:
                state = state.evolve(gate, qubits)
                state = state.evolve(CPhaseGate(0.3), qubits) if len(qubits) == 2 else state
            if len(qubits) == 2 and start <= tick < start + 2 * length:
                busy = qubits
        hertz = sum(-f * excited[:, q] for q, f in DETUNINGS.items() if q not in busy)
        for pair, rate in RATES.items():
            hertz = hertz + rate * excited[:, pair].prod(axis=1) * (set(pair) != set(busy))
        state = Statevector(state.data * np.exp(-1j * math.pi * hertz * target.dt))
    return state.probabilities()


_PIECES = {
    "sx": lambda c, q: c.sx(q),
    "x": lambda c, q: c.x(q),
    "rz": lambda c, q: c.rz(0.7 + q, q),
    "cz": lambda c, q: c.cz(q, abs(q - 1)),
    "delay": lambda c, q: c.delay(10 + 7 * q, q),
    "barrier": lambda c, q: c.barrier(q, abs(q - 1)),
}


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.sampled_from(list(_PIECES)), st.integers(0, 2)), min_size=6))
def test_it_agrees_with_small_steps_through_qiskits_schedule(pieces):
    circuit = QuantumCircuit(3, 3)
    circuit.sx(range(3))
    circuit.cz(0, 1)
    for name, qubit in pieces:
        _PIECES[name](circuit, qubit)
    circuit.sx(range(3))
    circuit.measure(range(3), range(3))
    device = device_with(DETUNINGS, RATES)
    device.miscalibrate("cz", None, CPhaseGate(0.3))
    assert_counts_match(counts(device, circuit), SHOTS, stepped(circuit))


@pytest.mark.parametrize("noise", [False, True])
def test_a_spectator_turns_and_decays_through_a_measurement_and_its_feed_forward(noise):
    device = device_with({0: 50e3}, {(0, 1): 20e3}, noise=noise)
    device.readout_error, device.lifetimes = 0.0, {1: (math.inf, math.inf)}
    circuit = QuantumCircuit(3, 2)
    circuit.sx(0)
    circuit.x(1)
    circuit.barrier()
    circuit.measure(1, 1)
    for qubit in 1, 2:
        with circuit.if_test((1, 1)):
            circuit.x(qubit)
    circuit.barrier()
    circuit.rz(math.pi / 2, 0)
    circuit.sx(0)
    circuit.measure(0, 0)
    seconds = READ + LATENCY + 2 * PULSE
    angle = 2 * math.pi * (50e3 * seconds - 20e3 * (seconds - PULSE))
    contrast = math.exp(-seconds / device.lifetimes[0][1])
    assert (contrast < 0.98) == noise
    found = counts(device, circuit)[1::2].sum()
    assert_counts_match(found, SHOTS, (1 - contrast * math.sin(angle)) / 2)


@pytest.mark.parametrize("route", [lambda device: device, SamplerV2])
def test_a_drift_that_no_circuit_can_see_is_warned_of_once(route):
    def run(device, *circuits):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            route(device).run(list(circuits), shots=1).result()
        return [each for each in caught if "miscalibrate" in str(each.message)]

    gates, idle = QuantumCircuit(1), QuantumCircuit(1)
    gates.x(0)
    idle.delay(1, unit="us")
    gates.measure_all()
    idle.measure_all()
    device = SimulatedDevice({"Z": 1.0})
    assert not run(device, gates)
    device.hamiltonian = {"Z": 2.0}
    assert len(run(device, gates, gates)) == 1
    assert not run(device, gates)
    device.hamiltonian = {"Z": 3.0}
    assert not run(device, gates, idle)
    timed = device_with({})
    timed.hamiltonian = {"ZZZ": 1.0}
    assert not run(timed, gates)


def test_a_qubit_turns_its_neighbour_until_its_reset_ends():
    seconds = fake().target["reset"][0,].duration
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.sx(1)
    circuit.barrier()
    circuit.reset(0)
    circuit.barrier()
    circuit.sx(1)
    circuit.measure(1, 0)
    chance = math.cos(math.pi * 2e5 * (seconds + PULSE / 2)) ** 2
    assert_counts_match(
        counts(device_with({}, {(0, 1): 2e5}), circuit), SHOTS, [1 - chance, chance]
    )
