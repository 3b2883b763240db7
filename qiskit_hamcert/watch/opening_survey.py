"""The one job with which a new folder learns all its parts.

One journal, the last part's, holds that job while it is under way, and its row gets the whole bill.
That row is written last. So a watch that is killed between the rows finds the job again, and gives
its counts to the parts that still lack them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property

from qiskit_hamcert.chip.parts import GeneralLayer
from qiskit_hamcert.experiments.joint_learning import JointLearning
from qiskit_hamcert.history.rows import Row
from qiskit_hamcert.watch.learning_part import LearningPart
from qiskit_hamcert.watch.step import FinishedRun

#: The kind of the step in the journal. Its rows are those of learnings.
SURVEY = "survey"
# Parts whose shots differ by more would make a job of too many circuits.
_MOST_REPEATS = 4


class OpeningSurvey:
    """Says whether the survey is due, and divides its result among the parts.

    Attributes:
        parts: Those that it can learn. A layer of ECR or CX gates takes a job of its own.
    """

    def __init__(self, parts: Sequence[LearningPart]) -> None:
        self.parts = [part for part in parts if not isinstance(part.watched, GeneralLayer)]

    @property
    def payer(self) -> LearningPart:
        """The part whose journal holds the job."""
        return self.parts[-1]

    @property
    def is_sent(self) -> bool:
        """Whether its job is under way, and so paid for."""
        step = self.payer.journal.step if self.parts else None
        return step is not None and step.kind == SURVEY and bool(step.jobs)

    @property
    def is_due(self) -> bool:
        """Whether it comes next. A folder that has begun to learn part by part goes on so."""
        if self.is_sent:
            return True
        has_begun = any(part.learnings or part.journal.promised for part in self.parts)
        return len(self.parts) > 1 and not has_begun and self._is_cheaper

    @cached_property
    def experiment(self) -> JointLearning:
        """Each part's first learning, in one job."""
        learnings = [part.first_learning() for part in self.parts]
        qubits = sorted({qubit for each in learnings for qubit in each.physical_qubits})
        return JointLearning(qubits, learnings, learnings[0].backend)

    def seconds(self) -> float:
        """Return the QPU time that it has still to cost."""
        return 0.0 if self.is_sent else self.payer.connection.estimate(self.experiment)

    def shares(self, run: FinishedRun) -> Iterator[tuple[LearningPart, FinishedRun]]:
        """Yield each part that is not learned yet with its own counts, and then the payer."""
        cost, records = run.cost, [*run.earlier, run.record]
        is_final = all(receipt.basis != "pending" for receipt in cost.provisional)
        unbilled = Row(
            started=cost.started,
            finished=cost.finished,
            qpu_seconds=0.0,
            session_seconds=0.0,
            ran_from=cost.ran_from,
            ran_until=cost.ran_until,
            rate=cost.rate if is_final else None,
        ).noting(f"One job learned all the parts, and is billed with {self.payer.name}.")
        for part, record in zip(self.parts, records, strict=True):
            if part is self.payer:
                own = cost.noting(f"This is the bill for learning all {len(self.parts)} parts.")
            elif part.learnings is None:
                report = part.connection.status.report(part.watched.qubits, cost.ran_from)
                own = dataclasses.replace(unbilled, backend_report=report)
            else:
                continue
            shots = sum(outcome.shots for outcome in record.outcomes)
            yield part, FinishedRun(run.data, record, dataclasses.replace(own, shots=shots))

    @cached_property
    def _is_cheaper(self) -> bool:
        """Tell whether the jobs saved are worth the shots that some parts get beyond their need."""
        shots = [part.first_learning().shots for part in self.parts]
        if max(shots) > _MOST_REPEATS * min(shots):
            return False
        if not any(each % min(shots) for each in shots):
            return True
        return self.seconds() <= sum(part.learning_seconds() for part in self.parts)
