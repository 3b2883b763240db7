"""The engine's steps when the user runs them, alone or in a composite experiment of their own."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from qiskit.providers import JobError
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.chip.settings import ArgumentError
from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.experiments.analysis import ChangePointAnalysis
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.design import DESIGN_KEY, Design
from qiskit_hamcert.experiments.estimate import start_of, time_of
from qiskit_hamcert.experiments.learning import LearningAnalysis
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.record import Record, check_data, complete_records
from qiskit_hamcert.history.pending import HandedOut
from qiskit_hamcert.history.rows import BLOCK, Row
from qiskit_hamcert.storage import digest
from qiskit_hamcert.watch.budget import OverBudget
from qiskit_hamcert.watch.chip_engine import ChipEngine
from qiskit_hamcert.watch.part import Part

# A part remembers this many of the experiments that it has handed out, one for each H0.
_REMEMBERED = 100
# With less than this part of its shots, a learning would leave qubits out, or give a rough H0.
# That is a judgement: such a learning's errors are 1.4 times those that it was sized for.
_FEWEST_FOR_LEARNING = 0.5


class CompositeSteps:
    """Hands out what is due, and takes its data back, in this process or in any later one."""

    def __init__(self, engine: ChipEngine) -> None:
        self._engine, self._carried = engine, engine.carried

    def experiment(self) -> DriftExperiment:
        """Return what is due next, and remember it, so that its data will be recognised."""
        self._engine.plan_run(1).check_budget()
        with self._carried.opened():
            name, kind, planned = self._carried.next_step()
            part = self._engine.part(name)
            try:
                part.connection.require_budget(kind, planned)
            except OverBudget as shortfall:
                raise ArgumentError("qpu_budget", f"{shortfall} A larger one goes on.") from None
            experiment = part.connection.bound(planned)
            is_monitor = isinstance(experiment, ChangePointMonitor)
            experiment.analysis = ChangePointAnalysis() if is_monitor else LearningAnalysis()
            metadata = ExperimentData(experiment=experiment).metadata
            design = Design.__json_decode__(metadata[DESIGN_KEY])
            shots = experiment.shots * design.num_circuits
            handed = {**part.journal.pending.handed_out}
            handed.pop(_name_of(design), None)
            handed[_name_of(design)] = HandedOut(kind, shots, part.connection.estimate(planned))
            part.journal.remember(handed_out=dict(list(handed.items())[-_REMEMBERED:]))
        return experiment

    def record(self, data: ExperimentData) -> None:
        """Count each of our experiments in a run. What cannot count is refused, after the rest."""
        check_data(data)
        records, failure = _records_in(data)
        try:
            with self._carried.opened():
                own = [(part, each) for each in records if (part := self._owner(each.design))]
                if not own:
                    raise failure or ValueError(
                        f"data holds no experiment of the watch in {self._engine.folder.path}. "
                        "Give it the run of what its experiment() returned."
                    )
                refusals = [self._count(part, record, data, failure) for part, record in own]
        finally:
            self._engine.page.finish()
        if refusal := next(filter(None, refusals), None):
            raise refusal

    def _owner(self, design: Design) -> Part | None:
        parts = self._engine.parts if design.backend == self._engine.backend.name else ()
        return next((p for p in parts if _name_of(design) in p.journal.pending.handed_out), None)

    def _count(
        self, part: Part, record: Record, data: ExperimentData, failure: Exception | None
    ) -> Exception | None:
        """Count one record, or else return the error that says why not."""
        name, (kind, asked, seconds) = str(part.name), _handed(part, record)
        counts = digest([outcome.to_dict() for outcome in record.outcomes])
        if any(row.counts == counts for row in part.history.rows):
            return ValueError("data has been recorded before, and counts only once.")
        shots = sum(outcome.shots for outcome in record.outcomes)
        # The service's bill is for the user's experiments too, so ours is by IBM's formula.
        receipt = Receipt(next(iter(data.job_ids), counts), seconds * shots / asked)
        shortage = f"It had {shots:,} of the {asked:,} shots that it was sized for."
        refusal: Exception | None = None
        if record.shortfall:
            refusal = failure or JobError(f"data is incomplete: {record.shortfall}.")
        elif kind != BLOCK and shots < _FEWEST_FOR_LEARNING * asked:
            refusal = ValueError(
                f"data holds a learning with too few shots, which is not counted. {shortage} Run "
                "experiment() again with its own shots, as with separate_jobs=True."
            )
        if refusal is not None:
            self._carried.write_off(name, receipt, str(refusal))
            return refusal
        started, ended = _span(data)
        cost = Row(
            started=started,
            finished=clock.now(),
            qpu_seconds=receipt.seconds,
            job_ids=tuple(data.job_ids),
            ran_from=started,
            ran_until=ended,
            counts=counts,
        )
        cost = part.connection.with_report(cost, record.design.conditions.physical_qubits, ended)
        if shots < asked:
            cost = cost.noting(f"{shortage} So it may miss a drift of epsilon.")
        if not self._carried.count(name, kind, record, cost):
            late = "data holds a learning that is no longer due, for another has been recorded."
            self._carried.write_off(name, receipt, late)
            return ValueError(late)
        return None


def _name_of(design: Design) -> str:
    """Return a fingerprint that a composite's shots do not change. A block's includes its H0."""
    return digest([design.experiment, design.conditions.to_dict()])


def _handed(part: Part, record: Record) -> tuple[str, int, float]:
    return dataclasses.astuple(part.journal.pending.handed_out[_name_of(record.design)])


def _span(data: ExperimentData) -> tuple[datetime, datetime]:
    started = start_of(data) or clock.now()
    return started, max(time_of(data) or started, started)


def _records_in(data: ExperimentData) -> tuple[list[Record], JobError | None]:
    """Return a run's records of ours, whole or not, and the error of a job that failed."""
    try:
        return complete_records(data, None), None
    except (JobError, ValueError) as error:
        # A composite is not analysed once any of its jobs has failed, but ours may have its counts.
        records = list(_from_counts(data.metadata, data.data()))
        return records, error if isinstance(error, JobError) else None


def _from_counts(
    metadata: Mapping[str, Any], entries: Sequence[Mapping[str, Any]]
) -> Iterator[Record]:
    """Yield the records of a run, at any depth of batches. Parallel parts get no counts."""
    if DESIGN_KEY in metadata:
        yield Record.from_counts(Design.__json_decode__(metadata[DESIGN_KEY]), entries)
    for index, inner in enumerate(metadata.get("component_metadata", ())):
        own = [
            {**entry, "metadata": entry["metadata"]["composite_metadata"][0]}
            for entry in entries
            if list(entry["metadata"].get("composite_index", ())) == [index]
            and "composite_clbits" not in entry["metadata"]
        ]
        yield from _from_counts(inner, own)
