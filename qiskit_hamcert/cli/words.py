"""The command line as people type it: values with spaces, and options that come twice."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

from qiskit_hamcert.cli import quantities


def _is_more_qubits(_: str, word: str) -> bool:
    return re.fullmatch(r"[-–,]|,?[0-9][-–,0-9\]]*", word) is not None


#: For each option, what tells whether the next word belongs to its value.
_GOES_ON: dict[str, Callable[[str, str], bool]] = {
    **dict.fromkeys(["--epsilon", "--every", "--budget", "--rep-delay"], quantities.goes_on),
    "--qubits": _is_more_qubits,
    "--at": lambda _, word: re.fullmatch(r"UTC|[0-9]{2}:[-+:.0-9Z]+", word) is not None,
}


def joined(arguments: Sequence[str]) -> list[str]:
    """Take ``--every 1h 30min`` or ``--qubits 0 1 2`` as if the value had been quoted."""
    words: list[str] = []
    for word in arguments:
        option, _, value = "".join(words[-1:]).partition("=")
        if option not in _GOES_ON and len(words) > 1:
            option, value = words[-2:]
        if option in _GOES_ON and value and _GOES_ON[option](value, word):
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words


def backend_name(text: str) -> str:
    """Return a fake backend's own name for that of its class, and any other in lower case.

    >>> backend_name("FakeManilaV2"), backend_name("fake-fez"), backend_name("IBM_Fez")
    ('fake_manila', 'fake_fez', 'ibm_fez')
    """
    if not (match := re.fullmatch(r"(?i:(?:simulated_)?fake)[-_]?(.+?)(?:V2|Backend)?", text)):
        return text.lower()
    return f"fake_{match[1].lower()}"


def note_overridden(option: str) -> None:
    """Say that the last of an option's values counts. An alias or a script may give the first."""
    print(f"hamcert: {option} is given twice, and only the last counts.", file=sys.stderr)


class StoreLast(argparse.Action):
    """Stores an option's value, and says so if that replaces another."""

    def __call__(self, _: Any, options: Any, value: Any, option: str | None = None) -> None:
        if option and getattr(options, self.dest) not in (None, self.default, value):
            note_overridden(option)
        setattr(options, self.dest, value)


class JoinQubits(argparse.Action):
    """Adds qubits to those given before."""

    def __call__(self, _: Any, options: Any, value: Any, option: str | None = None) -> None:
        setattr(options, self.dest, tuple(sorted({*value, *(getattr(options, self.dest) or ())})))
