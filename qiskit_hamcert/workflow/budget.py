"""A limit on QPU time, for one watch or for several together."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit_hamcert import _checks
from qiskit_hamcert.workflow.ledger import Ledger


class OverBudget(Exception):
    """The next job would pass the budget, and was not sent."""


class Budget:
    """The QPU seconds that some watches may take in all. Give each of them the same object."""

    def __init__(self, seconds: float) -> None:
        self.seconds = _checks.real("qpu_budget", seconds)
        if self.seconds < 0:
            raise ValueError(f"qpu_budget must not be negative, got {seconds!r}.")
        self._ledgers: dict[object, Ledger] = {}

    def cover(self, ledger: Ledger) -> None:
        """Count a ledger's costs, past and future, in place of any other on the same files."""
        self._ledgers[ledger.path or ledger] = ledger

    @property
    def spent(self) -> float:
        """The seconds that are gone."""
        return sum(ledger.spent for ledger in self._ledgers.values())

    def require(self, seconds: float) -> None:
        """Raise :class:`OverBudget` unless this much is left beside the jobs under way."""
        promised = sum(ledger.promised for ledger in self._ledgers.values())
        if self.spent + promised + seconds > self.seconds + 1e-9:
            raise OverBudget(
                f"{self.spent:.1f} s of the QPU budget of {self.seconds:g} s are spent, and going "
                f"on would take {promised + seconds:.1f} s more."
            )


def cautious(recent: Sequence[float], default: float) -> float:
    """Return a value that the next one is unlikely to pass: the highest, and the spread again."""
    return 2 * max(recent) - min(recent) if recent else default
