"""What the composites around an experiment do to it: its neighbours, and its shots."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

from qiskit_experiments.framework import BaseExperiment, BatchExperiment, ParallelExperiment
from qiskit_experiments.framework.composite.composite_experiment import CompositeExperiment

from qiskit_hamcert.calibration import couplers
from qiskit_hamcert.execution.backend_kinds import is_simulator

# A part that gets this many times the shots that it needs is worth jobs of its own.
_WASTEFUL = 10


def check_neighbours(
    experiment: BaseExperiment, composites: Sequence[CompositeExperiment], *, has_floor: bool
) -> None:
    """Refuse to run beside a part on a coupled qubit, whose ZZ rate would pass for a drift.

    It is only a warning where that may do no harm: a simulator need not couple them, and a
    baseline's floor can hold the effect.
    """
    own, backend = set(experiment.physical_qubits), experiment.backend
    beside = {
        qubit
        for composite in composites
        if isinstance(composite, ParallelExperiment)
        for part in composite.component_experiment()
        if own.isdisjoint(part.physical_qubits)
        for qubit in part.physical_qubits
    }
    pairs = (couplers(backend, own | beside) or ()) if beside else ()
    if not (crossing := [pair for pair in pairs if len(own.intersection(pair)) == 1]):
        return
    message = (
        f"The qubits {crossing} are coupled, but belong to different parts of a parallel "
        f"experiment, so their ZZ rate spoils the {experiment.experiment_type} on "
        f"{list(experiment.physical_qubits)}. Give one experiment all those qubits, leave an idle "
        "qubit between the parts, or use a BatchExperiment."
    )
    if not (has_floor or is_simulator(backend)):
        raise ValueError(message)
    warnings.warn(message, stacklevel=2)


def shots_within(composites: Sequence[CompositeExperiment], own: int) -> int | None:
    """Return the shots that a part gets in place of its own, or ``None`` for a default."""
    if all(each.experiment_options.get("separate_jobs") for each in composites):
        return own
    shots = composites[-1].run_options.get("shots")
    return None if shots is None else int(shots)


def warn_of_unsuitable_shots(
    composites: Sequence[CompositeExperiment], kind: str, own: int
) -> None:
    """Warn if the composites around a part, innermost first, leave its shots to a default."""
    if shots_within(composites, own) is None:
        warnings.warn(
            f"The composite sets no shots, so {kind} gets the default of the Sampler or backend, "
            f"not the {own} that it needs. Call set_run_options(shots={own}) on the composite.",
            stacklevel=2,
        )


def warn_of_waste(
    composites: Sequence[CompositeExperiment], kind: str, total: int, needed: Callable[[], int]
) -> None:
    """Warn if a batch gives a part far more shots in all than it would take alone.

    Side by side, a part's further shots cost nothing.
    """
    if not composites or not all(isinstance(each, BatchExperiment) for each in composites):
        return
    if composites[-1].run_options.get("shots") is not None and total >= _WASTEFUL * needed():
        warnings.warn(
            f"The batch's shots make {kind} cost {total // needed()} times what it needs. Set no "
            "shots on the batch and call its set_experiment_options(separate_jobs=True), so that "
            "this part takes its own, or run it alone.",
            stacklevel=2,
        )
