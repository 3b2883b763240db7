"""Keeps jobs within IBM's budgets, alone or inside a composite."""

from __future__ import annotations

import inspect
import traceback
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit_experiments.framework import BaseExperiment, BatchExperiment, ParallelExperiment
from qiskit_experiments.framework.composite.composite_experiment import CompositeExperiment

from qiskit_hamcert.circuits.limits import (
    MAX_BROADCASTS,
    MAX_SHOTS,
    SAMPLER_DEFAULT_SHOTS,
    circuits_per_job,
)
from qiskit_hamcert.execution.qiskit_internals import submit_once_through, uses_backend_run
from qiskit_hamcert.execution.route import Route
from qiskit_hamcert.execution.submitter import CompositeSubmitter
from qiskit_hamcert.experiments.composites import warn_of_unsuitable_shots


class Budgeted(BaseExperiment):
    """An experiment with the options ``max_broadcasts`` and ``max_job_shots``."""

    @abstractmethod
    def broadcasts(self) -> float:
        """Return the broadcasts that the dearest circuit needs."""

    @abstractmethod
    def instructions(self) -> int:
        """Return about how many control-system instructions a circuit needs on one qubit."""

    @abstractmethod
    def shot_seconds(self, rep_delay: float | None = None) -> float:
        """Return the QPU time for one shot of the longest circuit."""


def job_limit(
    experiment: BaseExperiment, shots: int, other_limit: int | None, rep_delay: float | None = None
) -> int:
    """Return how many of an experiment's circuits fit one job, by the strictest budget in it."""
    parts = [part for part in _tree(experiment) if isinstance(part, Budgeted)]
    limit = circuits_per_job(
        _dearest(experiment),
        shots,
        min((part.experiment_options.max_broadcasts for part in parts), default=MAX_BROADCASTS),
        min((part.experiment_options.max_job_shots for part in parts), default=MAX_SHOTS),
        max((part.shot_seconds(rep_delay) for part in parts), default=0.0),
        max((part.instructions() for part in parts), default=0),
    )
    return min(limit, other_limit or limit)


def fit_enclosing_composites(experiment: Budgeted, own_shots: int) -> None:
    """From within ``_finalize``, make the composites about to run an experiment safe for it.

    A stock composite splits jobs and picks the Sampler without asking its components, and tells
    them nothing of itself. The call stack is the only place to find it.
    """
    composites = finalising_composites()
    if not composites:
        return
    for composite in composites:
        keeps_conditions = getattr(composite, "keeps_conditions", False)
        is_stock_parallel = isinstance(composite, ParallelExperiment) and not keeps_conditions
        if is_stock_parallel and experiment.broadcasts():
            raise ValueError(
                "ParallelExperiment breaks the conditions of dynamic circuits. Use "
                "DynamicParallelExperiment, or strategy='static'."
            )
    warn_of_unsuitable_shots(composites, experiment.experiment_type, own_shots)
    submit_once_through(composites[-1], _submit_composite)


def warn_if_a_batch_counts_jobs() -> None:
    """From within ``circuits``, correct a stock ``job_info``, which leaves out the budgets."""
    for frame in _frames():
        if frame.f_code is BaseExperiment.job_info.__code__:
            batch, reported = frame.f_locals["self"], frame.f_locals.get("max_circuits")
            if not isinstance(batch, BatchExperiment):
                return
            shots = batch.run_options.get("shots") or SAMPLER_DEFAULT_SHOTS
            limit = job_limit(batch, shots, reported)
            if limit != reported:
                warnings.warn(
                    f"BatchExperiment.job_info leaves out the job budgets: a job will hold at most "
                    f"{limit} circuits. To count with that, call "
                    f"set_experiment_options(max_circuits={limit}) on the batch.",
                    stacklevel=2,
                )


def _submit_composite(
    outermost: CompositeExperiment,
    run_jobs: Callable[..., list[Any]],
    circuits: list[QuantumCircuit],
    sampler: Any = None,
    **run_options: Any,
) -> list[Any]:
    """Let a composite submit its jobs, within the budgets and by our route."""
    route = Route(outermost.backend, sampler)
    options = {**run_options, "backend_run": uses_backend_run(outermost)}
    route.check(options)
    shots = run_options.get("shots") or SAMPLER_DEFAULT_SHOTS
    composites = [each for each in _tree(outermost) if isinstance(each, CompositeExperiment)]
    given = [each.experiment_options.max_circuits for each in composites]
    try:
        for each, limit in zip(composites, given, strict=True):
            if not each.experiment_options.get("separate_jobs"):
                fitting = job_limit(each, shots, limit, route.rep_delay(options))
                each.experiment_options.update_options(max_circuits=fitting)
        return run_jobs(circuits, CompositeSubmitter(route, options), **run_options)
    finally:
        for each, limit in zip(composites, given, strict=True):
            each.experiment_options.update_options(max_circuits=limit)


def finalising_composites() -> list[CompositeExperiment]:
    """Return the composites that are preparing the present run, innermost first."""
    composites = []
    for frame in _frames():
        if frame.f_code is BaseExperiment.run.__code__:
            break
        if isinstance(caller := frame.f_locals.get("self"), CompositeExperiment):
            composites.append(caller)
    return composites


def _frames() -> Iterator[FrameType]:
    return (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))


def _dearest(experiment: BaseExperiment) -> float:
    if isinstance(experiment, CompositeExperiment):
        costs = [_dearest(part) for part in experiment.component_experiment()]
        return sum(costs) if isinstance(experiment, ParallelExperiment) else max(costs)
    return experiment.broadcasts() if isinstance(experiment, Budgeted) else 0.0


def _tree(experiment: BaseExperiment) -> Iterator[BaseExperiment]:
    yield experiment
    if isinstance(experiment, CompositeExperiment):
        for part in experiment.component_experiment():
            yield from _tree(part)
