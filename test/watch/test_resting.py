"""No move of a qubit alarms twice."""

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake


def detuned(hertz):
    return hc.idle_hamiltonian([3], detunings={3: hertz})


def test_a_qubit_that_keeps_jumping_alarms_once_for_each_jump():
    device = SimulatedDevice.from_backend(fake(), [3], detuned(0.0), seed=1)
    monitor = hc.ChangePointMonitor.for_idle([3], detuned(0.0), device, time=20e-6)
    monitor.set_run_options(backend_run=True)
    course = ([0] * 20 + [15e3] * 20) * 3 + [0] * 4
    watch = hc.Watch(monitor, max_blocks=len(course), recalibrate="track", progress=False)
    for _, hertz in zip(watch, [*course[1:], 0], strict=True):
        device.hamiltonian = detuned(hertz)
    assert [alarm.block for alarm in watch.alarms] == [21, 41, 61, 81, 101, 121]


def test_h0_follows_a_restless_qubit_to_where_it_rests_without_an_alarm(tmp_path):
    device = SimulatedDevice.from_backend(fake(), [3], detuned(0.0), seed=1)
    monitor = hc.ChangePointMonitor.for_idle([3], detuned(0.0), device, time=20e-6)
    monitor.set_run_options(backend_run=True)
    course, path = [0, 16e3, 0, 16e3, 0, 0] + [16e3] * 24, tmp_path / "watch.json"
    options = {"checkpoint": path, "recalibrate": "track", "progress": False}
    watch = hc.Watch(monitor, max_blocks=len(course), **options)
    for report, hertz in zip(watch, [*course[1:], 0], strict=True):
        device.hamiltonian = detuned(hertz)
        assert report.block != 20 or watch.monitor.state.restless_qubits == [3]

    assert max(alarm.block for alarm in watch.alarms) < 8
    assert watch.monitor.state.restless_qubits == []
    assert watch.history.note.str.contains("come to rest").sum() == 1
    (term,) = watch.movement().itertuples()
    assert abs(term.h0 - 16e3) < 500
    assert hc.Watch(monitor, **options).monitor.hamiltonian.equiv(watch.monitor.hamiltonian)
