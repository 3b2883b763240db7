"""Two ordeals for a watch on the stand-in service. The tests run them short, a benchmark long."""

import functools
import itertools
import json
import os
import random
import re
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path
from unittest import mock

from qiskit_ibm_runtime import Batch, Session

import qiskit_hamcert
from qiskit_hamcert import ChipWatch, idle_hamiltonian
from qiskit_hamcert.history.journal_files import JournalFiles
from qiskit_hamcert.report.page import PageWriter
from test.ibm.usage import SECONDS, UNITS_ONLY
from test.scenarios import (
    DETUNED,
    IDLE_H0,
    ibm_monitor,
    listed,
    new_service,
    own_job,
    quiet,
)
from test.service import Service

PACKAGE = Path(qiskit_hamcert.__file__).parent
TRACED = tuple(str(PACKAGE / part) for part in ("watch", "history", "execution"))
QUBITS, JUMP_EVERY, FAILURE_EVERY = [0], 20, 25
#: What the stages of the budget go by.
LEARNING_SECONDS, BLOCK_SECONDS = 20.0, 5.0


def interrupted(line, is_same_object, is_chip=False):
    """Press Ctrl-C at the ``line``-th line event of a watch, run again, and check the outcome.

    The watch's job meets a drift, which its hook repairs. A ``ChipWatch`` also learns first, and
    runs the job again. Returns the places of the line events until then.
    """
    qubits, healthy, drifted = [0, 1], IDLE_H0, DETUNED
    if is_chip:
        qubits, healthy, drifted = QUBITS, _truth(0), _truth(1)
    service, places, calls, lines = new_service(qubits, healthy), [], Counter(), []

    def job():
        calls["job"] += 1
        service.device.hamiltonian = healthy if calls["hook"] else drifted
        return [own_job(service.backend), own_job(service.backend)]

    def recalibrate(alarm):
        calls["hook"] += 1
        service.device.hamiltonian = healthy

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(TRACED):
            return None
        if event == "line" and (not line or len(places) < line):
            places.append(f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}")
            if len(places) == line:
                raise KeyboardInterrupt
        return trace

    # The page is written by a thread of its own, which Ctrl-C does not reach.
    no_page = mock.patch.object(PageWriter, "write")
    with tempfile.TemporaryDirectory() as folder, service.keeping_time(), no_page:

        def make():
            jobs, path = iter([("a", job)]), Path(folder, "w")
            options = {"recalibrate": recalibrate, "progress": lines.append}
            options["session"] = lambda: Batch(service.backend)
            if is_chip:
                options.update(qubits=qubits, drift_hz=1e4, jobs=jobs, rerun=True)
                return ChipWatch(service.backend, path, **options)
            return quiet(ibm_monitor(service.backend), jobs, checkpoint=path, **options)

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
        state = JournalFiles(Path(folder, "w", *["idle.json"] * is_chip)).head().state
    kinds = ["block", "job", "block", "restart", "block"]
    kinds = ["experiment", *kinds, "job", "block"] if is_chip else kinds
    # Ctrl-C may come just before the repair. The watch then measures before it asks for one.
    if is_chip and list(table.kind).count("restart") == 2:
        kinds[4:4] = ["restart", "block"]
    blocks = kinds.count("block")
    own = [job_id for ids in table.job_ids[table.kind != "job"] for job_id in ids]
    assert list(table.kind) == kinds, where
    assert own == [name for name, job in service.jobs.items() if job["tags"]], where
    assert {len(ids) for ids in table.job_ids[table.kind == "job"]} == {2}, where
    assert (len(own), state.blocks) == ((blocks + 1, blocks) if is_chip else (3, 1)), where
    assert any(re.match("Alarm at block 2|Block 2, .*ALARM", each) for each in lines), where
    assert not is_same_object or calls["job"] == 1 + is_chip, where
    assert calls["hook"] == 1 or not (is_same_object or is_chip), where
    return places


def endure(folder, blocks, kills, stages):
    """Watch a chip in processes that are killed at random moments, while 5% of requests fail.

    The budget is raised in ``stages``. Every step runs in a fork, so that this process never starts
    a thread, which a fork would not inherit.
    """
    folder, chance = Path(folder), random.Random(1)
    budget, killed, lives, reason = LEARNING_SECONDS, 0, itertools.count(), "qpu_budget"
    while reason != "max_blocks":
        budget += blocks / stages * BLOCK_SECONDS if reason == "qpu_budget" else 0
        # Kills are spread over the watch: each comes at a random moment after some blocks.
        share = (blocks - len(_read(folder / "timings"))) // (kills - killed + 2)
        kill = (chance.randint(0, share), chance.random()) if killed < kills else None
        life = functools.partial(_life, folder, blocks, budget, next(lives), kill)
        status = _forked(life)
        assert status in (0, -signal.SIGPROF), status
        killed += status != 0
        reason = None if status else _read(folder / "stops")[-1][0]
    assert not _forked(lambda: _audit(folder, killed))
    return json.loads((folder / "audit.json").read_text())


def _service(folder, seed):
    """Return the service at its most awkward, and its account's other instance."""
    service = Service("manila", QUBITS, _truth(0), path=folder / "service", seed=seed)
    free = service.add_free_instance(folder / "free")
    service.device.hamiltonian = _truth(service.get("jumps", 0))
    service.queue_seconds, service.preparing_seconds, service.session_seconds = 3, 2, 60
    service.pending_seconds, service.rounds_up, service.submissions_a_minute = 30, True, 5
    service.usage_form = UNITS_ONLY if seed % 4 == 3 else SECONDS
    return service, free


def _truth(jumps):
    return idle_hamiltonian(QUBITS, detunings={0: 8e3 + 15e3 * (jumps % 2)})


class _Life:
    """Times the blocks, lets the chip jump now and then, and starts the timer that kills."""

    def __init__(self, folder, service, kill):
        self._folder, self._service, self._count = folder, service, 0
        self._kill_after, self._delay = kill or (None, 0)
        self._start = time.process_time()

    def arm(self):
        # Unhandled, SIGPROF ends a process as SIGKILL does. By going by CPU time, it falls
        # anywhere in a block, however busy the computer is.
        if self._count == self._kill_after:
            signal.setitimer(signal.ITIMER_PROF, 0.001 + 0.7 * self._delay)

    def __call__(self, line):
        import resource  # Like fork, it is not on Windows.

        if not (found := re.match(r"Block (\d+), ", line)):
            return
        self._count += 1
        block, service = int(found[1]), self._service
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        seconds = time.process_time() - self._start
        _log(self._folder / "timings", [block, self._count, seconds, memory])
        if "ALARM" in line:
            _log(self._folder / "told", block)
        if (block - 3) // JUMP_EVERY >= service.get("jumps", 0):
            service.put("jumps", service.get("jumps", 0) + 1)
            service.device.hamiltonian = _truth(service.get("jumps"))
        if block % FAILURE_EVERY == 5:
            service.next_job_fails = "The fridge is warm."
        self.arm()
        self._start = time.process_time()


def _life(folder, blocks, budget, seed, kill):
    service, _ = _service(folder, seed)
    life, mode = _Life(folder, service, kill), (None, Batch, Session)[seed % 3]
    with service.keeping_time():
        service.failure_rate = 0.05
        watch = ChipWatch(
            service.backend,
            folder / "w",
            qubits=QUBITS,
            qpu_budget=budget,
            session=mode and (lambda: mode(service.backend)),
            progress=life,
        )
        life.arm()
        watch.run(blocks - int((watch.history.kind == "block").sum()))
        signal.setitimer(signal.ITIMER_PROF, 0)
    _log(folder / "stops", [watch.stop_reason, budget, service.bill])


def _audit(folder, kills):
    service, free = _service(folder, 0)
    with service.keeping_time():
        watch = ChipWatch(
            service.backend, folder / "w", qubits=QUBITS, qpu_budget=0, progress=False
        )
        booked = watch.qpu_seconds
        # A run that the budget stops at once still asks for the usage that was pending.
        service.wait(3600)
        watch.run(1)
    jobs, table, stops = service.jobs, watch.history, _read(folder / "stops")
    done = [name for name, job in jobs.items() if job["status"] == "Completed"]
    alarms = {alarm.block for alarm in watch.alarms}
    audit = {
        "blocks": int((table.kind == "block").sum()),
        "blocks in the charts": JournalFiles(folder / "w" / "idle.json").head().state.blocks,
        "kills": kills,
        "failed calls": service.get("failures"),
        "sessions and batches": len(service.sessions),
        "jobs done": len(done),
        "jobs failed": len(jobs) - len(done),
        "jobs in the other instance": len(free.jobs),
        "each done job counted once": sorted(listed(watch)) == sorted(done),
        "each failed job listed once": sorted(listed(watch, "failed_job_ids"))
        == sorted({*jobs} - {*done}),
        "jumps": service.get("jumps", 0),
        "alarms": len(alarms),
        "alarms never told": len(alarms - set(_read(folder / "told"))),
        "shots paid": sum(jobs[name]["shots"] for name in done),
        "shots counted": int(table.shots.sum()),
        "seconds billed": service.bill,
        "seconds booked at the end": booked,
        "seconds counted once settled": watch.qpu_seconds,
        "stops at the budget": sum(reason == "qpu_budget" for reason, *_ in stops),
        "least budget left": min(budget - bill for _, budget, bill in stops),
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
    print(json.dumps(endure(sys.argv[1], *map(int, sys.argv[2:5]))))
