"""The watch loop: monitor blocks between the user's own jobs, as in the paper's Figure 1."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from qiskit.primitives import BaseSamplerV2
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import Session

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import coupled_pairs
from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.cost import SECONDS_PER_JOB
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.details import block_details, movement
from qiskit_hamcert.history.history import Alarm, describe_changes
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.notices import Notice
from qiskit_hamcert.history.rows import BLOCK, RestartRow, Row
from qiskit_hamcert.report import WatchRecord, write_page
from qiskit_hamcert.storage import PathLike
from qiskit_hamcert.visualization.history import history_figure
from qiskit_hamcert.watch.arguments import check_functions, checked_interval
from qiskit_hamcert.watch.budget import Budget, OverBudget
from qiskit_hamcert.watch.job_queue import JobQueue, Jobs
from qiskit_hamcert.watch.resume import is_current, restart, resumed, signature
from qiskit_hamcert.watch.runner import Runner
from qiskit_hamcert.watch.tracking import TRACK, Tracked, Tracker, check_trackable
from qiskit_hamcert.watch.user_jobs import UserJobs


@dataclass(frozen=True)
class BlockReport:
    """One finished block of a watch. It is already in the checkpoint.

    Attributes:
        block: Its number, from 1 over the whole watch.
        state: The monitor's state after it.
        alarm: What it found, or ``None``.
        data: Its run, with the analysis results. To save time it has no figure;
            ``ChangePointAnalysis().run(data)`` draws one. An alarm that is reported only after a
            restart has just the ids of its jobs here.
    """

    block: int
    state: MonitorState
    alarm: Alarm | None
    data: ExperimentData


class Watch:
    """Alternates monitor blocks with your own jobs, and recalibrates on an alarm.

    Call :meth:`run`, or iterate to get a :class:`BlockReport` after each block. A job runs only
    after a quiet block, and a block follows the last job. An error or an interruption leaves the
    state unchanged, and running again picks up the jobs that were under way.

    Args:
        monitor: The monitor for the first block.
        jobs: Functions without arguments: a dict by name, or an iterable of functions or of
            ``(name, function)``. The watch waits for every job or ``ExperimentData`` that one
            returns, alone or in a list or dict. After a restart, those that the history lists by
            name are skipped.
        checkpoint: A file to save to after every step, and to resume from if it exists.
        recalibrate: Called with each :class:`Alarm`. It may return a new Hamiltonian, a new
            :class:`Baseline`, ``(hamiltonian, baseline)``, or ``None``. Or it is ``"track"``, which
            moves H0 to the alarm's estimate, with ``probe="rotation"``. Without it, an alarm ends
            the watch.
        max_blocks: Stop at this many blocks in all. Otherwise the watch ends with the jobs, and
            without jobs it goes on until you stop it.
        interval: The seconds from the start of one block to the start of the next. By default
            there is no pause.
        qpu_budget: Stop before the QPU seconds of all blocks and jobs would pass this, those
            before a restart included.
        session: A runtime ``Session`` or ``Batch`` to run the blocks in, or a function that opens
            one. With a function, the watch closes it for a pause and replaces one that has ended.
        sampler: A Sampler to run the blocks with.
        timeout: The seconds to wait for one block before it is cancelled.
        progress: Whether to print a line for each step, or a function that takes the line.
    """

    def __init__(
        self,
        monitor: ChangePointMonitor,
        jobs: Jobs | None = None,
        *,
        checkpoint: PathLike | Ledger | None = None,
        recalibrate: Callable[[Alarm], Any] | str | None = None,
        max_blocks: int | None = None,
        interval: float | None = None,
        qpu_budget: float | Budget | None = None,
        session: Session | Callable[[], Session] | None = None,
        sampler: BaseSamplerV2 | None = None,
        timeout: float | None = None,
        progress: bool | Callable[[str], Any] = True,
    ) -> None:
        if not isinstance(monitor, ChangePointMonitor):
            raise TypeError(f"monitor must be a ChangePointMonitor, got {monitor!r}.")
        check_functions(recalibrate, session, progress)
        if recalibrate == TRACK:
            check_trackable(monitor)
        self._queue, self._has_jobs = JobQueue(jobs), jobs is not None
        self._recalibrate, self._progress = recalibrate, progress
        self._max_blocks = None if max_blocks is None else _checks.integer("max_blocks", max_blocks)
        self._interval = checked_interval(interval, session)
        if not (qpu_budget is None or isinstance(qpu_budget, Budget)):
            qpu_budget = Budget(qpu_budget)
        self._budget = qpu_budget
        self._ledger = checkpoint if isinstance(checkpoint, Ledger) else Ledger(checkpoint)
        self._runner = Runner(
            self._ledger,
            monitor.backend,
            session=session,
            sampler=sampler,
            budget=self._budget,
            timeout=None if timeout is None else _checks.above("timeout", timeout),
            say=self._say,
        )
        self._user_jobs = UserJobs(self._ledger, self._runner)
        self._given = monitor.copy()
        if self._given.analysis is not None:
            self._given.analysis.set_options(plot=False, term_results=False)
        # These are kept under the number of rows that they belong to, so that no interruption can
        # pair them with another step: the monitor, the hook's answer, and a block's data.
        self._monitors: dict[int, ChangePointMonitor] = {}
        self._answers: dict[int, tuple[Any, Tracked | None]] = {}
        self._data: dict[int, ExperimentData] = {}
        self._iterator: Callable[[], Generator[BlockReport, None, None] | None] = lambda: None
        self._is_running = False
        self._stop_reason: str | None = None
        self._resume()

    @property
    def monitor(self) -> ChangePointMonitor:
        """The monitor for the next block, with the current Hamiltonian, baseline and state."""
        rows = self._ledger.head.rows
        if rows not in self._monitors:
            self._monitors = {rows: resumed(self._runner.bound(self._given), self._ledger)}
        return self._monitors[rows]

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far, those before a restart of the program included."""
        return list(self._ledger.history.alarms)

    @property
    def notices(self) -> list[Notice]:
        """Each time that a qubit's T1, T2* or readout error became twice as bad."""
        return list(self._ledger.history.notices)

    @property
    def history(self) -> pd.DataFrame:
        """A table with one row for each block, job and restart. ``suspect`` marks jobs to rerun."""
        return self._ledger.history.table()

    @property
    def qpu_seconds(self) -> float:
        """The QPU time so far, with that of failed jobs and of the watch's own sessions."""
        return self._ledger.spent

    @property
    def stop_reason(self) -> str | None:
        """Why the latest run ended: ``"jobs"``, ``"max_blocks"``, ``"alarm"``, ``"qpu_budget"``."""
        return self._stop_reason

    def session(self) -> Session | None:
        """Return the session that the blocks run in, so that your jobs and hook can use it too."""
        if not self._is_running:
            raise RuntimeError("session() is for jobs and hooks, while the watch is running.")
        return self._runner.session()

    def movement(self) -> pd.DataFrame:
        """Return how far each term has moved since the watch began, however often H0 followed it.

        Each ``term`` on its ``qubits`` has its value in the first H0 as ``start``, in the present
        one as ``h0``, and in the latest block that settled it as ``measured``, with its ``error``.
        ``moved`` is ``measured`` less ``start``. The table is empty with ``probe="fidelity"``.
        """
        return movement(self._ledger.rows())

    def plot(self) -> Figure:
        """Return the history as a chart."""
        return history_figure(self.history)

    def report(self, path: PathLike) -> Path:
        """Write the watch so far as one HTML page that needs no network, and return its path."""
        elsewhere = self._budget.spent - self._ledger.spent if self._budget else 0.0
        source = WatchRecord.of_ledger(self._ledger, self._about(self.monitor))
        return write_page([source], path, max(elsewhere, 0.0))

    def run(self) -> Watch:
        """Watch until the end, and return this object."""
        for _ in self:
            pass
        return self

    def __iter__(self) -> Iterator[BlockReport]:
        if earlier := self._iterator():
            if earlier.gi_running:  # type: ignore[attr-defined]
                raise RuntimeError("This watch is running already.")
            earlier.close()
        iterator = self._watch()
        self._iterator = weakref.ref(iterator)
        return iterator

    def _watch(self) -> Generator[BlockReport, None, None]:
        try:
            with self._ledger.lock():
                yield from self._watch_locked()
        finally:
            # Ctrl-C may come as the context is entered or left.
            self._ledger.unlock()

    def _watch_locked(self) -> Generator[BlockReport, None, None]:
        self._resume()
        self._ledger.start(self.monitor.state, **self._about(self.monitor))
        try:
            self._is_running, self._stop_reason = True, None
            self._runner.close_sessions()
            self._stop_reason = yield from self._loop()
        except OverBudget as shortfall:
            self._stop_reason = "qpu_budget"
            self._say(f"Stopped: {shortfall}")
        finally:
            self._is_running = False
            self._runner.close_sessions()

    def _loop(self) -> Generator[BlockReport, None, str]:
        ledger, history = self._ledger, self._ledger.history
        blocks_before = history.blocks
        while True:
            if history.open_alarm is not None:
                if ledger.pending.reported != history.blocks:
                    yield from self._report_alarm()
                self._restart(history.open_alarm)
                if self._recalibrate is None:
                    return "alarm"
            if self._max_blocks is not None and history.blocks >= self._max_blocks:
                if history.blocks == blocks_before:
                    self._say(f"It has run {history.blocks} blocks. Raise max_blocks to go on.")
                return "max_blocks"
            is_sent = ledger.step is not None and ledger.step.kind == BLOCK and ledger.step.jobs
            if history.last_kind == BLOCK and not is_sent:
                is_done = not self._run_next_job() and self._has_jobs
                if is_done and self._max_blocks is None:
                    return "jobs"
            if not is_sent:
                self._runner.require_budget(BLOCK, self.monitor)
                self._pause()
            self._run_block()
            if history.open_alarm is None:
                yield self._report()

    def _pause(self) -> None:
        last = self._ledger.history.last_block
        if self._interval and last is not None:
            # A clock that was set back must not lengthen it.
            passed = max((clock.now() - last.started).total_seconds(), 0.0)
            if self._interval - passed > SECONDS_PER_JOB:
                self._runner.close_sessions()
                passed = max((clock.now() - last.started).total_seconds(), 0.0)
            clock.sleep(max(self._interval - passed, 0.0))

    def _run_block(self) -> None:
        runner, monitor = self._runner, self.monitor
        run = runner.run(BLOCK, monitor, lambda data: runner.bound(monitor).after(data))
        self._data = {self._ledger.head.rows + 1: run.data}
        history, state = self._ledger.history, run.answer.state
        assert state is not None
        notes = history.blindness_changes(state)
        row = history.block_row(run.row, state, block_details(run.data)).noting(*notes)
        for note in notes:
            self._say(note)
        told = len(history.notices)
        self._commit(row, run.answer)
        for notice in history.notices[told:]:
            self._say(str(notice))

    def _report(self) -> BlockReport:
        history, state = self._ledger.history, self.monitor.state
        assert state is not None
        assert history.last_block is not None
        block, alarm = history.blocks, history.open_alarm
        data = self._data.get(self._ledger.head.rows)
        if data is None:
            ids = list(history.last_block.job_ids)
            data = ExperimentData(backend=self._runner.backend, job_ids=ids)
        self._say(str(alarm or f"Block {block}: CUSUM {state.cusum:.1f} of {state.threshold:.1f}"))
        return BlockReport(block, state, alarm, data)

    def _report_alarm(self) -> Iterator[BlockReport]:
        report = self._report()
        try:
            yield report
        except GeneratorExit:  # The user has it, and has left the loop.
            self._ledger.remember(reported=report.block)
            raise
        self._ledger.remember(reported=report.block)

    def _run_next_job(self) -> bool:
        history, row = self._ledger.history, self._user_jobs.pick_up()
        if row is None:
            entry = self._queue.first_not_in(history.jobs_done)
            if entry is None:
                return False
            # A job is worth running only if the block that vouches for it can follow.
            dearest = max(history.recent_job_seconds, default=0.0)
            self._runner.require_budget(BLOCK, self.monitor, more=dearest)
            row = self._user_jobs.run(entry)
        self._commit(row, self.monitor)
        self._say(f"Job {row.job} finished")
        return True

    def _restart(self, alarm: Alarm) -> None:
        started, rows, bound = clock.now(), self._ledger.head.rows, self._runner.bound
        if rows not in self._answers:
            self._answers = {rows: self._answer(bound(self.monitor), alarm)}
        answer, tracked = self._answers[rows]
        if answer is not None:
            self._runner.refresh()  # A calibration may have taken qubits out of service.
        free = Row(started=started, finished=clock.now(), qpu_seconds=0.0)
        cost = tracked.learning if tracked and tracked.learning else free
        row = RestartRow(**cost.fields(), first=signature(self._given))
        try:
            monitor, row = restart(bound(self.monitor), answer, alarm.block, row)
        except ValueError:
            self._answers = {}
            raise
        if tracked is not None:
            row = dataclasses.replace(row, changes=tracked.changes, step=tracked.step)
            row = row.noting(*tracked.notes)
        self._commit(row, monitor)
        if tracked is not None:
            moves = f"H0 now follows {'; '.join(describe_changes(row))}." * bool(row.changes)
            self._say(f"{row.note or ''} {moves}".strip())

    def _answer(self, monitor: ChangePointMonitor, alarm: Alarm) -> tuple[Any, Tracked | None]:
        if callable(self._recalibrate):
            return self._recalibrate(alarm), None
        if self._recalibrate is None:
            return None, None
        tracked = Tracker(self._ledger, self._runner).follow(monitor, alarm)
        return tracked.hamiltonian, tracked

    def _commit(self, row: Row, monitor: ChangePointMonitor) -> None:
        rows = self._ledger.head.rows
        self._monitors = {rows: self.monitor, rows + 1: monitor}
        self._ledger.commit(row, monitor.state, **self._about(monitor))

    def _resume(self) -> None:
        """Catch up with the checkpoint, and refuse one that is another watch's."""
        self._ledger.load()
        self._runner.check_backend()
        known = self._monitors.get(self._ledger.head.rows)
        # Another process may have written a row of the same number.
        if known is None or not is_current(known, self._ledger):
            self._monitors = {}
        self._monitors = {self._ledger.head.rows: self.monitor}

    def _about(self, monitor: ChangePointMonitor) -> dict[str, Any]:
        """Return what a reader of the checkpoint needs to know of the watch."""
        about: dict[str, Any] = {
            "subject": signature(monitor),
            "physical_qubits": list(monitor.physical_qubits),
            "qpu_budget": self._budget and self._budget.seconds,
            "interval": self._interval,
        }
        backend = self._runner.backend
        if backend is not None and self._ledger.head.about.get("backend") != backend.name:
            pairs = coupled_pairs(backend.target, range(backend.target.num_qubits or 0))
            about.update(backend=backend.name, coupling=pairs and list(map(list, pairs)))
        return about

    def _say(self, line: str) -> None:
        if callable(self._progress):
            self._progress(line)
        elif self._progress:
            print(line, flush=True)
