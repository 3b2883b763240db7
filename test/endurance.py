"""Two ordeals for a watch on the stand-in service. The tests run them short, a benchmark long."""

import itertools
import json
import os
import random
import signal
import sys
import tempfile
import threading
import time
import traceback
import tracemalloc
from collections import Counter
from pathlib import Path

from qiskit_ibm_runtime import Batch, Session

import qiskit_hamcert
from qiskit_hamcert import Baseline
from test.scenarios import (
    DETUNED,
    IDLE_H0,
    baseline,
    ibm_monitor,
    listed,
    new_service,
    own_job,
    quiet,
)

PACKAGE = Path(qiskit_hamcert.__file__).parent
TRACED = tuple(str(PACKAGE / part) for part in ("watch", "history", "execution"))


def interrupted(line, is_same_object):
    """Press Ctrl-C at the ``line``-th line event of a watch, run again, and check the outcome.

    Returns the places of the line events until then.
    """
    service, places, calls, lines = new_service(), [], Counter(), []

    def job():
        calls["job"] += 1
        service.device.hamiltonian = DETUNED
        return [own_job(service.backend), own_job(service.backend)]

    def recalibrate(alarm):
        calls["hook"] += 1
        service.device.hamiltonian = IDLE_H0

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(TRACED):
            return None
        if event == "line" and (not line or len(places) < line):
            places.append(f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}")
            if len(places) == line:
                raise KeyboardInterrupt
        return trace

    with tempfile.TemporaryDirectory() as folder, service.keeping_time():

        def make():
            return quiet(
                ibm_monitor(service.backend),
                iter([("a", job)]),
                checkpoint=Path(folder, "w"),
                recalibrate=recalibrate,
                session=lambda: Batch(service.backend),
                progress=lines.append,
            )

        watch, tracer = make(), sys.gettrace()
        sys.settrace(trace)
        try:
            watch.run()
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(tracer)
        if not is_same_object:
            del watch
            watch = make()
        table, where = watch.run().history, places[-1]
    blocks = [job_id for ids in table.job_ids[table.kind == "block"] for job_id in ids]
    assert list(table.kind) == ["block", "job", "block", "restart", "block"], where
    assert blocks == [name for name, job in service.jobs.items() if job["tags"]], where
    assert (len(blocks), len(table.job_ids[1]), watch.monitor.state.blocks) == (3, 2, 1), where
    assert any(each.startswith("Alarm at block 2") for each in lines), where
    assert not is_same_object or calls == {"job": 1, "hook": 1}, where
    return places


def endure(folder, blocks, kills, mode, stages):
    """Watch in processes that are killed at random moments, while 5% of service calls fail.

    The budget is raised in ``stages``. Every step runs in a fork, so that this process never starts
    a thread, which a fork would not inherit.
    """
    folder, chance = Path(folder), random.Random(1)
    assert not _forked(lambda: baseline().save(folder / "baseline.json"))
    budget, killed, lives = 0.0, 0, itertools.count()
    # A little more than a block costs, so that the last stage sees the end.
    stage = blocks / stages * (4.2 if mode == "batch" else 6.0)
    ended, reason = folder / "ended", "qpu_budget"
    while reason != "max_blocks":
        budget += stage if reason == "qpu_budget" else 0
        # Kills are spread over the watch: each comes at a random moment after some blocks.
        share = (blocks - len(_read(folder / "timings"))) // (kills - killed + 2)
        wait = chance.randint(0, share) if killed < kills else None
        seed, delay = next(lives), chance.random()
        status = _forked(lambda: _life(folder, blocks, mode, budget, seed, wait, delay))  # noqa: B023
        assert status in (0, -signal.SIGKILL), status
        killed += status != 0
        reason = None if status else ended.read_text()
    assert not _forked(lambda: _audit(folder, killed))
    return json.loads((folder / "audit.json").read_text())


def _life(folder, blocks, mode, budget, seed, kill_after, delay):
    import resource  # Like fork, it is not on Windows.

    service = new_service(path=folder / "service", seed=seed)
    service.queue_seconds, service.session_seconds = 1, 40
    monitor = ibm_monitor(service.backend, 2, Baseline.load(folder / "baseline.json"))
    with service.keeping_time():
        service.failure_rate = 0.05
        watch = quiet(
            monitor,
            checkpoint=folder / "w",
            max_blocks=blocks,
            qpu_budget=budget,
            recalibrate=lambda alarm: None,
            session=lambda: {"batch": Batch, "session": Session}[mode](service.backend),
        )
        killer = threading.Timer(0.3 * delay, os.kill, (os.getpid(), signal.SIGKILL))
        if kill_after == 0:
            killer.start()
        start = time.process_time()
        for count, report in enumerate(watch, 1):
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            _log(folder / "timings", [report.block, count, time.process_time() - start, memory])
            if count == kill_after:
                killer.start()
            start = time.process_time()
        killer.cancel()
    _log(folder / "stops", [watch.stop_reason, budget, service.bill])
    (folder / "ended").write_text(watch.stop_reason)


def _audit(folder, kills):
    service = new_service(path=folder / "service")
    monitor = ibm_monitor(service.backend, 2, Baseline.load(folder / "baseline.json"))
    tracemalloc.start()
    watch = quiet(monitor, checkpoint=folder / "w")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    jobs, table, stops = service.jobs, watch.history, _read(folder / "stops")
    done = [name for name, job in jobs.items() if job["status"] == "Completed"]
    audit = {
        "blocks": int((table.kind == "block").sum()),
        "blocks in the charts": watch.monitor.state.blocks
        + sum(a.block for a in watch.alarms[-1:]),
        "kills": kills,
        "failed calls": service.get("failures"),
        "sessions": len(service.sessions),
        "jobs done": len(done),
        "jobs failed": len(jobs) - len(done),
        "each done job counted once": sorted(listed(watch)) == sorted(done),
        "each failed job listed once": sorted(listed(watch, "failed_job_ids"))
        == sorted({*jobs} - {*done}),
        "shots paid": sum(jobs[name]["shots"] for name in done),
        "shots counted": int(table.shots.sum()),
        "seconds billed": service.bill,
        "seconds counted": watch.qpu_seconds,
        "stops at the budget": sum(reason == "qpu_budget" for reason, *_ in stops),
        "least budget left": min(budget - bill for _, budget, bill in stops),
        "bytes held after loading": held,
        "timings": _read(folder / "timings"),
    }
    (folder / "audit.json").write_text(json.dumps(audit))


def _forked(action):
    child = os.fork()
    if not child:
        try:
            action()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def _log(path, entry):
    with path.open("a") as file:
        file.write(json.dumps(entry) + "\n")


def _read(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


if __name__ == "__main__":
    print(json.dumps(endure(sys.argv[1], *map(int, sys.argv[2:4]), sys.argv[4], int(sys.argv[5]))))
