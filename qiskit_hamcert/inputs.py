"""Reads every path and time that a user gives, so that each means the same everywhere.

It imports neither Qiskit nor NumPy, since ``hamcert --help`` waits for it.
"""

from __future__ import annotations

import os
import re
from datetime import date, datetime, timezone
from pathlib import Path

from dateutil import parser

_A_TIME = "a time such as 2026-03-01T14:30"
# Two days that share no field. What a text leaves out is taken from these, and so shows.
_FILLERS = datetime(2000, 1, 1), datetime(2004, 3, 2)


def as_path(name: str, value: object) -> Path:
    """Return an absolute path with ``~`` expanded, which a later change of folder does not move.

    Args:
        name: The argument's name, for errors.
        value: A string or a path.
    """
    return as_typed_path(name, value).absolute()


def as_typed_path(name: str, value: object) -> Path:
    """Like :func:`as_path`, but a relative path stays so. It is for use at once, and messages."""
    text = os.fspath(value) if isinstance(value, (str, os.PathLike)) else None
    if not isinstance(text, str):
        raise TypeError(f"{name} must be a path, as a string or a Path; got {value!r}.")
    if not text.strip():
        raise ValueError(f"{name} must not be empty.")
    if "\0" in text:
        raise ValueError(f"{name} must not hold a null character, got {text!r}.")
    path = Path(os.path.expanduser(text))
    if len(path.parts) > 1 and text.startswith("~") and not path.is_absolute():
        raise ValueError(f"{name} starts with the home of an unknown user: {text!r}.")
    return path


def as_time(name: str, value: object) -> datetime:
    """Return a time in UTC. One that names no time zone is in UTC, wherever the program runs.

    Args:
        name: The argument's name, for errors.
        value: A ``datetime``, a ``date`` for its midnight, a time of pandas or NumPy, or text.
    """
    if isinstance(value, date) or type(value).__name__ == "datetime64":
        text = value.isoformat() if isinstance(value, date) else str(value)
    elif isinstance(value, str):
        text = value.strip()
    else:
        raise TypeError(f"{name} must be a datetime, or {_A_TIME}; got {value!r}.")
    try:
        time = _parsed(text)
        return time.replace(tzinfo=time.tzinfo or timezone.utc).astimezone(timezone.utc)
    except (ValueError, OverflowError) as error:
        cause = f" {error}" if isinstance(error, _UnclearTime) else ""
        raise ValueError(f"{name} must be {_A_TIME}, got {value!r}.{cause}") from None


class _UnclearTime(ValueError):
    """A text that could mean more than one time."""


def _parsed(text: str) -> datetime:
    if text.lower() in ("now", "today"):
        return datetime.now(timezone.utc)
    # People mean two hours ahead by "UTC+2". POSIX, which dateutil follows, means two behind.
    text = re.sub(r"(?i)(?:UTC|GMT)\s*(?=[+-]\d)", "", text)
    time, refilled = (parser.parse(text, default=day, tzinfos=_zone) for day in _FILLERS)
    if time != refilled:
        raise _UnclearTime("Give its year, month and day.")
    starts_with_year = re.match(r"\d{4}", text)
    if not starts_with_year and time != parser.parse(text, dayfirst=True, tzinfos=_zone):
        raise _UnclearTime("Its day and its month could be either way round.")
    return time


def _zone(abbreviation: str | None, offset: int | None) -> int:
    """Return a zone's offset in seconds. An abbreviation such as CST stands for several zones."""
    if offset is None and abbreviation is not None:
        raise _UnclearTime(f"In place of {abbreviation}, give its offset, such as +02:00.")
    return offset or 0
