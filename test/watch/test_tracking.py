"""A watch that keeps H0 true by itself."""

import numpy as np
import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.simulation import SimulatedDevice
from test.probes.rotation.diagonal.support import ROTATION
from test.support import EPSILON, IDLE, fake

PAIR = [3, 2]


def hamiltonian(detuning=0.0, rate=6e3):
    return hc.idle_hamiltonian(PAIR, detunings={2: detuning, 3: 20e3}, zz_rates={(2, 3): rate})


@pytest.fixture
def device():
    return SimulatedDevice.from_backend(fake(), PAIR, hamiltonian(), seed=1)


def watch(device, *jobs, **keywords):
    monitor = hc.ChangePointMonitor(PAIR, hamiltonian(), IDLE, EPSILON, device, **ROTATION)
    monitor.set_run_options(shots=64)
    return hc.Watch(monitor, *jobs, **{"recalibrate": "track", "progress": False, **keywords})


def miss(watcher, device):
    """The largest coefficient of H - H0, in hertz."""
    difference = (watcher.monitor.hamiltonian - device.hamiltonian).simplify()
    return np.abs(difference.coeffs).max() / np.pi


def test_h0_follows_a_jump_and_the_watch_goes_on_quietly(device, tmp_path):
    def jump():
        device.hamiltonian = hamiltonian(-14e3, 13e3)

    path, lines = tmp_path / "watch.json", []
    jobs = {"before": lambda: None, "jump": jump}
    watcher = watch(device, jobs, checkpoint=path, max_blocks=7, progress=lines.append).run()
    (alarm,) = watcher.alarms
    assert (alarm.block, alarm.suspect_jobs) == (3, ["jump"])
    assert miss(watcher, device) < 1e3
    (restart,) = watcher.history.query("kind == 'restart'").itertuples()
    assert [each.split(":")[0] for each in restart.changes] == ["qubit 2", "qubits 2, 3"]
    assert not restart.job_ids
    assert any(line.startswith("H0 now follows qubit 2: detuning -1") for line in lines)

    resumed = watch(device, checkpoint=path)
    assert resumed.monitor.hamiltonian.equiv(watcher.monitor.hamiltonian)
    assert list(resumed.history.changes) == list(watcher.history.changes)


def test_slow_drift_stays_visible_however_often_h0_follows_it(device):
    watcher = watch(device, max_blocks=10)
    for report in watcher:
        device.hamiltonian = hamiltonian(2e3 * report.block)
    assert len(watcher.alarms) > 2
    table = watcher.movement().set_index("qubits").to_dict("index")
    assert table[2,]["start"] == pytest.approx(0, abs=0.1)
    assert table[2,]["moved"] == pytest.approx(18e3, abs=4 * table[2,]["error"])
    assert table[2,]["h0"] == pytest.approx(18e3, abs=5e3)
    assert abs(table[3,]["moved"]) < 4 * table[3,]["error"]
    assert table[3,]["h0"] == pytest.approx(20e3)


def test_a_jump_beyond_the_blocks_reach_is_learned_and_paid_for_once(device, tmp_path, monkeypatch):
    device.hamiltonian, path = hamiltonian(480e3), tmp_path / "watch.json"
    commit, runs, run = Ledger.commit, [], device.run

    def interrupted(self, row, *arguments, **keywords):
        if row.kind == "restart":
            monkeypatch.setattr(Ledger, "commit", commit)
            monkeypatch.setattr(device, "run", lambda *a, **k: runs.append(1) or run(*a, **k))
            raise KeyboardInterrupt
        commit(self, row, *arguments, **keywords)

    monkeypatch.setattr(Ledger, "commit", interrupted)
    watcher = watch(device, checkpoint=path, max_blocks=1)
    with pytest.raises(KeyboardInterrupt):
        watcher.run()
    watcher.run()
    assert not runs
    restart = watcher.history.iloc[-1]
    assert restart.note.startswith("Learned qubits [2")
    assert len(restart.job_ids) == 1
    assert restart.qpu_seconds > 0
    assert miss(watcher, device) < 500
    assert len(watch(device, checkpoint=path, max_blocks=3).run().alarms) == 1


def test_a_qubit_that_learning_cannot_settle_is_not_paid_for_in_every_block(device):
    device.hamiltonian = hamiltonian(7.77e6)
    restarts = watch(device, max_blocks=3).run().history.query("kind == 'restart'")
    assert [len(each) for each in restarts.job_ids] == [1, 0, 0]
    assert all("H0 stays as it was for qubit 2" in note for note in restarts.note)


def test_learning_again_keeps_the_budget(device):
    device.hamiltonian = hamiltonian(480e3)
    watcher = watch(device, qpu_budget=12).run()
    assert (watcher.stop_reason, list(watcher.history.kind)) == ("qpu_budget", ["block"])


def test_the_papers_probe_cannot_track(device):
    monitor = hc.ChangePointMonitor(PAIR, hamiltonian(), IDLE, EPSILON, device)
    with pytest.raises(ValueError, match="needs a monitor with probe='rotation'"):
        hc.Watch(monitor, recalibrate="track")
    with pytest.raises(TypeError, match="or 'track'"):
        watch(device, recalibrate="follow")
