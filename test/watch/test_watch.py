import os
import subprocess
import sys
import threading
import time
from datetime import timezone

import pytest
from qiskit.providers import JobError, JobStatus, JobTimeoutError
from qiskit_aer.jobs import AerJob
from qiskit_ibm_runtime import SamplerV2, Session

from qiskit_hamcert import (
    Baseline,
    ChangePointMonitor,
    HamiltonianCertification,
    Watch,
)
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.simulation import device as device_module
from test.scenarios import DRIFTED, quiet, small_monitor
from test.support import EPSILON, noisy, pauli


def drifting_jobs(device, log):
    def job(name):
        log.append(name)
        if name == "c":
            device.hamiltonian = DRIFTED

    return {name: lambda name=name: job(name) for name in "abcd"}


def test_figure_1(tmp_path):
    monitor, log, lines = small_monitor(), [], []
    jobs, path = drifting_jobs(monitor.backend, log), tmp_path / "watch.json"

    def recalibrate(alarm):
        log.append(alarm.block)
        return DRIFTED

    with Session(monitor.backend) as session:
        watch = Watch(
            monitor,
            jobs,
            checkpoint=path,
            recalibrate=recalibrate,
            session=session,
            progress=lines.append,
        )
        reports = list(watch)
    assert log == ["a", "b", "c", 4, "d"]
    assert [(r.block, r.state.blocks, bool(r.alarm)) for r in reports[2:]] == [
        (3, 3, False),
        (4, 4, True),
        (5, 1, False),
        (6, 2, False),
    ]
    assert len([line for line in lines if not line.startswith(" ")]) == 10
    assert any(line.startswith("  Jobs that may have met the change: ") for line in lines)

    (alarm,), table = watch.alarms, watch.history
    assert (alarm.changepoint, alarm.drifted_qubits, alarm.cause) == (3, [0], "evolution")
    assert alarm.suspect_jobs == list(table.job[table.suspect]) == ["c"]
    assert alarm.change_time.tzinfo == timezone.utc
    assert alarm.earliest_time < alarm.change_time <= table.started[table.job == "c"].item()
    assert list(table.kind) == ["block", "job"] * 3 + ["block", "restart", "block", "job", "block"]
    assert watch.plot().axes[0].get_title() == "6 blocks, 1 alarm"

    # The same script, started again, has the recalibrated Hamiltonian and repeats no job.
    again = quiet(small_monitor(truth=DRIFTED), jobs, checkpoint=path, max_blocks=7).run()
    assert (log[5:], again.alarms, again.monitor.state.blocks) == ([], [alarm], 3)
    assert again.history[:-1].equals(table)


def test_without_a_hook_an_alarm_ends_the_watch_and_a_corrected_monitor_carries_on(tmp_path):
    monitor, log, path = small_monitor(), [], tmp_path / "watch.json"
    jobs = drifting_jobs(monitor.backend, log)
    assert quiet(monitor, jobs, checkpoint=path).run().alarms[0].block == 4
    assert log == ["a", "b", "c"]
    watch = quiet(small_monitor(DRIFTED, DRIFTED), jobs, checkpoint=path).run()
    assert (log[3:], len(watch.alarms)) == (["d"], 1)


def test_a_hook_may_bring_a_baseline_and_is_asked_again_if_it_fails(tmp_path):
    qubits, h0, *others, device = noisy([1, 2])

    def record(hamiltonian):
        run = HamiltonianCertification(
            qubits, hamiltonian, *others, device, strategy="static", seed=1
        )
        return Baseline.from_data(run.run())

    monitor = ChangePointMonitor(
        qubits, h0, *others, device, strategy="static", baseline=record(h0)
    )
    device.hamiltonian = drifted = h0 + pauli("Z", [0], 2.5 * EPSILON, 2)
    keywords = {"checkpoint": tmp_path / "watch.json", "max_blocks": 3}
    with pytest.raises(ValueError, match="baseline was made for another hamiltonian"):
        quiet(monitor, recalibrate=lambda alarm: drifted, **keywords).run()
    watch = quiet(monitor, recalibrate=lambda alarm: (drifted, record(drifted)), **keywords).run()
    assert list(watch.history.alarm) == [True, False, False, False]
    resumed = quiet(monitor, **keywords).monitor
    assert (resumed.baseline, resumed.state) == (watch.monitor.baseline, watch.monitor.state)


def test_the_watch_waits_for_what_a_job_returns_and_retries_a_failed_one():
    attempts = []

    class Handle:
        def result(self):
            attempts.append(1)
            if len(attempts) == 1:
                raise RuntimeError("queue closed")

    watch = quiet(small_monitor(), iter([Handle]))
    with pytest.raises(RuntimeError, match="queue closed"):
        watch.run()
    assert list(watch.run().history.job.dropna()) == ["job-0"]
    assert len(attempts) == 2


@pytest.mark.parametrize("fault", ["failed", "cancelled", "timed out"])
def test_a_bad_block_never_counts(fault, tmp_path, monkeypatch):
    monitor, path, release = small_monitor(), tmp_path / "watch.json", threading.Event()
    quiet(monitor, checkpoint=path, max_blocks=1).run()
    before = path.read_bytes()

    def broken(*_):
        release.wait(20 if fault == "timed out" else 0)
        raise RuntimeError("the fridge is warm")

    watch = quiet(
        monitor, checkpoint=path, max_blocks=2, timeout=0.2 if fault == "timed out" else None
    )
    with monkeypatch.context() as patch:
        patch.setattr(device_module, "sample", broken)
        if fault == "cancelled":
            patch.setattr(watch.monitor, "_backend_run", True)
            patch.setattr(AerJob, "status", lambda job: JobStatus.CANCELLED)
        message = {"failed": "fridge is warm", "cancelled": "cancelled", "timed out": "took over"}
        with pytest.raises(
            JobTimeoutError if fault == "timed out" else JobError, match=message[fault]
        ):
            watch.run()
        release.set()
    assert (path.read_bytes(), watch.monitor.state.blocks) == (before, 1)
    assert list(quiet(monitor, checkpoint=path, max_blocks=2).run().history.block) == [1, 2]


@pytest.mark.parametrize("failing_call", range(1, 10))
def test_a_failing_disk_loses_no_block_and_counts_none_twice(failing_call, tmp_path, monkeypatch):
    calls, runs, fsync, run = [], [], os.fsync, SamplerV2.run

    def flaky(descriptor):
        calls.append(1)
        if len(calls) == failing_call:
            raise OSError("No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", flaky)
    monkeypatch.setattr(SamplerV2, "run", lambda *a, **k: runs.append(1) or run(*a, **k))
    watch = quiet(small_monitor(), checkpoint=tmp_path / "watch.json", max_blocks=2)
    with pytest.raises(OSError, match="No space"):
        watch.run()
    watch.run()
    resumed = quiet(small_monitor(), checkpoint=tmp_path / "watch.json")
    assert (list(resumed.history.block), resumed.monitor.state.blocks, len(runs)) == ([1, 2], 2, 2)


SCRIPT = """
import gc, os, signal, sys, traceback
from qiskit_hamcert import ChangePointMonitor, Watch
from qiskit_hamcert.simulation import SimulatedDevice

def watch(path, kill_at):
    calls = []
    # The files change only at a replace, and at the history's fsync.
    def deadly(function, counts):
        def wrapper(*arguments):
            function(*arguments)
            calls.extend([1] * counts(*arguments))
            if kill_at and len(calls) == kill_at:
                os.kill(os.getpid(), signal.SIGKILL)
        return wrapper
    def is_history(descriptor):
        history = path + ".history"
        return os.path.exists(history) and os.path.samestat(os.fstat(descriptor), os.stat(history))
    os.fsync = deadly(lambda descriptor: None, is_history)  # A kill needs no wait for the disk.
    os.replace = deadly(os.replace, lambda *_: 1)
    device = SimulatedDevice({"Z": 1.0, "X": 9.0}, seed=1)
    size = {"num_samples": 8, "false_alarm_interval": 5, "seed": 1}
    monitor = ChangePointMonitor([0], {"Z": 1.0}, 0.1, 4.0, device, **size)
    def note(line):
        with open(path + ".log", "a") as log:
            print(line, file=log)
    keywords = {"recalibrate": lambda alarm: device.hamiltonian, "progress": note}
    Watch(monitor, [list], checkpoint=path, **keywords).run()

# Forking spares each of the many processes its imports.
gc.freeze()
for point in range(1, 100):
    statuses = []
    for kill_at in point, 0:
        if not os.fork():
            try:
                watch(f"{sys.argv[1]}/{point}.json", kill_at)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        statuses.append(os.waitstatus_to_exitcode(os.wait()[1]))
    assert statuses in ([-9, 0], [0, 0]), statuses
    if statuses == [0, 0]:
        break
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_kill_after_any_write_loses_no_block_and_counts_none_twice(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    paths = list(tmp_path.glob("*.json"))
    assert len(paths) > 20
    for path in paths:
        watch = quiet(small_monitor(), checkpoint=path)
        assert list(watch.history.kind) == ["block", "restart", "block", "job", "block"]
        assert watch.monitor.state.blocks == 2
        reported = [
            line.split(":")[0] for line in path.with_suffix(".json.log").read_text().splitlines()
        ]
        quiet_lines = [line for line in reported if not line.startswith(("Alarm", " "))]
        assert len(quiet_lines) == len(set(quiet_lines)) >= 2
        assert "Alarm at block 1" in reported


def test_two_processes_cannot_share_a_checkpoint(tmp_path):
    script = """
from qiskit_hamcert import ChangePointMonitor, Watch
from qiskit_hamcert.simulation import SimulatedDevice
monitor = ChangePointMonitor([0], {"Z": 1.0}, 0.1, 4.0, SimulatedDevice({"Z": 1.0}), num_samples=6)
Watch(monitor, checkpoint="watch.json").run()
"""
    keywords = {"checkpoint": tmp_path / "watch.json", "max_blocks": 1}
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.PIPE
    ) as other:
        try:
            reported = [other.stdout.readline() for _ in range(3)]
            with pytest.raises(RuntimeError, match="in use by another watch"):
                quiet(small_monitor(), **keywords).run()
            time.sleep(0.1)
        finally:
            other.kill()
        reported += other.stdout.readlines()
    watch = quiet(small_monitor(), **keywords).run()
    assert len(watch.history) == watch.monitor.state.blocks
    assert len(watch.history) - len(reported) in (0, 1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"jobs": [small_monitor()]}, "functions that start a job"),
        ({"interval": -1}, "interval must not be negative"),
        ({"interval": "10min"}, "interval must be a real number"),
        ({"qpu_budget": float("nan")}, "qpu_budget must be finite"),
        ({"qpu_budget": -5}, "qpu_budget must not be negative"),
        ({"timeout": 0}, "timeout must be greater than 0"),
        ({"session": "session-id"}, "session must be a runtime Session"),
        ({"session": lambda backend: None}, "function without arguments"),
        ({"session": list, "sampler": object()}, "session excludes sampler"),
        ({"sampler": object()}, "sampler must be a Sampler bound"),
        ({"progress": "yes"}, "progress must be True, False or a function"),
        ({"checkpoint": 5}, "checkpoint must be a file's path"),
        ({"checkpoint": "."}, "is a folder"),
    ],
)
def test_a_bad_argument_is_refused_by_the_constructor(keywords, message):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        quiet(small_monitor(), **keywords)


def test_what_only_a_run_can_know_is_refused_before_any_job(tmp_path, monkeypatch):
    monkeypatch.setattr(SimulatedDevice, "run", lambda *_, **__: pytest.fail("A job was sent."))
    with pytest.raises(FileNotFoundError, match="create it"):
        quiet(small_monitor(), checkpoint=tmp_path / "missing" / "w").run()
    with pytest.raises(TypeError, match="session must return a runtime Session"):
        quiet(small_monitor(), session=list).run()
    assert quiet(small_monitor()).history.empty
