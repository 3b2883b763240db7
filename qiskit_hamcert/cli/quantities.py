"""Quantities as people type them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6}
_RADIANS = {"urad": 1e-6, "mrad": 1e-3, "rad": 1.0}
_SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86400.0),
    **dict.fromkeys(["w", "week", "weeks"], 7 * 86400.0),
}
UNITS = frozenset({*_HERTZ, *_RADIANS, *_SECONDS})
NUMBER = r"(?:[0-9]+\.[0-9]*|\.?[0-9]+)(?:e[+-]?[0-9]{1,3})?"

_TERM = re.compile(rf"({NUMBER})\s*([a-z]+)\s*")
_RANGE = re.compile(r"([0-9]{1,5})(?:-([0-9]{1,5}))?")
_LONGEST_SECONDS = 366 * 86400.0


def plain(text: str) -> str:
    """Return text in lower case, with either sign for micro as u."""
    return text.casefold().replace("\N{GREEK SMALL LETTER MU}", "u")


def goes_on(text: str, word: str) -> bool:
    """Tell whether a word of the command line is the rest of the quantity before it.

    >>> goes_on("1h", "30min"), goes_on("5", "kHz"), goes_on("5kHz", "fake_fez")
    (True, True, False)
    """
    text, word = plain(text), plain(word)
    if word in ("a", "per", "gate"):
        return re.search(r"rad( a| per)?$", text) is not None
    unit = rf"(?:{'|'.join(UNITS)})"
    if re.search(rf"{NUMBER}$", text):
        return re.fullmatch(rf"{unit}(/gate)?", word) is not None
    return re.fullmatch(rf"({NUMBER}{unit})*({NUMBER}({unit})?)", word) is not None


def frequency(text: str) -> float:
    """Return hertz.

    >>> frequency("5 kHz"), frequency("500hz")
    (5000.0, 500.0)
    """
    hertz = _read(text, _HERTZ, "a frequency in Hz, kHz or MHz, such as 5kHz")
    if not 100 <= hertz <= 1e6:
        raise ValueError(f"must be from 100 Hz to 1 MHz, got {text!r}")
    return hertz


def angle(text: str) -> float:
    """Return radians."""
    bare = re.sub(r"(/|\s(a|per)\s)\s*gate\s*$", "", text, flags=re.IGNORECASE)
    radians = _read(bare, _RADIANS, "a gate's phase in mrad or rad, such as 10mrad")
    if not 5e-4 <= radians <= 0.5:
        raise ValueError(f"must be from 0.5 mrad to 0.5 rad, got {text!r}")
    return radians


def duration(text: str) -> float:
    """Return seconds.

    >>> duration("10min"), duration("1h 30min")
    (600.0, 5400.0)
    """
    seconds = _read(text, _SECONDS, "a time in s, min, h or d, such as 10min")
    if seconds > _LONGEST_SECONDS:
        raise ValueError(f"must be at most a year, got {text!r}")
    return seconds


def pause(text: str) -> float:
    """Return the seconds between two shots."""
    seconds = _read(text, _SECONDS, "a time in us or ms, such as 250us")
    if seconds > 1:
        raise ValueError(f"must be at most a second, such as 250us; got {text!r}")
    return seconds


def budget(text: str) -> float:
    """Return seconds, or infinity for ``none``."""
    return math.inf if text.strip().lower() == "none" else duration(text)


def qubits(text: str) -> tuple[int, ...]:
    """Return sorted physical qubits. A range includes both its ends.

    >>> qubits("0-3, 33")
    (0, 1, 2, 3, 33)
    """
    found: set[int] = set()
    tidy = re.sub(r"\s*[-–]\s*", "-", " ".join(text.strip().strip("[]").split()))
    for part in re.split(r" ?, ?| ", tidy.removesuffix(",").strip()):
        match = _RANGE.fullmatch(part)
        if not match:
            raise ValueError(f"must be numbers and ranges, such as 0-20,33; got {text!r}")
        first, last = int(match[1]), int(match[2] or match[1])
        if first > last:
            raise ValueError(f"a range must rise, got {part!r}; write {last}-{first}")
        found.update(range(first, last + 1))
    return tuple(sorted(found))


def whole_number(text: str) -> int:
    """Return a count, which may be 0."""
    if not re.fullmatch(r"[0-9]{1,18}", text.strip()):
        raise ValueError(f"must be a whole number, 0 or more, got {text!r}")
    return int(text)


def _read(text: str, units: Mapping[str, float], wanted: str) -> float:
    """Add up terms in falling units, as in 1h30min."""
    rest, total, larger = plain(text).strip(), 0.0, math.inf
    if re.fullmatch(NUMBER, rest):
        raise ValueError(f"{text!r} has no unit; give {wanted}")
    while True:
        match = _TERM.match(rest)
        if not match or units.get(match[2], math.inf) >= larger:
            raise ValueError(f"must be {wanted}; got {text!r}")
        larger, rest = units[match[2]], rest[match.end() :]
        total += float(match[1]) * larger
        if not rest:
            # So that 1.1 kHz is the same setting as 1100 Hz.
            return float(f"{total:.12g}")
