"""Where each term stands that the user's ``recalibrate`` was asked to repair."""

from __future__ import annotations

from dataclasses import dataclass

from qiskit_hamcert.history.rows import WORKED, BlockRow, RestartRow, TermChange

#: A term is handed to the user's function at most this many times in a row. That is a judgement:
#: with one, a new drift during a good repair would end all repairs of its term.
MOST_ATTEMPTS = 2
# The paper's probe is sized to alarm in three blocks on average, so it takes twice as many quiet
# ones to show that a repair worked. test/benchmarks/figure_1.py counts the jobs that this spoils.
_QUIET_BLOCKS = 6
#: A term's kind and its qubits.
Key = tuple[str, tuple[int, ...]]
#: Stands for all terms, where an alarm names none, as with the paper's probe.
WHOLE_DEVICE = TermChange("", (), 0.0, 0.0)


@dataclass
class OpenRepair:
    """A term that no block has yet shown to be repaired.

    Attributes:
        term: Its change from H0 when it was last handed over.
        since: The block whose alarm first named it.
        attempts: How often it has been handed over.
        is_checked: Whether the blocks have shown how the latest attempt went.
        is_worse: Whether that attempt took it further from H0.
        followed: How far H0 has followed it, once repairs were given up.
    """

    term: TermChange
    since: int
    attempts: int = 0
    is_checked: bool = False
    is_worse: bool = False
    followed: float | None = None

    @property
    def is_given_up(self) -> bool:
        """Whether another attempt would only go round in a loop."""
        # An alarm that could not settle the term's change gave its attempt nothing to go by.
        was_blind = self.term.error > abs(self.term.change)
        return self.is_worse or self.attempts >= MOST_ATTEMPTS + was_blind


class Repairs:
    """Takes in a history's restarts and blocks.

    Attributes:
        open: The terms that are not known to be repaired.
        latest: The row of the latest restart that called the user's function.
        latest_block: The block whose alarm that answered.
        latest_on: The same for each qubit, and under ``None`` for an answer that named no term.
    """

    def __init__(self) -> None:
        self.open: dict[Key, OpenRepair] = {}
        self.latest: RestartRow | None = None
        self.latest_block = 0
        self.latest_on: dict[int | None, int] = {}
        self._quiet_blocks = 0

    def add_restart(self, row: RestartRow, block: int) -> None:
        """Take in the answer to a block's alarm."""
        if row.is_hooked:
            self.latest, self.latest_block, self._quiet_blocks = row, block, 0
            qubits: list[int | None] = [qubit for term in row.repaired for qubit in term.qubits]
            self.latest_on.update(dict.fromkeys(qubits or [None], block))
            # Only the paper's probe restarts all its charts, and it names no term.
            for term in row.repaired if row.is_local else [WHOLE_DEVICE]:
                repair = self.open.setdefault(term[:2], OpenRepair(term, block))
                repair.term, repair.attempts, repair.is_checked = term, repair.attempts + 1, False
        for change in row.changes or ():
            if (followed := self.open.get(change[:2])) is not None:
                followed.followed = (followed.followed or 0.0) + change.change
                # It has come most of the way back, as when someone has mended it by hand.
                if abs(followed.followed) < abs(change.change) / 2:
                    del self.open[change[:2]]

    def add_block(self, row: BlockRow) -> None:
        """Take in what a block showed of the repairs."""
        if row.is_reading_only:
            return
        for repair in self.open.values():
            repair.is_checked |= row.alarm or repair.term is not WHOLE_DEVICE
        for check in row.repairs:
            if check.outcome == WORKED:
                self.open.pop(check[:2], None)
            elif check[:2] in self.open:
                self.open[check[:2]].is_worse = check.outcome == "made it worse"
        self._quiet_blocks += not row.alarm
        if self._quiet_blocks >= _QUIET_BLOCKS:
            self.open.pop(WHOLE_DEVICE[:2], None)
