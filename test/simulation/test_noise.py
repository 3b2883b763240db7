"""The noise that a user assigns, against closed formulas, in every engine."""

import math

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit

from qiskit_hamcert import idle_hamiltonian
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import assert_counts_match, fake, pauli

SHOTS, TIME = 20_000, 20e-6


def idle_device(engine, detuning=0.0):
    """Qubit 0 is the one under test. The others only decide which engine runs the circuit."""
    size = 10 if engine == "trajectories" else 2
    couplings = {(q, q + 1): 1e-3 for q in range(size - 1)}
    h = idle_hamiltonian(range(size), detunings={0: detuning}, zz_rates=couplings)
    return SimulatedDevice(h + pauli("X", [1], 1e-3, size) if engine == "aer" else h, seed=1)


def ones(device, engine, prepare, finish, *, echo=False):
    size = device.num_qubits
    circuit = QuantumCircuit(size, size)
    prepare(circuit)
    circuit.barrier()
    circuit.delay(TIME / 2, unit="s")
    if echo:
        circuit.x(0)
    circuit.delay(TIME / 2, unit="s")
    circuit.barrier()
    finish(circuit)
    circuit.measure(range(size), range(size))
    if engine != "layered":
        circuit.measure(1, 1)
    memory = device.run(circuit, shots=SHOTS, memory=True).result().get_memory()
    return np.array([shot[-1] == "1" for shot in memory])


def hadamard(circuit):
    circuit.h(0)


engines = pytest.mark.parametrize("engine", ["aer", "trajectories", "layered"])


@engines
@pytest.mark.parametrize(("t2", "acting"), [(25e-6, 25e-6), (500e-6, 60e-6)])
def test_lifetimes_set_the_decay_and_t2_is_held_to_twice_t1(engine, t2, acting):
    device = idle_device(engine)
    device.lifetimes = {0: (30e-6, t2)}
    assert device.lifetimes[0] == (30e-6, acting)
    survived = ones(device, engine, lambda c: c.x(0), lambda c: None).sum()
    flipped = ones(device, engine, hadamard, hadamard).sum()
    expected = [math.exp(-TIME / 30e-6), (1 - math.exp(-TIME / acting)) / 2]
    assert_counts_match([survived, flipped], SHOTS, expected)


@engines
def test_a_beat_multiplies_the_fringe_and_an_echo_undoes_it(engine):
    device = idle_device(engine, detuning=4e3)
    device.beats = {0: 18e3}
    contrast = math.cos(2 * math.pi * 18e3 * TIME)
    assert contrast < -0.5
    fringe = contrast * math.cos(2 * math.pi * 4e3 * TIME)
    shots = ones(device, engine, hadamard, hadamard)
    # Each half alone: the two signs must not come in runs.
    assert_counts_match(shots.reshape(2, -1).sum(axis=1), SHOTS // 2, [(1 - fringe) / 2] * 2)
    assert not ones(device, engine, hadamard, hadamard, echo=True).any()


@engines
def test_readout_can_be_lopsided_or_stuck(engine):
    device = idle_device(engine)

    def read():
        return [ones(device, engine, p, lambda c: None).sum() for p in (id, lambda c: c.x(0))]

    device.readout_error = {0: (0.02, 0.3)}
    assert_counts_match(read(), SHOTS, [0.02, 0.7])
    device.readout_error = {0: (1, 0)}
    assert read() == [SHOTS, SHOTS]


def test_assignments_add_up_keep_gaps_and_are_not_reported():
    device = SimulatedDevice.from_backend(fake(), [4, 2], {"ZZ": 0})
    reported = fake().qubit_properties(2).t1
    device.lifetimes = {4: (10e-6, 50e-6)}
    device.lifetimes = pd.Series({4: np.array([40e-6, np.nan]), 2: (None, 1e-6)})
    device.lifetimes = {}
    assert device.lifetimes == {4: (40e-6, 50e-6), 2: (reported, 1e-6)}
    assert device.target.qubit_properties[4].t1 == fake().qubit_properties(4).t1 != 40e-6
    device.beats = 3e3
    device.beats = {2: 0}
    assert device.beats == {4: 3e3, 2: 0}


@pytest.mark.parametrize(
    ("name", "value", "error", "message"),
    [
        ("lifetimes", {0: (1e-6, 1e-6), 1: 1e-4}, TypeError, "pair"),
        ("lifetimes", {0: ("1", "2")}, TypeError, "pair"),
        ("lifetimes", {0: (0, 1e-4)}, ValueError, "positive"),
        ("lifetimes", (1e-4, -1e-4), ValueError, "positive"),
        ("lifetimes", {2: (1, 1)}, ValueError, "below 2"),
        ("gate_errors", {(0, 1): 1.5}, ValueError, "between 0 and 1"),
        ("gate_errors", {(0, 2): 0.1}, ValueError, "coupled pairs"),
        ("gate_errors", {0: 0.1}, TypeError, "key of gate_errors"),
        ("beats", {0: math.nan}, ValueError, "finite"),
        ("beats", [1e3, 2e3], TypeError, "real number"),
        ("beats", {"0": 1e3}, TypeError, "key of beats"),
    ],
)
def test_a_bad_assignment_changes_nothing(name, value, error, message):
    device = SimulatedDevice({"ZZ": 1})
    before = dict(getattr(device, name))
    with pytest.raises(error, match=message):
        setattr(device, name, value)
    assert getattr(device, name) == before
