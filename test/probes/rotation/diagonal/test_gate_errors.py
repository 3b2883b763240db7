"""A CZ's measured error, against Aer's channels and their exact average infidelity."""

import numpy as np
import pytest
from qiskit.circuit.library import CZGate, RZZGate
from qiskit.quantum_info import average_gate_fidelity
from qiskit_aer import AerSimulator, noise

import qiskit_hamcert as hc
from qiskit_hamcert.chip.layers import layer_of
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake

RELAXING = noise.amplitude_damping_error(0.02).tensor(noise.phase_damping_error(0.01))


def error_in(experiment):
    data = experiment.run(analysis=None, backend_run=True, seed_simulator=1)
    row = hc.qubit_health(data).iloc[0]
    return row.gate_error, row.gate_error_error


@pytest.mark.parametrize(
    ("channel", "factor"),
    [
        (RELAXING, 1),
        (noise.pauli_error([*((p, 0.004) for p in ("IX", "IY", "YX")), ("II", 0.988)]), 1),
        (noise.pauli_error([("ZZ", 0.01), ("II", 0.99)]), 2),
    ],
    ids=["relaxation", "flips", "ZZ counts twice"],
)
def test_it_is_the_average_infidelity_whatever_the_readout(channel, factor):
    model = noise.NoiseModel(["cz", "rz", "sx", "x"])
    model.add_all_qubit_quantum_error(channel, "cz")
    model.add_all_qubit_readout_error([[0.97, 0.03], [0.06, 0.94]])
    backend = AerSimulator(noise_model=model, method="density_matrix")
    layer = layer_of(CZGate(), [(0, 1)], [0, 1])
    found, error = error_in(hc.HamiltonianLearning.for_layer(layer, backend, repetitions=24))
    truth = factor * (1 - average_gate_fidelity(channel.to_quantumchannel()))
    assert found == pytest.approx(truth, rel=0.12)
    assert error < 0.06 * truth


@pytest.fixture(scope="module")
def device():
    return SimulatedDevice.from_backend(fake(), [1, 2], hc.idle_hamiltonian([1, 2]), seed=1)


def block(device):
    (layer,) = hc.gate_layers(device, [1, 2])
    return hc.ChangePointMonitor.for_layer(layer, layer.hamiltonian, device, drift_rad=0.01)


def test_a_block_states_its_uncertainty_and_leaves_out_a_steady_phase(device):
    device.gate_errors = 0.005
    device.miscalibrate("cz", (1, 2), RZZGate(0.02))
    found, errors = np.array([error_in(block(device)) for _ in range(12)]).T
    device.miscalibrate("cz", (1, 2), None)
    assert found.mean() == pytest.approx(0.005 * 16 / 15, rel=0.12)
    assert 0.55 < found.std(ddof=1) / errors.mean() < 1.6


@pytest.mark.parametrize("truth", [0.03, 0.1])
def test_a_gate_that_leaves_little_contrast_is_found_bad(device, truth):
    device.gate_errors = truth
    found, error = error_in(block(device))
    assert truth / 2 < found < 1.5 * truth
    assert error < found / 2


def test_a_gate_that_leaves_no_contrast_has_no_figure(device):
    device.gate_errors = 0.75
    assert np.isnan(error_in(block(device))).all()
