"""Keeps jobs within IBM's budgets, alone or inside a composite."""

from __future__ import annotations

import inspect
import traceback
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from types import FrameType
from typing import Any

from qiskit_experiments.framework import BaseExperiment, BatchExperiment, ParallelExperiment
from qiskit_experiments.framework.composite.composite_experiment import CompositeExperiment

from qiskit_hamcert.circuits.limits import (
    MAX_BROADCASTS,
    MAX_SHOTS,
    SAMPLER_DEFAULT_SHOTS,
    check_sampler,
    circuits_per_job,
)


class Budgeted(BaseExperiment):
    """An experiment with the options ``max_broadcasts`` and ``max_job_shots``."""

    @abstractmethod
    def broadcasts(self) -> float:
        """Return the broadcasts that the dearest circuit needs."""


def job_limit(experiment: BaseExperiment, shots: int, other_limit: int | None) -> int:
    """Return how many of an experiment's circuits fit one job, by the strictest budget in it."""
    budgets = [part.experiment_options for part in _budgeted_parts(experiment)]
    limit = circuits_per_job(
        _dearest(experiment),
        shots,
        min((options.max_broadcasts for options in budgets), default=MAX_BROADCASTS),
        min((options.max_job_shots for options in budgets), default=MAX_SHOTS),
    )
    return min(limit, other_limit or limit)


def fit_enclosing_composites(experiment: Budgeted, own_shots: int) -> None:
    """From within ``_finalize``, make the composites about to run an experiment safe for it.

    A stock composite splits jobs and picks the Sampler without asking its components, and tells
    them nothing of itself. The call stack is the only place to find it.
    """
    composites, sampler = _callers()
    if not composites:
        return
    check_sampler(sampler)
    for composite in composites:
        keeps_conditions = getattr(composite, "keeps_conditions", False)
        is_stock_parallel = isinstance(composite, ParallelExperiment) and not keeps_conditions
        if is_stock_parallel and experiment.broadcasts():
            raise ValueError(
                "ParallelExperiment breaks the conditions of dynamic circuits. Use "
                "DynamicParallelExperiment, or strategy='static'."
            )
    shots = composites[-1].run_options.get("shots")
    if shots is None and all(each.experiment_options.get("separate_jobs") for each in composites):
        return
    if shots is None:
        warnings.warn(
            f"The composite sets no shots, so {experiment.experiment_type} gets the default of "
            f"the Sampler or backend, not the {own_shots} that it needs. Call "
            f"set_run_options(shots={own_shots}) on the composite.",
            stacklevel=2,
        )
    for composite in composites:
        options = composite.experiment_options
        limit = job_limit(composite, shots or SAMPLER_DEFAULT_SHOTS, options.max_circuits)
        options.update_options(max_circuits=limit)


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


def _callers() -> tuple[list[CompositeExperiment], Any]:
    """Return the composites being finalised, innermost first, and the Sampler of their run."""
    composites = []
    for frame in _frames():
        if frame.f_code is CompositeExperiment._finalize.__code__:
            composites.append(frame.f_locals["self"])
        elif frame.f_code is BaseExperiment.run.__code__:
            return composites, frame.f_locals.get("sampler")
    return composites, None


def _frames() -> Iterator[FrameType]:
    return (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))


def _dearest(experiment: BaseExperiment) -> float:
    if isinstance(experiment, CompositeExperiment):
        costs = [_dearest(part) for part in experiment.component_experiment()]
        return sum(costs) if isinstance(experiment, ParallelExperiment) else max(costs)
    return experiment.broadcasts() if isinstance(experiment, Budgeted) else 0.0


def _budgeted_parts(experiment: BaseExperiment) -> Iterator[Budgeted]:
    if isinstance(experiment, Budgeted):
        yield experiment
    elif isinstance(experiment, CompositeExperiment):
        for part in experiment.component_experiment():
            yield from _budgeted_parts(part)
