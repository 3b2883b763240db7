"""Checks of scalar arguments. Each error names the argument, the rule and the value."""

from __future__ import annotations

import itertools
import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

#: The most qubits in a list, and the bound on their indices.
MAX_QUBITS = 100_000
#: The most settings in a run, and the most when multiplied by the qubits.
MAX_SAMPLES = 1_000_000
MAX_QUBIT_SAMPLES = 20_000_000


def real(name: str, value: Any) -> float:
    """Return a finite real number. One with an error bar, as estimates give, loses the bar."""
    value = getattr(value, "nominal_value", value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        hint = f" Pass its .{name}." if name in dir(value) else ""
        raise TypeError(f"{name} must be a real number, got {value!r}.{hint}")
    if isinstance(value, int) and value.bit_length() > 1023:
        raise ValueError(f"{name} must be finite, got an integer of {value.bit_length()} bits.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value!r}.")
    return float(value)


def above(name: str, value: Any, bound: float = 0.0) -> float:
    """Return a finite real number greater than ``bound``."""
    number = real(name, value)
    if number <= bound:
        raise ValueError(f"{name} must be greater than {bound:g}, got {value!r}.")
    return number


def between(name: str, value: Any, low: float, high: float) -> float:
    """Return a real number strictly between two bounds."""
    number = real(name, value)
    if not low < number < high:
        raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}, got {value!r}.")
    return number


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return a Python integer that is at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def keyed_by_qubits(name: str, value: Any) -> dict[Any, Any]:
    """Return a dict or a table's column as a dict. ``None`` is an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping) and not (hasattr(value, "items") and np.ndim(value) == 1):
        raise TypeError(f"{name} must be a dict keyed by physical qubits, got {value!r}.")
    return dict(value.items())


def fingerprint(name: str, value: Any) -> str:
    """Return a fingerprint that was read from a file."""
    if not isinstance(value, str) or not re.fullmatch("[0-9a-f]{16}", value):
        raise ValueError(f"{name} must be a fingerprint of 16 hexadecimal digits, got {value!r}.")
    return value


def name_or_none(name: str, value: Any) -> str | None:
    """Return a string, or ``None``."""
    if value is not None and not isinstance(value, str):
        raise TypeError(f"{name} must be a name, got {value!r}.")
    return value


def qubit_indices(name: str, value: Any) -> tuple[int, ...]:
    """Return distinct qubit indices, at least one."""
    if isinstance(value, (str, set, frozenset)) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of qubit indices, such as [0, 1], got {value!r}.")
    first = itertools.islice(value, MAX_QUBITS + 1)
    qubits = tuple(integer(f"Each of {name}", qubit, minimum=0) for qubit in first)
    if max(qubits, default=0) >= MAX_QUBITS:
        raise ValueError(f"Each of {name} must be below {MAX_QUBITS:,}, got {max(qubits):,}.")
    if not qubits or len(set(qubits)) != len(qubits):
        raise ValueError(f"{name} must hold at least one qubit and no duplicate, got {value!r}.")
    return qubits


def num_samples(value: Any, num_qubits: int) -> int:
    """Return a number of settings whose circuits could be built."""
    count, limit = integer("num_samples", value), min(MAX_SAMPLES, MAX_QUBIT_SAMPLES // num_qubits)
    if count > limit:
        raise ValueError(
            f"num_samples must be at most {limit:,} on {num_qubits} qubits, for each is a circuit; "
            f"got {count:,}. Raise the shots instead."
        )
    return count


def concrete_seed(seed: Any) -> int:
    """Return an integer seed that can be saved, drawing one from ``None`` or a generator."""
    if seed is None or isinstance(seed, (np.random.Generator, np.random.SeedSequence)):
        # Below 2**53, so that any JSON reader keeps it exact.
        return int(np.random.default_rng(seed).integers(2**53))
    return integer("seed", seed, minimum=0)


def same_width(width: int, qubits: Collection[int]) -> None:
    """Refuse a Hamiltonian that does not have one qubit for each physical qubit."""
    if width != len(qubits):
        raise ValueError(
            f"hamiltonian must act on the {len(qubits)} physical_qubits, but it has {width}. Its "
            "qubit i, counted from the right of a label, is physical_qubits[i]."
        )
