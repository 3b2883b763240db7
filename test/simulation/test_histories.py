"""The engine for dynamic circuits, against Aer following each shot."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_hamcert import rydberg_chain
from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.simulation.aer_engine import run_on_aer
from qiskit_hamcert.simulation.clusters import split
from qiskit_hamcert.simulation.histories import Histories
from qiskit_hamcert.simulation.physics import Physics
from qiskit_hamcert.simulation.timeline import timeline
from qiskit_hamcert.terms import terms_of
from test.support import assert_counts_match, fake

H = 1e5 * rydberg_chain(3)
LOUD = {
    "readout": {0: (0.05, 0.2), 1: (0.15, 0.02)},
    "changed_lifetimes": {0: (9e-6, 7e-6), 2: (5e-6, 9e-6)},
    "gate_errors": {(0, 1): 0.2, (1, 2): 0.1},
}


def random_dynamic_circuit(rng, *, resets):
    circuit = QuantumCircuit(3, 4)

    def turn(qubit):
        for angle in rng.uniform(0, 6, 2):
            circuit.rz(angle, qubit)
            circuit.sx(qubit)

    for qubit in range(3):
        turn(qubit)
    circuit.cz(0, 1)
    circuit.delay(1000, range(3))
    circuit.measure(1, 3)
    with circuit.if_test((circuit.clbits[3], 1)) as otherwise:
        turn(1)
    with otherwise:
        circuit.cz(2, 1)
    if resets:
        circuit.reset(0)
    turn(0)
    circuit.delay(400, range(3))
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 0)):
        turn(2)
    circuit.measure([1, 2], [1, 2])
    return circuit


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("is_noisy", [False, True])
def test_the_outcomes_are_distributed_as_on_aer(seed, is_noisy):
    target = fake().target
    if not is_noisy:
        target = SimulatedDevice(H).target
        target.dt = fake().target.dt
    physics = Physics(terms_of(H), Calibration(target), **(LOUD if is_noisy else {}))
    circuit = random_dynamic_circuit(np.random.default_rng(seed), resets=is_noisy and seed)
    (cluster,) = split(timeline(circuit, physics), physics.terms)
    words = Histories(cluster, circuit, physics).run(400_000, seed)
    chances = (np.bincount(words, minlength=16) + 0.5) / len(words)
    # The first shots must be like the rest too: they come in a random order.
    for sample in run_on_aer(cluster, circuit, physics, 3000, seed, {}), words[:3000]:
        assert_counts_match(np.bincount(sample, minlength=16), 3000, chances)


def test_a_state_that_is_too_large_or_too_dear_is_left_to_aer():
    circuit = QuantumCircuit(8, 8)
    circuit.sx(range(8))
    circuit.cz(range(7), range(1, 8))
    circuit.measure(range(8), range(8))
    physics = Physics((), Calibration(fake().target))
    (cluster,) = split(timeline(circuit, physics), ())
    histories = Histories(cluster, circuit, physics)
    assert histories.is_worthwhile(1000)
    assert not histories.is_worthwhile(10)
