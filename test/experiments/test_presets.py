"""The short constructors, in hertz and radians."""

import warnings

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, IDLE, chain, fake, value

QUBITS = [0, 1, 2]
RATES = {"zz_rates": {(0, 1): 5e3, (1, 2): -8e3}, "detunings": {0: 20e3, 2: -11e3}}
TRUTH = hc.idle_hamiltonian(QUBITS, **RATES)
KINDS = [hc.HamiltonianCertification, hc.ChangePointMonitor]


def device(hamiltonian=TRUTH):
    return SimulatedDevice.from_backend(fake(), QUBITS, hamiltonian, seed=1)


@pytest.fixture(scope="module")
def estimate():
    return hc.HamiltonianEstimate.from_data(hc.HamiltonianLearning(QUBITS, device()).run())


@pytest.fixture(scope="module")
def layer():
    return hc.gate_layers(fake(), [0, 1, 2, 3])[0]


@pytest.mark.parametrize(("hertz", "verdict"), [(0, "accept"), (5e3, "reject")])
def test_an_estimate_certifies_its_device_to_the_hertz_asked(estimate, hertz, verdict):
    backend = device(TRUTH + hc.idle_hamiltonian(QUBITS, detunings={1: hertz}))
    experiment = hc.HamiltonianCertification.for_idle(QUBITS, estimate, backend, seed=1)
    assert experiment.spec.epsilon == pytest.approx(EPSILON)
    assert not any("if_else" in each.count_ops() for each in experiment.circuits())
    assert value(experiment.run(), "verdict") == verdict


def test_an_estimate_serves_some_of_its_qubits_in_any_order(estimate):
    monitor = hc.ChangePointMonitor.for_idle([1, 0], estimate, fake(), time=IDLE)
    wanted = hc.idle_hamiltonian([1, 0], zz_rates={(0, 1): 5e3}, detunings={0: 20e3})
    assert abs((monitor.hamiltonian - wanted).simplify().coeffs).max() < np.pi * 500


def test_a_state_keeps_its_time_whatever_the_backend_now_suggests():
    first = hc.ChangePointMonitor.for_idle(QUBITS, TRUTH, device(), time=7e-6)
    state = hc.MonitorState.from_data(first.run())
    assert hc.ChangePointMonitor.for_idle(QUBITS, TRUTH, device()).spec.time > 7e-6
    assert hc.ChangePointMonitor.for_idle(QUBITS, TRUTH, device(), state=state).spec.time == 7e-6


@pytest.mark.parametrize("kind", KINDS)
def test_radians_become_coefficients_and_repetitions(kind, layer):
    short = kind.for_layer(layer, layer.hamiltonian, fake(), drift_rad=0.02, tolerance=0.004)
    spec = kind.from_config(short.config()).spec
    assert (spec.epsilon, spec.tolerance, spec.time, spec.repetitions) == (0.01, 0.002, 32, 32)


def test_a_layer_is_learned_and_then_certified(layer):
    backend = SimulatedDevice.from_backend(fake(), [0, 1, 2, 3], chain([0, 1, 2, 3]), seed=1)
    learned = hc.HamiltonianEstimate.from_data(
        hc.HamiltonianLearning.for_layer(layer, backend).run()
    )
    certification = hc.HamiltonianCertification.for_layer(layer, learned, backend)
    assert value(certification.run(), "verdict") == "accept"
    with pytest.raises(ValueError, match="estimate of idle qubits, but is one of gates"):
        hc.ChangePointMonitor.for_idle(layer.physical_qubits, learned, backend)


def test_an_h0_that_is_not_diagonal_gets_the_general_tier():
    h0 = SparsePauliOp(["IX", "ZZ"], [3e3, 8e3])
    assert hc.ChangePointMonitor.for_idle([0, 1], h0, fake(), time=IDLE).spec.strategy.dynamic


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"drift_hz": 0}, "drift_hz must be greater"),
        ({"drift_hz": 1e-3}, "Write 5 kHz as 5e3"),
        ({"tolerance": 6e3}, "below drift_hz, 5000"),
        ({"strategy": "local"}, "chooses strategy itself"),
    ],
)
def test_a_mistake_is_named_in_the_units_of_the_call(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hc.HamiltonianCertification.for_idle(QUBITS, TRUTH, fake(), **keywords)


def test_the_wrong_estimate_or_layer_is_refused(estimate, layer):
    with pytest.raises(ValueError, match=r"lacks qubits \[3\]"):
        hc.ChangePointMonitor.for_idle([2, 3], estimate, fake())
    with pytest.raises(ValueError, match="estimate of gates"):
        hc.ChangePointMonitor.for_layer(layer, estimate, fake())
    with pytest.raises(TypeError, match="one GateLayer"):
        hc.HamiltonianLearning.for_layer([layer], fake())


@pytest.mark.parametrize("kind", KINDS)
def test_the_dear_tier_is_pointed_out_unless_it_was_asked_for(kind):
    arguments = [0, 1], chain([0, 1]), IDLE, EPSILON, fake()
    with pytest.warns(UserWarning, match="use for_idle") as caught:
        experiment = kind(*arguments, probe="rotation")
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kind.from_config(experiment.config())
        kind(*arguments, probe="rotation", drifts="two-qubit")
        kind(*arguments)


def test_a_left_out_neighbours_measured_coupling_counts_as_a_field():
    backend = SimulatedDevice({"IZ": 1e4, "ZZ": 2e4}, seed=1)
    arguments = [0, 1], {"IZ": 1e4, "ZZ": 1e4}, 1e-5, 2e4, backend
    run = hc.HamiltonianCertification(*arguments, probe="rotation", drifts="two-qubit")
    estimate = hc.HamiltonianEstimate.from_data(run.run(analysis=None))
    h0 = hc.HamiltonianCertification.for_idle([0], estimate, backend, time=1e-5).hamiltonian
    assert dict(h0.to_list())["Z"].real == pytest.approx(3e4, abs=3e3)


def test_the_estimate_of_other_gates_on_the_same_qubits_is_refused():
    first, second = hc.gate_layers(fake(), range(4))
    backend = SimulatedDevice.from_backend(fake(), range(4), hc.idle_hamiltonian(range(4)), seed=1)
    learning = hc.HamiltonianLearning.for_layer(first, backend)
    estimate = hc.HamiltonianEstimate.from_data(learning.run(analysis=None, shots=20))
    with pytest.raises(ValueError, match=r"no gate on qubits \[1, 2\]"):
        hc.HamiltonianCertification.for_layer(second, estimate, backend)
