"""After any interruption, running again gives what an unbroken run gives."""

import functools
import itertools
import math
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from qiskit_aer.jobs import AerJob

from qiskit_hamcert import ChangePointMonitor
from qiskit_hamcert.execution.jobs import RetryingJob
from qiskit_hamcert.simulation import SimulatedDevice
from test.endurance import interrupted
from test.scenarios import DRIFTED, H0, IDLE_H0, Vendor, listed, new_service, quiet, small_monitor

RELEASED = Path(__file__).parents[1] / "data" / "release-watches"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "w"


def foreign_monitor():
    return ChangePointMonitor([1, 2], {"ZZ": 1.0}, 0.2, 3.0, SimulatedDevice({"ZZI": 1.0}))


@pytest.mark.parametrize(("is_chip", "lines"), [(False, 8), (True, 3)])
def test_ctrl_c_at_a_sample_of_lines(is_chip, lines):
    places = interrupted(0, True, is_chip)
    chance = random.Random(1)
    for index, place in enumerate(chance.sample(sorted(set(places)), lines)):
        visits = [line for line, each in enumerate(places, 1) if each == place]
        interrupted(chance.choice(visits), bool(index % 2), is_chip)


def test_ctrl_c_as_the_lock_is_taken_or_released_leaves_it_free(path):
    def watch():
        return quiet(small_monitor(), checkpoint=path, max_blocks=1)

    def trace(frame, event, _):
        if frame.f_code.co_name not in ("acquire", "release", "lock", "unlock", "close_files"):
            return None
        if event == "line" and "qiskit_hamcert" in frame.f_code.co_filename and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    # A notebook keeps the interrupted watch and its traceback alive.
    kept, tracer = [watch().run()], sys.gettrace()
    for line in itertools.count():
        lines, first = itertools.count(), watch()
        sys.settrace(trace)
        try:
            first.run()
            break
        except KeyboardInterrupt as error:
            kept.append((first, error))
        finally:
            sys.settrace(tracer)
        assert watch().run().stop_reason == "max_blocks", line
    assert len(kept) > 15


def test_a_restart_after_several_alarms_runs_the_same_circuits(path):
    keywords = {"checkpoint": path, "recalibrate": lambda alarm: None, "max_blocks": 3}
    unbroken = quiet(small_monitor(truth=DRIFTED), **keywords).run()
    again = quiet(small_monitor(truth=DRIFTED), **keywords)
    assert len(again.alarms) == 3
    assert again.monitor.circuits() == unbroken.monitor.circuits() != small_monitor().circuits()


def test_an_alarm_that_never_reached_the_user_is_reported_after_a_restart(path):
    def dies(line):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        quiet(small_monitor(truth=DRIFTED), checkpoint=path, progress=dies).run()
    lines = []
    (report,) = again = quiet(small_monitor(), checkpoint=path, progress=lines.append)
    assert (report.alarm, lines) == (again.alarms[0], [str(report.alarm)])
    assert (report.data.job_ids, again.stop_reason) == (again.history.job_ids[0], "alarm")


def test_an_alarm_that_did_is_not_reported_twice_and_an_old_loop_does_not_block(path):
    watch = quiet(small_monitor(truth=DRIFTED), checkpoint=path)
    kept = iter(watch)
    assert next(kept).alarm
    assert list(watch) == []
    assert list(watch.history.kind) == ["block", "restart"]


def test_a_watch_cannot_run_inside_itself():
    watch = quiet(small_monitor(), [lambda: watch.run()])
    with pytest.raises(RuntimeError, match="running already"):
        watch.run()


def test_a_generator_that_was_interrupted_is_not_taken_for_finished():
    def jobs():
        yield list
        raise KeyboardInterrupt

    watch = quiet(small_monitor(), jobs())
    with pytest.raises(KeyboardInterrupt):
        watch.run()
    with pytest.raises(RuntimeError, match="generator of jobs was ended"):
        watch.run()


def test_a_generator_of_handles_that_fails_does_not_count_as_finished():
    calls = []

    def job():
        calls.append(1)
        yield {"nested": [calls, calls]}
        if len(calls) == 1:
            raise OSError("No route")

    watch = quiet(small_monitor(), [job])
    with pytest.raises(OSError, match="No route"):
        watch.run()
    assert (list(watch.run().history.kind), len(calls)) == (["block", "job", "block"], 2)


@pytest.mark.parametrize(
    ("restarts", "can_retrieve", "jobs"), [(False, False, 1), (True, True, 1), (True, False, 2)]
)
def test_a_vendors_job_is_picked_up_if_it_can_be(path, monkeypatch, restarts, can_retrieve, jobs):
    vendor, sent = Vendor(), {}

    def interrupt(job):
        sent[job.job_id()] = job
        raise KeyboardInterrupt

    def make():
        monitor = ChangePointMonitor([0], DRIFTED, 0.1, 4.0, vendor, num_samples=6)
        return quiet(monitor, checkpoint=path, max_blocks=1)

    watch = make()
    with monkeypatch.context() as patch:
        patch.setattr(AerJob, "status", interrupt)
        with pytest.raises(KeyboardInterrupt):
            watch.run()
    if can_retrieve:
        vendor.retrieve_job = sent.get
    row = (make() if restarts else watch).run().history.iloc[0]
    assert len(vendor.received) == jobs
    assert (row.job_ids if jobs == 1 else row.failed_job_ids) == list(sent)


def test_an_alarms_estimate_and_blind_qubits_survive_a_restart(path):
    device, lines = SimulatedDevice({"IZ": 6e4}, seed=1), []
    device.readout_error = {1: 0.5}
    keywords = {"strategy": "static", "drifts": "diagonal", "probe": "rotation", "seed": 1}
    monitor = ChangePointMonitor([0, 1], {"II": 0.0}, 1e-5, 3e4, device, **keywords)
    (alarm,) = quiet(monitor, checkpoint=path, progress=lines.append).run().alarms
    assert alarm.estimate.detunings[0].n == pytest.approx(6e4 / math.pi, rel=0.3)
    assert lines[0].startswith("Qubit 1 went blind")
    assert alarm.estimate.changes()[0] == "qubit 0: detuning +22 ± 2 kHz"
    assert lines[-1] == "  Qubit 0: detuning moved by +22 ± 2 kHz."
    again = quiet(monitor, checkpoint=path)
    assert (again.alarms, again.history.blind_qubits[0]) == ([alarm], [1])


def test_a_job_is_not_taken_for_another(path):
    log = []
    first, second = (functools.partial(log.append, name) for name in ("first", "second"))
    quiet(small_monitor(), [first, ("twice", first)], checkpoint=path).run()
    with pytest.raises(ValueError, match="job-0, but that was another function"):
        quiet(small_monitor(), [second, first], checkpoint=path).run()
    quiet(small_monitor(), [first, ("twice", first), ("twice", second)], checkpoint=path).run()
    assert log == ["first", "first", "second"]


def test_a_checkpoint_knows_its_monitor_while_it_has_no_state(path):
    quiet(small_monitor(truth=DRIFTED), checkpoint=path).run()
    for other in foreign_monitor(), small_monitor(epsilon=5.0):
        with pytest.raises(ValueError, match="belongs to another monitor, with .*epsilon=4"):
            quiet(other, checkpoint=path)
    corrected = quiet(small_monitor(DRIFTED, DRIFTED), checkpoint=path, max_blocks=2).run()
    assert list(corrected.history.alarm) == [True, False, False]
    with pytest.raises(ValueError, match="belongs to another monitor, with another hamiltonian"):
        quiet(small_monitor(), checkpoint=path)


def test_a_checkpoint_knows_its_backend_and_is_free_until_it_is_used(path):
    quiet(foreign_monitor(), checkpoint=path, qpu_budget=0).run()
    quiet(small_monitor(), checkpoint=path, max_blocks=1).run()
    elsewhere = small_monitor()
    elsewhere.backend.name = "simulated_other"
    with pytest.raises(ValueError, match="on simulated_device, not on simulated_other"):
        quiet(elsewhere, checkpoint=path)


@pytest.mark.parametrize("blocks", [1, 2])
def test_the_hooks_answer_survives_rounding_in_the_script(path, blocks):
    keywords = {"checkpoint": path, "max_blocks": blocks}
    quiet(small_monitor(H0, DRIFTED, 3.3), recalibrate=lambda alarm: DRIFTED, **keywords).run()
    again = quiet(small_monitor({"Z": 1.0 + 1e-15}, DRIFTED, 1.1 * 3), **keywords)
    assert dict(again.monitor.hamiltonian.to_list()) == DRIFTED


FORKING = """
import multiprocessing, os, sys
from test.scenarios import quiet, small_monitor

def job():
    begun = multiprocessing.Event()
    wait = lambda: (begun.set(), os.read(int(sys.argv[2]), 1))
    multiprocessing.get_context("fork").Process(target=wait).start()
    begun.wait()
    os.kill(os.getpid(), 9)

quiet(small_monitor(), [job], checkpoint=sys.argv[1]).run()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_the_lock_does_not_pass_to_a_forked_worker(path):
    waiting, release = os.pipe()
    command = [sys.executable, "-c", FORKING, path, str(waiting)]
    try:
        assert subprocess.call(command, cwd=Path(__file__).parents[2], pass_fds=[waiting]) == -9
        assert len(quiet(small_monitor(), checkpoint=path, max_blocks=2).run().history) == 2
    finally:
        os.close(release)
        os.close(waiting)


@pytest.mark.parametrize(
    ("name", "truth", "before", "after"),
    [
        ("quiet", H0, "block job block job block", "job block"),
        ("alarm", H0, "block", "restart block"),
        ("ended", H0, "block restart", "block"),
        ("hooked", DRIFTED, "block restart", "block"),
    ],
)
def test_the_releases_checkpoints_open_and_resume(tmp_path, name, truth, before, after):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    keywords = {"checkpoint": tmp_path / f"{name}.json", "recalibrate": lambda alarm: None}

    def watch(**more):
        monitor = small_monitor(truth=truth, epsilon=4.000000000000001)
        return quiet(monitor, [list] * 3, **keywords, **more)

    old = watch().history
    assert list(old.kind) == before.split()
    assert (list(old.job_ids), old.qpu_seconds.isna().all()) == ([[]] * len(old), True)
    assert dict(watch().monitor.hamiltonian.to_list()) == truth
    watch(max_blocks=before.count("block") + 1).run()
    new = watch().history
    assert list(new.kind) == [*before.split(), *after.split()]
    assert (
        new[: len(old)]
        .drop(columns=["ran_from", "ran_until"])
        .equals(old.drop(columns=["ran_from", "ran_until"]))
    )
    assert not new.alarm.iloc[-1]


def test_the_releases_checkpoint_without_a_state_refuses_other_qubits():
    with pytest.raises(ValueError, match=r"another monitor, with alarms on the qubits \[0\]"):
        quiet(foreign_monitor(), checkpoint=RELEASED / "ended.json")


def test_an_upgrade_that_was_cut_short_is_finished(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    keywords = {"checkpoint": tmp_path / "quiet.json", "max_blocks": 3}
    quiet(small_monitor(), **keywords).run()
    shutil.copy(RELEASED / "quiet.json", tmp_path)
    assert len(quiet(small_monitor(), **keywords).run().history) == 5


def test_a_strained_block_that_was_under_way_is_picked_up(path):
    service = new_service()
    service.device.beats = 11e3

    def watch(blocks):
        monitor = ChangePointMonitor.for_idle([0, 1], IDLE_H0, service.backend, time=20e-6)
        return quiet(monitor, checkpoint=path, max_blocks=blocks).run()

    with service.keeping_time():
        assert watch(1).monitor.state.is_strained
        interruption = mock.patch.object(RetryingJob, "result", side_effect=KeyboardInterrupt)
        with interruption, pytest.raises(KeyboardInterrupt):
            watch(2)
        assert listed(watch(2)) == list(service.jobs)
