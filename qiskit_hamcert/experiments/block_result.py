"""One block of a monitor, scored once for all who read it."""

from __future__ import annotations

from datetime import datetime
from typing import NamedTuple

from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.experiments.state import MonitorState, state_after


class BlockResult(NamedTuple):
    """A block's counts as evidence, and what they made of the monitor's charts.

    Attributes:
        record: The outcomes. Its ``assessment`` has the block's own terms and its qubits' noise.
        state: The state after the block, with the alarm's estimate and each term's usual range.
    """

    record: Record
    state: MonitorState

    @classmethod
    def of(cls, record: Record, time: datetime | None) -> BlockResult:
        """Score the record of a monitor's block, which ended at ``time``."""
        return cls(record, state_after(record, time))
