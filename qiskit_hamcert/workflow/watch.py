"""The watch loop: monitor blocks between the user's own jobs, as in the paper's Figure 1."""

from __future__ import annotations

import contextlib
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import JobTimeoutError
from qiskit.providers.jobstatus import JOB_FINAL_STATES
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from qiskit_ibm_runtime import Session

from qiskit_hamcert import _checks
from qiskit_hamcert.experiments.baseline import Baseline
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.record import raise_job_error
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.storage import PathLike, damage_reported, digest
from qiskit_hamcert.visualization.history import history_figure
from qiskit_hamcert.workflow.checkpoint import Checkpoint, Row
from qiskit_hamcert.workflow.history import BLOCK, JOB, RESTART, Alarm, History

UserJob = Callable[[], Any]


@dataclass(frozen=True)
class BlockReport:
    """One finished block of a watch. It is already in the checkpoint.

    Attributes:
        block: Its number, from 1 over the whole watch.
        state: The monitor's state after it.
        alarm: What it found, or ``None``.
        data: Its run, with the analysis results. To save time it has no figure;
            ``ChangePointAnalysis().run(data)`` draws one.
    """

    block: int
    state: MonitorState
    alarm: Alarm | None
    data: ExperimentData


class Watch:
    """Alternates monitor blocks with your own jobs, and recalibrates on an alarm.

    Call :meth:`run`, or iterate to get a :class:`BlockReport` after each block. A job runs only
    after a quiet block, and a block follows the last job. An error in a block or a job is raised
    with the state unchanged, so you can simply run again.

    Args:
        monitor: The monitor for the first block.
        jobs: Functions without arguments: a dict by name, or an iterable of functions or of
            ``(name, function)``. The watch waits for a job or ``ExperimentData`` that one returns.
            After a restart, those that the history lists by name are skipped.
        checkpoint: A file to save to after every step, and to resume from if it exists.
        recalibrate: Called with each :class:`Alarm`. It may return a new Hamiltonian, a new
            :class:`Baseline`, ``(hamiltonian, baseline)``, or ``None``. Without it, an alarm ends
            the watch.
        max_blocks: Stop at this many blocks in all. Otherwise the watch ends with the jobs, and
            without jobs it goes on until you stop it.
        session: A runtime ``Session`` or ``Batch`` to run the blocks in.
        sampler: A Sampler to run them with.
        timeout: The seconds to wait for one block before it is cancelled.
        progress: Whether to print a line for each step, or a function that takes the line.
    """

    def __init__(
        self,
        monitor: ChangePointMonitor,
        jobs: Mapping[str, UserJob] | Iterable[UserJob | tuple[str, UserJob]] | None = None,
        *,
        checkpoint: PathLike | None = None,
        recalibrate: Callable[[Alarm], Any] | None = None,
        max_blocks: int | None = None,
        session: Session | None = None,
        sampler: BaseSamplerV2 | None = None,
        timeout: float | None = None,
        progress: bool | Callable[[str], Any] = True,
    ) -> None:
        if not isinstance(monitor, ChangePointMonitor):
            raise TypeError(f"monitor must be a ChangePointMonitor, got {monitor!r}.")
        if recalibrate is not None and not _takes(recalibrate, 1):
            raise TypeError(
                f"recalibrate must be a function of one argument, the alarm; got {recalibrate!r}."
            )
        if isinstance(jobs, str) or not (jobs is None or isinstance(jobs, Iterable)):
            raise TypeError(f"jobs must be a dict or an iterable of functions, got {jobs!r}.")
        self._has_jobs = jobs is not None
        self._jobs = _named(jobs.items() if isinstance(jobs, Mapping) else jobs or ())
        if not isinstance(jobs, Iterator):
            self._jobs = iter(list(self._jobs))
        self._next_job: tuple[str, UserJob] | None = None
        self._jobs_seen: Counter[str] = Counter()
        self._recalibrate, self._progress = recalibrate, progress
        self._max_blocks = None if max_blocks is None else _checks.integer("max_blocks", max_blocks)
        self._timeout = None if timeout is None else _checks.above("timeout", timeout)
        self._where = {"session": session, "sampler": sampler}
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        self._given = self._monitor = monitor.copy()
        if self._given.analysis is not None:
            self._given.analysis.set_options(plot=False)
        self._history = History()
        self._jobs_done: Counter[str] = Counter()
        # A step that finished but could not be written, and how many rows came before it.
        self._unsaved: tuple[Row, ChangePointMonitor, int] | None = None
        self._resume()

    @property
    def monitor(self) -> ChangePointMonitor:
        """The monitor for the next block, with the current Hamiltonian, baseline and state."""
        return self._monitor

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far, those before a restart of the program included."""
        return list(self._history.alarms)

    @property
    def history(self) -> pd.DataFrame:
        """A table with one row for each block, job and restart. ``suspect`` marks jobs to rerun."""
        return self._history.table()

    def plot(self) -> Figure:
        """Return the history as a chart."""
        return history_figure(self.history)

    def run(self) -> Watch:
        """Watch until the end, and return this object."""
        for _ in self:
            pass
        return self

    def __iter__(self) -> Iterator[BlockReport]:
        with self._checkpoint.locked() if self._checkpoint else contextlib.nullcontext():
            self._resume()
            if self._checkpoint:
                self._checkpoint.start(self._history.rows, self._monitor.state)
            unsaved, self._unsaved = self._unsaved, None
            if unsaved is not None and unsaved[2] == len(self._history.rows):
                self._commit(*unsaved[:2])
            yield from self._loop()

    def _loop(self) -> Iterator[BlockReport]:
        history = self._history
        while True:
            if history.open_alarm is not None:
                self._restart(history.open_alarm)
                if self._recalibrate is None:
                    return
            if self._max_blocks is not None and history.blocks >= self._max_blocks:
                return
            if history.ends_with_block:
                is_done = not self._run_next_job() and self._has_jobs
                if is_done and self._max_blocks is None:
                    return
            yield self._run_block()

    def _run_block(self) -> BlockReport:
        started = _now()
        data = self._monitor.copy().run(**self._where)
        data.block_for_results(self._timeout)
        if data.job_status() not in JOB_FINAL_STATES:
            data.cancel()
            raise JobTimeoutError(f"The block took over {self._timeout} s, and is not counted.")
        following = self._monitor.after(data)
        state = following.state
        assert state is not None
        self._commit(_row(BLOCK, started, **self._history.block_row(state)), following)
        block, alarm = self._history.blocks, self._history.open_alarm
        self._say(str(alarm or f"Block {block}: CUSUM {state.cusum:.1f} of {state.threshold:.1f}"))
        return BlockReport(block, state, alarm, data)

    def _run_next_job(self) -> bool:
        while self._next_job is None:
            job = next(self._jobs, None)
            if job is None:
                return False
            self._jobs_seen[job[0]] += 1
            if self._jobs_seen[job[0]] > self._jobs_done[job[0]]:
                self._next_job = job
        (name, function), started = self._next_job, _now()
        handle = function()
        if isinstance(handle, BaseExperiment):
            raise TypeError(f"Job {name} returned an experiment that has not run. Add .run().")
        if isinstance(handle, ExperimentData):
            raise_job_error(handle.block_for_results())
        elif callable(getattr(handle, "result", None)):
            handle.result()
        self._next_job = None
        self._commit(_row(JOB, started, job=name), self._monitor)
        self._say(f"Job {name} finished")
        return True

    def _restart(self, alarm: Alarm) -> None:
        started = _now()
        answer: Any = self._recalibrate(alarm) if self._recalibrate else None
        is_pair = isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Baseline)
        if not is_pair:
            answer = (None, answer) if isinstance(answer, Baseline) else (answer, None)
        hamiltonian, baseline = answer
        try:
            monitor = self._monitor.restarted(hamiltonian, baseline, self._history.blocks)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "recalibrate must return None, a Hamiltonian, a Baseline, or (hamiltonian, "
                "baseline), and with a baseline a new Hamiltonian needs the pair. The alarm stays "
                f"open. What it returned was refused: {error}"
            ) from error
        changes: Row = {"first": digest(self._given.subject.to_dict())}
        if hamiltonian is not None:
            changes["hamiltonian"] = list(monitor.terms)
        if baseline is not None:
            changes["baseline"] = baseline.__json_encode__()
        self._commit(_row(RESTART, started, **changes), monitor)

    def _commit(self, row: Row, monitor: ChangePointMonitor) -> None:
        """Write a step, and only then let it count."""
        self._unsaved = row, monitor, len(self._history.rows)
        if self._checkpoint:
            self._checkpoint.append(row, monitor.state)
        self._history.add(row)
        self._monitor, self._unsaved = monitor, None
        if row["kind"] == JOB:
            self._jobs_done[row["job"]] += 1

    def _resume(self) -> None:
        """Catch up with the checkpoint."""
        if self._checkpoint is None:
            return
        rows, state = self._checkpoint.load()
        if len(rows) == len(self._history.rows):
            return
        given, hamiltonian, baseline = self._given, None, None
        first = digest(given.subject.to_dict())
        with damage_reported(self._checkpoint.history_path):
            history = History(rows)
            self._jobs_done = Counter(row["job"] for row in rows if row["kind"] == JOB)
            # A script that starts again as it first did gets what its recalibrations returned.
            for row in rows:
                if row["kind"] == RESTART and row["first"] != first:
                    hamiltonian = baseline = None
                elif row["kind"] == RESTART:
                    if "hamiltonian" in row:
                        terms = row["hamiltonian"]
                        hamiltonian = SparsePauliOp.from_sparse_list(terms, given.num_qubits)
                    if "baseline" in row:
                        baseline = Baseline.__json_decode__(row["baseline"])
        monitor = (
            given.restarted(hamiltonian, baseline, history.origin) if history.origin else given
        )
        try:
            self._monitor = monitor.with_state(state)
        except ValueError as error:
            raise ValueError(
                f"checkpoint {self._checkpoint.path} belongs to another monitor, and is left as "
                f"it is. Give this one a path of its own. Its {error}"
            ) from error
        self._history = history

    def _say(self, line: str) -> None:
        if callable(self._progress):
            self._progress(line)
        elif self._progress:
            print(line, flush=True)


def _named(jobs: Iterable[Any]) -> Iterator[tuple[str, UserJob]]:
    for index, job in enumerate(jobs):
        name, function = job if isinstance(job, tuple) and len(job) == 2 else (f"job-{index}", job)
        if not _takes(function, 0):
            raise TypeError(
                "jobs must hold functions that start a job and take no argument, such as "
                f"lambda: experiment.run(); {name} is {function!r}."
            )
        yield str(name), function


def _takes(function: Any, count: int) -> bool:
    """Tell whether something can be called with this many arguments."""
    try:
        # Some built-in functions have no signature to read.
        with contextlib.suppress(ValueError):
            inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True


def _row(kind: str, started: str, **fields: Any) -> Row:
    return {"kind": kind, "started": started, "finished": _now(), **fields}


def _now() -> str:
    return datetime.now(timezone.utc).isoformat()
