"""The watch of one monitor that the user has built."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from qiskit.primitives import BaseSamplerV2
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import Session

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.analysis import ChangePointAnalysis
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.alarm import Alarm
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.report import WatchRecord, write_page
from qiskit_hamcert.storage import PathLike
from qiskit_hamcert.watch.arguments import (
    check_functions,
    checked_access,
    checked_interval,
    job_queue,
    line_writer,
)
from qiskit_hamcert.watch.base_watch import BaseWatch
from qiskit_hamcert.watch.budget import Budget
from qiskit_hamcert.watch.connection import Connection
from qiskit_hamcert.watch.engine import Engine, RunLimits
from qiskit_hamcert.watch.events import BlockCounted
from qiskit_hamcert.watch.job_queue import Jobs
from qiskit_hamcert.watch.lines import monitor_lines
from qiskit_hamcert.watch.part import Part
from qiskit_hamcert.watch.tracking import TRACK, check_trackable
from qiskit_hamcert.wording import counted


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


class Watch(BaseWatch):
    """Alternates monitor blocks with your own jobs, and recalibrates on an alarm.

    Call :meth:`run`, or iterate to get a :class:`BlockReport` after each block. A job runs only
    after a quiet block, and a block follows the last job. An error or an interruption leaves the
    state unchanged, and running again picks up the jobs that were under way.

    Args:
        monitor: The monitor for the first block.
        jobs: Functions without arguments: a dict by name, or an iterable of functions or of
            ``(name, function)``. The watch waits for every job or ``ExperimentData`` that one
            returns, alone or in a list or dict. Circuits that it returns beside them are the ones
            to judge. After a restart, those that the history lists by name are skipped.
        checkpoint: A file to save to after every step, and to resume from if it exists.
        recalibrate: Called with each :class:`Alarm`. It may return a new Hamiltonian, a new
            :class:`Baseline`, ``(hamiltonian, baseline)``, or ``None``. Or it is ``"track"``, which
            moves H0 to the alarm's estimate, with ``probe="rotation"``. Without it, an alarm ends
            the watch.
        rerun: Whether the jobs that were hurt, or that are suspect and cannot be judged, run again
            once a block has shown that ``recalibrate`` worked. Each does so at most twice.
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
        rerun: bool = False,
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
        queue = job_queue(jobs, rerun, recalibrate)
        self._engine = engine = Engine(queue, [line_writer(progress, monitor_lines)])
        if not (qpu_budget is None or isinstance(qpu_budget, Budget)):
            qpu_budget = Budget(qpu_budget)
        self._limits = RunLimits(
            None if max_blocks is None else _checks.integer("max_blocks", max_blocks),
            checked_interval(interval, session),
            qpu_budget,
        )
        journal, access = (
            Journal(checkpoint, engine.secrets),
            checked_access(session, sampler, timeout),
        )
        first = monitor.copy()
        if first.analysis is not None:
            first.analysis.set_options(plot=False, term_results=False)
        connection = Connection(journal, monitor.backend, access, engine.warn)
        self._part = Part(journal, connection, first, recalibrate)
        engine.parts = [self._part]
        engine.spend_within(qpu_budget)
        self._part.catch_up()
        self._part.header()  # This refuses the checkpoint of another monitor.

    @property
    def monitor(self) -> ChangePointMonitor:
        """The monitor for the next block, with the current Hamiltonian, baseline and state."""
        return self._part.monitor

    def report(self, path: PathLike) -> Path:
        """Write the watch so far as one HTML page that needs no network, and return its path."""
        journal, (_, interval, budget) = self._part.journal, self._limits
        elsewhere = budget.spent - journal.spent if budget else 0.0
        header = dataclasses.replace(
            self._part.header(), qpu_budget=self._limits.qpu_seconds, interval=interval
        )
        return write_page([WatchRecord("", journal, header)], path, max(elsewhere, 0.0))

    def run(self) -> Watch:
        """Watch until the end, and return this object."""
        for _ in self:
            pass
        return self

    def __repr__(self) -> str:
        backend = self._part.connection.backend
        return (
            f"<Watch of {counted(self.monitor.num_qubits, 'qubit')}"
            f"{f' on {backend.name}' if backend else ''}: {self._tally()}>"
        )

    def __iter__(self) -> Iterator[BlockReport]:
        return self._engine.locked(lambda: self._limits, self._reports)

    def _reports(self, limits: RunLimits) -> Iterator[BlockReport]:
        engine, before = self._engine, self._part.history.blocks
        yield from engine.run(limits, self._report)
        if engine.stop_reason == "max_blocks" and self._part.history.blocks == before:
            engine.warn(f"It has run {before} blocks. Raise max_blocks to go on.")

    def _report(self, block: BlockCounted) -> BlockReport:
        state, analysis, run = self.monitor.state, self.monitor.analysis, block.run
        assert state is not None
        if run is None:
            backend = self._part.connection.backend
            data = ExperimentData(backend=backend, job_ids=list(block.row.job_ids))
        elif isinstance(analysis, ChangePointAnalysis):
            data = analysis.report(run.data, run.result)
        else:
            data = analysis.run(run.data).block_for_results() if analysis else run.data
        return BlockReport(block.block, state, block.alarm, data)
