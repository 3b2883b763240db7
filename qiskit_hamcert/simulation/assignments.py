"""Checks of the noise that a user assigns to a simulated device."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_hamcert import _checks


def by_qubit(name: str, value: Any, default: Sequence[int], size: int) -> dict[int, Any]:
    """Return a dict's or a pandas Series' entries, or one value for each default qubit."""
    if not isinstance(value, Mapping) and not hasattr(value, "items"):
        return dict.fromkeys(default, value)
    changes = {_checks.integer(f"Each key of {name}", q, minimum=0): v for q, v in value.items()}
    if max(changes, default=0) >= size:
        raise ValueError(
            f"The keys of {name} must be physical qubits below {size}, got {max(changes)}."
        )
    return changes


def misreading(value: Any) -> tuple[float, float]:
    """Return P(1|0) and P(0|1) from the pair, or from one number for both."""
    pair = [_checks.real("readout_error", each) for each in np.ravel(value)]
    if len(pair) not in (1, 2) or not all(0 <= each <= 1 for each in pair):
        raise ValueError(f"readout_error must be a probability or two, got {value!r}.")
    return pair[0], pair[-1]


def lifetimes(qubit: int, value: Any, present: tuple[float, float]) -> tuple[float, float]:
    """Return T1 and T2, with the present one in place of ``None`` or NaN."""
    pair = np.asarray(value, dtype=object)
    if pair.shape != (2,) or not all(each is None or _is_number(each) for each in pair):
        raise TypeError(
            f"lifetimes must give qubit {qubit} a pair (t1, t2) in seconds, got {value!r}."
        )
    t1, t2 = (
        old if new is None or math.isnan(new) else float(new)
        for new, old in zip(pair, present, strict=True)
    )
    if min(t1, t2) <= 0:
        raise ValueError(
            f"lifetimes must be positive, got {value!r} for qubit {qubit}. Use math.inf for no "
            "decay, and None to keep a value."
        )
    return t1, t2


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
