"""Sends the jobs of one step, waits for them and bills them, each once whatever happens meanwhile.

A job is saved in the journal before it is sent or waited for, so a later process finds it again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import JobError, JobTimeoutError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.jobs import CANCELLED, ResultGone, RetryingJob, wait_for_all
from qiskit_hamcert.execution.options import Options
from qiskit_hamcert.execution.retry import is_transient
from qiskit_hamcert.execution.route import new_tag
from qiskit_hamcert.execution.submitter import JobSubmitter, split
from qiskit_hamcert.execution.usage import Receipt, in_utc
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.record import complete_records, whole
from qiskit_hamcert.experiments.runnable import Runnable
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.pending import PlainOptions, RunPlan, SentJob, Step
from qiskit_hamcert.history.rows import Row
from qiskit_hamcert.storage import digest
from qiskit_hamcert.watch.connection import Connection
from qiskit_hamcert.watch.step import FinishedRun

# How often a job is sent when it fails for a cause that we can remove.
_TRIES = 3


class Submitter(JobSubmitter):
    """Picks up the jobs in the journal, sends the missing ones, and waits for all.

    Args:
        connection: The way to the device.
        journal: Where the jobs and their costs are recorded. It must be locked and started.
        kind: The kind of the step's row.
    """

    def __init__(self, connection: Connection, journal: Journal, kind: str) -> None:
        connection.status.refresh_if_due()
        # What was pending before a pause may now show that a run costs more.
        connection.settle()
        super().__init__(connection.route, connection.status.blueprint)
        self._connection, self._journal, self._kind = connection, journal, kind
        self._status, self._sessions = connection.status, connection.sessions
        self._excess = journal.history.bill.excess(kind)
        self._jobs: dict[str, RetryingJob] = {}
        self._options: PlainOptions = {}
        self._shots = 0

    def run(self, experiment: Runnable) -> FinishedRun:
        """Run an experiment, which is not changed. It counts once a row has its ``cost``.

        Raises:
            OverBudget: If a job was not sent, because it would pass the budget.
            qiskit.providers.JobError: If a job failed, was cancelled or timed out.
        """
        experiment = self._as_sent(self._connection.bound(experiment))
        self._options = _plain_options(experiment)
        self._connection.save_calibration()
        data = experiment.run(sampler=self, analysis=None)
        try:
            *earlier, record = map(whole, complete_records(data, None))
        except JobError as error:
            self._write_off_all(str(error))
            raise
        cost = self._cost(record.design.conditions.physical_qubits)
        return FinishedRun(data, record, cost, tuple(earlier))

    def deliver(
        self, circuits: Sequence[QuantumCircuit], per_job: int, options: Options
    ) -> list[Any]:
        """Return the jobs of these circuits, done and downloaded."""
        self.route.check(options)
        self._shots = options["shots"] * len(circuits)
        self._open_step(circuits, per_job, options)
        parts = split(circuits, self._plan.per_job)
        for tries_left in reversed(range(_TRIES)):
            try:
                self._send_missing(parts, options)
            except IBMRuntimeError as error:
                # The service refuses circuits on a qubit that has turned faulty.
                if is_transient(error) or not tries_left or not self._status.refresh():
                    raise
                continue
            failures, can_repeat = self._wait()
            if not failures:
                failures, can_repeat = self._download(), True
            if not failures:
                break
            if not tries_left or not (can_repeat or self._status.refresh()):
                raise JobError(" ".join(failures))
            self.route.retry.say(" ".join([*failures, "Sending it again."]))
        return [self._jobs[str(number)] for number in range(len(parts))]

    def _as_sent(self, experiment: Runnable) -> Runnable:
        """Give an experiment the seed and size of the jobs under way, which a restart may lose."""
        step = self._journal.step
        if step and step.kind == self._kind and step.jobs and isinstance(step.plan, RunPlan):
            own = _plain_options(experiment)
            sent = {k: v for k, v in step.plan.options.items() if k in own and own[k] != v}
            experiment.set_experiment_options(**sent)
            keep_shots(experiment, step.plan.shots)
        return experiment

    def _cost(self, qubits: Sequence[int]) -> Row:
        """Return the times and the cost of the delivered jobs, and what IBM reported meanwhile."""
        receipts = [self._receipt(str(number)) for number in range(len(self._plan.estimates))]
        self._connection.read_meter()
        row = self._journal.row(receipts, [])
        useful = (row.qpu_seconds or 0.0) - sum(receipt.seconds for receipt in self._step.wasted)
        row = replace(row, shots=self._shots, rate=useful / sum(self._plan.estimates))
        last_start = in_utc(max(receipt.ran_from or "" for receipt in receipts))
        return self._connection.with_report(row, qubits, last_start)

    def _write_off_all(self, note: str | None) -> None:
        """Give up every job of the step, once it has ended."""
        for number in list(self._step.jobs):
            if self._pick_up(number):
                self._jobs[number].wait()
                self._write_off(number, note)
                note = None

    @property
    def _step(self) -> Step:
        assert self._journal.step is not None
        return self._journal.step

    @property
    def _plan(self) -> RunPlan:
        assert isinstance(self._step.plan, RunPlan)
        return self._step.plan

    def _open_step(
        self, circuits: Sequence[QuantumCircuit], per_job: int, options: Options
    ) -> None:
        step, bill = self._journal.step, self._journal.history.bill
        fingerprint = digest([options["shots"], [circuit.metadata for circuit in circuits]])
        if step is not None and step.jobs:
            if (step.kind, step.plan.fingerprint) == (self._kind, fingerprint):
                return
            self._write_off_all(
                "Jobs that were sent before a restart no longer fit, and were given up."
            )
        estimates = self.checked_estimates(circuits, per_job, options)
        plan = RunPlan(fingerprint, self._options, options["shots"], per_job, tuple(estimates))
        self._journal.begin(self._kind, plan, forecast=bill.forecast(self._kind, sum(estimates)))

    def _send_missing(self, parts: Sequence[Sequence[QuantumCircuit]], options: Options) -> None:
        for number, part in enumerate(parts):
            key = str(number)
            if key in self._step.jobs and self._pick_up(key):
                continue
            if self._connection.budget is not None:
                self._connection.budget.require(0.0 if self._step.jobs else self._step.forecast)
            tag = new_tag()
            self._journal.set_jobs({key: SentJob(tag)})
            self._keep(key, tag, self.route.send(self._status.runnable(part), options, tag))
            self._stop_the_meter_if_short()

    def _stop_the_meter_if_short(self) -> None:
        """Near the end of the budget, close the session: it then costs no more than its job."""
        sessions, budget = self._sessions, self._connection.budget
        if sessions is not None and sessions.is_billed:
            if not self._journal.pending.pays_for_sessions:
                self._journal.remember(pays_for_sessions=True)
            if budget is not None and budget.is_short:
                sessions.close()

    def _pick_up(self, number: str) -> bool:
        """Find a job of the step again. If there is none to be found, clear its place."""
        saved = self._step.jobs[number]
        if number in self._jobs:
            return True
        job = self.route.fetch(saved.id) if saved.id else self.route.find(saved.tag or "")
        if job is not None:
            self._jobs[number] = job
            if saved.id is None:
                self._keep(number, saved.tag, job)
        elif saved.id is None or is_simulator(self.route.backend):
            self._journal.write_off([number], [])
        else:
            seconds = self._excess * self._estimate(number)
            lost = Receipt(saved.id, seconds, basis="estimated")
            self._journal.write_off([number], [lost], f"Job {saved.id} could not be found again.")
        return job is not None

    def _keep(self, number: str, tag: str | None, job: RetryingJob) -> None:
        session = self._sessions.open_id if self._sessions else None
        self._journal.set_jobs({number: SentJob(tag, str(job.job_id()), session)})
        self._jobs[number] = job

    def _wait(self) -> tuple[list[str], bool]:
        """Return why jobs failed, and whether it was only because their session ended."""
        timeout = self._connection.timeout
        if not wait_for_all(list(self._jobs.values()), timeout):
            for number, job in list(self._jobs.items()):
                if job.stop():
                    self._write_off(number, f"Job {job.job_id()} was cancelled at the timeout.")
            raise JobTimeoutError(f"The {self._kind} took over {timeout} s, and is not counted.")
        failures, ended_with_session = [], True
        for number, job in list(self._jobs.items()):
            if failure := job.failure():
                ended_with_session &= self._ended_with_session(number, failure)
                failures.append(failure)
                self._write_off(number, failure)
        return failures, ended_with_session

    def _download(self) -> list[str]:
        """Download the results, and return why some are gone for good."""
        failures = []
        for number, job in list(self._jobs.items()):
            try:
                job.result()
            except ResultGone as error:
                failures.append(error.message)
                self._write_off(number, error.message)
        return failures

    def _ended_with_session(self, number: str, failure: str) -> bool:
        sessions, session = self._sessions, self._step.jobs[number].session
        if sessions is None:
            return False
        if sessions.has_ended():
            sessions.close()
        is_over = session is None or session != sessions.open_id
        return is_over and ("session" in failure.lower() or self._jobs[number].wait() == CANCELLED)

    def _write_off(self, number: str, note: str | None) -> None:
        self._journal.write_off([number], [self._receipt(number)], note)
        del self._jobs[number]

    def _receipt(self, number: str) -> Receipt:
        expected = self._excess * self._estimate(number)
        return self._jobs[number].receipt(expected, self._journal.pending.sessions)

    def _estimate(self, number: str) -> float:
        plan = self._step.plan
        return plan.estimates[int(number)] if isinstance(plan, RunPlan) else 0.0


def keep_shots(experiment: Runnable, shots: int) -> None:
    """Give an experiment the shots of a run that was sent earlier, and so the same circuits."""
    state = experiment.state if isinstance(experiment, ChangePointMonitor) else None
    is_doubled = state and state.is_strained and experiment.run_options.get("shots") is None
    if is_doubled and shots % 2 == 0:
        # The run option would turn a strained block into a usual one, which has other circuits.
        experiment.set_experiment_options(usual_shots=shots // 2)
    else:
        experiment.set_run_options(shots=shots)


def _plain_options(experiment: Runnable) -> PlainOptions:
    options = experiment.experiment_options.items()
    return {name: value for name, value in options if isinstance(value, (int, str, type(None)))}
