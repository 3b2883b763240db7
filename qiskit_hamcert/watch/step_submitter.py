"""The jobs of one step: each is saved before it is sent or waited for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import JobError, JobTimeoutError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.backend_status import BackendStatus
from qiskit_hamcert.execution.jobs import CANCELLED, ResultGone, RetryingJob, wait_for_all
from qiskit_hamcert.execution.options import Options
from qiskit_hamcert.execution.retry import is_transient
from qiskit_hamcert.execution.route import Route, new_tag
from qiskit_hamcert.execution.sessions import Sessions
from qiskit_hamcert.execution.submitter import JobSubmitter, split
from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.pending import RunPlan, SentJob, Step
from qiskit_hamcert.history.rows import Row
from qiskit_hamcert.storage import digest
from qiskit_hamcert.watch.budget import Budget

# How often a job is sent when it fails for a cause that we can remove.
_ROUNDS = 3


@dataclass(frozen=True)
class StepOptions:
    """How a step is to be run.

    Attributes:
        kind: The kind of its row.
        options: The experiment options from which its circuits follow.
        rate: The expected ratio of the service's bill to our estimate.
        forecast: Turns our estimate of a run into the seconds that the budget must have left.
        budget: The limit on QPU time.
        timeout: The seconds to wait before the jobs are cancelled.
    """

    kind: str
    options: dict[str, Any]
    rate: float
    forecast: Callable[[float], float]
    budget: Budget | None
    timeout: float | None


class StepSubmitter(JobSubmitter):
    """Picks up the jobs in the ledger, sends the missing ones, and waits for all."""

    def __init__(
        self,
        route: Route,
        health: BackendStatus,
        sessions: Sessions | None,
        ledger: Ledger,
        terms: StepOptions,
    ) -> None:
        super().__init__(route, health.blueprint)
        self._health, self._sessions, self._ledger, self._terms = health, sessions, ledger, terms
        self._jobs: dict[str, RetryingJob] = {}
        self._shots = 0

    def deliver(
        self, circuits: Sequence[QuantumCircuit], per_job: int, options: Options
    ) -> list[Any]:
        """Return the jobs of these circuits, done and downloaded."""
        self.route.check(options)
        self._shots = options["shots"] * len(circuits)
        self._open_step(circuits, per_job, options)
        parts = split(circuits, self._plan.per_job)
        for rounds_left in reversed(range(_ROUNDS)):
            try:
                self._send_missing(parts, options)
            except IBMRuntimeError as error:
                # The service refuses circuits on a qubit that has turned faulty.
                if is_transient(error) or not rounds_left or not self._health.refresh():
                    raise
                continue
            failures, can_repeat = self._wait()
            if not failures:
                failures, can_repeat = self._download(), True
            if not failures:
                break
            if not rounds_left or not (can_repeat or self._health.refresh()):
                raise JobError(" ".join(failures))
            self.route.retry.say(" ".join([*failures, "Sending it again."]))
        return [self._jobs[str(number)] for number in range(len(parts))]

    def receipts(self) -> list[Receipt]:
        """Return what each of the delivered jobs cost."""
        return [self._receipt(str(number)) for number in range(len(self._plan.estimates))]

    def row(self, receipts: list[Receipt], notes: list[str]) -> Row:
        """Return the step's row."""
        row = self._ledger.row(receipts, notes)
        useful = (row.qpu_seconds or 0.0) - sum(receipt.seconds for receipt in self._step.wasted)
        return replace(row, shots=self._shots, rate=useful / sum(self._plan.estimates))

    def write_off(self, note: str | None) -> None:
        """Give up every job of the step, once it has ended."""
        for number in list(self._step.jobs):
            if self._pick_up(number):
                self._jobs[number].wait()
                self._write_off(number, note)
                note = None

    @property
    def _step(self) -> Step:
        assert self._ledger.step is not None
        return self._ledger.step

    @property
    def _plan(self) -> RunPlan:
        assert isinstance(self._step.plan, RunPlan)
        return self._step.plan

    def _open_step(
        self, circuits: Sequence[QuantumCircuit], per_job: int, options: Options
    ) -> None:
        terms, step = self._terms, self._ledger.step
        mark = digest([options["shots"], [circuit.metadata for circuit in circuits]])
        if step is not None and step.jobs:
            if (step.kind, step.plan.mark) == (terms.kind, mark):
                return
            self.write_off("Jobs that were sent before a restart no longer fit, and were given up.")
        estimates = self.checked_estimates(circuits, per_job, options)
        plan = RunPlan(mark, terms.options, options["shots"], per_job, tuple(estimates))
        self._ledger.begin(terms.kind, plan, forecast=terms.forecast(sum(estimates)))

    def _send_missing(self, parts: Sequence[Sequence[QuantumCircuit]], options: Options) -> None:
        for number, part in enumerate(parts):
            key = str(number)
            if key in self._step.jobs and self._pick_up(key):
                continue
            if self._terms.budget is not None:
                self._terms.budget.require(0.0 if self._step.jobs else self._step.forecast)
            tag = new_tag()
            self._ledger.set_jobs({key: SentJob(tag)})
            self._keep(key, tag, self.route.send(self._health.runnable(part), options, tag))
            self._stop_the_meter_if_short()

    def _stop_the_meter_if_short(self) -> None:
        """Near the end of the budget, close the session: it then costs no more than its job."""
        sessions, budget = self._sessions, self._terms.budget
        if sessions is not None and sessions.is_billed:
            if not self._ledger.pending.pays_for_sessions:
                self._ledger.remember(pays_for_sessions=True)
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
            self._ledger.write_off([number], [])
        else:
            seconds = self._terms.rate * self._estimate(number)
            lost = Receipt(saved.id, seconds, basis="estimated")
            self._ledger.write_off([number], [lost], f"Job {saved.id} could not be found again.")
        return job is not None

    def _keep(self, number: str, tag: str | None, job: RetryingJob) -> None:
        session = self._sessions.open_id if self._sessions else None
        self._ledger.set_jobs({number: SentJob(tag, str(job.job_id()), session)})
        self._jobs[number] = job

    def _wait(self) -> tuple[list[str], bool]:
        """Return why jobs failed, and whether it was only because their session ended."""
        timeout = self._terms.timeout
        if not wait_for_all(list(self._jobs.values()), timeout):
            for number, job in list(self._jobs.items()):
                if job.stop():
                    self._write_off(number, f"Job {job.job_id()} was cancelled at the timeout.")
            raise JobTimeoutError(
                f"The {self._terms.kind} took over {timeout} s, and is not counted."
            )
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
        self._ledger.write_off([number], [self._receipt(number)], note)
        del self._jobs[number]

    def _receipt(self, number: str) -> Receipt:
        expected = self._terms.rate * self._estimate(number)
        return self._jobs[number].receipt(expected, self._ledger.pending.sessions)

    def _estimate(self, number: str) -> float:
        plan = self._step.plan
        return plan.estimates[int(number)] if isinstance(plan, RunPlan) else 0.0
