"""Learned tolerances and local restarts, through the monitor."""

import pickle

import numpy as np
import pytest
from qiskit.circuit.library import CPhaseGate

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.probes.rotation.diagonal.support import ROTATION, step
from test.support import EPSILON, IDLE, fake, pauli, rows, value

#: Two qubits that are not coupled need few circuits.
APART = [1, 7]


def idle(detunings):
    return hc.idle_hamiltonian(APART, detunings=detunings)


def watcher_of(tolerance="learned", shots=64, seed=1, **options):
    device = SimulatedDevice.from_backend(fake(), APART, idle({}), seed)
    monitor = hc.ChangePointMonitor(
        APART, idle({}), IDLE, EPSILON, device, tolerance=tolerance, **ROTATION, **options
    )
    monitor.set_run_options(shots=shots)
    return monitor


def block(monitor, detunings):
    monitor.backend.hamiltonian = idle(detunings)
    return step(monitor.copy())


@pytest.fixture(scope="module")
def taught():
    """A monitor that has seen qubit 1 wander by 6 kHz rms, and qubit 7 stand still."""
    monitor = watcher_of()
    for hertz in 6e3 * np.sqrt(2) * np.sin(2.4 * np.arange(14)):
        monitor = block(monitor, {1: hertz}).restarted()
    return monitor


def test_a_wandering_qubit_is_restless_with_its_wander_and_no_longer_alarms(taught):
    restless, steady = taught.state.ranges
    assert taught.state.restless_qubits == [1]
    assert restless.wander == pytest.approx(6e3, rel=0.2)
    assert abs(restless.centre) < 1e3
    assert (steady.low, steady.high) == pytest.approx((-1250, 1250))
    assert not block(taught, {1: 9e3}).state.alarm


def test_each_qubit_alarms_beyond_its_own_range(taught):
    assert block(taught, {1: 8e3, 7: 5e3}).state.drifted_qubits == [7]
    state = block(taught, {1: -2 * taught.state.ranges[0].width}).state
    assert state.drifted_qubits == [1]
    assert state.changepoints[1].likeliest == 14


def test_one_jump_makes_no_qubit_restless_and_alarms_until_h0_follows(taught):
    monitor = block(taught, {7: 30e3})
    assert block(monitor.restarted(), {7: 30e3}).state.drifted_qubits == [7]
    state = block(monitor.restarted(idle({7: 30e3})), {7: 30e3}).state
    assert (state.alarm, state.restless_qubits, state.blocks) == (False, [1], 16)
    assert state.ranges[1].centre == pytest.approx(30e3, abs=1e3)
    assert state.ranges[1].width < 1.5e3


def test_a_slow_ramp_is_not_swallowed(taught):
    monitor, hertz = taught, 0
    while not monitor.state.alarm and hertz < 5e3:
        monitor = block(monitor, {7: (hertz := hertz + 400)})
    assert monitor.state.drifted_qubits == [7]


@pytest.mark.parametrize("tolerance", [None, "learned"])
def test_an_alarm_leaves_another_qubits_evidence_and_date(tolerance):
    monitor = block(block(watcher_of(tolerance, false_alarm_interval=1e50), {}), {})
    monitor = block(block(monitor, {7: 3.5e3}), {7: 3.5e3, 1: 45e3})
    assert monitor.state.changepoints == {1: (3, 3)}
    monitor = monitor.restarted(idle({1: 45e3}))
    assert not monitor.state.alarm
    assert monitor.state.cusum > 1
    while not monitor.state.alarm:
        monitor = block(monitor, {7: 3.5e3, 1: 45e3})
    assert monitor.state.drifted_qubits == [7]
    assert monitor.state.changepoints[7].likeliest == 2
    found = monitor.state.estimate.detunings
    assert [found[1].n, found[7].n] == pytest.approx([45e3, 3.5e3], abs=1.5e3)


def test_the_analysis_lists_restless_qubits_and_owns_up_to_a_short_history(taught):
    taught.backend.hamiltonian = idle({7: 9e3})
    data = taught.copy().run(backend_run=True)
    assert value(data, "restless_qubits") == [1]
    assert "not known yet" not in rows(data, "alarm").iloc[0].message
    fresh = watcher_of()
    fresh.backend.hamiltonian = idle({7: 9e3})
    assert "not known yet" in rows(fresh.run(backend_run=True), "alarm").iloc[0].message


def test_ranges_and_restarts_survive_saving(taught, tmp_path):
    state = block(taught, {7: 9e3}).state
    state.save(tmp_path / "state.json")
    restarted = hc.MonitorState.load(tmp_path / "state.json").restarted()
    assert (restarted.alarm, restarted.ranges) == (False, state.ranges)
    twin = pickle.loads(pickle.dumps(taught.with_state(restarted)))
    assert twin.state == restarted
    assert not block(twin, {1: 9e3}).state.alarm


def test_the_papers_probe_restarts_every_chart():
    device = SimulatedDevice({"Z": 9.0}, seed=1)
    monitor = step(hc.ChangePointMonitor([0], {"Z": 1.0}, 0.1, 4, device, seed=1))
    assert monitor.state.alarm
    monitor = monitor.restarted({"Z": 9.0})
    assert (monitor.state.cusum, monitor.state.blocks) == (0, 1)
    assert not step(monitor).state.alarm


def test_a_cz_whose_phase_wanders_alarms_only_beyond_its_range():
    (layer,) = hc.gate_layers(fake(), [0, 1])
    device = SimulatedDevice.from_backend(fake(), [0, 1], hc.idle_hamiltonian([0, 1]), 1)

    def after(monitor, radians):
        device.miscalibrate("cz", None, CPhaseGate(-radians))
        return step(monitor.copy())

    monitor = hc.ChangePointMonitor.for_layer(layer, layer.hamiltonian, device)
    assert after(monitor, 0.02).state.alarm
    for radians in 0.02 * np.sin(2.4 * np.arange(12)):
        monitor = after(monitor, radians).restarted()
    assert monitor.state.restless_qubits == [0, 1]
    assert not after(monitor, 0.02).state.alarm
    assert after(monitor, 0.12).state.drifted_qubits == [0, 1]


def test_ranges_are_learned_for_any_h0():
    h0 = pauli("X", [0], 1.0, 1)
    device = SimulatedDevice(h0, seed=1)
    monitor = hc.ChangePointMonitor(
        [0], h0, 0.3, 0.4, device, probe="rotation", tolerance="learned"
    )
    for size in 0.4 * np.sin(2.4 * np.arange(10)):
        device.hamiltonian = h0 + pauli("Z", [0], size, 1)
        monitor = step(monitor).restarted()
    assert [each.kind for each in monitor.state.ranges if each.restless] == ["Z"]
    device.hamiltonian = h0 + pauli("Z", [0], 0.5, 1)
    assert not step(monitor.copy()).state.alarm
    device.hamiltonian += pauli("Y", [0], 0.5, 1)
    assert [each[:11] for each in step(monitor).state.estimate.changes()] == ["qubit 0: Y "]


def test_only_the_short_constructors_learn_by_default_and_a_state_keeps_its_kind(taught):
    fixed = step(watcher_of(None))
    arguments = APART, idle({}), fixed.backend
    assert not fixed.state.ranges
    assert hc.ChangePointMonitor.for_idle(*arguments, time=IDLE).subject.learns_ranges
    assert not hc.ChangePointMonitor.for_idle(*arguments, state=fixed.state).subject.learns_ranges
    with pytest.raises(ValueError, match="a fixed tolerance, not tolerance='learned'"):
        hc.ChangePointMonitor.for_idle(*arguments, state=fixed.state, tolerance="learned")
    with pytest.raises(TypeError, match="which one certification cannot"):
        hc.HamiltonianCertification.for_idle(*arguments, time=IDLE, tolerance="learned")
    with pytest.raises(ValueError, match="tolerance='learned' needs probe='rotation'"):
        hc.ChangePointMonitor([0], {"Z": 1.0}, 0.1, 4, tolerance="learned")
