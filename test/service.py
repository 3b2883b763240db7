"""A stand-in for IBM's job service, under the real ``IBMBackend``, primitives and ``Session``.

It takes the place of the client's REST layer, so no socket is opened. Its jobs, sessions and clock
live in SQLite, so with a file it outlives the processes that use it::

    service = Service("manila", [0, 1], {"ZZ": 8e3})
    with service.keeping_time():  # Pauses then take no real time.
        service.fail("job_results")  # The next download fails.
        ChangePointMonitor(..., service.backend).run()

Comments name the source of each behaviour, by the short names in ``test/ibm/__init__.py``.
"""

import contextlib
import copy
import json
import math
import random
import sys
from collections import Counter, defaultdict, deque
from importlib.resources import files
from pathlib import Path
from unittest import mock

import numpy as np
from qiskit_ibm_runtime import RuntimeDecoder
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_hamcert.execution import clock
from qiskit_hamcert.simulation import SimulatedDevice

if not __package__:  # A program has loaded this file by its path.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from test.ibm import usage
from test.ibm.account import AnswerLost, endpoint, log_in
from test.ibm.programs import Program
from test.ibm.store import START, Store, iso, moment

__all__ = ["INSTANCE", "START", "AnswerLost", "Service", "iso"]

INSTANCE = "crn:test"


class Service:
    """One instance with one backend, which has a fake backend's data and a simulated device.

    Attributes:
        backend: A real ``IBMBackend``. ``account`` is its ``QiskitRuntimeService``.
        device: The ``SimulatedDevice`` that runs the jobs. Change it to make the qubits drift.
        failure_rate: The share of calls that fail, half of them after they were carried out.
        queue_seconds: How long a job waits. With 0, it is done when its submission returns.
        preparing_seconds: How much of that wait it is "running" already, without the QPU (Modes).
        session_seconds: How long a session lasts. A job that it has not begun by then fails.
        seconds_a_job: What a job costs beside its shots (Usage).
        seconds_a_shot: If set, it replaces IBM's formula for a shot.
        rounds_up: Whether a job's bill is rounded up to whole seconds (Reports).
        usage_form, pending_seconds: How usage is worded, and how long after a job it is pending.
        submissions_a_minute: More are refused with 429. Reports say five.
        next_job_fails: A reason, to make the next job fail with it. It is billed its overhead.
        next_job_crashes: The same for a failure of the system, which is free (Usage).
    """

    _instance, plan, pricing, _prefix = INSTANCE, "premium", "subscription", "job"

    def __init__(self, name, physical_qubits, hamiltonian, *, path=":memory:", seed=1):
        self.store, self.chance = Store(path), random.Random(seed)
        self._randomizations = np.random.default_rng(seed)
        self._clock, self.calls, self.planned = self.store, Counter(), defaultdict(deque)
        self.failure_rate = self.queue_seconds = self.preparing_seconds = self.pending_seconds = 0
        self.session_seconds, self.seconds_a_job, self.seconds_a_shot = 8 * 3600, 2.0, None
        self.usage_form, self.submissions_a_minute = usage.SECONDS, math.inf
        self.is_out_of_time = self.rounds_up = False
        self.next_job_fails = self.next_job_crashes = None
        folder = files("qiskit_ibm_runtime") / "fake_provider" / "backends" / name
        self.name = f"ibm_{name}"
        self.configuration, self.properties = (
            json.loads((folder / f"{kind}_{name}.json").read_text()) for kind in ("conf", "props")
        )
        self.configuration["backend_name"] = self.name
        self.account = log_in([self])
        self.backend = self.account.backend(self.name)
        self._timing = self.backend.target
        self.device = SimulatedDevice.from_backend(self.backend, physical_qubits, hamiltonian, seed)

    # What a test does to the service, and asks of it.

    def add_free_instance(self, path=":memory:"):
        """Give the account an instance of the Open plan, with the same backend, and return it."""
        free = copy.copy(self)
        free._instance, free.plan, free.pricing, free._prefix = "crn:free", "open", "free", "free"
        free.store, free.calls, free.planned = Store(path), Counter(), defaultdict(deque)
        log_in([self, free], self.account)
        free.backend = self.account.backend(self.name)
        return free

    def fail(self, call, *faults):
        """Plan the next calls: each meets an error, ``AnswerLost``, or ``None`` for success."""
        self.planned[call].extend(faults or [RequestsApiError("Service unavailable")])

    def set_faulty(self, qubit, is_faulty=True):
        entries = [e for e in self.properties["qubits"][qubit] if e["name"] != "operational"]
        flag = {**entries[0], "name": "operational", "unit": "", "value": int(not is_faulty)}
        self.properties["qubits"][qubit] = [*entries, flag]

    def recalibrate(self):
        """Publish a new calibration now. Modes: that never happens during a session."""
        assert not any(s["mode"] == "dedicated" and s["holds_qpu"] for s in self.sessions.values())
        self.put("calibrations", [*self.get("calibrations", []), self.now])

    @property
    def now(self):
        return self._clock.get("now", START)

    def wait(self, seconds):
        with self._clock.lock:
            self._clock.put("now", self.now + seconds)

    @contextlib.contextmanager
    def keeping_time(self):
        """Put the package on the service's clock."""
        readings = {"now": lambda: moment(self.now), "ticks": lambda: self.now}
        with mock.patch.multiple(clock, **readings, sleep=self.wait):
            yield self

    @property
    def jobs(self):
        """Each job by id, with ``status``, ``shots``, ``seconds``, ``options`` and ``tags``."""
        ids = (f"{self._prefix}{number}" for number in self.store.job_numbers())
        return {job_id: self._job(job_id) for job_id in ids}

    @property
    def sessions(self):
        return {f"session{n}": self._session(f"session{n}") for n in range(self.get("sessions", 0))}

    @property
    def bill(self):
        """Usage: the seconds of all dedicated sessions, and of the jobs outside them."""
        dedicated = {k: v for k, v in self.sessions.items() if v["mode"] == "dedicated"}
        loose = [job["seconds"] for job in self.jobs.values() if job["session"] not in dedicated]
        return sum(loose) + sum(session["seconds"] for session in dedicated.values())

    def get(self, key, default=None):
        return self.store.get(key, default)

    def put(self, key, value):
        self.store.put(key, value)

    # What the client calls. The names of all fields are the client's.

    @endpoint
    def list_backends(self, include_mocks=False):
        return [{"name": self.name}]

    @endpoint
    def backend_configuration(self, *_, **__):
        return copy.deepcopy(self.configuration)

    @endpoint
    def backend_properties(self, name, datetime=None, calibration_id=None):
        """Client: with a time, it is the last calibration before it."""
        until = self.now if datetime is None else datetime.timestamp()
        made = [iso(each) for each in self.get("calibrations", []) if each <= until]
        properties = json.loads(json.dumps(self.properties))
        return {**properties, "last_update_date": made[-1]} if made else properties

    @endpoint
    def backend_status(self, name):
        state = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1", **state}

    @endpoint
    def cloud_usage(self):
        return {"usage_limit_reached": self.is_out_of_time}

    @endpoint
    def create_session(self, backend, instance, max_time, mode):
        if (self.plan, mode) == ("open", "dedicated"):  # Modes. The code is assumed.
            raise RequestsApiError("The Open plan cannot run sessions.", 400)
        number = self.get("sessions", 0)
        session = {"mode": mode, "ends": self.now + self.session_seconds, "jobs": []}
        self.put(f"session{number}", session)
        self.put("sessions", number + 1)
        return {"id": f"session{number}"}

    @endpoint
    def close_session(self, session_id):
        """Modes: it takes no more jobs, and those that it has run to their end."""
        session = self.get(session_id)
        self.put(session_id, {**session, "ends": min(session["ends"], self.now)})

    @endpoint
    def session_details(self, session_id):
        session = self._session(session_id)
        names = ("mode", "state", "accepting_jobs", "started_at", "closed_at", "last_job_completed")
        cost = usage.session_usage(session["seconds"], self.usage_form)
        return {"backend_name": self.name, **{name: session[name] for name in names}, **cost}

    @endpoint
    def program_run(self, *, params, session_id, job_tags, max_execution_time, **more):
        session, tags = session_id and self._session(session_id), job_tags or []
        recent = [each for each in self.get("submitted", []) if each > self.now - 60]
        if len(recent) >= self.submissions_a_minute:
            raise RequestsApiError("Too many requests.", 429)
        if len(tags) > 8 or any(len(tag) > 86 for tag in tags):  # Reports.
            raise RequestsApiError("Too many tags, or one that is too long.", 400)
        if session and not session["accepting_jobs"]:  # The wording is assumed.
            raise RequestsApiError("Session has been closed.", 400)
        program = Program(params)
        job = {"tags": tags, "session": session_id, "options": program.options}
        job.update(shots=program.executions, created=self.now)
        job.update(max_execution_time=max_execution_time, private=bool(more["private"]))
        job.update(self._fate(program, session, max_execution_time))
        job.update(calibration_id=more["calibration_id"])
        job["running"] = max(job["start"] - self.preparing_seconds, self.now)
        end = job["start"] + job["seconds"]
        values = {"busy_until": end, "submitted": [*recent, self.now]}
        # Client: a private job's inputs are never returned.
        values["inputs {}"] = None if job["private"] else params
        if not job["reason"]:
            # Assumed: the overhead comes first.
            values["result {}"] = program.result(
                self.device, end - job["in_circuits"], end, self._randomizations
            )
        if session and job["seconds"]:
            saved = self.get(session_id)
            values[session_id] = {**saved, "jobs": [*saved["jobs"], [job["start"], end]]}
        number = self.store.add_job(job, **values)
        if not self.queue_seconds:
            self.wait(job["seconds"])
        return {"id": f"{self._prefix}{number}", "backend": self.name}

    @endpoint
    def job_get(self, job_id, exclude_params=True):
        listing = self._listing(job_id)
        params = None if exclude_params else self.get(f"inputs {self._number(job_id)}")
        if params is None:
            return listing
        return json.loads(json.dumps({**listing, "params": params}), cls=RuntimeDecoder)

    @endpoint
    def jobs_get(self, *, job_tags, limit, **_):
        """Client: an instance lists only its own jobs."""
        numbers = self.store.job_numbers(*job_tags or ())[:limit]
        return {
            "jobs": [self._listing(f"{self._prefix}{n}") for n in numbers],
            "count": len(numbers),
        }

    @endpoint
    def job_cancel(self, job_id):
        """Client: 409 if it has ended. Usage: it is billed up to now."""
        job = self._job(job_id)
        if job["status"] not in ("Queued", "Running"):
            raise RequestsApiError("The job has ended.", 409)
        seconds = max(self.now - job["start"], 0)
        in_circuits = max(seconds - self.seconds_a_job, 0)
        changes = {"is_cancelled": True, "seconds": seconds, "in_circuits": in_circuits}
        self.store.change_job(self._number(job_id), **changes)
        self.put("busy_until", self.now)

    @endpoint
    def job_metadata(self, job_id):
        return usage.job_metrics(self._job(job_id), self.now, self.usage_form, self.pending_seconds)

    @endpoint
    def job_results(self, job_id):
        """Client: a private result is deleted once it is read. The empty answer is assumed."""
        key = f"result {self._number(job_id)}"
        result = self.get(key, "")
        if self._job(job_id)["private"]:
            self.put(key, "")
        return result

    def _fate(self, program, session, max_execution_time):
        """Return when a job gets the QPU, what it costs, and why it fails, if it does."""
        start = max(self.now + self.queue_seconds, self.get("busy_until", 0))
        free = {"start": start, "seconds": 0, "in_circuits": 0}
        if session and start >= session["ends"]:  # Modes.
            return {**free, "start": session["ends"], "reason": "The session ended before it ran."}
        if self.next_job_crashes:
            reason, self.next_job_crashes = self.next_job_crashes, None
            return {**free, "reason": reason}
        reason, self.next_job_fails = (
            self.next_job_fails or program.refusal(self._faulty(), self._timing),
            None,
        )
        if reason:
            return {**free, "seconds": self.seconds_a_job, "reason": reason}
        if self.seconds_a_shot is None:
            in_circuits = program.seconds(self._timing, self._default_rep_delay())
        else:
            in_circuits = self.seconds_a_shot * program.executions
        seconds = self.seconds_a_job + in_circuits
        seconds = math.ceil(seconds) if self.rounds_up else seconds
        allowed = min(max_execution_time or math.inf, 3 * 3600)
        if seconds > allowed:  # Time.
            return {**free, "seconds": allowed, "reason": "It ran longer than its maximum time."}
        return {"start": start, "seconds": seconds, "in_circuits": in_circuits, "reason": None}

    def _default_rep_delay(self):
        return 1e-6 * self.configuration.get("default_rep_delay", 250)

    def _faulty(self):
        return [
            qubit
            for qubit, entries in enumerate(self.properties["qubits"])
            if any(entry["name"] == "operational" and not entry["value"] for entry in entries)
        ]

    def _number(self, job_id):
        number = job_id.removeprefix(self._prefix)
        return int(number) if number.isdigit() else 0

    def _job(self, job_id):
        job = self.store.job(self._number(job_id))
        if job is None:
            raise RequestsApiError("No such job.", 404)
        if job.get("is_cancelled"):
            status = "Cancelled"
        elif self.now < job["start"] + job["seconds"]:
            status = "Queued" if self.now < job["running"] else "Running"
        else:
            status = "Failed" if job["reason"] else "Completed"
        return {**job, "status": status}

    def _listing(self, job_id):
        job = self._job(job_id)
        state = {"status": job["status"], "reason": job["status"] == "Failed" and job["reason"]}
        names = {"id": job_id, "backend": self.name, "program": {"id": "executor"}}
        own = {"tags": job["tags"], "session_id": job["session"], "private": job["private"]}
        return {**names, **own, "state": state, "created": iso(job["created"])}

    def _session(self, session_id):
        session, now = self.get(session_id), self.now
        if session is None:
            raise RequestsApiError("No such session.", 404)
        begun = [(start, end) for start, end in session["jobs"] if start <= now]
        done = [end for _, end in begun if end <= now]
        over = max([session["ends"], *(end for _, end in session["jobs"])])
        if session["mode"] == "dedicated":
            # Modes: from its first job's start until it is closed and its last job has ended.
            seconds = min(now, over) - begun[0][0] if begun else 0
        else:  # Usage: the sum of its jobs.
            seconds = sum(min(now, end) - start for start, end in begun)
        return {
            "mode": session["mode"],
            "ends": session["ends"],
            "seconds": seconds,
            "state": "closed" if now >= over else "active" if begun else "open",
            "accepting_jobs": now < session["ends"],
            "holds_qpu": bool(begun) and now < over,
            "started_at": iso(begun[0][0]) if begun else None,
            "closed_at": iso(session["ends"]) if now >= session["ends"] else None,
            "last_job_completed": iso(max(done)) if done else None,
        }
