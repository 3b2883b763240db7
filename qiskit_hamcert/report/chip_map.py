"""The map of the chip: the colour and the marks of each qubit and coupler."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from qiskit_hamcert.probes.units import HERTZ, RADIANS
from qiskit_hamcert.report.drawing import Drawing, Where, drawing
from qiskit_hamcert.report.record import WatchRecord
from qiskit_hamcert.report.series import FRACTION, TimeSeries, readable
from qiskit_hamcert.report.summary import findings

_TITLES = {
    HERTZ: "Detuning and ZZ rate",
    RADIANS: "Gate phase",
    "": "Largest Pauli term",
    FRACTION: "Rejection rate",
    None: "Alarms",
}
# Purple to orange, which stay apart under every kind of colour blindness. Its ends are too dark.
_COLOURS, _REACH = colormaps["PuOr_r"], 0.38
_LISTED = 5


@dataclass(frozen=True)
class MapElement:
    """A watched qubit or coupler.

    Attributes:
        qubits: Its one or two physical qubits.
        series: Its quantity that has drifted most, if any was measured.
        fill: Its colour, or ``None`` without a drift to show.
        is_dark: Whether text on it must be white.
        is_blind: Whether the latest block was blind to it.
        alarms: How many alarms named it.
    """

    qubits: Where
    series: TimeSeries | None
    fill: str | None
    is_dark: bool
    is_blind: bool
    alarms: int


@dataclass(frozen=True)
class ChipMap:
    """The map of the watches that measure in one unit.

    Attributes:
        title: What the colours show.
        members: The indices of those watches.
        parts: The watched qubits and couplers.
        largest: The parts that have clearly drifted, by the size of the drift.
        limit: The drift that gets the deepest colour, in ``unit``. ``None`` if none is measured.
        unit: The unit that people read.
        drawing: Where everything stands.
    """

    title: str
    members: list[int]
    parts: dict[Where, MapElement]
    largest: list[MapElement]
    limit: float | None
    unit: str
    drawing: Drawing


def chip_maps(sources: Sequence[WatchRecord]) -> list[ChipMap]:
    """Return one map for each unit of drift. The layers of a chip's gates share theirs."""
    groups: dict[str | None, list[int]] = defaultdict(list)
    units = [next((s.unit for s in each.series if s.start is not None), None) for each in sources]
    # A watch without a block yet joins the others.
    usual = next((unit for unit in units if unit is not None), None)
    for index, (source, unit) in enumerate(zip(sources, units, strict=True)):
        if source.qubits:
            groups[unit if len(source.blocks) else usual].append(index)
    return [_chip_map(unit, members, sources) for unit, members in groups.items()]


def colour(share: float) -> str:
    """Return the colour of a drift, given as a share of the limit with its sign."""
    return to_hex(_COLOURS(0.5 + _REACH * min(max(share, -1.0), 1.0)))


def _chip_map(unit: str | None, members: list[int], everything: Sequence[WatchRecord]) -> ChipMap:
    sources = [everything[index] for index in members]
    leaders = _leaders(sources)
    limit = _limit(sources, [abs(each.drift) for each in leaders.values() if each and each.drift])
    blind = {(qubit,) for each in sources for qubit in each.blind_qubits}
    alarms = Counter(where for each in findings(sources) for where in dict(each.moves))
    parts = {}
    for where, series in sorted(leaders.items()):
        share = None if series is None or series.drift is None else series.drift / limit
        fill = None if share is None else colour(share)
        is_dark = abs(share or 0.0) > 0.75
        parts[where] = MapElement(where, series, fill, is_dark, where in blind, alarms[where])
    clear = [
        (abs(series.drift), where)
        for where, series in leaders.items()
        if series and series.drift and abs(series.drift) > 4 * series.drift_error
    ]
    multiple, shown = readable(unit or "")
    coupling: list[list[int]] = next(
        (each.about["coupling"] for each in sources if each.about.get("coupling")), []
    )
    return ChipMap(
        _TITLES[unit],
        members,
        parts,
        [parts[where] for _, where in sorted(clear, reverse=True)[:_LISTED]],
        None if unit is None else limit / multiple,
        shown,
        drawing(list(parts), [tuple(pair) for pair in coupling]),
    )


def _leaders(sources: Sequence[WatchRecord]) -> dict[Where, TimeSeries | None]:
    """Return the quantity with the largest drift on each qubit and pair."""
    own: dict[Where, list[TimeSeries]] = {(qubit,): [] for each in sources for qubit in each.qubits}
    for series in (each for source in sources for each in source.series):
        if series.start is not None and len(series.qubits) <= 2:
            own.setdefault(series.qubits, []).append(series)
    return {
        where: max(found, key=lambda each: abs(each.drift or 0.0), default=None)
        for where, found in own.items()
    }


def _limit(sources: Sequence[WatchRecord], drifts: list[float]) -> float:
    """Return a round drift that leaves noise pale, and that a few outliers do not stretch."""
    floors = [2 * each.epsilon[0] for each in sources if each.epsilon] or [0.2]
    least = max(*floors, float(np.percentile(drifts or [0.0], 95)))
    decade = 10.0 ** math.floor(math.log10(least))
    return next(m * decade for m in (1, 1.5, 2, 3, 5, 10) if m * decade >= least * (1 - 1e-9))
