"""A monitor's reading, and the checks that a saved one and its charts must pass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.fit import Fit

# Block numbers are kept in arrays of 64 bits, and pass through tools that read them as floats.
_MAX_BLOCKS = 2**53


@dataclass(frozen=True)
class Reading:
    """What the charts say after a block. The fields are ``MonitorState``'s properties."""

    cusum: float
    threshold: float
    changepoint: int | None = None
    earliest_changepoint: int | None = None
    drifted_qubits: tuple[int, ...] = ()
    cause: str | None = None
    blind_qubits: tuple[int, ...] = ()
    fit: Fit | None = None


def read_charts(body: Mapping[str, Any], series: int) -> Charts:
    """Read saved charts, and refuse those that no monitor could have had."""
    blocks = _checks.integer("blocks", body["blocks"], minimum=0)
    sums, starts = (_table(body[name]) for name in ("sums", "starts"))
    candidates = tuple(
        tuple(
            (_checks.integer("A changepoint", start, 0), _checks.real("Its evidence", nats))
            for start, nats in each
        )
        for each in body["candidates"]
    )
    if not (
        sums.shape == starts.shape
        and len(sums) == len(candidates) == series
        and starts.dtype.kind == "i"
        and min(sums.min(), starts.min()) >= 0
        and max(starts.max(), *(max(each)[0] for each in candidates)) <= blocks < _MAX_BLOCKS
    ):
        raise ValueError("its charts are not those of any monitor")
    return Charts(blocks, sums.astype(float), starts, candidates)


def read_reading(fields: Mapping[str, Any], blocks: int, qubits: Sequence[int]) -> Reading:
    """Read a saved reading, and refuse one that contradicts itself or its monitor."""
    cusum, threshold = (_checks.real(name, fields[name]) for name in ("cusum", "threshold"))
    drifted, blind = (
        tuple(_checks.integer("Each qubit", qubit, 0) for qubit in fields[name])
        for name in ("drifted_qubits", "blind_qubits")
    )
    likeliest, earliest, cause = (
        fields[name] for name in ("changepoint", "earliest_changepoint", "cause")
    )
    if cusum >= threshold:
        _checks.one_of("cause", cause, ("evolution", "spam"))
        first = _checks.integer("earliest_changepoint", earliest, minimum=0)
        is_possible = _checks.integer("changepoint", likeliest, minimum=first) <= blocks
    else:
        is_possible = (likeliest, earliest, cause, drifted) == (None, None, None, ())
    if not (is_possible and cusum >= 0 and set(qubits).issuperset(drifted + blind)):
        raise ValueError("its reading is not that of any monitor")
    fit = None if fields["fit"] is None else Fit.from_dict(fields["fit"])
    return Reading(cusum, threshold, likeliest, earliest, drifted, cause, blind, fit)


def read_trace(rows: Any, length: int) -> list[list[float]]:
    """Read a saved trace of a known number of blocks."""
    if len(rows) != length:
        raise ValueError(f"its trace has {len(rows)} blocks, not {length}")
    return _table(rows).astype(float).tolist() if length else []


def _table(rows: Any) -> np.ndarray:
    table = np.array(rows)
    if table.ndim != 2 or table.dtype.kind not in "if":
        raise ValueError("a table of numbers has something else in it")
    return table
