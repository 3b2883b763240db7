"""A limit on QPU time, for one watch or for several together."""

from __future__ import annotations

from qiskit_hamcert import _checks
from qiskit_hamcert.history.journal import Journal

# Judgements, with which test/benchmarks/service.py never passes its budget in a session.
_SHORT_SECONDS, _RESERVE_SECONDS = 120.0, 20.0


class OverBudget(Exception):
    """The next job would pass the budget, and was not sent."""


class Budget:
    """The QPU seconds that some watches may take in all. Give each of them the same object."""

    def __init__(self, seconds: float) -> None:
        self.seconds = _checks.real("qpu_budget", seconds)
        if self.seconds < 0:
            raise ValueError(f"qpu_budget must not be negative, got {seconds!r}.")
        self._journals: dict[object, Journal] = {}
        # What is under way in jobs that no journal knows of yet.
        self.reserved = 0.0

    def cover(self, journal: Journal) -> None:
        """Count a journal's costs, past and future, in place of any other on the same files."""
        self._journals[journal.path or journal] = journal

    @property
    def spent(self) -> float:
        """The seconds that are gone."""
        return sum(journal.spent for journal in self._journals.values())

    @property
    def left(self) -> float:
        """The seconds that are neither gone nor promised."""
        return self.seconds - self.spent - self._promised

    @property
    def is_short(self) -> bool:
        """Whether so little is left that a session which idles could use it up."""
        return self.left < _SHORT_SECONDS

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
        return self.reserved + sum(journal.promised for journal in self._journals.values())
