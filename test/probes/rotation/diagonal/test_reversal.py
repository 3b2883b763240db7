"""Faults that turn a qubit by half a turn, or that repetition undoes."""

import math
import warnings

import numpy as np
import pytest
from qiskit.circuit.library import CPhaseGate, CXGate, CZGate, SwapGate
from qiskit.quantum_info import Pauli

import qiskit_hamcert as hc
from qiskit_hamcert.probes.rotation.diagonal.reversal import far_off, with_reversals
from qiskit_hamcert.probes.rotation.diagonal.turns import TurnTally
from qiskit_hamcert.simulation import SimulatedDevice
from test.probes.rotation.diagonal.support import ROTATION, drift, monitor, star, step
from test.support import fake, rows


def on_a_cz(kind, error, repetitions=64):
    layer = hc.gate_layers(fake(), [1, 2])[0]
    qubits = layer.physical_qubits
    device = SimulatedDevice.from_backend(fake(), qubits, hc.idle_hamiltonian(qubits), seed=1)
    device.miscalibrate("cz", layer.pairs[0], error)
    arguments = qubits, layer.hamiltonian, repetitions, 0.32 / repetitions, device
    experiment = kind(*arguments, evolution=layer.evolution, repetitions=repetitions, **ROTATION)
    experiment.analysis.set_options(plot=False)
    return experiment


@pytest.mark.parametrize("repetitions", [16, 64])
@pytest.mark.parametrize(
    ("error", "qubits"), [(CZGate(), [1, 2]), (Pauli("IZ").to_matrix(), [1])], ids=["dead", "pi"]
)
def test_a_half_turn_a_gate_alarms_at_once_and_gives_no_wrong_value(error, qubits, repetitions):
    with pytest.warns(UserWarning, match=r"Qubits \[.*\] are far from .* dead gate"):
        state = step(on_a_cz(hc.ChangePointMonitor, error, repetitions)).state
    assert state.alarm
    assert state.drifted_qubits == qubits
    named = state.estimate.table().query("moved")
    assert tuple(qubits) in named.qubits.tolist()
    assert not named.settled.any()
    for term in state.estimate.table().query("settled").itertuples():
        true = math.pi * (list(term.qubits) == qubits)
        assert abs(math.remainder(term.change - true, 2 * math.pi)) < 5 * term.error


@pytest.mark.filterwarnings("ignore:Qubits")
@pytest.mark.parametrize(
    "error", [SwapGate(), CXGate(), Pauli("XI").to_matrix(), CPhaseGate(2 * math.pi / 3)]
)
def test_another_gate_in_place_of_a_cz_does_not_pass(error):
    state = step(on_a_cz(hc.ChangePointMonitor, error)).state
    assert state.alarm or state.blind_qubits


@pytest.mark.filterwarnings("ignore:Qubits")
def test_a_chips_watch_alarms_on_a_dead_gate_and_never_learns_one(tmp_path):
    qubits = [0, 1, 3, 4]
    device = SimulatedDevice.from_backend(fake(), qubits, hc.idle_hamiltonian(qubits), seed=1)
    device.miscalibrate("cz", (0, 1), CZGate())
    options = {"qubits": qubits, "parts": "gates", "drift_rad": 0.04, "progress": False}
    watch = hc.ChipWatch(device, tmp_path, **options).run(blocks=1)
    assert not watch.alarms
    assert set(watch.model().table().query("status == 'blind'").gate) == {(0, 1)}
    device.miscalibrate("cz", (3, 4), CZGate())
    (alarm,) = watch.run(blocks=1).alarms
    assert list(alarm.drifted_qubits) == [3, 4]
    assert not watch.model().table().query("term == 'zz_phase' and abs(value) > 3").settled.any()


def test_a_certification_rejects_a_dead_gate():
    experiment = on_a_cz(hc.HamiltonianCertification, CZGate(), 20)
    with pytest.warns(UserWarning, match="dead gate"):
        verdict = rows(experiment.run(backend_run=True), "verdict").iloc[0]
    assert verdict.value == "reject"


def test_a_swapped_readout_is_blind_and_no_drift():
    device = star()
    device.readout_error = {16: (0.98, 0.98)}
    with pytest.warns(UserWarning, match=r"Qubits \[16\] .* swapped readout"):
        state = step(monitor(device)).state
    assert not state.alarm
    assert 16 in state.blind_qubits


def test_a_healthy_gate_and_a_large_jump_within_reach_get_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        healthy = step(on_a_cz(hc.ChangePointMonitor, None)).state
        jumped = step(monitor(drift(star(), {16: 280e3}))).state
    assert (healthy.alarm, healthy.blind_qubits) == (False, [])
    assert jumped.estimate.detunings[16].n == pytest.approx(284e3, abs=3e3)


@pytest.mark.parametrize("contrast", [0.0, 0.3])
def test_the_bet_on_a_reversal_has_mean_at_most_one_for_any_contrast_that_is_not_negative(contrast):
    rng, shape = np.random.default_rng(0), (100_000, 2, 2, 4)
    kept, rates = np.full(shape, 4.0), (1 - contrast * np.array([1, -1, 0, 0])) / 2
    prepared = np.full((shape[0], 2, 2), 50.0)
    tally = TurnTally(kept, rng.binomial(4, rates, shape), prepared, 0 * prepared)
    assert np.exp(with_reversals(np.zeros((shape[0], 1)), tally)).mean() <= 1.001
    assert not far_off(tally, 0.0, is_repeated=True).any()
