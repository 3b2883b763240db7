"""What a watch saves between rows: the step under way, and a few facts that belong to no row."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.plain import Time

PlainOptions = dict[str, bool | int | str | None]
#: Why a folder rests whose blocks ride in the user's own jobs.
CARRIED = "carried"
#: Files call a fingerprint "mark".
SAVED_AS_MARK = Field(alias="mark")


@dataclass(frozen=True)
class RunPlan:
    """How an experiment was split into jobs.

    Attributes:
        fingerprint: That of its circuits and shots.
        options: The experiment options from which its circuits follow.
        shots: The shots of each circuit.
        per_job: The most circuits in a job.
        estimates: The QPU seconds that we expect of each job.
    """

    fingerprint: Annotated[str, SAVED_AS_MARK]
    options: PlainOptions
    shots: int
    per_job: int
    estimates: tuple[float, ...]


@dataclass(frozen=True)
class JobPlan:
    """Which of the user's functions was called. The fields are those of its ``JobRow``."""

    job: str
    fingerprint: Annotated[str | None, SAVED_AS_MARK] = None
    rerun_of: int | None = None


@dataclass(frozen=True)
class SentJob:
    """What is known of a job of the step under way.

    Attributes:
        tag: Saved before the job is sent, so that it can be found without its id.
        id: The service's name for it.
        session: The id of the session that it was sent in.
        is_all: Whether every job that the user's function returned can be fetched again.
    """

    tag: str | None = None
    id: str | None = None
    session: str | None = None
    is_all: bool = False


@dataclass(frozen=True)
class Step:
    """A step that has begun and has no row yet.

    Attributes:
        kind: The kind of its row.
        started: When it began.
        plan: What is needed to take it up again.
        jobs: Its jobs, by their place in the run, or by their ids if they are the user's.
        forecast: The QPU seconds that those jobs are expected to take.
        wasted: The receipts of jobs that gave no data.
        notes: What its row should mention.
    """

    kind: str
    started: Time
    plan: RunPlan | JobPlan
    jobs: dict[str, SentJob] = field(default_factory=dict)
    forecast: float = 0.0
    wasted: tuple[Receipt, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def job_ids(self) -> list[str]:
        """The ids of the jobs that the service is known to have taken."""
        return [job.id for job in self.jobs.values() if job.id is not None]


@dataclass(frozen=True)
class Unlearned:
    """The ``qubits`` that learning again did not settle, after the alarm ``at`` a block."""

    qubits: tuple[int, ...]
    at: int


@dataclass(frozen=True)
class Stop:
    """The end of a run. A process that was killed leaves none.

    Attributes:
        reason: ``"jobs"``, ``"max_blocks"``, ``"alarm"``, ``"qpu_budget"``, ``"interrupted"``,
            ``"error"`` or ``"carried"``.
        time: When it ended.
        detail: What the budget lacked, or the name of the error's class.
        unfinished: The names of the user's jobs that were left, as far as a generator gave them.
        has_more_jobs: Whether a generator of jobs had not come to its end.
    """

    reason: str
    time: Time
    detail: str = ""
    unfinished: tuple[str, ...] = ()
    has_more_jobs: bool = False


@dataclass(frozen=True)
class FailedJob:
    """One of the user's functions that raised, or whose jobs failed. It has no row.

    Attributes:
        time: When that happened.
        error: The name of the error's class. Its text may quote a token.
        job_ids: The jobs that it had sent.
    """

    time: Time
    error: str
    job_ids: tuple[str, ...] = ()


@dataclass(frozen=True)
class HandedOut:
    """An experiment that the user is to run: its row's ``kind``, its ``shots`` and ``seconds``."""

    kind: str
    shots: int
    seconds: float


@dataclass(frozen=True)
class Pending:
    """The content of a watch's ``.pending`` file.

    Attributes:
        watch: The id of the watch that wrote it.
        step: The latest step that began.
        after_rows: How many rows came before that step. With one more, it has ended.
        reported: The latest alarm that has reached the user, by its block.
        repairing: The latest alarm that was handed to the user's ``recalibrate``.
        unlearned: What the latest learning after an alarm left open.
        failed_jobs: By name, the latest failure of each of the user's functions.
        handed_out: By fingerprint, the latest experiments that the user was given to run.
        stop: Why the latest run ended, unless it is still going on.
        pays_for_sessions: Whether the watch's sessions are billed for the time between jobs.
        before_sessions: The QPU seconds of the sessions before the latest.
        sessions: The bill and the state of each of those, by id.
        billed: The sum of both.
        unbilled: The part of ``before_sessions`` that no bill shows, but only the jobs' bookings.
        corrections: The latest receipts that have replaced pending ones. The next row keeps them.
    """

    watch: str | None = None
    step: Step | None = None
    after_rows: int | None = None
    reported: int | None = None
    repairing: int | None = None
    unlearned: Unlearned | None = None
    failed_jobs: dict[str, FailedJob] = field(default_factory=dict)
    handed_out: dict[str, HandedOut] = field(default_factory=dict)
    stop: Stop | None = None
    pays_for_sessions: bool = False
    before_sessions: float = 0.0
    sessions: dict[str, tuple[float, str]] = field(default_factory=dict)
    billed: float = 0.0
    unbilled: float = 0.0
    corrections: tuple[Receipt, ...] = ()
