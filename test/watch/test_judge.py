"""What drift did to the user's jobs, against the exact infidelity of a Ramsey circuit."""

import math

import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.scenarios import quiet, ramsey, ramsey_infidelity, small_monitor

QUBITS = [0, 3]
H0 = hc.idle_hamiltonian(QUBITS, detunings={3: -41e3})


@pytest.fixture
def device():
    return SimulatedDevice.from_backend(FakeManilaV2(), QUBITS, H0, seed=1)


def monitor_of(device, qubits=QUBITS, h0=H0, **keywords):
    monitor = hc.ChangePointMonitor.for_idle(qubits, h0, device, time=15e-6, seed=1, **keywords)
    monitor.set_run_options(backend_run=True)
    return monitor


def detune(device, detunings):
    device.hamiltonian = H0 + hc.idle_hamiltonian(QUBITS, detunings=detunings)


def test_impact_follows_the_drift_and_not_h0(device, tmp_path):
    def send(*circuits):
        return lambda: SamplerV2(device).run(circuits, shots=10)

    jobs = {
        "before": send(ramsey(3)),
        "elsewhere": lambda: (detune(device, {3: 30e3}), send(ramsey(0))()),
        "tracked": lambda: device.run([ramsey(0), ramsey(3)], shots=10),
        "unwatched": send(ramsey(4)),
        "nothing": list,
    }
    lines, keywords = [], {"checkpoint": tmp_path / "w", "recalibrate": "track"}
    hc.Watch(monitor_of(device), jobs, progress=lines.append, **keywords).run()
    found = quiet(monitor_of(device), **keywords).history.set_index("job")
    assert list(found[found.suspect].index) == ["elsewhere"]
    assert found.impact[["before", "elsewhere"]].lt(1e-3).all()
    assert found.note[["before", "elsewhere"]].isna().all()
    assert found.impact["tracked"] == pytest.approx(ramsey_infidelity(30e3), rel=0.15)
    assert "qubit 3" in found.note["tracked"]
    assert sum("Job tracked was hurt on qubit 3" in line for line in lines) == 1
    for job, reason in ("unwatched", "nobody watched qubit 4"), ("nothing", "returned no job"):
        assert math.isnan(found.impact[job])
        assert reason in found.impact_note[job]


def test_the_papers_probe_cannot_judge():
    monitor, circuit = small_monitor(), QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    (job,) = (
        quiet(monitor, [lambda: monitor.backend.run(circuit)])
        .run()
        .history.query("kind == 'job'")
        .itertuples()
    )
    assert math.isnan(job.impact)
    assert "1 qubit on simulated" in repr(quiet(monitor))
    assert "probe='rotation'" in job.impact_note


def test_an_alarm_does_not_cut_short_the_suspects_of_another_qubit(device, tmp_path):
    healthy, keywords = (
        dict(device.lifetimes),
        {"checkpoint": tmp_path / "w", "recalibrate": "track"},
    )

    def hide_a_jump():
        detune(device, {3: 20e3})
        device.lifetimes = {3: (100e-6, 1e-6)}

    jobs = {
        "hidden": hide_a_jump,
        "other": lambda: detune(device, {3: 20e3, 0: 20e3}),
        "later": list,
        "visible": lambda: setattr(device, "lifetimes", healthy),
    }
    # A new process takes over right after the first alarm.
    quiet(monitor_of(device, tolerance=None), jobs, max_blocks=3, **keywords).run()
    watch = quiet(monitor_of(device, tolerance=None), jobs, **keywords).run()
    first, second = watch.alarms
    assert (first.drifted_qubits, first.suspect_jobs) == ([0], ["other"])
    assert (second.drifted_qubits, second.suspect_jobs) == ([3], list(jobs))
    assert second.suspect_since == {3: second.earliest_time}
    assert second.earliest_time < first.earliest_time


def test_a_script_may_come_back_from_an_alarm_with_a_new_h0(device, tmp_path):
    detune(device, {3: 20e3})
    assert quiet(monitor_of(device), checkpoint=tmp_path / "w").run().stop_reason == "alarm"
    mended = monitor_of(device, h0=device.hamiltonian)
    for blocks in 2, 3:
        watch = quiet(mended, checkpoint=tmp_path / "w", max_blocks=blocks).run()
        assert (watch.stop_reason, len(watch.alarms)) == ("max_blocks", 1)


def test_a_restless_qubit_is_told_once_and_starves_no_job():
    h0, lines = hc.idle_hamiltonian([0]), []
    device = SimulatedDevice.from_backend(FakeManilaV2(), [0], h0, seed=1)
    monitor = monitor_of(device, [0], h0)
    watch = hc.Watch(
        monitor, [list] * 20, recalibrate="track", max_blocks=12, progress=lines.append
    )
    for report in watch:
        device.hamiltonian = hc.idle_hamiltonian([0], detunings={0: 9e3 * (-1) ** report.block})
    assert sum("no history yet" in line for line in lines) == 1
    (told,) = [line for line in lines if "restless" in line.lower() and "±" in line]
    assert told.startswith("Qubit 0: restless detuning; for now it may move by ±")
    blocks, jobs = (watch.history.query(f"kind == '{kind}'") for kind in ("block", "job"))
    assert blocks.restless_qubits.iloc[-1] == [0]
    assert not blocks.alarm.iloc[-2:].any()
    assert jobs.block.diff().max() <= 2
