"""Runs a certification in growing rounds, until its answer is known."""

from __future__ import annotations

import math
import statistics
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2, JobError, JobTimeoutError
from qiskit_experiments.framework import BaseAnalysis, ExperimentData
from qiskit_ibm_runtime import Session

from qiskit_hamcert import _checks, _progress
from qiskit_hamcert.circuits.timing import between_shots
from qiskit_hamcert.execution import clock, cost
from qiskit_hamcert.execution.jobs import RetryingJob, wait_for_all
from qiskit_hamcert.execution.options import chosen_seed
from qiskit_hamcert.execution.qiskit_internals import backend_of
from qiskit_hamcert.execution.route import Route
from qiskit_hamcert.execution.submitter import JobSubmitter
from qiskit_hamcert.experiments.analysis import CertificationAnalysis
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.design import COST_KEY, DESIGN_KEY, Design
from qiskit_hamcert.experiments.record import ROUND_KEY, Record, whole
from qiskit_hamcert.experiments.rounds import Ending, Look, Rounds, RoundSchedule
from qiskit_hamcert.probes.probe import MAX_DERIVED_TOTAL


class _Round(NamedTuple):
    """One round's settings, and their place among those of the whole run."""

    number: int
    token: str
    start: int
    settings: Sequence[Any]


class _RunInRounds:
    """The rounds that have counted so far, with their data and their cost."""

    def __init__(self, experiment: DriftExperiment, shot_budget: float, qpu_budget: float) -> None:
        self._experiment, self._data = experiment, ExperimentData(experiment=experiment)
        self.design = Design.__json_decode__(self._data.metadata[DESIGN_KEY])
        self.looks: list[Look] = []
        self.ending: Ending = "size"
        self._shot_budget, self._qpu_budget, self._spent = shot_budget, qpu_budget, 0.0
        self._jobs: list[Any] = []
        # The bills over their forecasts, if they have come out higher.
        self._excess = 1.0
        self._start = clock.ticks()

    def can_afford(self, look: Look, forecast: Callable[[Look], float]) -> bool:
        """Tell whether the round to a look fits the budgets. One that does not will end the run."""
        if look.total > self._shot_budget:
            self.ending = "shot_budget"
        elif (
            self._qpu_budget < math.inf
            and self._spent + self._excess * forecast(look) > self._qpu_budget
        ):
            self.ending = "qpu_budget"
        else:
            return True
        return False

    def pay(self, jobs: Sequence[RetryingJob], expected: float) -> None:
        """Book a round's ended jobs, failed ones too. Without a bill, the forecast counts."""
        try:
            seconds = sum(job.receipt(expected / len(jobs)).seconds for job in jobs)
        except (QiskitError, OSError):
            seconds = expected
        self._spent, self._excess = self._spent + seconds, max(self._excess, seconds / expected)

    def add(self, look: Look, jobs: list[Any]) -> Record:
        """Count a round whose jobs are done, unless counts are missing, and return all so far."""
        self._data.add_jobs(jobs)
        design = self.design.after(Rounds((*self.looks, look), self.ending, self._spent))
        record = whole(Record.pooled(design, self._data.block_for_results().data()))
        self.looks, self._jobs = [*self.looks, look], self._jobs + jobs
        return record

    def show(self, record: Record) -> None:
        """Tell a person who is waiting where the evidence stands."""
        if clock.ticks() - self._start > _progress.PATIENCE and _progress.is_watched():
            _, for_drift, against_drift, threshold = record.verdict
            print(
                f"Round {len(self.looks)}: {self.looks[-1].total:,} shots so far. The evidence is "
                f"{for_drift:.1f} for a drift and {against_drift:.1f} against; {threshold:.1f} "
                "decides.",
                file=sys.stderr,
                flush=True,
            )

    def finished(self, *, is_analysed: bool) -> ExperimentData:
        """Return the data of the rounds that counted."""
        data, analysis = self._data, self._experiment.analysis
        if len(data.job_ids) != len(self._jobs):
            data = ExperimentData(experiment=self._experiment)
            data.add_jobs(self._jobs)
        design = self.design.after(Rounds(tuple(self.looks), self.ending, self._spent))
        data.metadata[DESIGN_KEY] = design.__json_encode__()
        return (analysis.run(data) if is_analysed and analysis else data).block_for_results()


class SequentialExperiment(DriftExperiment):
    """An experiment with a verdict, which can stop as soon as it has one."""

    # Set on the copy that runs one round.
    _round: _Round | None = None
    # Set on the copy that runs until decided, which books its own cost.
    _is_in_rounds = False
    backend: Any

    def run_until_decided(
        self,
        backend: BackendV2 | Session | None = None,
        sampler: BaseSamplerV2 | Session | None = None,
        analysis: BaseAnalysis | Literal["default"] | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        *,
        session: Session | None = None,
        shot_budget: int | None = None,
        qpu_budget: float | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Run in growing rounds, and stop at the first verdict. ``delta`` holds for both verdicts.

        It waits for each round, and returns one ``ExperimentData`` with the counts of all. Without
        a verdict it stops at a budget, or at a fixed size: that of :meth:`run`, which ``shots`` and
        ``num_samples`` can set. (Left to itself, the paper's test without a baseline takes twice
        the settings, and a quarter of the shots for each.) If a later round fails, or passes
        ``timeout``, it warns and returns the earlier ones. After Ctrl-C they are in the exception's
        ``experiment_data``.

        The other arguments are those of :meth:`run`.

        Args:
            shot_budget: The most shots, over all circuits and rounds.
            qpu_budget: The most QPU seconds of the jobs. A round is cut to what its forecast and
                the bills so far say will fit. A dedicated session's idle time is not counted.

        Raises:
            qiskit.providers.JobError: If the first round fails.
        """
        budgets = (
            math.inf if shot_budget is None else _checks.integer("shot_budget", shot_budget),
            math.inf if qpu_budget is None else _checks.above("qpu_budget", qpu_budget),
        )
        backend, sampler = self._checked_route(backend, sampler, session, backend_run)
        self._check_run(analysis, timeout)
        own: SequentialExperiment = self.copy()
        own._is_in_rounds = True
        own._set_route(backend, sampler, backend_run)
        if isinstance(analysis, BaseAnalysis):
            own.analysis = analysis
        own.set_run_options(**run_options)
        seed = chosen_seed(
            vars(own.run_options), None if own._backend_run else sampler, own.backend
        )
        if seed is not None:
            own.set_run_options(seed_simulator=seed)
        schedule = own._schedule(has_budget=min(budgets) < math.inf)
        run = _RunInRounds(own, *budgets)
        try:
            own._run_rounds(run, schedule, sampler, timeout)
        except KeyboardInterrupt as interruption:
            if run.looks:
                run.ending = "failure"
                vars(interruption)["experiment_data"] = run.finished(is_analysed=bool(analysis))
            raise
        return run.finished(is_analysed=bool(analysis))

    def _set_route(self, backend: BackendV2 | None, sampler: Any, backend_run: bool | None) -> None:
        """Take the backend that ``BaseExperiment.run`` would."""
        if backend_run is not None:
            self._backend_run = backend_run
        if sampler is not None and not (self._backend_run and backend is not None):
            backend = backend_of(sampler)
        self.backend = backend or self.backend
        if self.backend is None:
            raise QiskitError("Cannot run experiment, no backend has been set.")

    def _run_rounds(
        self, run: _RunInRounds, schedule: RoundSchedule, sampler: Any, timeout: float | None
    ) -> None:
        judge = self.analysis
        judge = judge if isinstance(judge, CertificationAnalysis) else CertificationAnalysis()
        submitter, settings = JobSubmitter(Route(self.backend, sampler)), self._settings()

        def part_for(look: Look) -> SequentialExperiment:
            return self._part(run.looks, look, run.design.token, settings)

        def forecast(look: Look) -> float:
            part = part_for(look)
            return part._forecast(sampler)

        while True:
            try:
                if not (look := schedule.next_look(lambda look: run.can_afford(look, forecast))):
                    break
                part = part_for(look)
                record = run.add(look, part._run_round(run, submitter, sampler, timeout))
            # A larger round may pass a limit that the first one kept.
            except (QiskitError, OSError, ValueError) as failure:
                if not run.looks:
                    raise
                run.ending = "failure"
                message = f"Round {len(run.looks) + 1} is lost, so only the earlier ones count."
                warnings.warn(f"{message} {failure}", stacklevel=3)
                return
            if judge.is_settled(record):
                run.ending = "verdict"
                return
            run.show(record)
        if not run.looks:
            least = schedule.smallest
            raise ValueError(
                f"{run.ending} must be enough for one round, and the smallest takes "
                f"{least.total:,} shots and {forecast(least):.1f} s."
            )

    def _schedule(self, *, has_budget: bool) -> RoundSchedule:
        """Fix the size at which the run ends at the latest, with the checks that ``run`` makes."""
        request = self._request()
        self._probe.check_request(request)
        growth = self._probe.growth(request, self.shots)
        self.set_run_options(shots=growth.shots)
        count = len(self._settings())
        if request.shots is None and not has_budget:
            self._probe.within_reason("shots", growth.shots, MAX_DERIVED_TOTAL // count)
        return RoundSchedule(growth, count)

    def _part(
        self, done: Sequence[Look], look: Look, token: str, settings: Sequence[Any]
    ) -> SequentialExperiment:
        """Return the experiment that takes the run from the looks so far to this one."""
        before = done[-1] if done else Look(0, 0)
        adds_shots = look.num_circuits == before.num_circuits
        start = 0 if adds_shots else before.num_circuits
        part: SequentialExperiment = self.copy()
        part._round = _Round(len(done), token, start, settings[start : look.num_circuits])
        part.set_run_options(shots=look.shots - adds_shots * before.shots)
        if (seed := self.run_options.get("seed_simulator")) is not None:
            # With one seed, a simulator would give every round the same shots.
            own = np.random.default_rng([_checks.integer("seed_simulator", seed, 0), len(done)])
            part.set_run_options(seed_simulator=int(own.integers(2**31)))
        return part

    def _run_round(
        self, run: _RunInRounds, submitter: JobSubmitter, sampler: Any, timeout: float | None
    ) -> list[Any]:
        """Wait for this round's results, book their cost, and return its jobs."""
        self._finalize()
        options = vars(self.run_options)
        jobs = self._run_jobs(self._transpiled_circuits(), sampler=submitter, **options)
        patient = list(map(submitter.route.patient, jobs))
        ids = [job.job_id() for job in jobs]
        try:
            has_ended = wait_for_all(patient, timeout)
        except KeyboardInterrupt:
            warnings.warn(f"The jobs {ids} still run. Cancel them, or pay for them.", stacklevel=4)
            raise
        if not has_ended:
            raise JobTimeoutError(f"Jobs {ids} took over {timeout:g} s. They still run.")
        try:
            for job in patient:
                if failure := job.failure():
                    raise JobError(failure)
                job.result()
        finally:
            run.pay(patient, self.qpu_seconds(sampler))
        return jobs

    def _forecast(self, sampler: Any) -> float:
        """Return the seconds that a budget must have left for this round."""
        jobs = math.ceil(len(self._settings()) / self._max_circuits())
        return cost.with_margin(self.qpu_seconds(sampler), jobs)

    def _metadata(self) -> dict[str, Any]:
        metadata = super()._metadata()
        if self.backend is None or self._is_in_rounds:
            return metadata
        lengths = self._circuit_lengths()
        shot = statistics.fmean(lengths) + between_shots(self.backend, self._rep_delay(None))
        jobs = math.ceil(len(lengths) / self._max_circuits())
        return {**metadata, COST_KEY: {"jobs": jobs, "shot_seconds": shot}}

    def _settings(self) -> Sequence[Any]:
        return super()._settings() if self._round is None else self._round.settings

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        circuits = super()._transpiled_circuits()
        if self._round is not None:
            number, token, start, _ = self._round
            for index, circuit in enumerate(circuits, start):
                marks = {"token": token, "index": index, ROUND_KEY: number}
                circuit.metadata = {**circuit.metadata, **marks}
        return circuits
