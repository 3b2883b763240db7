"""What drift did to one of the user's jobs."""

from __future__ import annotations

from typing import NamedTuple

#: From this infidelity on, a job is worth running again.
HURT = 0.01


class JobVerdict(NamedTuple):
    """The ``impact`` of drift on a job, if known, and a ``note`` on what hurt it or why not."""

    impact: float | None
    note: str = ""

    @property
    def is_cleared(self) -> bool:
        """Whether the job is known not to be hurt."""
        return self.impact is not None and self.impact < HURT

    @classmethod
    def unknown(cls, reason: str) -> JobVerdict:
        """Return the verdict on a job that cannot be judged."""
        return cls(None, f"Impact unknown: {reason}.")
