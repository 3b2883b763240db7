"""A watch that keeps H0 true by itself."""

import numpy as np
import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.simulation import FrequencyTable, SimulatedDevice
from qiskit_hamcert.watch import relearning
from test.probes.rotation.diagonal.support import ROTATION
from test.support import EPSILON, IDLE, fake

PAIR = [3, 2]


def hamiltonian(detuning=0.0, rate=6e3):
    return hc.idle_hamiltonian(PAIR, detunings={2: detuning, 3: 20e3}, zz_rates={(2, 3): rate})


@pytest.fixture
def device():
    return SimulatedDevice.from_backend(fake(), PAIR, hamiltonian(), seed=1)


def watch(device, *jobs, tolerance=None, **keywords):
    arguments = PAIR, hamiltonian(), IDLE, EPSILON, device
    monitor = hc.ChangePointMonitor(*arguments, **ROTATION, tolerance=tolerance)
    monitor.set_run_options(shots=4096 // monitor.num_samples, backend_run=True)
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
    assert any(line.startswith("H0 follows the change on qubit 2: detuning -1") for line in lines)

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
    commit, runs, run = Journal.commit, [], device.run

    def interrupted(self, row, *arguments, **keywords):
        if row.kind == "restart":
            monkeypatch.setattr(Journal, "commit", commit)
            monkeypatch.setattr(device, "run", lambda *a, **k: runs.append(1) or run(*a, **k))
            raise KeyboardInterrupt
        commit(self, row, *arguments, **keywords)

    monkeypatch.setattr(Journal, "commit", interrupted)
    watcher = watch(device, checkpoint=path, max_blocks=1)
    with pytest.raises(KeyboardInterrupt):
        watcher.run()
    watcher.run()
    assert not runs
    restart = watcher.history.iloc[-1]
    assert restart.note.startswith(("Learned qubit 2", "Learned qubits 2"))
    assert len(restart.job_ids) == 1
    assert restart.qpu_seconds > 0
    assert restart.shots < 1.1 * watcher.history.shots.iloc[0]
    assert miss(watcher, device) < 500
    assert len(watch(device, checkpoint=path, max_blocks=3).run().alarms) == 1


@pytest.mark.parametrize("jump", [-3.1e6, 1e6])
@pytest.mark.filterwarnings("ignore:Qubits .2. are far from what H0 predicts")
def test_h0_follows_no_alias(device, jump):
    device.hamiltonian = hamiltonian(jump)
    assert miss(watch(device, max_blocks=1).run(), device) < 1e3


def test_a_qubit_that_learning_cannot_settle_waits_longer_each_time(device, monkeypatch):
    monkeypatch.setattr(relearning, "BLOCKS_BEFORE_RETRY", 2)
    watcher = watch(device, max_blocks=5)
    device.hamiltonian = hamiltonian(17.77e6)
    for report in watcher:
        # Its neighbour's alarms, which are learned in between, must not make it forgotten.
        far = hc.idle_hamiltonian(PAIR, detunings={3: 600e3 * (report.block > 2)})
        device.hamiltonian = hamiltonian(17.77e6) + far
    restarts = watcher.history.query("kind == 'restart'")
    paid = [[q for q in (2, 3) if f"Learned qubit {q} " in note] for note in restarts.note]
    assert paid == [[2], [], [2], [3], []]
    assert all("H0 stays as it was for qubit 2" in note for note in restarts.note)


def test_a_restless_qubit_keeps_its_centre_and_the_first_blocks_are_not_chased(device):
    swings = [9e3, -8e3, 7e3, -9e3, 8e3, -7e3, 60e3]
    device.wander = FrequencyTable(
        {"qubit": 2, "time_s": 100 * np.arange(1, len(swings) + 1), "detuning_hz": swings}
    )
    # So faint that no block's estimate is precise enough for a steady qubit.
    device.lifetimes = {2: (None, 14e-6)}
    watcher = watch(device, tolerance="learned", max_blocks=len(swings)).run()
    assert watcher.alarms
    assert watcher.monitor.state.restless_qubits == [2]
    assert not any(watcher.history.query("kind == 'restart'").job_ids)
    assert miss(watcher, device) < 4e3


def test_precision_is_bought_with_a_tenth_of_the_shots_or_one_block(device):
    device.lifetimes = (None, 14e-6)
    device.hamiltonian = hamiltonian(30e3)
    # The other qubit moves after the block and its learning.
    device.wander = FrequencyTable({"qubit": 3, "time_s": [0, 250], "detuning_hz": [0, 30e3]})
    watcher = watch(device, max_blocks=2).run()
    history = watcher.history
    assert len(watcher.alarms) == 2
    paid = history.query("kind == 'restart'").shots.dropna()
    assert len(paid) == 1
    assert paid.sum() < 1.05 * history.shots.iloc[0]


def test_an_unnamed_drift_is_not_absorbed(device):
    device.hamiltonian = hamiltonian(20e3) + hc.idle_hamiltonian(PAIR, detunings={3: 1100})
    watcher = watch(device, max_blocks=1).run()
    (change,) = watcher.history.iloc[-1].changes
    assert change.startswith("qubit 2: detuning")


def test_learning_again_keeps_the_budget(device):
    device.hamiltonian = hamiltonian(480e3)
    watcher = watch(device, qpu_budget=6).run()
    assert (watcher.stop_reason, list(watcher.history.kind)) == ("qpu_budget", ["block"])


def test_the_papers_probe_cannot_track(device):
    monitor = hc.ChangePointMonitor(PAIR, hamiltonian(), IDLE, EPSILON, device)
    with pytest.raises(ValueError, match="needs a monitor with probe='rotation'"):
        hc.Watch(monitor, recalibrate="track")
    with pytest.raises(TypeError, match="or 'track'"):
        watch(device, recalibrate="follow")
