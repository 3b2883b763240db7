"""A line of progress for work that turns out to be long. Only a person at a screen gets it."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

#: Work that ends within this many seconds shows nothing.
PATIENCE = 3.0
_REFRESH = 0.5


def is_watched() -> bool:
    """Tell whether standard error is a terminal or a notebook, and progress is not turned off."""
    stream = sys.stderr
    if stream is None or stream.closed or os.environ.get("HAMCERT_PROGRESS") == "0":
        return False
    return type(stream).__module__.startswith("ipykernel") or stream.isatty()


class Progress:
    """Counts steps on one line of standard error, which it wipes at the end.

    Args:
        label: What is being done, as in "Building circuits".
        total: How many steps it takes.
    """

    def __init__(self, label: str, total: int) -> None:
        self.total = total
        self._label, self._done, self._width = label, 0, 0
        self._start = time.monotonic()
        self._next = self._start + PATIENCE

    @property
    def is_finished(self) -> bool:
        """Whether no step is left."""
        return self._done >= self.total

    def advance(self) -> None:
        """Count one step."""
        self._done, now = self._done + 1, time.monotonic()
        if self.is_finished:
            self.close()
        elif now >= self._next:
            self._next = now + _REFRESH
            left = (now - self._start) * (self.total / self._done - 1)
            wait = f"{left:.0f} s" if left < 90 else f"{left / 60:.0f} min"
            self._show(f"{self._label}: {self._done:,} of {self.total:,}, about {wait} left")

    def close(self) -> None:
        """Wipe the line, and give up the steps that are left."""
        self._done = self.total
        if self._width:
            self._show("")

    def _show(self, text: str) -> None:
        if is_watched():
            end = "" if text else "\r"
            print(f"\r{text:{self._width}}", end=end, file=sys.stderr, flush=True)
            self._width = len(text)


def counted(label: str, items: Sequence[T]) -> Iterator[T]:
    """Yield the items, with a line of progress if working through them takes long."""
    progress = Progress(label, len(items))
    try:
        for item in items:
            yield item
            progress.advance()
    finally:
        progress.close()
