"""The watch of one monitor that the user has built."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from matplotlib.figure import Figure
from qiskit.primitives import BaseSamplerV2
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import Session

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.history import Alarm, describe_changes
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.notices import Notice
from qiskit_hamcert.history.rows import JobRow, RestartRow
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.report import WatchRecord, write_page
from qiskit_hamcert.storage import PathLike
from qiskit_hamcert.visualization.history import history_figure
from qiskit_hamcert.watch.arguments import check_functions, checked_interval, line_writer
from qiskit_hamcert.watch.budget import Budget, OverBudget
from qiskit_hamcert.watch.job_queue import JobQueue, Jobs
from qiskit_hamcert.watch.judge import describe_hurt
from qiskit_hamcert.watch.loop import LoopHooks, WatchLoop, early_stop_recorded
from qiskit_hamcert.watch.runner import Runner
from qiskit_hamcert.watch.steps import MonitorSteps
from qiskit_hamcert.watch.tracking import TRACK, check_trackable
from qiskit_hamcert.wording import counted, show_qpu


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
        checkpoint: PathLike | None = None,
        recalibrate: Callable[[Alarm], Any] | Literal["track"] | None = None,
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
        self._queue, self._say = JobQueue(jobs), line_writer(progress)
        self._max_blocks = None if max_blocks is None else _checks.integer("max_blocks", max_blocks)
        self._interval = checked_interval(interval, session)
        if not (qpu_budget is None or isinstance(qpu_budget, Budget)):
            qpu_budget = Budget(qpu_budget)
        self._budget = qpu_budget
        self._ledger = Ledger(checkpoint)
        self._runner = Runner(
            self._ledger,
            monitor.backend,
            session=session,
            sampler=sampler,
            budget=self._budget,
            timeout=None if timeout is None else _checks.above("timeout", timeout),
            say=self._say,
        )
        self._steps = MonitorSteps(monitor, self._ledger, self._runner, recalibrate, self._say)
        self._iterator: Callable[[], Generator[BlockReport, None, None] | None] = lambda: None
        self._is_running = False
        self._stop_reason: str | None = None
        self._resume()

    @property
    def monitor(self) -> ChangePointMonitor:
        """The monitor for the next block, with the current Hamiltonian, baseline and state."""
        return self._steps.monitor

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
        """A table with one row for each block, job and restart.

        ``suspect`` marks the jobs that ran between a change and its alarm. ``impact`` is the
        infidelity that drift caused in a job's worst circuit. ``impact_note`` says what hurt the
        job, or why that is not known.
        """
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
        return PartSeries(self._ledger.rows()).movement()

    def plot(self) -> Figure:
        """Return the history as a chart."""
        return history_figure(self.history)

    def report(self, path: PathLike) -> Path:
        """Write the watch so far as one HTML page that needs no network, and return its path."""
        elsewhere = self._budget.spent - self._ledger.spent if self._budget else 0.0
        source = WatchRecord.of_ledger(self._ledger, self._about())
        return write_page([source], path, max(elsewhere, 0.0))

    def run(self) -> Watch:
        """Watch until the end, and return this object."""
        for _ in self:
            pass
        return self

    def __repr__(self) -> str:
        history, backend = self._ledger.history, self._runner.backend
        return (
            f"<Watch of {counted(self.monitor.num_qubits, 'qubit')}"
            f"{f' on {backend.name}' if backend else ''}: {counted(history.blocks, 'block')}, "
            f"{counted(len(history.alarms), 'alarm')}, {show_qpu(self.qpu_seconds)}>"
        )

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
        self._ledger.start(self.monitor.state, **self._about())
        try:
            self._is_running, self._stop_reason = True, None
            with early_stop_recorded([self._ledger]):
                self._runner.close_sessions()
                self._stop_reason = yield from self._reports()
            self._ledger.stop(self._stop_reason)
        except OverBudget as shortfall:
            self._stop_reason = "qpu_budget"
            self._say(f"Stopped: {shortfall}")
        finally:
            self._is_running = False
            self._runner.close_sessions()

    def _reports(self) -> Generator[BlockReport, None, str]:
        history = self._ledger.history
        loop = WatchLoop([self._steps], self._queue, self._interval, _Lines(self._say))
        before = history.blocks
        reason = yield from loop.blocks(self._max_blocks, self._report)
        if reason == "max_blocks" and history.blocks == before:
            self._say(f"It has run {history.blocks} blocks. Raise max_blocks to go on.")
        return reason

    def _report(self) -> BlockReport:
        history, state, data = self._ledger.history, self.monitor.state, self._steps.data
        assert state is not None
        if data is None:
            ids = list(history.block(history.blocks).job_ids)
            data = ExperimentData(backend=self._runner.backend, job_ids=ids)
        return BlockReport(history.blocks, state, history.open_alarm, data)

    def _resume(self) -> None:
        self._ledger.load()
        self._steps.resume()

    def _about(self) -> dict[str, Any]:
        budget = self._budget and self._budget.seconds
        return {**self._steps.about(), "qpu_budget": budget, "interval": self._interval}


class _Lines(LoopHooks):
    """Says a line about each step."""

    def __init__(self, say: Callable[[str], Any]) -> None:
        self._say = say

    def tell(self, part: MonitorSteps) -> None:
        history = part.ledger.history
        row = history.rows[-1]
        if isinstance(row, JobRow):
            self._say(f"Job {row.job} finished")
        elif not isinstance(row, RestartRow):
            block = history.block(history.blocks)
            for notice in history.notices:
                if notice.block == history.blocks:
                    self._say(str(notice))
            if hurt := describe_hurt(history, block):
                self._say(hurt)
            quiet = f"Block {history.blocks}: CUSUM {block.cusum:.1f} of {block.threshold:.1f}"
            self._say(str(history.open_alarm or quiet))
        elif row.changes is not None:
            moves = f"H0 now follows {'; '.join(describe_changes(row))}." * bool(row.changes)
            self._say(f"{row.note or ''} {moves}".strip())
