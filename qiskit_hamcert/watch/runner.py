"""Runs an experiment so that each of its jobs is paid for once, whatever happens meanwhile."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2, JobError
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import IBMBackend, Session

from qiskit_hamcert.execution import cost
from qiskit_hamcert.execution.backend_status import BackendStatus, calibration_id, changes
from qiskit_hamcert.execution.qiskit_internals import backend_of
from qiskit_hamcert.execution.retry import RetryPolicy
from qiskit_hamcert.execution.route import Route, sampler_for
from qiskit_hamcert.execution.sessions import CLOSED, OPEN, Sessions, close_abandoned, settle
from qiskit_hamcert.execution.usage import in_utc
from qiskit_hamcert.experiments.runnable import Runnable
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.pending import RunPlan
from qiskit_hamcert.history.rows import Row
from qiskit_hamcert.watch.budget import Budget, cautious
from qiskit_hamcert.watch.settlement import settle_jobs
from qiskit_hamcert.watch.step_submitter import StepOptions, StepSubmitter

#: How long a watch keeps trying while the service is out of reach, in seconds.
RETRY_SECONDS = 24 * 3600.0

_T = TypeVar("_T")
_Experiment = TypeVar("_Experiment", bound=Runnable)


@dataclass(frozen=True)
class FinishedRun(Generic[_T]):
    """A finished run. It counts once a row with the fields of its ``row`` has been committed."""

    answer: _T
    data: ExperimentData
    row: Row


class Runner:
    """Runs experiments for a ledger, which the caller has locked, loaded and started.

    Args:
        ledger: Where the jobs and their costs are recorded.
        backend: Where to run, unless the session or Sampler says so.
        session: A runtime session, or a function that opens one.
        sampler: The user's Sampler.
        budget: The limit on QPU time.
        timeout: The seconds to wait for one run before it is cancelled.
        say: Takes a line about each mishap.
    """

    def __init__(
        self,
        ledger: Ledger,
        backend: BackendV2 | None,
        *,
        session: Session | Callable[[], Session] | None = None,
        sampler: BaseSamplerV2 | None = None,
        budget: Budget | None = None,
        timeout: float | None = None,
        say: Callable[[str], Any] = print,
    ) -> None:
        self._ledger, self._budget, self._timeout = ledger, budget, timeout
        self._retry = RetryPolicy(RETRY_SECONDS, say)
        self._sessions: Sessions | None = None
        self._session = self._sampler = None
        if isinstance(sampler, Session) and session is None:
            session, sampler = sampler, None
        if callable(session) and sampler is None:
            self._sessions = Sessions(session, self._retry, ledger.meter_session)
        elif callable(session):
            raise ValueError("session excludes sampler; give one of them.")
        else:
            self._session, self._sampler = session, sampler_for(sampler, session, backend)
        self.backend = backend_of(self._sampler) or backend
        self._connection: tuple[Route, BackendStatus] | None = None
        # The number of rows at the latest run, and that run.
        self._latest: tuple[int, FinishedRun[Any]] | None = None
        if budget is not None:
            budget.cover(ledger)

    @property
    def route(self) -> Route:
        """The way to the device."""
        return self._connected()[0]

    def session(self) -> Session | None:
        """Return the session that the jobs run in, after opening one if need be."""
        if self._sessions is None:
            return self._session
        if self._sessions.has_ended():
            self._sessions.close()
        return self._sessions.current()

    def check_backend(self) -> None:
        """Refuse to go on with a record that was made on another device, or with other gates."""
        ledger = self._ledger
        if self.backend is None or not ledger.is_used:
            return
        saved, own = ledger.head.about.get("backend"), calibration_id(self.backend)
        # Earlier releases did not save the calibration.
        calibration = ledger.head.about.get("calibration_id", own)
        if saved not in (None, self.backend.name):
            difference = f"on {saved}, not on {self.backend.name}"
        elif calibration != own:
            difference = f"with calibration_id={calibration!r}, not {own!r}"
        else:
            return
        raise ValueError(
            f"checkpoint {ledger.path} belongs to a watch {difference}, and is left as it is. "
            "Give this one a path of its own."
        )

    def bound(self, experiment: _Experiment) -> _Experiment:
        """Return a copy of an experiment that builds its circuits for the device."""
        twin: _Experiment = experiment.copy()
        if self._connection is not None and twin.backend is not self._connection[1].blueprint:
            twin.backend = self._connection[1].blueprint
        return twin

    def forecast(self, kind: str, experiment: Runnable) -> float:
        """Return the seconds that must be left of a budget for a run to be sent."""
        return self._forecast(kind, self.estimate(experiment))

    def estimate(self, experiment: Runnable) -> float:
        """Return the seconds of a run by IBM's formula."""
        return self.bound(experiment).qpu_seconds(self._sampler)

    def require_budget(self, kind: str, experiment: Runnable, more: float = 0.0) -> None:
        """Raise ``OverBudget`` unless a run and ``more`` seconds fit the budget."""
        if self._budget is not None:
            self._settle()
            if self._sessions is not None and self._ledger.pending.pays_for_sessions:
                more += self._budget.session_reserve
            self._budget.require(self.forecast(kind, experiment) + more)

    def run(
        self, kind: str, experiment: Runnable, read: Callable[[ExperimentData], _T]
    ) -> FinishedRun[_T]:
        """Run an experiment, or pick up its jobs if the ledger's open step has sent them.

        Args:
            kind: The kind of row.
            experiment: What to run. It is not changed.
            read: Turns the data into an answer. If it raises ``JobError``, the jobs are given up.

        Raises:
            OverBudget: If a job was not sent, because it would pass the budget.
            qiskit.providers.JobError: If a job failed, was cancelled or timed out.
        """
        ledger = self._ledger
        if self._latest is not None and self._latest[0] == ledger.head.rows:
            return self._latest[1]
        route, health = self._connected()
        health.refresh_if_due()
        # What was pending before a pause may now show that a run costs more.
        self._settle()
        experiment = self._as_sent(kind, self.bound(experiment))
        forecast = functools.partial(self._forecast, kind)
        options, rate = _plain_options(experiment), self._rate(kind)
        terms = StepOptions(kind, options, rate, forecast, self._budget, self._timeout)
        self._save_calibration()
        submitter = StepSubmitter(route, health, self._sessions, ledger, terms)
        data = experiment.run(sampler=submitter).block_for_results()
        try:
            answer = read(data)
        except JobError as error:
            submitter.write_off(str(error))
            raise
        receipts, known = submitter.receipts(), ledger.history.backend_report
        last_start = in_utc(max(receipt.ran_from or "" for receipt in receipts))
        report = health.report(experiment.physical_qubits, last_start)
        notes = changes(known, report)
        for note in notes:
            self._retry.say(note)
        self.read_meter()
        row = dataclasses.replace(
            submitter.row(receipts, notes), backend_report=None if report == known else report
        )
        self._latest = ledger.head.rows, FinishedRun(answer, data, row)
        route.forget()
        return self._latest[1]

    def refresh(self) -> None:
        """Ask for the backend's latest report now."""
        self._connected()[1].refresh()

    def read_meter(self) -> None:
        """Bring the cost of sessions and earlier jobs up to date, once a step's jobs have ended."""
        self._settle()
        self._for_sessions(OPEN, close_abandoned)
        if self._sessions is not None:
            self._sessions.read_meter()

    def close_sessions(self) -> None:
        """Close a session that this watch opened, in this process or in one that was killed."""
        if self._sessions is not None:
            self._sessions.close()
        self._for_sessions(OPEN, close_abandoned)

    def _settle(self) -> None:
        settle_jobs(self._ledger, self.route)
        self._for_sessions(CLOSED, settle)

    def _for_sessions(self, state: str, action: Callable[..., None]) -> None:
        """Act on the sessions in a state, but for the one that is in use."""
        in_use = self._sessions and self._sessions.open_id
        for session_id in self._ledger.sessions(state):
            if isinstance(self.backend, IBMBackend) and session_id != in_use:
                action(session_id, self.backend, self._retry, self._ledger.meter_session)

    def _save_calibration(self) -> None:
        ledger, own = self._ledger, calibration_id(self.backend)
        is_saved = ledger.head.about.get("calibration_id", "") == own
        if isinstance(self.backend, IBMBackend) and not is_saved:
            ledger.start(ledger.head.state, calibration_id=own)

    def _connected(self) -> tuple[Route, BackendStatus]:
        if self._connection is None:
            if self.backend is None and self._sessions is not None:
                self.backend = backend_of(sampler_for(None, self._sessions.current()))
            if self.backend is None:
                raise QiskitError("Cannot run the watch: give the monitor a backend.")
            self.check_backend()
            health = BackendStatus(self.backend, self._retry)
            health.refresh()
            route = Route(self.backend, self._sampler, self._sessions, self._retry)
            self._connection = route, health
        return self._connection

    def _rate(self, kind: str) -> float:
        """Return by how much the service's bill may exceed our estimate."""
        bill = self._ledger.history.bill
        return cautious(bill.rates(kind), default=max([1.0, *bill.rates()]))

    def _forecast(self, kind: str, estimate: float) -> float:
        seconds = self._rate(kind) * estimate
        return seconds if self._ledger.history.bill.rates(kind) else cost.with_margin(seconds)

    def _as_sent(self, kind: str, experiment: Runnable) -> Runnable:
        """Give an experiment the seed and size of the jobs under way, which a restart may lose."""
        step = self._ledger.step
        if step is not None and step.kind == kind and step.jobs and isinstance(step.plan, RunPlan):
            own = _plain_options(experiment)
            sent = {k: v for k, v in step.plan.options.items() if k in own and own[k] != v}
            experiment.set_experiment_options(**sent)
            experiment.keep_shots(step.plan.shots)
        return experiment


def _plain_options(experiment: Runnable) -> dict[str, Any]:
    options = experiment.experiment_options.items()
    return {name: value for name, value in options if isinstance(value, (int, str, type(None)))}
