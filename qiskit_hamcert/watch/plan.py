"""What a run of a chip's watch would cover and cost, before anything is spent."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from qiskit_hamcert.chip.parts import GeneralLayer
from qiskit_hamcert.chip.settings import ArgumentError, WatchSettings
from qiskit_hamcert.history.chip_history import ChipHistory
from qiskit_hamcert.history.rows import BLOCK
from qiskit_hamcert.watch.events import PartSize
from qiskit_hamcert.watch.learning_part import LearningPart
from qiskit_hamcert.watch.opening_survey import OpeningSurvey
from qiskit_hamcert.wording import named_qubits, show_duration, show_qpu


@dataclass(frozen=True)
class WatchPlan:
    """The command shows this and asks, before it runs. Each figure is worked out when it is read.

    Attributes:
        settings: What was asked for and chosen.
        parts: The idle qubits and the layers.
        survey: The job that may learn several of them at once.
        history: What the folder holds so far.
        blocks: How many more blocks to run, if that is limited.
        interval: The seconds from one round of blocks to the next.
        budget: The QPU seconds that the folder may use in all.
    """

    settings: WatchSettings
    parts: Sequence[LearningPart]
    survey: OpeningSurvey
    history: ChipHistory
    blocks: int | None
    interval: float | None
    budget: float | None

    @cached_property
    def sizes(self) -> list[PartSize]:
        """What each part's blocks cover and cost."""
        return [part.size() for part in self.parts]

    @cached_property
    def learning_seconds(self) -> float:
        """The QPU time of the first learnings that have still to be sent."""
        together = self.survey.parts if self.survey.is_due else []
        alone = sum(part.learning_seconds() for part in self.parts if part not in together)
        return alone + (self.survey.seconds() if together else 0.0)

    @property
    def block_seconds(self) -> list[float]:
        """The QPU time of a block of each part that has qubits."""
        return [each.block_seconds for each in self.sizes if each.watched.qubits]

    @property
    def never_chosen(self) -> dict[int, str]:
        """The qubits that were left out at first and have not come back, with the reasons."""
        watched = {qubit for part in self.parts if not part.layer for qubit in part.watched.qubits}
        return {q: why for q, why in sorted(self.settings.left_out.items()) if q not in watched}

    @cached_property
    def affordable_blocks(self) -> int | None:
        """How many more blocks the budget buys, at what the service has billed for them."""
        if self.budget is None:
            return None
        watched = [part for part in self.parts if part.watched.qubits]
        turns = sorted(watched, key=lambda part: part.history.blocks)
        costs = [part.block_forecast() for part in turns]
        # A block under way is one of those to come. Any other job is spent before them.
        journals = self.history.journals.values()
        sent = sum(each.promised for each in journals if each.step and each.step.kind != BLOCK)
        left = max(self.budget - self.history.spent - self.learning_seconds - sent, 0.0)
        rounds, rest = divmod(left, sum(costs) or math.inf)
        return int(rounds) * len(costs) + sum(cost <= rest for cost in itertools.accumulate(costs))

    def dear_layers(self, idle_only: str, qubits_option: str) -> str | None:
        """Warn of layers that have still to be learned, and whose gates take the general probe.

        Args:
            idle_only: How the user asks for the idle qubits alone.
            qubits_option: What the user calls the choice of qubits.
        """
        dear = [
            part
            for part in self.parts
            if isinstance(part.watched, GeneralLayer) and part.learning_seconds()
        ]
        if not dear:
            return None
        learning = sum(part.learning_seconds() for part in dear)
        check = sum(part.size().block_seconds for part in dear)
        names = ", ".join(f"{part.name} ({part.watched.gate})" for part in dear)
        qubits = named_qubits({qubit for part in dear for qubit in part.watched.qubits})
        return (
            f"The gates of {names} are not CZ, so every Pauli term on them is watched. That is "
            f"dear: learning them takes {show_qpu(learning)}, and each check {check:,.0f} s more. "
            "Some of their terms stay unsettled, since a repeated gate hides them. To leave them "
            f"out, {idle_only}, or give {qubits_option} without {qubits}."
        )

    def check_budget(self) -> None:
        """Refuse to pay for a learning that no block could follow."""
        if self.budget is None or not self.learning_seconds:
            return
        needed = self.learning_seconds + self.history.spent
        needed += sum(part.block_forecast() for part in self.parts[: self.blocks])
        needed += sum(part.journal.promised for part in self.parts)
        if needed > self.budget:
            raise ArgumentError(
                "qpu_budget",
                f"{show_duration(self.budget)} is too small: learning and the first check take "
                f"{needed:.1f} s of QPU time. Give {math.ceil(needed)}s or more.",
            )
