import math

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_hamcert.simulation.drifting import DriftingDevice, fake_backend
from test.support import assert_counts_match

WATCHED = [0, 1, 2, 3]


def ramsey(target, excited, step):
    """The target's chance to read 1 is (1 - sin(angle)) / 2 after a turn about Z."""
    circuit = QuantumCircuit(7, 1)
    circuit.sx(target)
    for qubit in excited:
        circuit.x(qubit)
    circuit.barrier()
    step(circuit)
    circuit.barrier()
    circuit.rz(math.pi / 2, target)
    circuit.sx(target)
    circuit.measure(target, 0)
    return circuit


def test_a_step_is_the_same_however_it_was_reached():
    def shots(device):
        circuit = ramsey(0, [], lambda c: c.delay(16, 0))
        circuit.data.pop(-2)
        return device.run(circuit, shots=64, memory=True).result().get_memory()

    walked, resumed = (DriftingDevice.from_name("fake_perth", 3) for _ in range(2))
    for step in range(12):
        shots(walked)
        walked.set_step(step, WATCHED)
    resumed.set_step(11, WATCHED)
    assert (resumed.truth, resumed.jumps) == (walked.truth, walked.jumps)
    assert resumed.hamiltonian == walked.hamiltonian
    assert (first := shots(resumed)) == shots(walked)
    resumed.set_step(11, WATCHED)
    assert shots(resumed) != first
    assert DriftingDevice.from_name("fake_perth", 4).hamiltonian != resumed.hamiltonian


@pytest.mark.parametrize("seed", range(3))
def test_it_wanders_slowly_and_jumps_early_among_the_watched_qubits(seed):
    device = DriftingDevice.from_name("fake_perth", seed)
    for step in range(1, 20):
        before = device.truth
        device.set_step(step, WATCHED)
        jumped = {jump.quantity: jump.size for jump in device.jumps if jump.step == step}
        for quantity, value in device.truth.items():
            limit = 2e-5 if quantity.kind.startswith("gate") else 40
            assert 0 < abs(value - before[quantity] - jumped.get(quantity, 0)) <= limit
    early = [abs(jump.size) for jump in device.jumps if jump.step <= 3]
    assert 0.02 <= min(early) <= 0.03
    assert 12e3 <= max(early) <= 18e3
    assert len(device.jumps) >= 4
    assert all(set(jump.quantity.qubits) <= set(WATCHED) for jump in device.jumps)


def test_a_lively_chip_moves_like_the_measured_ones():
    device, course = DriftingDevice.from_name("fake_fez"), []
    for step in [*range(8), 36, 72, 108, 144]:
        device.set_step(step, [0, 1], lively=True)
        course.append([device.truth["detuning", (qubit,)] for qubit in range(156)])
    course = np.array(course)
    in_a_step = np.sqrt(np.mean(np.diff(course[:8], axis=0) ** 2, axis=0))
    assert 400 < np.median(in_a_step) < 700
    in_an_hour = np.sqrt(np.mean(np.diff(course[[0, -4, -3, -2, -1]], axis=0) ** 2, axis=0))
    assert 600 < np.median(in_an_hour) < 1000
    assert (np.flatnonzero(course.std(axis=0)[2:] > 2e3) + 2).tolist() == device.restless_qubits
    assert len(device.restless_qubits) == 5


def test_detunings_are_a_few_kilohertz_and_an_older_folders_chip_stays():
    device = DriftingDevice.from_name("fake_fez")
    new = device.truth
    device.set_step(0, far_detuned=True)
    sizes, old = (
        np.abs([truth["detuning", (q,)] for q in range(156)]) for truth in (new, device.truth)
    )
    assert 2e3 < np.median(sizes) < 4e3
    assert 15e3 < np.sort(sizes)[-2] < sizes.max() <= 32e3
    assert 25e3 < np.median(old) < 35e3
    assert all(device.truth[term] == new[term] for term in new if term.kind != "detuning")


def test_circuits_see_the_stated_truth():
    device, shots = DriftingDevice.from_name("fake_prague", 1), 100_000
    device.set_step(3, [0, 1])
    device.lifetimes, device.readout_error, device.gate_errors = (math.inf, math.inf), 0.0, 0.0
    truth = device.truth

    def layer(circuit):
        for _ in range(64):
            circuit.cz(0, 1)

    def idle(circuit):
        circuit.delay(3, unit="us")

    angles = [
        2 * math.pi * 3e-6 * truth["detuning", (1,)],
        2 * math.pi * 3e-6 * (truth["detuning", (1,)] - truth["zz_rate", (0, 1)]),
        64 * (truth["gate_z", (1, 0)] + truth["gate_zz", (0, 1)]),
        64 * (truth["gate_z", (1, 0)] - truth["gate_zz", (0, 1)]),
    ]
    circuits = [ramsey(1, excited, step) for step in (idle, layer) for excited in ([], [0])]
    found = [each["1"] for each in device.run(circuits, shots=shots).result().get_counts()]
    assert_counts_match(found, shots, (1 - np.sin(angles)) / 2)


@pytest.mark.parametrize(
    ("name", "hint"),
    [("fake_fes", "mean fake_fez"), ("FakeManilaV2", "mean fake_manila"), ("x", "are .*fake_fez")],
)
def test_an_unknown_name_gets_the_near_ones(name, hint):
    with pytest.raises(ValueError, match=hint):
        fake_backend(name)
