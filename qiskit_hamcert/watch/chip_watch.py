"""The watch of a whole chip, which is what ``hamcert watch`` runs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import Session

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.chip.folder import WatchFolder, read_history
from qiskit_hamcert.chip.model import ChipModel
from qiskit_hamcert.chip.settings import PARTS, USUAL_DRIFT_HZ, USUAL_DRIFT_RAD, Parts, WatchScope
from qiskit_hamcert.experiments.learning import HamiltonianLearning
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.guard.primitives import (
    DEFAULT_SHARE,
    GuardedEstimator,
    GuardedExecutor,
    GuardedSampler,
    guarded,
)
from qiskit_hamcert.history.alarm import Alarm
from qiskit_hamcert.inputs import as_path, as_time
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.probes.spec import DEFAULT_TOLERANCE, LEARNED, Tolerance
from qiskit_hamcert.report import write_report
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
from qiskit_hamcert.watch.checking import JobChecker
from qiskit_hamcert.watch.chip_engine import ChipEngine, MadeUpDrifts
from qiskit_hamcert.watch.composite import CompositeSteps
from qiskit_hamcert.watch.events import Advised, BlockCounted, Event
from qiskit_hamcert.watch.job_queue import Jobs
from qiskit_hamcert.watch.lines import ChipLines
from qiskit_hamcert.watch.tracking import TRACK
from qiskit_hamcert.wording import counted


class ChipWatch(BaseWatch):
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
        recalibrate: Your function that repairs the device. It takes an :class:`Alarm`, whose
            ``moved`` lists the terms, and returns ``None``. H0 then stays, and the next block says
            whether the repair worked. H0 follows a term that two repairs did not bring back, or
            that one made worse. Without a function, H0 follows every alarm.
        rerun: As for :class:`Watch`.
        interval: The seconds from one check of a qubit or gate to its next.
        qpu_budget: The QPU seconds that the folder may use over all its runs. The folder remembers
            it, and ``math.inf`` lifts it.
        on_alarm: Called with each :class:`Alarm`, at least once, before it is answered.
        session: As for :class:`Watch`.
        sampler: A Sampler to run the blocks with.
        timeout: The seconds to wait for one block before it is cancelled.
        rep_delay: The seconds between shots, which are most of their cost. By default it is the
            Sampler's or the backend's own.
        progress: Whether to print a line for each step, or a function that takes the line.
    """

    _engine: ChipEngine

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
        recalibrate: Callable[[Alarm], Any] | Literal["track"] | None = None,
        rerun: bool = False,
        interval: float | None = None,
        qpu_budget: float | None = None,
        on_alarm: Callable[[Alarm], Any] | None = None,
        session: Session | Callable[[], Session] | None = None,
        sampler: BaseSamplerV2 | None = None,
        timeout: float | None = None,
        rep_delay: float | None = None,
        progress: bool | Callable[[str], Any] = True,
    ) -> None:
        check_functions(recalibrate, session, progress, on_alarm)

        def pass_on_alarm(event: Event) -> None:
            if on_alarm is not None and isinstance(event, BlockCounted) and event.alarm:
                on_alarm(event.alarm)

        is_lifted = qpu_budget is None or qpu_budget == math.inf
        self._engine = ChipEngine(
            backend,
            WatchFolder(as_path("folder", folder)),
            _scope(backend, qubits, parts, drift_hz, drift_rad, tolerance),
            [line_writer(progress, ChipLines()), pass_on_alarm],
            interval=checked_interval(interval, session),
            qpu_budget=qpu_budget if is_lifted else Budget(qpu_budget or 0.0).seconds,
            access=checked_access(session, sampler, timeout, rep_delay),
            queue=job_queue(jobs, rerun, recalibrate),
            recalibrate=recalibrate or TRACK,
        )
        if dear := self._engine.plan_run(0).dear_layers("pass parts='idle'", "qubits"):
            warnings.warn(dear, stacklevel=2)

    def guard(
        self, primitive: Any, *, compensate: bool = True, share: float = DEFAULT_SHARE
    ) -> GuardedSampler | GuardedEstimator | GuardedExecutor:
        """Return a primitive whose jobs are compensated, and check the chip while they run.

        It has the primitive's ``run`` and ``options``. Its jobs give the same results, and have
        ``verdict()``, which returns a :class:`JobVerdict`. A block of at most 8,000 shots rides in
        the job, and goes into the folder as any block does. In a new folder the first job carries
        the learning.

        Args:
            primitive: A Sampler, Estimator or Executor of ``qiskit_ibm_runtime``, on this backend.
            compensate: Whether to cancel the measured phases, after the primitive's own twirling,
                decoupling and noise amplification. A stale model is never used.
            share: The most of the jobs' QPU time that blocks may take. With 1 every job has one.

        Raises:
            TypeError: For any other primitive, such as a server-side one.
        """
        return guarded(primitive, self._engine.rides, compensate, share)

    @property
    def folder(self) -> Path:
        """Where everything is kept."""
        return self._engine.folder.path

    def model(self) -> ChipModel:
        """Return all that is known of the chip now."""
        self._engine.checkpoints()
        return ChipModel.load(self.folder)

    def check(self, job: Any, *, at: datetime | str | None = None) -> JobVerdict:
        """Say whether a job was hurt, by the blocks before and after it. This spends nothing.

        Args:
            job: A job of a Sampler, Estimator or Executor, or its id. Or else one or more
                transpiled circuits, or a ``QuantumProgram``.
            at: When those circuits ran. The default is now.
        """
        time, engine = None if at is None else as_time("at", at), self._engine
        engine.checkpoints()
        engine.rides.try_to_collect(patience=math.inf)
        checker = JobChecker(read_history(self.folder), engine.backend)
        return checker.verdict(checker.run_of(job, time))

    def report(self, path: PathLike | None = None) -> Path:
        """Write the page, by default as the folder's ``report.html``, and return its path."""
        engine = self._engine
        return write_report(engine.checkpoints(), engine.folder.page if path is None else path)

    def run(self, blocks: int | None = None) -> ChipWatch:
        """Learn if that is still to do, run more blocks, and return this object.

        An error or an interruption loses nothing: running again picks up the jobs under way.

        Args:
            blocks: How many more, over all parts. Without it the run ends with the ``jobs``, or
                else at the budget. On a real device, a run that has neither blocks nor jobs has a
                default interval of an hour and a default budget of 300 s.
        """
        self._engine.watch(None if blocks is None else _checks.integer("blocks", blocks, 0))
        if advice := self._engine.advice:
            self._engine.emit(Advised(advice))
        return self

    def experiment(self) -> HamiltonianLearning | ChangePointMonitor:
        """Return what is due next, the learning or a block, for you to run.

        Run it alone or in a composite, with its own ``shots``, and give the data to :meth:`record`.
        With several parts, each call is for the one whose turn it is.

        Raises:
            ValueError: If it would pass the budget.
        """
        experiment = CompositeSteps(self._engine).experiment()
        assert isinstance(experiment, (HamiltonianLearning, ChangePointMonitor))
        return experiment

    def record(self, data: ExperimentData) -> ChipWatch:
        """Count a run of what :meth:`experiment` returned, and return this object.

        The folder then has what a run of the watch's own would give, and an alarm is answered. No
        job is sent. The data may have been saved, and may come from another process.

        Raises:
            ValueError: If the data has been recorded before, is another watch's, or is a learning
                with under half its shots. A block with too few counts, and its note says so.
            qiskit.providers.JobError: If the job failed. :meth:`experiment` gives it again.
        """
        CompositeSteps(self._engine).record(data)
        return self

    def __repr__(self) -> str:
        engine = self._engine
        qubits = {qubit for part in engine.parts for qubit in part.watched.qubits}
        return (
            f"<ChipWatch of {counted(len(qubits), 'qubit')} on {engine.backend.name}, "
            f"parts={engine.settings.scope.parts!r}, in {self.folder}: {self._tally()}>"
        )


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
