"""Guarded jobs in processes that are killed at random moments, while 5% of requests fail."""

import contextlib
import functools
import itertools
import json
import random
import signal
import sys
from pathlib import Path

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.exceptions import RuntimeInvalidStateError, RuntimeJobFailureError

from test.endurance import _forked as forked
from test.endurance import _log as log_line
from test.endurance import _read as read_lines
from test.guard.support import new_service, number_circuit, truth, watch_of

QUBITS, SHOTS, IN_FLIGHT = [0], 100, 3
JUMP_EVERY, FAILURE_EVERY, CANCEL_EVERY = 40, 25, 35


def ordeal(folder, jobs, kills):
    """Return the audit. Every step runs in a fork, so that this process never starts a thread."""
    folder, chance, killed = Path(folder), random.Random(1), 0
    for seed in itertools.count():
        left = jobs - len(read_lines(folder / "sent"))
        kill = (chance.randint(0, left // (kills - killed + 1)), chance.random())
        status = forked(functools.partial(_life, folder, jobs, seed, killed < kills and kill))
        assert status in (0, -signal.SIGPROF), status
        killed += status != 0
        if not status:
            break
    assert not forked(lambda: _audit(folder, killed))
    return json.loads((folder / "audit.json").read_text())


def _service(folder, seed):
    service = new_service("manila", QUBITS, noise=False, seed=seed, path=folder / "service")
    service.queue_seconds = 5
    return service


def _patiently(action):
    """The user's own script tries again, as it must with the plain client."""
    for _ in range(50):
        try:
            return action()
        except (RuntimeJobFailureError, RuntimeInvalidStateError):
            return None
        except QiskitError:
            continue
    return action()


def _is_intact(result, number):
    wanted = {number % 8: SHOTS}
    return result[0].data.c.get_int_counts() == wanted


def _life(folder, jobs, seed, kill):
    service = _service(folder, seed)
    with service.keeping_time():
        watch = watch_of(service, folder / "w", QUBITS, progress=False)
        sampler, flying = watch.guard(SamplerV2(service.backend), share=1), []
        service.failure_rate = 0.05
        for count, number in enumerate(range(len(read_lines(folder / "sent")), jobs)):
            # SIGPROF ends a process as SIGKILL does, and goes by CPU time.
            if kill and count == kill[0]:
                signal.setitimer(signal.ITIMER_PROF, 0.001 + 0.5 * kill[1])
            service.device.hamiltonian = truth(
                8e3 + 15e3 * (number // JUMP_EVERY % 2), qubits=QUBITS
            )
            if number % FAILURE_EVERY == 5:
                service.next_job_fails = "The fridge is warm."
            job = _patiently(
                functools.partial(sampler.run, [number_circuit(number, 3)], shots=SHOTS)
            )
            log_line(folder / "sent", [job.job_id(), number])
            if number % CANCEL_EVERY == 7:
                with contextlib.suppress(QiskitError):
                    job.cancel()
            flying.append((job, number))
            if len(flying) == IN_FLIGHT or number == jobs - 1:
                service.wait(600)
                for job, own in reversed(flying):
                    if (result := _patiently(job.result)) is not None:
                        log_line(folder / "read", len(result) == 1 and _is_intact(result, own))
                flying = []
        signal.setitimer(signal.ITIMER_PROF, 0)


def _audit(folder, kills):
    service = _service(folder, 0)
    with service.keeping_time():
        service.wait(7200)
        service.queue_seconds, jobs = 0, service.jobs
        watch = watch_of(service, folder / "w", QUBITS, progress=False).run(1)
        sent = [(name, n) for name, n in read_lines(folder / "sent") if name in jobs]
        done = {name for name, job in jobs.items() if job["status"] == "Completed"}
        fetched = [_is_intact(service.account.job(x).result(), n) for x, n in sent if x in done]
    table, read = watch.history, read_lines(folder / "read")
    carriers = {name for name, job in jobs.items() if job["tags"]}
    is_carried = [bool(names) and names[0] in jobs for names in table.job_ids]
    counted = [name for names in table.job_ids[is_carried] for name in names]
    written_off = [name for names in watch.history.failed_job_ids for name in names]
    plain = min(jobs[name]["seconds"] for name in done - carriers or done)
    audit = {
        "jobs of the user's": len(sent),
        "kills": kills,
        "failed calls": service.get("failures"),
        "jobs at the service, with those whose answer was lost": len(jobs),
        "jobs failed or cancelled": len(jobs) - len(done),
        "results read through the guard, and intact": [len(read), sum(read)],
        "results fetched by id, and intact": [len(fetched), sum(fetched)],
        "jobs that carried a check": len(carriers),
        "checks counted, and written off": [len(counted), len(written_off)],
        "each check booked once": sorted(counted + written_off) == sorted(carriers),
        "blocks that came back and were not counted": len(set(written_off) & done)
        - " ".join(watch.history.note.dropna()).count("came too late"),
        "rides left": len(list((folder / "w" / "rides").glob("hamcert-*"))),
        "alarms": len(watch.alarms),
        "seconds added to the jobs that ran": round(
            sum(jobs[name]["seconds"] - plain for name in done & carriers), 1
        ),
        "seconds booked": round(float(table.qpu_seconds[is_carried].sum()), 1),
    }
    (folder / "audit.json").write_text(json.dumps(audit))


if __name__ == "__main__":
    print(json.dumps(ordeal(sys.argv[1], *map(int, sys.argv[2:4]))))
