"""The watch of a whole chip, which is what ``hamcert watch`` runs."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend, Session

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.chip.folder import WatchFolder
from qiskit_hamcert.chip.model import ChipModel
from qiskit_hamcert.chip.selection import choose
from qiskit_hamcert.chip.settings import (
    PARTS,
    USUAL_DRIFT_HZ,
    USUAL_DRIFT_RAD,
    ArgumentError,
    Parts,
    WatchScope,
    WatchSettings,
)
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.backend_status import load
from qiskit_hamcert.execution.qiskit_internals import including_faulty_parts
from qiskit_hamcert.execution.retry import RetryPolicy
from qiskit_hamcert.history.history import Alarm
from qiskit_hamcert.history.notices import Notice
from qiskit_hamcert.probes.spec import DEFAULT_TOLERANCE, LEARNED, Tolerance
from qiskit_hamcert.report import write_report
from qiskit_hamcert.storage import PathLike
from qiskit_hamcert.watch import events
from qiskit_hamcert.watch.arguments import check_functions, checked_interval, line_writer
from qiskit_hamcert.watch.budget import Budget, OverBudget
from qiskit_hamcert.watch.chip_run import ChipRun, MadeUpDrifts, RunLimits
from qiskit_hamcert.watch.job_queue import JobQueue, Jobs, takes
from qiskit_hamcert.watch.listener import Listener
from qiskit_hamcert.watch.page_keeper import PageKeeper
from qiskit_hamcert.watch.part_watch import PartWatch
from qiskit_hamcert.watch.runner import Runner
from qiskit_hamcert.wording import counted, show_duration, show_qpu

# For a real device when nothing else ends the run. The budget is half of what IBM's Open plan
# gives in 28 days.
_USUAL_INTERVAL, _USUAL_BUDGET = 3600.0, 300.0


class ChipWatch:
    """Learns a chip's Hamiltonian, checks it in blocks, and follows what drifts.

    It is what ``hamcert watch`` runs, and either goes on with the other's folder. Making one sends
    and writes nothing. ``qubits``, ``parts`` and the drifts must stay as the folder first had them.

    Args:
        backend: The device.
        folder: Holds everything, with the page ``report.html``. It is created, or resumed.
        qubits: The physical qubits. By default, all that are usable.
        parts: ``"idle"`` for detunings and ZZ rates, ``"gates"`` for each layer of two-qubit gates,
            or ``"all"``. The parts take turns, one block each.
        drift_hz: The smallest drift of an idle term to find. The default is 5 kHz.
        drift_rad: The smallest drift of a gate's phase to find. The default is 0.01.
        tolerance: With ``"learned"``, a term alarms only when it leaves its own usual range. With
            ``None`` a quarter of the drift is allowed. By default a folder keeps its own.
        jobs: Your own functions, as for :class:`Watch`. One runs after each round of blocks.
        interval: The seconds from one check of a qubit or gate to its next.
        qpu_budget: The QPU seconds that the folder may use over all its runs. The folder remembers
            it, and ``math.inf`` lifts it.
        on_alarm: Called with each :class:`Alarm`, at least once, before H0 follows it.
        session: As for :class:`Watch`.
        sampler: A Sampler to run the blocks with.
        timeout: The seconds to wait for one block before it is cancelled.
        progress: Whether to print a line for each step, or a function that takes the line.
    """

    def __init__(
        self,
        backend: BackendV2,
        folder: PathLike,
        *,
        qubits: Sequence[int] | None = None,
        parts: Parts = "idle",
        drift_hz: float | None = None,
        drift_rad: float | None = None,
        tolerance: Tolerance = DEFAULT_TOLERANCE,
        jobs: Jobs | None = None,
        interval: float | None = None,
        qpu_budget: float | None = None,
        on_alarm: Callable[[Alarm], Any] | None = None,
        session: Session | Callable[[], Session] | None = None,
        sampler: BaseSamplerV2 | None = None,
        timeout: float | None = None,
        progress: bool | Callable[[str], Any] | Listener = True,
    ) -> None:
        check_functions(None, session, False if isinstance(progress, Listener) else progress)
        if not (on_alarm is None or takes(on_alarm, 1)):
            raise TypeError(f"on_alarm must be a function of the alarm, got {on_alarm!r}.")
        is_lifted = qpu_budget is None or qpu_budget == math.inf
        self._given_budget = qpu_budget if is_lifted else Budget(qpu_budget or 0.0).seconds
        self._interval, self._queue = checked_interval(interval, session), JobQueue(jobs)
        self._listener = (
            progress if isinstance(progress, Listener) else Listener(line_writer(progress))
        )
        load(backend, RetryPolicy(say=self._listener.note))
        self._scope = _scope(backend, qubits, parts, drift_hz, drift_rad, tolerance)
        self._backend, self._folder, self._on_alarm = backend, WatchFolder(folder), on_alarm
        self._page_is_current = self._is_running = False
        self._stop_reason: str | None = None

        self._settings = self._budgeted(
            self._folder.settings_for(self._scope) or choose(self._scope, backend)
        )
        blueprint = _with_faulty_parts(backend)
        paths, settings = self._folder.checkpoints(self._settings), self._settings
        self._parts = [
            PartWatch(name, layer, part, paths[name], blueprint, self._listener)
            for name, layer, part in zip(paths, settings.layers, settings.parts, strict=True)
        ]
        self._runner = partial(
            Runner,
            backend=blueprint,
            session=session,
            sampler=sampler,
            timeout=None if timeout is None else _checks.above("timeout", timeout),
            say=self._listener.note,
        )
        self._connect(self.limits(0).budget)

    @property
    def folder(self) -> Path:
        """Where everything is kept."""
        return self._folder.path

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm of the folder. Their blocks are numbered over all parts."""
        return events.joint(self._parts).alarms

    @property
    def notices(self) -> list[Notice]:
        """Each time that a qubit's T1, T2* or readout error became twice as bad."""
        return events.joint(self._parts).notices

    @property
    def history(self) -> pd.DataFrame:
        """The table of :attr:`Watch.history`, with each learning, and with each row's ``part``."""
        return events.joint(self._parts).table()

    @property
    def qpu_seconds(self) -> float:
        """The QPU time of the folder so far."""
        return events.spent_by(self._parts)

    @property
    def stop_reason(self) -> str | None:
        """Why the latest run ended: ``"max_blocks"``, ``"jobs"`` or ``"qpu_budget"``."""
        return self._stop_reason

    def session(self) -> Session | None:
        """Return the session that the blocks run in, so that your jobs can use it too."""
        if not self._is_running:
            raise RuntimeError("session() is for jobs, while the watch is running.")
        return next(part for part in self._parts if part.part.qubits).runner.session()

    def model(self) -> ChipModel:
        """Return all that is known of the chip now."""
        self._checkpoints()
        return ChipModel.load(self.folder)

    def report(self, path: PathLike | None = None) -> Path:
        """Write the page, by default as the folder's ``report.html``, and return its path."""
        return write_report(self._checkpoints(), self._folder.page if path is None else path)

    def run(self, blocks: int | None = None) -> ChipWatch:
        """Learn if that is still to do, run more blocks, and return this object.

        An error or an interruption loses nothing: running again picks up the jobs under way.

        Args:
            blocks: How many more, over all parts. Without it the run ends with the ``jobs``, or
                else at the budget. On a real device, a run that has neither blocks nor jobs has a
                default interval of an hour and a default budget of 300 s.
        """
        limits = self.limits(None if blocks is None else _checks.integer("blocks", blocks, 0))
        self.check_budget(limits)
        with self._opened():
            self._run(self.limits(limits.blocks))
        return self

    def __repr__(self) -> str:
        history = events.joint(self._parts)
        qubits = {qubit for part in self._parts for qubit in part.part.qubits}
        return (
            f"<ChipWatch of {counted(len(qubits), 'qubit')} on {self._backend.name}, "
            f"parts={self._scope.parts!r}, in {self.folder}: {counted(history.blocks, 'block')}, "
            f"{counted(len(history.alarms), 'alarm')}, {show_qpu(self.qpu_seconds)}>"
        )

    # What follows serves the command, which shows a plan and asks before it runs.

    @property
    def settings(self) -> WatchSettings:
        """What was asked for and chosen.

        :meta private:
        """
        return self._settings

    @property
    def parts(self) -> Sequence[PartWatch]:
        """The idle qubits and the layers.

        :meta private:
        """
        return self._parts

    @property
    def current_page(self) -> Path | None:
        """The folder's page, if the latest run left it up to date.

        :meta private:
        """
        return self._folder.page if self._page_is_current else None

    def limits(self, blocks: int | None) -> RunLimits:
        """Return the limits of a run of so many blocks.

        :meta private:
        """
        every, budget = self._interval, self._settings.budget
        # Only here could a watch that is left alone spend without end.
        if blocks is None and not self._queue.is_given and not is_simulator(self._backend):
            every = _USUAL_INTERVAL if every is None else every
            budget = _USUAL_BUDGET if budget is None else budget
        return RunLimits(blocks, every or None, None if budget == math.inf else budget)

    def check_budget(self, limits: RunLimits) -> None:
        """Refuse to pay for a learning that no block could follow.

        :meta private:
        """
        learning = sum(part.learning_seconds() for part in self._parts)
        if limits.budget is None or not learning:
            return
        needed = learning + sum(part.block_forecast() for part in self._parts[: limits.blocks])
        needed += self.qpu_seconds + sum(part.ledger.promised for part in self._parts)
        if needed > limits.budget:
            raise ArgumentError(
                "qpu_budget",
                f"{show_duration(limits.budget)} is too small: learning and the first check take "
                f"{needed:.1f} s of QPU time. Give {math.ceil(needed)}s or more.",
            )

    @contextlib.contextmanager
    def _opened(self) -> Iterator[None]:
        """Lock the folder, catch up with it, and save the settings."""
        if self._is_running:
            raise RuntimeError("This watch is running already.")
        try:
            self._folder.lock()
            saved = self._folder.settings_for(self._scope)
            if saved is not None and saved.parts != self._settings.parts:
                raise ArgumentError(
                    "folder", f"another watch has begun in {self.folder}. Try again."
                )
            self._settings = self._budgeted(saved or self._settings)
            for part in self._parts:
                try:
                    part.ledger.lock()
                except RuntimeError as error:
                    raise ArgumentError("folder", str(error)) from error
                part.load()
            self._folder.write(self._settings)
            yield
        finally:
            for part in self._parts:
                part.ledger.unlock()
            self._folder.unlock()

    def _run(self, limits: RunLimits) -> None:
        if limits.budget != self._budget:
            self._connect(limits.budget)
        keeper = PageKeeper(self.report, self._listener.note)
        run = ChipRun(
            self._parts, self._settings, self._backend, self._listener, keeper.touch, self._on_alarm
        )
        try:
            self._is_running, self._stop_reason = True, None
            self._stop_reason = run.run(limits, self._queue)
        except OverBudget as shortfall:
            self._stop_reason = "qpu_budget"
            self._listener.out_of_budget(str(shortfall))
        finally:
            self._is_running = False
            with self._listener.ending():
                keeper.close()
            self._page_is_current = keeper.is_current

    def _connect(self, seconds: float | None) -> None:
        budget = None if seconds is None else Budget(seconds)
        for part in self._parts:
            part.connect(partial(self._runner, budget=budget))
            try:
                part.runner.check_backend()
            except ValueError as error:
                raise ArgumentError("folder", str(error)) from error
        self._budget = seconds

    def _budgeted(self, settings: WatchSettings) -> WatchSettings:
        given = self._given_budget
        return settings if given is None else dataclasses.replace(settings, budget=given)

    def _checkpoints(self) -> dict[str, Path]:
        paths = self._folder.checkpoints(self._settings)
        if not all(path.exists() for path in paths.values()):
            raise RuntimeError(f"Nothing has been measured in {self.folder} yet. Call run() first.")
        return paths


def _scope(
    backend: Any, qubits: Any, parts: Parts, drift_hz: Any, drift_rad: Any, tolerance: Any
) -> WatchScope:
    if not isinstance(backend, BackendV2):
        raise TypeError(
            "backend must be a backend, such as QiskitRuntimeService().backend('ibm_fez') or a "
            f"SimulatedDevice; got {backend!r}."
        )
    _checks.one_of("parts", parts, PARTS)
    if not (tolerance is None or (isinstance(tolerance, str) and tolerance == LEARNED)):
        raise ValueError(
            f"tolerance must be 'learned', or None for a fixed quarter of the drift; got "
            f"{tolerance!r}. For another, give Watch a monitor of your own."
        )
    drifts: list[float | None] = []
    for name, given, usual, other in (
        ("drift_hz", drift_hz, USUAL_DRIFT_HZ, "gates"),
        ("drift_rad", drift_rad, USUAL_DRIFT_RAD, "idle"),
    ):
        if parts == other and given is not None:
            raise ValueError(f"{name} has no effect with parts={parts!r}. Try parts='all'.")
        drifts.append(
            None if parts == other else _checks.above(name, usual if given is None else given)
        )
    return WatchScope(
        backend.name.removeprefix(SIMULATED_PREFIX),
        parts,
        drifts[0],
        drifts[1],
        None if qubits is None else tuple(sorted(_checks.qubit_indices("qubits", qubits))),
        backend.drift_seed if isinstance(backend, MadeUpDrifts) else None,
        None if tolerance is DEFAULT_TOLERANCE else tolerance is None,
    )


def _with_faulty_parts(backend: BackendV2) -> BackendV2:
    """Return the backend to build experiments for, with parts that have since turned faulty."""
    properties = backend.properties() if isinstance(backend, IBMBackend) else None
    has_faults = properties and (properties.faulty_qubits() or properties.faulty_gates())
    return including_faulty_parts(backend) if has_faults else backend
