"""Where a chip's watch sends its results, its mishaps and its progress."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from qiskit_hamcert.wording import Event


class Listener:
    """Writes a line for each result and mishap. The command has a subclass for its console."""

    def __init__(self, say: Callable[[str], Any]) -> None:
        self._say = say

    def tell(self, event: Event) -> None:
        """Take the result of a step."""
        self._say(event.text)

    def note(self, line: str) -> None:
        """Take a line about a mishap or a pause."""
        self._say(line)

    def working(self, label: str, announce: bool = False) -> contextlib.AbstractContextManager[Any]:
        """Return the context of a step that may take long."""
        return contextlib.nullcontext()

    def out_of_budget(self, shortfall: str) -> None:
        """Take the reason why the next job was not sent."""
        self._say(f"Stopped: {shortfall} A larger qpu_budget goes on.")

    def ending(self) -> contextlib.AbstractContextManager[Any]:
        """Return the context in which a run that had begun brings its page up to date."""
        return contextlib.nullcontext()

    def saving(self) -> None:
        """Hear that a row is about to be saved. :meth:`tell` follows."""

    def hide(self, text: str) -> str:
        """Return the text of a service's error as it may be saved."""
        return text
