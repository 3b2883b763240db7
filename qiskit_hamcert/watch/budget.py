"""A limit on QPU time, for one watch or for several together."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit_hamcert import _checks
from qiskit_hamcert.history.ledger import Ledger

_SHORT_SECONDS, _RESERVE_SECONDS = 120.0, 20.0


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

    @property
    def is_short(self) -> bool:
        """Whether so little is left that a session which idles could use it up."""
        return self.seconds - self.spent - self._promised < _SHORT_SECONDS

    @property
    def session_reserve(self) -> float:
        """The seconds to hold back for a session that cannot be closed at once."""
        return min(_RESERVE_SECONDS, self.seconds / 10)

    def require(self, seconds: float) -> None:
        """Raise :class:`OverBudget` unless this much is left beside the jobs under way."""
        needed = self._promised + seconds
        if self.spent + needed > self.seconds + 1e-9:
            raise OverBudget(
                f"{self.spent:.1f} s of the QPU budget of {self.seconds:g} s are spent, and going "
                f"on could take {needed:.1f} s more."
            )

    @property
    def _promised(self) -> float:
        return sum(ledger.promised for ledger in self._ledgers.values())


def cautious(recent: Sequence[float], default: float) -> float:
    """Return a value that the next one is unlikely to pass: the highest, and the spread again."""
    return 2 * max(recent) - min(recent) if recent else default
