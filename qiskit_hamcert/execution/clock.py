"""The time, in one place, so that a test can let weeks pass in seconds."""

from __future__ import annotations

import time
from datetime import datetime, timezone


def now() -> datetime:
    """Return the time in UTC."""
    return datetime.fromtimestamp(time.time(), timezone.utc)


def ticks() -> float:
    """Return seconds on a clock that never goes back."""
    return time.monotonic()


def sleep(seconds: float) -> None:
    """Pause."""
    time.sleep(seconds)
