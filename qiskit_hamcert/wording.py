"""Results, numbers and lists as people read them. This imports no Qiskit."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

_LARGER_UNITS = {"d": 86400.0, "h": 3600.0, "min": 60.0}
#: A line lists this many things, and counts the rest.
MOST_LISTED = 4


class Event(NamedTuple):
    """A result, with its ``fields`` for programs and its ``text`` for people."""

    kind: str
    fields: dict[str, Any]
    text: str


def show_qubits(numbers: Iterable[int]) -> str:
    """Write qubits as the command reads them.

    >>> show_qubits([0, 1, 2, 5, 7, 8])
    '0-2,5,7-8'
    """
    groups = itertools.groupby(enumerate(sorted(numbers)), lambda each: each[1] - each[0])
    runs = ([number for _, number in group] for _, group in groups)
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def show_duration(seconds: float) -> str:
    """Write a time in the largest unit that keeps it exact, or else in seconds.

    >>> show_duration(5400), show_duration(31.26), show_duration(1234.5)
    ('90 min', '31.3 s', '1234 s')
    """
    for unit, size in _LARGER_UNITS.items():
        if seconds and seconds % size == 0:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:.0f} s"


def show_epsilon(epsilon: float, gates: bool) -> str:
    """Write hertz, or a gate's radians, as the command reads them."""
    return f"{epsilon * 1e3:.12g} mrad" if gates else f"{epsilon / 1e3:.12g} kHz"


def counted(number: int, noun: str) -> str:
    """Write a number with its noun."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def named_qubits(numbers: Iterable[int]) -> str:
    """Write qubits with their noun.

    >>> named_qubits([3]), named_qubits([3, 4])
    ('qubit 3', 'qubits 3-4')
    """
    own = list(numbers)
    return f"qubit{'s' * (len(own) != 1)} {show_qubits(own)}"


def show_qpu(seconds: float) -> str:
    """Write a cost."""
    return f"{seconds:,.{1 if seconds < 10 else 0}f} s of QPU time"


def first_few(phrases: Sequence[str]) -> str:
    """Join the first phrases, and count the others."""
    more = len(phrases) - MOST_LISTED
    return "; ".join(phrases[:MOST_LISTED]) + f"; and {more} more" * (more > 0)
