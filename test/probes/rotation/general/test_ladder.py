"""Large errors that the panel's one length hides, and those that repeating an ECR gate cancels."""

import math

import pytest
from qiskit.circuit.library import CXGate, ECRGate, RZXGate
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp
from scipy.linalg import expm

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, IDLE, fake

# Each test's own warnings are the only ones: good input gets none.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GENERAL = {"strategy": "local", "drifts": "two-qubit", "probe": "rotation"}


def watched(name="Sherbrooke", **keywords):
    (layer,) = hc.gate_layers(fake(name), [0, 1])
    qubits = layer.physical_qubits
    device = SimulatedDevice.from_backend(fake(name), qubits, hc.idle_hamiltonian(qubits), seed=1)
    keywords = {"drift_rad": 0.04, "repetitions": 16, **keywords}
    return hc.ChangePointMonitor.for_layer(layer, layer.hamiltonian, device, **keywords), layer


def state_after(monitor):
    return monitor.after(monitor.copy().run(backend_run=True, analysis=None)).state


def with_error(error, name="Sherbrooke"):
    monitor, layer = watched(name)
    monitor.backend.miscalibrate(layer.gate, layer.pairs[0], error)
    return state_after(monitor)


def test_an_ecr_gate_is_played_as_the_cx_that_h0_describes():
    monitor, layer = watched()
    cx = Operator.from_label("II").compose(CXGate(), qargs=list(layer.pairs[0]))
    assert Operator(monitor.spec.evolution).equiv(cx)
    assert cx.equiv(expm(-1j * monitor.hamiltonian.to_matrix()))
    assert not hc.hardware_violations(monitor.native_circuits(), fake("Sherbrooke"), 1)


@pytest.mark.parametrize(("name", "angle"), [("Sherbrooke", 0.03), ("KolkataV2", 0.06)])
def test_an_over_rotation_is_learned_and_its_change_measured_with_or_without_if_else(name, angle):
    monitor, layer = watched(name)
    monitor.backend.miscalibrate(layer.gate, layer.pairs[0], RZXGate(angle))
    estimate = hc.HamiltonianEstimate.from_data(monitor.run(backend_run=True, shots=300))
    again = hc.ChangePointMonitor.for_layer(
        layer, estimate, monitor.backend, drift_rad=0.04, repetitions=16
    )
    healthy = state_after(again)
    assert (healthy.alarm, healthy.blind_qubits) == (False, [])
    monitor.backend.miscalibrate(layer.gate, layer.pairs[0], RZXGate(angle + 0.05))
    changes = state_after(again).estimate.table().query("moved").set_index("term").change
    assert changes[changes.abs().idxmax()] == pytest.approx(0.025, rel=0.3)
    assert sorted(changes.abs().idxmax()) == ["X", "Z"]


def test_bare_ecr_gates_keep_their_h0_and_name_what_they_hide_before_any_job(monkeypatch):
    monitor, layer = watched()
    measured = layer.hamiltonian + SparsePauliOp("IX", 0.01)
    bare = hc.ChangePointMonitor.for_layer(layer, measured, monitor.backend, repetitions=16)
    assert bare.spec.evolution == layer.evolution
    monkeypatch.setattr(SimulatedDevice, "run", lambda *_, **__: pytest.fail("A job was sent."))
    with pytest.raises(UserWarning, match=r"cancels 4 terms.* XZ on \[0, 1\].* over-rotation"):
        bare.run()


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("Sherbrooke", ECRGate()),
        ("KolkataV2", CXGate()),
        ("Sherbrooke", Pauli("IZ").to_matrix()),
        ("Sherbrooke", RZXGate(2 * math.pi / 16)),
    ],
    ids=["dead ecr", "dead cx", "phase of pi", "one whole turn"],
)
def test_an_error_that_adds_up_to_whole_turns_alarms_and_is_given_no_value(name, error):
    with pytest.warns(UserWarning, match="far from what H0 predicts"):
        state = with_error(error, name)
    assert state.alarm
    assert not state.estimate.table().query("moved").settled.any()


def test_half_a_turn_is_blind_and_named():
    with pytest.warns(UserWarning, match="half a turn"):
        assert with_error(RZXGate(math.pi / 16)).blind_qubits == [0, 1]


def test_a_qubit_that_decays_within_a_rung_is_no_gross_fault():
    monitor, _ = watched()
    monitor.backend.lifetimes = {1: (3e-6, 6e-6)}
    state = state_after(monitor)
    assert not state.alarm
    assert 1 in state.blind_qubits


def test_an_idle_qubit_that_jumps_by_whole_turns_is_blind():
    device = SimulatedDevice({"Z": 2 * math.pi / IDLE}, seed=1)
    monitor = hc.ChangePointMonitor([0], {"Z": 0.0}, IDLE, EPSILON, device, **GENERAL)
    with pytest.warns(UserWarning, match="far from what H0 predicts"):
        assert state_after(monitor).blind_qubits == [0]


@pytest.mark.parametrize("repetitions", [4, 5])
def test_the_papers_probe_names_a_gate_that_cancels(repetitions, recwarn):
    (layer,) = hc.gate_layers(fake(), [0, 1])
    arguments = [0, 1], layer.hamiltonian, repetitions, 0.1, SimulatedDevice({"ZZ": 0.0})
    keywords = {"evolution": layer.evolution, "repetitions": repetitions, "drifts": "diagonal"}
    experiment = hc.HamiltonianCertification(*arguments, num_samples=2, **keywords)
    experiment.run(shots=1, analysis=None, backend_run=True).block_for_results()
    assert any("stopped doing anything" in str(w.message) for w in recwarn) == (repetitions == 4)
