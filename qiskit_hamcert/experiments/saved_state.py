"""A monitor's reading, and the checks that a saved one and its charts must pass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.inputs import as_time
from qiskit_hamcert.statistics.cusum import Candidate, Charts
from qiskit_hamcert.statistics.fit import Fit
from qiskit_hamcert.statistics.ranges import UsualRange

# Block numbers are kept in arrays of 64 bits, and pass through tools that read them as floats.
_MAX_BLOCKS = 2**53
_IMPOSSIBLE = "its reading is not that of any monitor"


class Changepoint(NamedTuple):
    """When one qubit changed, as numbers of blocks that came before.

    Attributes:
        likeliest: The best guess.
        earliest: A 95% lower bound, for the drifts that epsilon covers.
    """

    likeliest: int
    earliest: int


class Measured(NamedTuple):
    """The ``time`` at which a block ended, and the name of its ``backend``, if they are known."""

    time: datetime | None = None
    backend: str | None = None

    def to_list(self) -> list[str | None]:
        """Return plain JSON."""
        return [self.time.isoformat() if self.time else None, self.backend]

    @classmethod
    def from_list(cls, saved: Sequence[Any]) -> Measured:
        """Read :meth:`to_list`'s form."""
        time, backend = saved
        return cls(time and as_time("Its time", time), _checks.name_or_none("backend", backend))


@dataclass(frozen=True)
class ChartReading:
    """What the charts say after a block. Most fields are ``MonitorState``'s properties.

    Attributes:
        changepoints: That of each drifted qubit.
        excess: How far each series is above its threshold. Version 2 did not save it.
        wavering: Marginal qubits, each with how many blocks in a row spoke against its place on or
            off the blind list.
        is_strained: Whether the qubits have proved so hard to see that blocks get more shots.
        measured: In an alarm with a ``fit``, when and where its block ran. It is new in version 4.
    """

    cusum: float
    threshold: float
    changepoint: int | None = None
    earliest_changepoint: int | None = None
    drifted_qubits: tuple[int, ...] = ()
    cause: str | None = None
    blind_qubits: tuple[int, ...] = ()
    fit: Fit | None = None
    changepoints: tuple[Changepoint, ...] = ()
    ranges: tuple[UsualRange, ...] = ()
    excess: tuple[float, ...] = ()
    wavering: tuple[tuple[int, int], ...] = ()
    is_strained: bool = False
    measured: Measured = field(default_factory=Measured)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {
            **{name: list(x) if isinstance(x, tuple) else x for name, x in vars(self).items()},
            "measured": self.measured.to_list(),
            "fit": self.fit and self.fit.to_dict(),
            "changepoints": list(map(list, self.changepoints)),
            "wavering": list(map(list, self.wavering)),
            "ranges": [[kind, list(qubits), *rest] for kind, qubits, *rest in self.ranges],
        }


def upgraded(body: Mapping[str, Any], num_qubits: int) -> Mapping[str, Any]:
    """Return a saved state of any version in the form of the newest."""
    fields = body["reading"]
    if body["version"] < 2:
        body, fields = {**body, "memory": None}, {**fields, "blind_qubits": [], "fit": None}
    if body["version"] < 3:
        dates = [fields["changepoint"], fields["earliest_changepoint"]]
        later = {
            "changepoints": [dates for _ in fields["drifted_qubits"]],
            "ranges": [],
            "excess": [],
            "wavering": [],
            "is_strained": False,
        }
        body = {**body, "reading": {**fields, **later}, "restarts": [0] * num_qubits}
    if body["version"] < 4:
        body = {**body, "reading": {**body["reading"], "measured": [None, None]}}
    return body


def read_charts(body: Mapping[str, Any], series: int) -> Charts:
    """Read saved charts, and refuse those that no monitor could have had."""
    blocks = _checks.integer("blocks", body["blocks"], minimum=0)
    sums, starts = (_table(body[name]) for name in ("sums", "starts"))
    candidates = tuple(
        tuple(
            Candidate(
                _checks.integer("A changepoint", start, 0), _checks.real("Its evidence", nats)
            )
            for start, nats in each
        )
        for each in body["candidates"]
    )
    if not (
        sums.shape == starts.shape
        and len(sums) == len(candidates) == series
        and starts.dtype.kind == "i"
        and min(sums.min(), starts.min()) >= 0
        and max(starts.max(), *(max(each).start for each in candidates)) <= blocks < _MAX_BLOCKS
    ):
        raise ValueError("its charts are not those of any monitor")
    return Charts(blocks, sums.astype(float), starts, candidates)


def read_reading(fields: Mapping[str, Any], charts: Charts, qubits: Sequence[int]) -> ChartReading:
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
        _changepoint(likeliest, earliest, charts.blocks)
    elif (likeliest, earliest, cause, drifted) != (None, None, None, ()):
        raise ValueError(_IMPOSSIBLE)
    dates = tuple(
        _changepoint(best, first, charts.blocks) for best, first in fields["changepoints"]
    )
    ranges = tuple(map(UsualRange.from_list, fields["ranges"]))
    excess = tuple(_checks.real("A chart's excess", each) for each in fields["excess"])
    wavering = tuple((qubit, _checks.integer("A streak", n)) for qubit, n in fields["wavering"])
    named = {
        *drifted,
        *blind,
        *dict(wavering),
        *(qubit for each in ranges for qubit in each.qubits),
    }
    is_whole = len(dates) == len(drifted) and len(excess) in (0, len(charts.sums))
    if not (is_whole and cusum >= 0 and named <= set(qubits)):
        raise ValueError(_IMPOSSIBLE)
    fit = None if fields["fit"] is None else Fit.from_dict(fields["fit"])
    found = likeliest, earliest, drifted, cause, blind, fit, dates, ranges, excess, wavering
    later = fields["is_strained"] is True, Measured.from_list(fields["measured"])
    return ChartReading(cusum, threshold, *found, *later)


def read_restarts(values: Any, blocks: int, num_qubits: int) -> tuple[int, ...]:
    """Read after how many blocks each qubit's charts were last restarted."""
    restarts = tuple(_checks.integer("Each of restarts", each, 0) for each in values)
    if len(restarts) != num_qubits or max(restarts) > blocks:
        raise ValueError("its restarts are not those of any monitor")
    return restarts


def _changepoint(likeliest: Any, earliest: Any, blocks: int) -> Changepoint:
    first = _checks.integer("earliest_changepoint", earliest, minimum=0)
    if _checks.integer("changepoint", likeliest, minimum=first) > blocks:
        raise ValueError(_IMPOSSIBLE)
    return Changepoint(likeliest, first)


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
