"""The engine of a chip's watch, which also keeps a folder's settings and its page."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Generator, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar, runtime_checkable

from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend

from qiskit_hamcert.chip.folder import WatchFolder
from qiskit_hamcert.chip.selection import choose
from qiskit_hamcert.chip.settings import ArgumentError, WatchScope, WatchSettings
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.backend_status import load
from qiskit_hamcert.execution.options import check_values
from qiskit_hamcert.execution.qiskit_internals import including_faulty_parts
from qiskit_hamcert.execution.retry import RetryPolicy
from qiskit_hamcert.guard.collecting import Collector
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.rows import LEARNING
from qiskit_hamcert.redaction import Secrets
from qiskit_hamcert.report.advice import Advice
from qiskit_hamcert.report.page import PageWriter
from qiskit_hamcert.storage import FormatError
from qiskit_hamcert.watch.budget import Budget
from qiskit_hamcert.watch.carried import CarriedSteps
from qiskit_hamcert.watch.connection import Access, Connection, token_of
from qiskit_hamcert.watch.engine import Engine, Report, RunLimits
from qiskit_hamcert.watch.events import Event, Observer, Working
from qiskit_hamcert.watch.job_queue import JobQueue
from qiskit_hamcert.watch.learning_part import LearningPart
from qiskit_hamcert.watch.opening_survey import SURVEY, OpeningSurvey
from qiskit_hamcert.watch.page_keeper import PageKeeper
from qiskit_hamcert.watch.part import Recalibrate
from qiskit_hamcert.watch.plan import WatchPlan
from qiskit_hamcert.watch.tracking import TRACK

# For a real device when nothing else ends the run. The budget is half of what IBM's Open plan
# gives in 28 days.
_USUAL_INTERVAL, _USUAL_BUDGET = 3600.0, 300.0

_T = TypeVar("_T")


@runtime_checkable
class MadeUpDrifts(Protocol):
    """A simulated device whose drifts follow from a seed, by one step for each round of blocks."""

    drift_seed: int

    def set_step(
        self, step: int, watched: Sequence[int] | None, *, lively: bool, far_detuned: bool
    ) -> None:
        """Take the device to a step."""


class ChipEngine(Engine):
    """What ``ChipWatch`` and the command both run. Making one sends and writes nothing.

    Args:
        backend: The device.
        folder: Holds everything.
        scope: What to watch. A folder that has begun must have the same.
        observers: Each gets every event.
        interval: The seconds from one check of a qubit or gate to its next.
        qpu_budget: The QPU seconds that the folder may use, if not those that it remembers.
        access: How to send the jobs.
        queue: The user's jobs.
        recalibrate: What answers an alarm.
        secrets: What no event and no file may show.

    Attributes:
        settings: What was asked for and chosen.
        page: Keeps the folder's page current during a run.
        carried: Takes the steps that someone else's jobs run.
        rides: The checks that the user's guarded jobs are carrying.
    """

    parts: Sequence[LearningPart]
    retry_pauses = 10.0, 300.0

    def __init__(
        self,
        backend: BackendV2,
        folder: WatchFolder,
        scope: WatchScope,
        observers: Iterable[Observer],
        *,
        interval: float | None = None,
        qpu_budget: float | None = None,
        access: Access | None = None,
        queue: JobQueue | None = None,
        recalibrate: Recalibrate = TRACK,
        secrets: Secrets | None = None,
    ) -> None:
        super().__init__(queue or JobQueue(None), observers, secrets)
        self.backend, self.folder, self._scope = backend, folder, scope
        self._interval, self._given_budget = interval, qpu_budget
        self.secrets.add(token_of(backend))
        load(backend, RetryPolicy(say=self.warn))
        access = access or Access()
        _check_rep_delay(access.rep_delay, backend)
        self.settings = self._budgeted(folder.settings_for(scope) or choose(scope, backend))
        blueprint, paths, parts = _with_faulty_parts(backend), self._paths, []
        for index, path in enumerate(paths.values()):
            journal = Journal(path, self.secrets)
            connection = Connection(journal, blueprint, access, self.warn)
            parts.append(
                LearningPart(journal, connection, recalibrate, self.settings, index, blueprint)
            )
        self.parts, self._survey = parts, OpeningSurvey(parts)
        self._catch_up()
        self._writer = PageWriter(paths, folder.page, is_live=True)
        self.page = PageKeeper(self._writer.write, self.warn)
        self.observers += [self._move_made_up_drifts, self.page.observe]
        self.carried = CarriedSteps(self, folder.path, backend, lambda: self.limits(0), self.page)
        self.rides = Collector(self.carried)

    @property
    def advice(self) -> Advice | None:
        """What the page begins with, once a run has written it."""
        return self._writer.advice

    def limits(self, blocks: int | None) -> RunLimits:
        """Return the limits of a run of so many more blocks."""
        interval, seconds = self._interval, self.settings.budget
        # Only here could a watch that is left alone spend without end.
        if blocks is None and not self.queue.is_given and not is_simulator(self.backend):
            interval = _USUAL_INTERVAL if interval is None else interval
            seconds = _USUAL_BUDGET if seconds is None else seconds
        budget = None if seconds is None or seconds == math.inf else Budget(seconds)
        if budget is not None:
            budget.reserved = sum(ride.seconds for ride in self.rides.rides())
        last = None if blocks is None else self.history.blocks + blocks
        return RunLimits(last, interval or None, budget)

    def plan_run(self, blocks: int | None) -> WatchPlan:
        """Return what a run of so many more blocks would watch and cost."""
        limits = self.limits(blocks)
        interval, budget = limits.interval, limits.qpu_seconds
        folder = self.settings, self.parts, self._survey, self.history
        return WatchPlan(*folder, blocks, interval, budget)

    def watch(self, blocks: int | None) -> None:
        """Run so many more blocks, or else until the jobs or the budget end."""
        self.rides.try_to_collect(patience=math.inf)
        self.plan_run(blocks).check_budget()
        try:
            list(self.locked(lambda: self.limits(blocks), partial(self.run, report=_nothing)))
        finally:
            self.page.finish()

    def checkpoints(self) -> dict[str, Path]:
        """Return each part's checkpoint by its name, and refuse a folder that has none yet."""
        if not all(path.exists() for path in self._paths.values()):
            raise RuntimeError(
                f"Nothing has been measured in {self.folder.path} yet. Call run() first."
            )
        return self._paths

    def open_files(self) -> None:
        """Lock the folder, catch up with it, and save the settings."""
        self.folder.lock()
        saved = self.folder.settings_for(self._scope)
        if saved is not None and saved.parts != self.settings.parts:
            raise ArgumentError(
                "folder", f"another watch has begun in {self.folder.path}. Try again."
            )
        self.settings = self._budgeted(saved or self.settings)
        try:
            for part in self.parts:
                part.journal.lock()
        except RuntimeError as error:
            raise ArgumentError("folder", str(error)) from error
        self._catch_up()
        self.folder.write(self.settings)

    def close_files(self) -> None:
        """Let other watches into the folder."""
        super().close_files()
        self.folder.unlock()

    def are_alarms_routine(self) -> bool:
        """Among a chip's many terms they are, even with a fixed tolerance."""
        return True

    @property
    def _paths(self) -> dict[str, Path]:
        return self.folder.checkpoints(self.settings)

    def _steps(self, limits: RunLimits, report: Report[_T]) -> Generator[_T, None, str]:
        survey = self._survey
        if survey.is_due:
            self._close_sessions(but=survey.payer)
            working = Working("Surveying the chip", is_announced=True, round=0)
            run = self._attempt(working, partial(survey.payer.run, SURVEY, survey.experiment))
            for part, own in survey.shares(run):
                self.take_in(part.name, LEARNING, own)
        return (yield from super()._steps(limits, report))

    def _catch_up(self) -> None:
        try:
            for part in self.parts:
                part.catch_up()
        except FormatError:
            raise
        except ValueError as error:
            raise ArgumentError("folder", str(error)) from error

    def _budgeted(self, settings: WatchSettings) -> WatchSettings:
        given = self._given_budget
        return settings if given is None else dataclasses.replace(settings, budget=given)

    def _move_made_up_drifts(self, event: Event) -> None:
        if not isinstance(event, Working) or event.round is None:
            return
        if isinstance(self.backend, MadeUpDrifts):
            qubits = {qubit for part in self.settings.parts for qubit in part.qubits}
            # A folder goes on with the chip that it began with.
            version = self.settings.first_version
            self.backend.set_step(
                event.round, sorted(qubits), lively=version > 1, far_detuned=version < 3
            )


def _check_rep_delay(seconds: float | None, backend: BackendV2) -> None:
    try:
        check_values({"rep_delay": seconds}, backend)
    except ValueError as error:
        raise ArgumentError("rep_delay", str(error).replace("rep_delay", "it", 1)) from error


def _nothing(block: Event) -> None:
    """Report nothing, for the observers have had the block."""


def _with_faulty_parts(backend: BackendV2) -> BackendV2:
    """Return the backend to build experiments for, with parts that have since turned faulty."""
    properties = backend.properties() if isinstance(backend, IBMBackend) else None
    has_faults = properties and (properties.faulty_qubits() or properties.faulty_gates())
    return including_faulty_parts(backend) if has_faults else backend
