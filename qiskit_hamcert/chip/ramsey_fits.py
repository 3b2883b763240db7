"""Finds the fits of ``RamseyXY`` and ``ZZRamsey`` in a run, those that failed included."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from qiskit_experiments.framework import BaseExperiment, ExperimentData, ParallelExperiment
from qiskit_experiments.framework.composite.composite_experiment import CompositeExperiment

from qiskit_hamcert.chip.fringes import PARAMETERS, RAMSEY_XY, Fringe


def fringes(data: ExperimentData) -> list[Fringe]:
    """Return what a finished run, plain or composite, holds of each stock experiment."""
    kinds = {name: name for name in PARAMETERS}
    found: dict[tuple[str, tuple[int, ...]], dict[str, list[Any]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for experiment in _leaves(data.experiment):
        if kind := _kind(experiment):
            kinds[experiment.experiment_type] = kind
            found[kind, tuple(sorted(experiment.physical_qubits))]["experiment"].append(experiment)

    def add(experiment_type: str, components: Any, field: str, value: Any) -> None:
        qubits = tuple(sorted(component.index for component in components or ()))
        found[kinds[experiment_type], qubits][field].append(value)

    for part in _parts(data):
        for row in part.analysis_results(dataframe=True).itertuples():
            if row.experiment in kinds and PARAMETERS[kinds[row.experiment]] == row.name:
                add(row.experiment, row.components, "row", row)
        for artifact in part.artifacts():
            if artifact.experiment in kinds and artifact.name in ("fit_summary", "curve_data"):
                add(artifact.experiment, artifact.device_components, artifact.name, artifact.data)

    return [
        # With several runs on the same qubits, nothing says which piece belongs to which.
        Fringe(
            kind, qubits, max(map(len, pieces.values())), **{k: v[-1] for k, v in pieces.items()}
        )
        for (kind, qubits), pieces in found.items()
        if qubits
    ]


def side_by_side(experiment: BaseExperiment | None) -> Iterator[tuple[Fringe, set[int]]]:
    """Yield each stock experiment that ran in parallel, with the qubits of those beside it."""
    if not isinstance(experiment, CompositeExperiment):
        return
    parts = experiment.component_experiment()
    if isinstance(experiment, ParallelExperiment):
        for part, other in itertools.permutations(parts, 2):
            for leaf in _leaves(part):
                if kind := _kind(leaf):
                    yield Fringe(kind, leaf.physical_qubits), set(other.physical_qubits)
    for part in parts:
        yield from side_by_side(part)


def _kind(experiment: BaseExperiment) -> str | None:
    # By name, for importing the library of experiments is slow.
    for base in type(experiment).__mro__:
        if base.__name__ == RAMSEY_XY and not _has_own_preparation(experiment, base):
            return RAMSEY_XY
        if base.__name__ in PARAMETERS.keys() - {RAMSEY_XY}:
            return base.__name__
    return None


def _has_own_preparation(experiment: BaseExperiment, stock: type) -> bool:
    """Tell whether a subclass uses the hook by which it measures another transition."""
    hook = "_pre_circuit"
    return getattr(type(experiment), hook, None) is not getattr(stock, hook, None)


def _leaves(experiment: BaseExperiment | None) -> Iterator[BaseExperiment]:
    if isinstance(experiment, CompositeExperiment):
        for part in experiment.component_experiment():
            yield from _leaves(part)
    elif experiment is not None:
        yield experiment


def _parts(data: ExperimentData) -> Iterator[ExperimentData]:
    yield data
    for child in data.child_data():
        yield from _parts(child)
