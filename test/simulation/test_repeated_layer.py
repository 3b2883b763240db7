"""The fast engine when the Hamiltonian acts all through a circuit, against time stepping."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_hamcert import ChipModel, idle_hamiltonian
from qiskit_hamcert.simulation import SimulatedDevice, sampling
from test.support import assert_counts_match, fake
from test.transpiler.circuits import exact, example, stage
from test.transpiler.reference import Stepper, Truth

SHOTS = 40_000
TRUTH = Truth(
    {0: 900e3, 1: -700e3, 2: 400e3, 3: 1100e3},
    {(0, 1): 150e3, (1, 2): 90e3, (2, 3): -120e3},
    {(0, 1): (0.02, -0.05, 0.04), (2, 3): (-0.03, 0.06, 0.1)},
)


@cache
def poor_chip():
    backend = FakeFez()
    backend.target.qubit_properties = [QubitProperties(t1=15e-6, t2=20e-6)] * 156
    for pair in (2, 3), (3, 2):
        backend.target.update_instruction_properties("cz", pair, InstructionProperties(12e-8, 0.03))
    return backend


@pytest.mark.parametrize(
    ("targets", "excited", "repeats"),
    [([0, 2], [1, 3], 9), ([1, 3], [2], 8), ([1], [0, 2, 3], 1), ([0, 3], [1], 0), ([2], [1], -1)],
)
def test_a_layer_or_a_wait_matches_the_reference(targets, excited, repeats, monkeypatch):
    monkeypatch.delattr(sampling, "scheduled_timeline")
    circuit = QuantumCircuit(4)
    circuit.sx(targets)
    circuit.x(excited)
    circuit.barrier()
    for _ in range(repeats):
        circuit.cz([0, 3], [1, 2])
        circuit.barrier()
    if repeats < 0:
        circuit.delay(30, range(4))
        circuit.barrier()
    circuit.rz(0.8, targets)
    circuit.sx(targets)
    device = SimulatedDevice.from_backend(poor_chip(), range(4), idle_hamiltonian(range(4)), 1)
    device.readout_error = 0.0
    stage(device, range(4), TRUTH)

    whole = circuit.copy()
    whole.rz(0, range(4))
    expected = np.diagonal(Stepper(whole, poor_chip().target).density(TRUTH)).real
    circuit.measure_all()
    # As in an experiment, no barrier parts the last pulses from the measurements.
    del circuit.data[-5]
    found = device.run(circuit, shots=SHOTS).result().get_counts().int_outcomes()
    assert_counts_match([found.get(outcome, 0) for outcome in range(16)], SHOTS, expected)


def test_a_compensated_circuit_warns_where_the_hamiltonian_acts_only_in_delays():
    device = SimulatedDevice.from_backend(fake(), range(2), idle_hamiltonian(range(2)), 1)
    circuit = ChipModel(exact(Truth({0: 1e3}))).compensation(device).run(example("GHZ", 2))
    circuit.measure_active()
    with pytest.warns(UserWarning, match="acts_during = 'circuit'"):
        device.run(circuit, shots=1).result()
