"""Threads, tokens and disks, which must not harm a watch or its user."""

import errno
import os
import threading

import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.cli.main import main
from qiskit_hamcert.simulation import SimulatedDevice
from test.ibm.account import TOKEN
from test.scenarios import ibm_monitor, new_service, own_job, quiet, small_monitor
from test.support import fake


def device_with(hertz):
    truth = hc.idle_hamiltonian([1], detunings={1: hertz})
    return SimulatedDevice.from_backend(fake("ManilaV2"), [1], truth, seed=1)


def test_another_thread_cannot_take_a_watch_from_inside_its_loop():
    watch, errors = quiet(small_monitor(), max_blocks=2), []

    def intrude():
        with pytest.raises(RuntimeError, match="running already") as refusal:
            watch.run()
        errors.append(refusal)

    for _ in watch:
        thread = threading.Thread(target=intrude)
        thread.start()
        thread.join()
    assert (len(errors), list(watch.history.block), watch.stop_reason) == (2, [1, 2], "max_blocks")


def test_of_threads_that_start_together_one_runs():
    go_on, together, errors = threading.Event(), threading.Barrier(4), []
    watch = quiet(small_monitor(), [lambda: go_on.wait(60)])

    def run():
        together.wait()
        try:
            watch.run()
        except RuntimeError as error:
            errors.append(str(error))
            if len(errors) == 3:
                go_on.set()

    threads = [threading.Thread(target=run) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert errors == ["This watch is running already."] * 3
    assert list(watch.history.kind) == ["block", "job", "block"]


@pytest.mark.parametrize("secret", [TOKEN, "Bearer MADEUP123456", "from-the-environment"])
def test_no_token_in_an_error_reaches_a_file_a_page_or_a_line(tmp_path, monkeypatch, secret):
    monkeypatch.setenv("QISKIT_IBM_TOKEN", "from-the-environment")
    service, lines, failures = new_service(), [], [f"Refused: {secret}"]

    def job():
        service.next_job_fails = failures.pop() if failures else None
        return own_job(service.backend)

    with service.keeping_time():
        options = {"checkpoint": tmp_path / "w", "progress": lines.append}
        watch = hc.Watch(ibm_monitor(service.backend), [job], **options)
        with pytest.raises(Exception, match="Refused"):
            watch.run()
        watch.run().report(tmp_path / "w.html")
    assert "[hidden]" in watch.history.note.iloc[1]
    texts = [*lines, *(path.read_text() for path in tmp_path.iterdir())]
    assert not [text for text in texts if secret.split()[-1] in text]


@pytest.mark.parametrize("writes", [0, 2, 8])
def test_a_full_disk_gives_exit_code_1_and_names_the_folder(tmp_path, monkeypatch, capsys, writes):
    left = iter(range(writes))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    assert main(["watch", "fake_manila", "--qubits", "1", "--folder", str(tmp_path / "w")]) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert "No space left" in last
    assert str(tmp_path / "w") in last


def test_an_alarms_estimate_knows_its_time_and_backend(tmp_path):
    h0, device = hc.idle_hamiltonian([1]), device_with(20e3)
    monitor = hc.ChangePointMonitor.for_idle([1], h0, device)
    monitor.analysis.set_options(plot=False)
    data = monitor.run(backend_run=True)
    monitor.after(data).state.save(tmp_path / "state.json")
    (alarm,) = quiet(monitor.copy()).run().alarms
    states = (
        hc.MonitorState.from_data(data),
        hc.MonitorState.load(tmp_path / "state.json"),
        data.artifacts("monitor_state").data,
    )
    for estimate in *(state.estimate for state in states), alarm.estimate:
        assert estimate.backend_name == device.name
        assert hc.HamiltonianEstimate.from_data(data).time <= estimate.time <= alarm.time
