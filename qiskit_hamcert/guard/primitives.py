"""Stand-ins for the runtime's Sampler, Estimator and Executor, which guard each job."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit_ibm_runtime import (
    Batch,
    EstimatorV2,
    Executor,
    IBMBackend,
    QuantumProgram,
    SamplerV2,
    server_side,
)
from qiskit_ibm_runtime.options_models import ExecutorOptions

from qiskit_hamcert import _checks
from qiskit_hamcert.circuits.limits import MAX_SECONDS
from qiskit_hamcert.execution import qiskit_internals
from qiskit_hamcert.execution.backend_kinds import sampler_runs
from qiskit_hamcert.execution.backend_status import BackendStatus, calibration_id
from qiskit_hamcert.execution.cost import with_margin
from qiskit_hamcert.execution.retry import RetryPolicy, is_refusal
from qiskit_hamcert.guard.boarding import Boarded, Boarding, NoCheck
from qiskit_hamcert.guard.collecting import Collector, SentJob
from qiskit_hamcert.guard.compensating import AS_THEY_WERE, compensated
from qiskit_hamcert.guard.folder import FolderBusy
from qiskit_hamcert.guard.job import GuardedJob, Passage
from qiskit_hamcert.transpiler.compensation import last_calibration

#: The share of the QPU time that blocks may take, unless the user gives another.
DEFAULT_SHARE = 0.2
_MOST_TAGS = 8
# The user is waiting for run() to return.
_RETRY_SECONDS = 2.0


class GuardedPrimitive:
    """What the three share. Options, and all else but ``run``, are the primitive's own."""

    def __init__(
        self, primitive: Any, collector: Collector, compensate: bool, share: float
    ) -> None:
        self._primitive, self._collector, self._compensates = primitive, collector, compensate
        self._folder = folder = collector.folder
        # Refreshing the user's own backend would change its target in the middle of their script.
        is_ibms = isinstance(folder.backend, IBMBackend)
        self._backend = copy.copy(folder.backend) if is_ibms else folder.backend
        self._status = BackendStatus(self._backend, RetryPolicy(_RETRY_SECONDS, folder.warn))
        self._boarding = Boarding(collector, self._status, share)

    @property
    def options(self) -> Any:
        """The primitive's options. A change holds from the next job on."""
        return self._primitive.options

    @options.setter
    def options(self, value: Any) -> None:
        self._primitive.options = value

    def __getattr__(self, name: str) -> Any:
        if "_primitive" not in vars(self):  # It is being copied or unpickled.
            raise AttributeError(name)
        return getattr(self._primitive, name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self._folder.backend.name}, in {self._folder.path}>"

    def _run(self, asked: QuantumProgram, options: ExecutorOptions, dry_run: bool) -> GuardedJob:
        self._collector.try_to_collect()
        program, boarded, notes = self._guarded(asked, options, dry_run)
        inside = boarded if boarded and not boarded.apart else None
        try:
            sent = self._send(inside or program, options, dry_run)
        except Exception as error:
            if not is_refusal(error) or (program is asked and inside is None):
                raise
            # No job exists, and the cause may be what we have added.
            if boarded is not None:
                self._collector.forget(boarded.ride)
            sent = self._send(asked, options, dry_run)
            passage = Passage(asked, asked, [self._fault(f"{AS_THEY_WERE}, with no block", error)])
        else:
            program = inside.program if inside else program
            carrier = sent if inside else None
            if boarded and boarded.apart:
                try:
                    carrier = self._send(boarded, ExecutorOptions(), False)
                    notes.append(f"Its check could not ride along, because {boarded.apart}.")
                except Exception as error:  # The user's own job is on its way.
                    notes.append(self._fault("Its check was not sent", error))
            passage = Passage(asked, program, notes, boarded and boarded.ride, carrier, dry_run)
        return GuardedJob(sent, passage, self._collector)

    def _guarded(
        self, program: QuantumProgram, options: ExecutorOptions, dry_run: bool
    ) -> tuple[QuantumProgram, Boarded | None, list[str]]:
        """Compensate a program and find its checks. No fault of ours may stop the user's job."""
        try:
            calibrated = self._calibrated()
        except Exception as error:
            return program, None, [self._fault(f"{AS_THEY_WERE}, with no block", error)]
        boarded, notes = None, []
        if self._compensates:
            try:
                with self._collector.lock:
                    snapshot = self._folder.snapshot()
                target = self._status.blueprint.target
                program, note = compensated(program, snapshot, target, calibrated)
            except Exception as error:
                note = self._fault(AS_THEY_WERE, error)
            notes.append(note)
        try:
            boarded = None if dry_run else self._boarding.board(program, options)
        except NoCheck as reason:
            notes.append(f"It carried no block, since {reason}.")
        except FolderBusy:
            notes.append("It carried no block, since another watch was using the folder.")
        except Exception as error:
            notes.append(self._fault("It carried no block", error))
        return program, boarded, notes

    def _calibrated(self) -> datetime | None:
        """Ask which parts are faulty now, and return when the backend was last calibrated."""
        backend, mode = self._backend, self._primitive.mode
        if not isinstance(backend, IBMBackend):
            return None
        # A session is never calibrated, and pays for the time between its jobs.
        if mode is None or isinstance(mode, Batch):
            self._status.refresh()
        else:
            self._status.refresh_if_due()
        properties = backend.properties()
        times = last_calibration(properties), properties and properties.last_update_date
        return max(filter(None, times), default=None)

    def _send(
        self, what: QuantumProgram | Boarded, options: ExecutorOptions, dry_run: bool
    ) -> SentJob:
        if not isinstance(what, Boarded):
            executor = qiskit_internals.executor_of(self._primitive, options)
            return SentJob(executor.run(what, dry_run=dry_run))
        ride, options = what.ride, copy.deepcopy(options)
        if len(tags := options.environment.job_tags or []) < _MOST_TAGS:
            options.environment.job_tags = [*tags, ride.tag]
        if allowed := options.max_execution_time or options.environment.max_execution_time:
            # The user's limit is for the user's shots. Ours are limited by the budget.
            longer = allowed + math.ceil(with_margin(ride.seconds))
            options.max_execution_time = max(min(longer, MAX_SECONDS), allowed)
        sent = self._send(what.program, options, dry_run)
        try:
            self._collector.follow(ride, sent)
        except Exception as error:  # The job is on its way, whatever became of the file.
            self._folder.warn(f"The job's id could not be saved, so its tag must serve: {error}")
        return sent

    def _fault(self, consequence: str, error: Exception) -> str:
        note = self._folder.hide(f"{consequence}, after {type(error).__name__}: {error}")
        self._folder.warn(note := note.rstrip(".") + ".")
        return note


class GuardedSampler(GuardedPrimitive, BaseSamplerV2):
    """A Sampler from :meth:`ChipWatch.guard`."""

    def run(
        self, pubs: Iterable[Any], *, shots: int | None = None, dry_run: bool = False
    ) -> GuardedJob:
        """Submit a job, as the Sampler's own ``run`` does."""
        return self._run(*qiskit_internals.prepared(self._primitive, pubs, shots), dry_run)


class GuardedEstimator(GuardedPrimitive, BaseEstimatorV2):
    """An Estimator from :meth:`ChipWatch.guard`."""

    def run(
        self, pubs: Iterable[Any], *, precision: float | None = None, dry_run: bool = False
    ) -> GuardedJob:
        """Submit a job, as the Estimator's own ``run`` does."""
        return self._run(*qiskit_internals.prepared(self._primitive, pubs, precision), dry_run)


class GuardedExecutor(GuardedPrimitive):
    """An Executor from :meth:`ChipWatch.guard`."""

    def run(self, program: Any, dry_run: bool = False) -> GuardedJob:
        """Submit a job, as the Executor's own ``run`` does."""
        # The user may go on changing the program, and its result must still be told from ours.
        is_runtimes = isinstance(program, QuantumProgram)
        asked = copy.copy(program) if is_runtimes else QuantumProgram.from_(program)
        asked.items = list(map(copy.copy, asked.items))
        return self._run(asked, self.options, dry_run)


_GUARDS = {SamplerV2: GuardedSampler, EstimatorV2: GuardedEstimator, Executor: GuardedExecutor}


def guarded(
    primitive: Any, collector: Collector, compensate: bool, share: float
) -> GuardedSampler | GuardedEstimator | GuardedExecutor:
    """Check the arguments of ``ChipWatch.guard``, and return the guard of a primitive."""
    kind = next((each for each in _GUARDS if isinstance(primitive, each)), None)
    if kind is None or type(primitive).run is not kind.run:
        raise TypeError(
            "primitive must be the Sampler, Estimator or Executor of qiskit_ibm_runtime, got "
            + _refusal(primitive)
        )
    if not isinstance(compensate, bool):
        raise TypeError(f"compensate must be True or False, got {compensate!r}.")
    if not 0 < (share := _checks.real("share", share)) <= 1:
        raise ValueError(
            f"share must be above 0 and at most 1, got {share}. With 1, every job carries a block."
        )
    own, watched = primitive.backend(), collector.folder.backend
    if (own.name, calibration_id(own)) != (watched.name, calibration_id(watched)):
        raise ValueError(
            f"primitive runs on {_named(own)}, but this watch is of {_named(watched)}. Make both "
            "from the same backend."
        )
    if not sampler_runs(own):
        raise ValueError(
            f"IBM's primitives would not run {own.name}, but a simulation of it. {_WITHOUT_GUARD}"
        )
    return _GUARDS[kind](primitive, collector, compensate, share)  # type: ignore[return-value]


_WITHOUT_GUARD = (
    "Without a guard, compensate your circuits with watch.model().compensation(backend), run "
    "watch.run(blocks=1) after your job, and ask watch.check(job)."
)


def _refusal(primitive: Any) -> str:
    kind = type(primitive)
    name = f"{kind.__module__}.{kind.__qualname__}"
    if isinstance(primitive, GuardedPrimitive):
        return "one that is guarded already. Guard the primitive itself."
    if isinstance(primitive, type):
        return f"the class {primitive.__name__}. Pass {primitive.__name__}(backend)."
    if isinstance(primitive, server_side.Sampler | server_side.Estimator):
        return (
            f"the server-side {kind.__name__}, whose circuits are finished by the service. Write "
            "`from qiskit_ibm_runtime import Estimator, Sampler`, which take the same PUBs."
        )
    if isinstance(primitive, tuple(_GUARDS)):
        return f"a {name}, whose own run method a guard would skip. {_WITHOUT_GUARD}"
    return f"a {name}. {_WITHOUT_GUARD}"


def _named(backend: Any) -> str:
    calibration = calibration_id(backend)
    return f"{backend.name} with calibration_id={calibration!r}" if calibration else backend.name
