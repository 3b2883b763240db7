"""No move of a qubit alarms twice."""

import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.statistics.fit import Quantity
from qiskit_hamcert.statistics.ranges import RecentReadings
from qiskit_hamcert.watch.tracking import without_learning
from test.support import fake


def detuned(hertz):
    return hc.idle_hamiltonian([3], detunings={3: hertz})


@pytest.mark.parametrize("reading", [-15e3, 15e3, 40e3])
def test_after_an_alarm_a_restless_terms_range_holds_the_reading_that_raised_it(reading):
    def term(value, h0=0.0):
        return [Quantity("detuning", (3,), value, value - h0, 500.0)]

    readings = RecentReadings.empty(1)
    for value in [0] * 17 + [reading] * 12 + [0] * 18 + [reading]:
        limits = readings.limits(term(value), 1250, 5e3)
        readings = readings.added(term(value), limits)
    (usual,) = readings.ranges(term(reading), readings.limits(term(reading), 1250, 5e3))
    h0 = without_learning(*term(reading), usual).value
    (then,) = readings.ranges(term(reading, h0), readings.limits(term(reading, h0), 1250, 5e3))
    assert usual.restless
    assert then.low <= reading <= then.high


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
    assert watch.history.note.str.contains("come to rest on qubit 3").sum() == 1
    (term,) = watch.movement().itertuples()
    assert abs(term.h0 - 16e3) < 500
    assert hc.Watch(monitor, **options).monitor.hamiltonian.equiv(watch.monitor.hamiltonian)
