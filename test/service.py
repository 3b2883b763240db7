"""A stand-in for IBM's job service, under the real ``IBMBackend``, ``Sampler`` and ``Session``.

It takes the place of the client's REST layer, so no socket is opened. Its jobs, sessions and clock
live in SQLite, so with a file it outlives the processes that use it::

    service = Service("manila", [0, 1], {"ZZ": 8e3})
    with service.keeping_time():  # Pauses then take no real time.
        service.fail("job_results")  # The next download fails.
        ChangePointMonitor(..., service.backend).run()
"""

import contextlib
import copy
import functools
import json
import random
import sqlite3
import threading
from collections import Counter, defaultdict, deque
from datetime import datetime, timezone
from importlib.resources import files
from unittest import mock

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.api.exceptions import RequestsApiError

from qiskit_hamcert.execution import clock
from qiskit_hamcert.simulation import SimulatedDevice

START = datetime(2030, 1, 1, tzinfo=timezone.utc).timestamp()
INSTANCE = "crn:test"


class AnswerLost:
    """As a fault: the service carries out the call, but its answer never arrives."""


def endpoint(method):
    """Count a call, and fail it if that is planned or falls out so."""

    @functools.wraps(method)
    def call(self, *args, **kwargs):
        with self.lock:
            name = method.__name__
            self.calls[name] += 1
            fault = self.planned[name].popleft() if self.planned[name] else None
            if fault is None and self.chance.random() < self.failure_rate:
                fault = self.chance.choice([AnswerLost, RequestsApiError("Bad gateway", 502)])
            if fault is None:
                return method(self, *args, **kwargs)
            self.put("failures", self.get("failures", 0) + 1)
            if fault is not AnswerLost:
                raise fault
            method(self, *args, **kwargs)
            raise RequestsApiError("Read timed out")

    return call


class Service:
    """The service of one backend, which has a fake backend's data and a simulated device behind it.

    Attributes:
        backend: A real ``IBMBackend``. ``account`` is its ``QiskitRuntimeService``.
        device: The ``SimulatedDevice`` that runs the jobs. Change it to make the qubits drift.
        failure_rate: The share of calls that fail, half of them after they were carried out.
        queue_seconds: How long a job waits. With 0, it is done when its submission returns.
        session_seconds: How long a session lasts. A job that it has not begun by then fails.
        seconds_a_job, seconds_a_shot: The bill.
        next_job_fails: A reason, to make the next job fail with it.
    """

    _instance = INSTANCE

    def __init__(self, name, physical_qubits, hamiltonian, *, path=":memory:", seed=1):
        self.lock, self.chance = threading.RLock(), random.Random(seed)
        self.calls, self.planned = Counter(), defaultdict(deque)
        self.failure_rate = self.queue_seconds = 0
        self.session_seconds, self.seconds_a_job, self.seconds_a_shot = 8 * 3600, 2.0, None
        self.is_out_of_time, self.next_job_fails = False, None
        self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        self._database.executescript(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;"
            "CREATE TABLE IF NOT EXISTS things (key TEXT PRIMARY KEY, value TEXT);"
            "CREATE TABLE IF NOT EXISTS jobs (id INTEGER PRIMARY KEY, tag, job, result);"
            "CREATE INDEX IF NOT EXISTS by_tag ON jobs (tag);"
        )
        folder = files("qiskit_ibm_runtime") / "fake_provider" / "backends" / name
        self.name = f"ibm_{name}"
        self.configuration, self.properties = (
            json.loads((folder / f"{kind}_{name}.json").read_text()) for kind in ("conf", "props")
        )
        self.configuration["backend_name"] = self.name
        self.account = self._account()
        self.backend = self.account.backend(self.name)
        self.device = SimulatedDevice.from_backend(self.backend, physical_qubits, hamiltonian, seed)

    # What a test does to the service, and asks of it.

    def fail(self, call, *faults):
        """Plan the next calls: each meets an error, ``AnswerLost``, or ``None`` for success."""
        self.planned[call].extend(faults or [RequestsApiError("Service unavailable")])

    def set_faulty(self, qubit, is_faulty=True):
        entries = [e for e in self.properties["qubits"][qubit] if e["name"] != "operational"]
        flag = {**entries[0], "name": "operational", "unit": "", "value": int(not is_faulty)}
        self.properties["qubits"][qubit] = [*entries, flag]

    def recalibrate(self):
        self.properties["last_update_date"] = iso(self.now)

    @property
    def now(self):
        return self.get("now", START)

    def wait(self, seconds):
        with self.lock:
            self.put("now", self.now + seconds)

    @contextlib.contextmanager
    def keeping_time(self):
        """Put the package on the service's clock."""
        now = lambda: datetime.fromtimestamp(self.now, timezone.utc)  # noqa: E731
        with mock.patch.multiple(clock, now=now, ticks=lambda: self.now, sleep=self.wait):
            yield self

    @property
    def jobs(self):
        """Each job by id, with ``status``, ``shots``, ``seconds``, ``options`` and ``tags``."""
        return {
            f"job{id_}": self._job(f"job{id_}")
            for (id_,) in self._ask("SELECT id FROM jobs ORDER BY id")
        }

    @property
    def sessions(self):
        return {f"session{n}": self._session(f"session{n}") for n in range(self.get("sessions", 0))}

    @property
    def bill(self):
        """The seconds of all dedicated sessions, and of the jobs outside them."""
        dedicated = {k: v for k, v in self.sessions.items() if v["mode"] == "dedicated"}
        loose = [job["seconds"] for job in self.jobs.values() if job["session"] not in dedicated]
        return sum(loose) + sum(session["elapsed_time"] for session in dedicated.values())

    def get(self, key, default=None):
        found = self._ask("SELECT value FROM things WHERE key = ?", key)
        return json.loads(found[0][0]) if found else default

    def put(self, key, value):
        self._ask("REPLACE INTO things VALUES (?, ?)", key, json.dumps(value))

    # What the client calls.

    @endpoint
    def backend_configuration(self, *_, **__):
        return copy.deepcopy(self.configuration)

    @endpoint
    def backend_properties(self, *_, **__):
        return copy.deepcopy(self.properties)

    @endpoint
    def backend_status(self, name):
        state = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1", **state}

    @endpoint
    def cloud_usage(self):
        return {"usage_limit_reached": self.is_out_of_time}

    @endpoint
    def create_session(self, backend, instance, max_time, mode):
        number = self.get("sessions", 0)
        self.put(f"session{number}", {"mode": mode, "ends": self.now + self.session_seconds})
        self.put("sessions", number + 1)
        return {"id": f"session{number}"}

    @endpoint
    def close_session(self, session_id):
        session = self.get(session_id)
        self.put(session_id, {**session, "ends": min(session["ends"], self.now)})

    @endpoint
    def session_details(self, session_id):
        return self._session(session_id)

    @endpoint
    def program_run(self, *, params, session_id, job_tags, max_execution_time, **_):
        session = session_id and self._session(session_id)
        if session and not session["accepting_jobs"]:
            raise RequestsApiError("Session has been closed.", 400)
        request = models.ParamsModel.model_validate_json(json.dumps(params))
        compiler = request.quantum_program
        start = max(self.now + self.queue_seconds, self.get("busy_until", 0))
        circuits = compiler.circuits.to_python()
        reason, self.next_job_fails = self.next_job_fails or self._refusal(circuits), None
        shots = compiler.shots * len(circuits)
        seconds = self.seconds_a_job + (0 if reason else compiler.shots * self._sweep(circuits))
        if session and start >= session["ends"]:
            reason, seconds, start = "The session ended before the job ran.", 0, session["ends"]
        job = {"tags": job_tags or [], "session": session_id, "shots": shots, "seconds": seconds}
        job.update(start=start, reason=reason, max_execution_time=max_execution_time)
        job["options"] = request.options.model_dump()
        result = "" if reason else self._result(compiler, circuits, start)
        if session and not reason:
            saved = self.get(session_id)
            self.put(session_id, {"first": start, **saved, "busy_until": start + seconds})
        row = (job_tags or [None])[-1], json.dumps(job), result
        ((number,),) = self._ask("INSERT INTO jobs VALUES (NULL, ?, ?, ?) RETURNING id", *row)
        self.put("busy_until", start + seconds)
        if not self.queue_seconds:
            self.wait(seconds)
        return {"id": f"job{number}", "backend": self.name}

    @endpoint
    def job_get(self, job_id, **_):
        return self._listing(job_id)

    @endpoint
    def jobs_get(self, *, job_tags, limit, **_):
        found = self._ask("SELECT id FROM jobs WHERE tag = ? LIMIT ?", *job_tags, limit)
        return {"jobs": [self._listing(f"job{id_}") for (id_,) in found], "count": len(found)}

    @endpoint
    def job_cancel(self, job_id):
        job = self._job(job_id)
        if job["status"] not in ("Queued", "Running"):
            raise RequestsApiError("The job has ended.", 409)
        job.update(is_cancelled=True, seconds=max(self.now - job["start"], 0))
        self.put("busy_until", self.now)
        self._ask("UPDATE jobs SET job = ? WHERE id = ?", json.dumps(job), int(job_id[3:]))

    @endpoint
    def job_metadata(self, job_id):
        job = self._job(job_id)
        times = {"running": iso(job["start"]), "finished": iso(job["start"] + job["seconds"])}
        usage = {"qpu_charge_time_seconds": job["seconds"], "status": "complete"}
        return {"timestamps": times if job["seconds"] else {}, "usage": usage}

    @endpoint
    def job_results(self, job_id):
        return self._ask("SELECT result FROM jobs WHERE id = ?", int(job_id[3:]))[0][0]

    def _ask(self, statement, *values):
        with self.lock:
            return self._database.execute(statement, values).fetchall()

    def _account(self):
        # The constructor would log in, so the object gets its few attributes by hand.
        account = QiskitRuntimeService.__new__(QiskitRuntimeService)
        vars(account).update(
            _channel="ibm_quantum_platform",
            _api_clients={INSTANCE: self},
            _active_api_client=self,
            _backend_configs={},
            _backend_instance_groups=[],
            _backends_info_per_instance={},
            backend=lambda name, **_: account._create_backend_obj(name, INSTANCE, False),
        )
        return account

    def _job(self, job_id):
        found = self._ask("SELECT job FROM jobs WHERE id = ?", int(job_id[3:]))
        if not found:
            raise RequestsApiError("No such job.", 404)
        job = json.loads(found[0][0])
        if job.get("is_cancelled"):
            status = "Cancelled"
        elif self.now < job["start"] + job["seconds"]:
            status = "Queued" if self.now < job["start"] else "Running"
        else:
            status = "Failed" if job["reason"] else "Completed"
        return {**job, "status": status}

    def _listing(self, job_id):
        job = self._job(job_id)
        state = {"status": job["status"], "reason": job["status"] == "Failed" and job["reason"]}
        names = {"id": job_id, "backend": self.name, "program": {"id": "executor"}}
        return {**names, "state": state, "tags": job["tags"], "session_id": job["session"]}

    def _session(self, session_id):
        session = self.get(session_id)
        is_open = self.now < session["ends"]
        # It is billed from its first job until it has been closed and is idle.
        end = min(self.now, max(session["ends"], session.get("busy_until", 0)))
        seconds = max(end - session.get("first", end), 0) if session["mode"] == "dedicated" else 0
        state = {"state": "active" if is_open else "closed", "accepting_jobs": is_open}
        return {**session, **state, "backend_name": self.name, "elapsed_time": seconds}

    def _sweep(self, circuits):
        if self.seconds_a_shot is not None:
            return self.seconds_a_shot * len(circuits)
        target = self.device.target
        return sum(250e-6 + circuit.estimate_duration(target) for circuit in circuits)

    def _refusal(self, circuits):
        for index, entries in enumerate(self.properties["qubits"]):
            is_faulty = any(e["name"] == "operational" and not e["value"] for e in entries)
            for circuit in circuits if is_faulty else ():
                if any(circuit.qubits[index] in each.qubits for each in circuit.data):
                    return f"Qubit {index} is not operational."
        return None

    def _result(self, compiler, circuits, start):
        counted = self.device.run(circuits, shots=compiler.shots, memory=True).result()
        items = []
        for circuit, outcome in zip(circuits, counted.results, strict=True):
            words = [int(word, 16) for word in outcome.data.memory]
            registers = {}
            for register in circuit.cregs:
                places = [circuit.find_bit(bit).index for bit in register]
                bits = np.array([[word >> place & 1 for place in places] for word in words], bool)
                registers[register.name] = CompressedTensorModel.from_numpy(bits)
            items.append({"results": registers, "metadata": models.ItemMetadataModel()})
        when = datetime.fromtimestamp(start, timezone.utc).replace(tzinfo=None)
        return models.QuantumProgramResultModel(
            data=items,
            metadata={"chunk_timing": [{"start": when, "stop": when, "parts": []}]},
            passthrough_data=compiler.passthrough_data,
            semantic_role=compiler.semantic_role,
        ).model_dump_json()


def iso(seconds):
    return datetime.fromtimestamp(seconds, timezone.utc).isoformat().replace("+00:00", "Z")
