"""Keeps tokens out of what is shown or saved. This imports no Qiskit."""

from __future__ import annotations

import os
import re

HIDDEN = "[hidden]"
# The service trades the saved token for others, which only their place gives away.
_CREDENTIAL = re.compile(r"(?i)(bearer |apikey[=: ]+|[a-z]+_token['\"]?[=:] ?['\"]?)[\w.~+/=-]{8,}")
# Hiding a shorter word would garble ordinary text.
_SHORTEST_SECRET = 6


class Secrets:
    """Texts that must never be shown. It starts with the token in the environment."""

    def __init__(self) -> None:
        self._known: set[str] = set()
        self.add(os.environ.get("QISKIT_IBM_TOKEN"))

    def add(self, secret: object) -> None:
        """Never show this text."""
        if isinstance(secret, str) and len(secret.strip()) >= _SHORTEST_SECRET:
            self._known.add(secret.strip())

    def hide(self, text: str) -> str:
        """Return a text without the known secrets, and without what looks like a credential."""
        for secret in sorted(self._known, key=len, reverse=True):
            text = text.replace(secret, HIDDEN)
        return _CREDENTIAL.sub(rf"\1{HIDDEN}", text)
