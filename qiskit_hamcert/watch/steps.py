"""The steps of one monitor: its blocks, the user's jobs, and its restarts after alarms."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.execution import clock
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.history.details import block_details
from qiskit_hamcert.history.history import Alarm
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.rows import BLOCK, BlockRow, RestartRow, Row
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.watch.job_queue import JobQueue
from qiskit_hamcert.watch.news import news
from qiskit_hamcert.watch.resume import is_current, restart, resumed, signature
from qiskit_hamcert.watch.runner import Runner
from qiskit_hamcert.watch.tracking import Tracked, Tracker
from qiskit_hamcert.watch.user_jobs import UserJobs


class MonitorSteps:
    """Takes one step at a time, and commits its row. The loop decides which step comes next.

    Args:
        monitor: The monitor for the first block.
        ledger: The record.
        runner: Runs experiments for that ledger.
        recalibrate: The user's hook, ``"track"`` or ``None``.
        say: Takes a line about each change in what the blocks can see.
    """

    def __init__(
        self,
        monitor: ChangePointMonitor,
        ledger: Ledger,
        runner: Runner,
        recalibrate: Callable[[Alarm], Any] | str | None,
        say: Callable[[str], Any] = lambda line: None,
    ) -> None:
        self.ledger, self.runner, self.recalibrate = ledger, runner, recalibrate
        self._say, self.user_jobs = say, UserJobs(ledger, runner)
        # These are kept under the number of rows that they belong to, so that no interruption can
        # pair them with another step: the monitor, the hook's answer, and a block's data.
        self._monitors: dict[int, ChangePointMonitor] = {}
        self._answers: dict[int, tuple[Any, Tracked | None]] = {}
        self._data: dict[int, ExperimentData] = {}
        # Kept only once a job needs a verdict.
        self._series: dict[int, PartSeries] = {}
        self.start_from(monitor)

    def start_from(self, monitor: ChangePointMonitor) -> None:
        """Take the monitor to which the ledger's restarts and state apply."""
        self._given = monitor.copy()
        if self._given.analysis is not None:
            self._given.analysis.set_options(plot=False, term_results=False)
        self._monitors = {}

    @property
    def monitor(self) -> ChangePointMonitor:
        """The monitor for the next block, with the current Hamiltonian, baseline and state."""
        rows = self.ledger.head.rows
        if rows not in self._monitors:
            self._monitors = {rows: resumed(self.runner.bound(self._given), self.ledger)}
        return self._monitors[rows]

    @property
    def data(self) -> ExperimentData | None:
        """The run of the latest row, if that is a block of this process."""
        return self._data.get(self.ledger.head.rows)

    @property
    def is_block_sent(self) -> bool:
        """Whether a block is under way, and so paid for."""
        step = self.ledger.step
        return step is not None and step.kind == BLOCK and bool(step.jobs)

    def resume(self) -> None:
        """Catch up with the ledger, which was just loaded, and refuse another watch's."""
        self.runner.check_backend()
        self._series = {}
        known = self._monitors.get(self.ledger.head.rows)
        # Another process may have written a row of the same number.
        if known is None or not is_current(known, self.ledger):
            self._monitors = {}
        self._monitors = {self.ledger.head.rows: self.monitor}

    def about(self, monitor: ChangePointMonitor | None = None) -> dict[str, Any]:
        """Return what a reader of the checkpoint needs to know of the monitor and its chip."""
        monitor, backend = monitor or self.monitor, self.runner.backend
        about: dict[str, Any] = {
            "subject": signature(monitor),
            "physical_qubits": list(monitor.physical_qubits),
        }
        if backend is not None and self.ledger.head.about.get("backend") != backend.name:
            pairs = couplers(backend, range(backend.target.num_qubits or 0))
            about.update(backend=backend.name, coupling=pairs and list(map(list, pairs)))
        return about

    def run_block(self, judge: Callable[[BlockRow], JobVerdict | None]) -> None:
        """Run a block, or pick up the one under way. ``judge`` adds its verdict on a job."""
        runner, monitor = self.runner, self.monitor
        run = runner.run(BLOCK, monitor, lambda data: runner.bound(monitor).after(data))
        self._data = {self.ledger.head.rows + 1: run.data}
        history, state = self.ledger.history, run.answer.state
        assert state is not None
        row = history.block_row(run.row, state, block_details(run.data))
        notes = list(news(history.last_block, row, state))
        for note in notes:
            self._say(note)
        self._commit(dataclasses.replace(row, verdict=judge(row)).noting(*notes), run.answer)

    def series(self, next_row: Row | None = None) -> PartSeries:
        """Return what the rows have measured, with one that is about to be committed."""
        rows = self.ledger.head.rows
        series = self._series.pop(rows, None) or PartSeries(self.ledger.rows())
        if next_row is not None:
            series.add(next_row)
        self._series = {rows + (next_row is not None): series}
        return series

    def run_job(self, queue: JobQueue, require_budget: Callable[[float], None]) -> bool:
        """Run the user's next job, or pick up the one under way. Tell whether there was one."""
        history, row = self.ledger.history, self.user_jobs.pick_up()
        if row is None:
            entry = queue.first_not_in(history.jobs_done)
            if entry is None:
                return False
            # A job is worth running only if the block that vouches for it can follow.
            dearest = max(history.recent_job_seconds, default=0.0)
            require_budget(dearest)
            row = self.user_jobs.run(entry)
        self._commit(row, self.monitor)
        return True

    def restart(self) -> None:
        """Answer the open alarm."""
        alarm = self.ledger.history.open_alarm
        assert alarm is not None
        started, rows, bound = clock.now(), self.ledger.head.rows, self.runner.bound
        if rows not in self._answers:
            self._answers = {rows: self._answer(bound(self.monitor), alarm)}
        answer, tracked = self._answers[rows]
        if answer is not None:
            self.runner.refresh()  # A calibration may have taken qubits out of service.
        free = Row(started=started, finished=clock.now(), qpu_seconds=0.0)
        cost = tracked.learning if tracked and tracked.learning else free
        row = RestartRow(
            **cost.fields(), first=signature(self._given), is_hooked=callable(self.recalibrate)
        )
        try:
            monitor, row = restart(bound(self.monitor), answer, alarm.block, row)
        except ValueError:
            self._answers = {}
            raise
        if tracked is not None:
            row = dataclasses.replace(
                row,
                changes=tracked.changes,
                step=tracked.step,
                learned_qubits=tracked.learned_qubits,
                unsettled_qubits=tracked.unsettled_qubits,
            )
            row = row.noting(*tracked.notes)
        self._commit(row, monitor)

    def _answer(self, monitor: ChangePointMonitor, alarm: Alarm) -> tuple[Any, Tracked | None]:
        if callable(self.recalibrate):
            return self.recalibrate(alarm), None
        if self.recalibrate is None:
            return None, None
        tracked = Tracker(self.ledger, self.runner).follow(monitor, alarm)
        return tracked.hamiltonian, tracked

    def _commit(self, row: Row, monitor: ChangePointMonitor) -> None:
        rows = self.ledger.head.rows
        self._monitors = {rows: self.monitor, rows + 1: monitor}
        if rows in self._series:
            self.series(row)
        self.ledger.commit(row, monitor.state, **self.about(monitor))
