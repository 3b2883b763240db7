"""A part's way to the device: its backend, its sessions, and what may be spent there."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple, TypeVar

from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend, Session

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.backend_status import BackendStatus, calibration_id
from qiskit_hamcert.execution.qiskit_internals import backend_of
from qiskit_hamcert.execution.retry import RetryPolicy, is_transient
from qiskit_hamcert.execution.route import Route, sampler_for
from qiskit_hamcert.execution.sessions import CLOSED, OPEN, Sessions, close_abandoned, settle
from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.experiments.runnable import Runnable
from qiskit_hamcert.history.header import NOT_SAVED
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.rows import Row
from qiskit_hamcert.watch.budget import Budget

#: How long a watch keeps trying while the service is out of reach, in seconds.
RETRY_SECONDS = 24 * 3600.0
# The bookings stand meanwhile, so a correction of a job's cost is not worth a long wait.
_ASKING_SECONDS = 15.0
# Usage settles in the order of the jobs, more or less. This bounds the requests of a step.
_MOST_STILL_PENDING = 3
_GIVE_UP_AFTER = timedelta(days=7)

_Experiment = TypeVar("_Experiment", bound=Runnable)


class Access(NamedTuple):
    """How the user wants jobs to be sent.

    Attributes:
        session: A runtime session, or a function that opens one.
        sampler: The user's Sampler.
        timeout: The seconds to wait for one run before it is cancelled.
        rep_delay: The seconds between shots, if not the Sampler's or the backend's own.
    """

    session: Session | Callable[[], Session] | None = None
    sampler: BaseSamplerV2 | None = None
    timeout: float | None = None
    rep_delay: float | None = None


class Connection:
    """Reaches the device on behalf of one journal, which gets the bills of its sessions.

    Args:
        journal: Where costs are recorded.
        backend: Where to run, unless the session or Sampler says so.
        access: How to send the jobs.
        warn: Takes a line about each mishap.

    Attributes:
        sessions: The sessions that the watch opens itself, if it was given a function for that.
        budget: The limit on QPU time, if there is one.
    """

    def __init__(
        self,
        journal: Journal,
        backend: BackendV2 | None,
        access: Access,
        warn: Callable[[str], Any],
    ) -> None:
        session, sampler, self.timeout, self._rep_delay = access
        self._journal, self.retry = journal, RetryPolicy(RETRY_SECONDS, warn)
        self.sessions: Sessions | None = None
        self.budget: Budget | None = None
        self._session = self._sampler = None
        if isinstance(sampler, Session) and session is None:
            session, sampler = sampler, None
        if callable(session) and sampler is None:
            self.sessions = Sessions(session, self.retry, journal.meter_session)
        elif callable(session):
            raise ValueError("session excludes sampler; give one of them.")
        else:
            self._session, self._sampler = session, sampler_for(sampler, session, backend)
        self.backend = backend_of(self._sampler) or backend
        self._link: tuple[Route, BackendStatus] | None = None

    @property
    def route(self) -> Route:
        """What sends the jobs and finds them again. The first use asks the service."""
        return self._linked()[0]

    @property
    def status(self) -> BackendStatus:
        """The backend's latest report."""
        return self._linked()[1]

    def session(self) -> Session | None:
        """Return the session that the jobs run in, after opening one if need be."""
        if self.sessions is None:
            return self._session
        if self.sessions.has_ended():
            self.sessions.close()
        return self.sessions.current()

    def check_backend(self) -> None:
        """Refuse to go on with a record that was made on another device, or with other gates."""
        journal = self._journal
        if self.backend is None or not journal.is_used:
            return
        saved, own = journal.header, calibration_id(self.backend)
        if saved.backend not in (None, self.backend.name):
            difference = f"on {saved.backend}, not on {self.backend.name}"
        elif saved.calibration_id not in (NOT_SAVED, own):
            difference = f"with calibration_id={saved.calibration_id!r}, not {own!r}"
        else:
            return
        raise ValueError(
            f"checkpoint {journal.path} belongs to a watch {difference}, and is left as it is. "
            "Give this one a path of its own."
        )

    def save_calibration(self) -> None:
        """Note under which of IBM's special calibrations the jobs run, if under any."""
        journal = self._journal
        header = dataclasses.replace(journal.header, calibration_id=calibration_id(self.backend))
        if isinstance(self.backend, IBMBackend) and header != journal.header:
            journal.start(journal.head.state, header)

    def bound(self, experiment: _Experiment) -> _Experiment:
        """Return a copy of an experiment that builds its circuits for the device."""
        twin: _Experiment = experiment.copy()
        if self._rep_delay is not None:
            twin.set_run_options(rep_delay=self._rep_delay)
        if self._link is not None and twin.backend is not self.status.blueprint:
            twin.backend = self.status.blueprint
        return twin

    def estimate(self, experiment: Runnable) -> float:
        """Return the seconds of a run by IBM's formula."""
        return self.bound(experiment).qpu_seconds(self._sampler)

    def forecast(self, kind: str, experiment: Runnable) -> float:
        """Return the seconds that must be left of a budget for a run to be sent."""
        return self._journal.history.bill.forecast(kind, self.estimate(experiment))

    def require_budget(self, kind: str, experiment: Runnable, more: float = 0.0) -> None:
        """Raise ``OverBudget`` unless a run and ``more`` seconds fit the budget."""
        if self.budget is not None:
            self.settle()
            if self.sessions is not None and self._journal.pending.pays_for_sessions:
                more += self.budget.session_reserve
            self.budget.require(self.forecast(kind, experiment) + more)

    def with_report(self, row: Row, qubits: Sequence[int], time: datetime | None) -> Row:
        """Add to a run's row what IBM reported at its time, if that is news."""
        known, report = self._journal.history.backend_report, self.status.report(qubits, time)
        if report is None or report == known:
            return row
        for note in (notes := report.changes_since(known)):
            self.retry.say(note)
        return dataclasses.replace(row, backend_report=report).noting(*notes)

    def settle(self) -> None:
        """Ask the service again for the costs of the jobs and sessions that were still pending."""
        corrections, still_pending = [], 0
        for booked, since in self._journal.history.bill.pending():
            try:
                corrections.append(self._asked_again(booked, since))
            except (QiskitError, OSError) as error:
                if not is_transient(error):
                    raise
                break
            still_pending += corrections[-1].basis == "pending"
            if still_pending == _MOST_STILL_PENDING:
                break
        self._journal.correct(corrections)
        self._for_sessions(CLOSED, settle)

    def read_meter(self) -> None:
        """Bring the cost of sessions and earlier jobs up to date, once a step's jobs have ended."""
        self.settle()
        self._for_sessions(OPEN, close_abandoned)
        if self.sessions is not None:
            self.sessions.read_meter()

    def close_sessions(self) -> None:
        """Close a session that this watch opened, in this process or in one that was killed."""
        if self.sessions is not None:
            self.sessions.close()
        self._for_sessions(OPEN, close_abandoned)

    def forget_jobs(self) -> None:
        """Let go of the jobs so far, and of their results."""
        if self._link is not None:
            self.route.forget()

    def _asked_again(self, booked: Receipt, since: datetime) -> Receipt:
        job = self.route.fetch(booked.id, _ASKING_SECONDS)
        seconds, basis = job.usage(booked.seconds, _ASKING_SECONDS) if job else (0.0, "pending")
        if basis == "pending":
            seconds = max(seconds, booked.seconds)
            if job is None or clock.now() - since > _GIVE_UP_AFTER:
                basis = "estimated"
        return dataclasses.replace(booked, seconds=seconds, basis=basis)

    def _for_sessions(self, state: str, action: Callable[..., None]) -> None:
        """Act on the sessions in a state, but for the one that is in use."""
        in_use = self.sessions and self.sessions.open_id
        for session_id in self._journal.sessions(state):
            if isinstance(self.backend, IBMBackend) and session_id != in_use:
                action(session_id, self.backend, self.retry, self._journal.meter_session)

    def _linked(self) -> tuple[Route, BackendStatus]:
        if self._link is None:
            if self.backend is None and self.sessions is not None:
                self.backend = backend_of(sampler_for(None, self.sessions.current()))
            if self.backend is None:
                raise QiskitError("Cannot run the watch: give the monitor a backend.")
            self.check_backend()
            self._journal.secrets.add(token_of(self.backend))
            status = BackendStatus(self.backend, self.retry)
            status.refresh()
            self._link = Route(self.backend, self._sampler, self.sessions, self.retry), status
        return self._link


def token_of(backend: BackendV2) -> str | None:
    """Return the token of the account that an IBM backend came from."""
    account = backend.service.active_account() if isinstance(backend, IBMBackend) else None
    return account.get("token") if account else None
