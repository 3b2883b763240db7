"""The map of the chip: the colour and the marks of each qubit and coupler."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap, to_hex

from qiskit_hamcert.measured.snapshot import FRACTION
from qiskit_hamcert.measured.units import HERTZ, RADIANS
from qiskit_hamcert.report.advice import Advice
from qiskit_hamcert.report.alarms import AlarmSummary
from qiskit_hamcert.report.curves import Curve, readable
from qiskit_hamcert.report.drawing import Drawing, Where, drawing
from qiskit_hamcert.report.findings import Action
from qiskit_hamcert.report.record import WatchRecord

_TITLES = {
    HERTZ: "Detuning and ZZ rate",
    RADIANS: "Gate phase",
    "": "Largest Pauli term",
    FRACTION: "Rejection rate",
    None: "Alarms",
}
# The address of a qubit or coupler begins with the letter of its map.
_LETTERS = {HERTZ: "q", RADIANS: "g", "": "p", FRACTION: "r", None: "a"}
# Purple to orange, which stay apart under every kind of colour blindness. Its ends are too dark.
_COLOURS, _REACH = colormaps["PuOr_r"], 0.38
# On a dark page, no drift must be dark too.
_DARK_COLOURS = LinearSegmentedColormap.from_list("dark", ["#b9a2ff", "#2b323c", "#ffab40"], 255)
_LISTED = 5
# A rejection rate has no epsilon. This rise of one gets the deepest colour.
_REJECTION_LIMIT = 0.2
#: Only so many of the latest alarms are marked, or in a week every qubit would be.
MARKED_ALARMS = 5


@dataclass(frozen=True)
class MapElement:
    """A watched qubit or coupler.

    Attributes:
        qubits: Its one or two physical qubits.
        curve: Its figure that has drifted most, if any was measured.
        share: That drift over the map's limit, or ``None`` without a drift to show.
        is_blind: Whether a term of it is not known, as the model's table says too.
        is_unsettled: Whether that is because its readings fit several values.
        is_restless: Whether one of its terms is.
        alarms: How many alarms named it.
        is_marked: Whether one of the latest alarms did, for a change that was no return.
        is_back: Whether the latest that did found it back near its first value.
        advice: What to do about it, and why.
    """

    qubits: Where
    curve: Curve | None
    share: float | None
    is_blind: bool
    is_unsettled: bool
    is_restless: bool
    alarms: int
    is_marked: bool
    is_back: bool
    advice: dict[Action, str]

    @property
    def is_avoided(self) -> bool:
        """Whether the advice is to do without it."""
        return Action.AVOID in self.advice


@dataclass(frozen=True)
class ChipMap:
    """The map of the watches that measure in one unit.

    Attributes:
        title: What the colours show.
        letter: What its addresses begin with.
        members: The indices of those watches.
        parts: The watched qubits and couplers.
        largest: The parts that have clearly drifted, by the size of the drift.
        limit: The drift that gets the deepest colour, in ``unit``. ``None`` if none is measured.
        unit: The unit that people read.
        drawing: Where everything stands.
    """

    title: str
    letter: str
    members: list[int]
    parts: dict[Where, MapElement]
    largest: list[MapElement]
    limit: float | None
    unit: str
    drawing: Drawing


def chip_maps(
    sources: Sequence[WatchRecord], alarms: Sequence[AlarmSummary], advice: Advice
) -> list[ChipMap]:
    """Return one map for each unit of drift. The layers of a chip's gates share theirs."""
    groups: dict[str | None, list[int]] = defaultdict(list)
    terms = ([c.series for c in each.curves if c.series.start is not None] for each in sources)
    units = [own[0].unit if own else None for own in terms]
    # A watch without a block yet joins its neighbour, which as a rule is the layer before it.
    usual = next((unit for unit in units if unit is not None), None)
    for index, (source, unit) in enumerate(zip(sources, units, strict=True)):
        usual = usual if unit is None else unit
        if source.qubits:
            groups[unit if len(source.blocks) else usual].append(index)
    return [_chip_map(unit, own, sources, alarms, advice) for unit, own in groups.items()]


def colour(share: float) -> str:
    """Return the CSS colour of a drift, given as a share of the limit with its sign."""
    share = min(max(share, -1.0), 1.0)
    light, dark = _COLOURS(0.5 + _REACH * share), _DARK_COLOURS(0.5 + share / 2)
    return f"light-dark({to_hex(light)}, {to_hex(dark)})"


def _chip_map(
    unit: str | None,
    members: list[int],
    everything: Sequence[WatchRecord],
    alarms: Sequence[AlarmSummary],
    advice: Advice,
) -> ChipMap:
    sources = [everything[index] for index in members]
    curves: dict[Where, list[Curve]] = {(qubit,): [] for each in sources for qubit in each.qubits}
    for curve in (each for source in sources for each in source.curves):
        if curve.series.start is not None and len(curve.series.key.qubits) <= 2:
            for place in curve.places:
                curves.setdefault(place, []).append(curve)
    leaders = {
        where: max(own, key=lambda each: (each.status == "unsettled", each.size), default=None)
        for where, own in sorted(curves.items())
    }
    limit = _limit(sources)
    blind = {(qubit,) for each in sources for qubit in each.blind_qubits}
    # For each alarm, whether all that it found on a place was a return.
    named: list[dict[Where, bool]] = []
    for each in (each for each in alarms if each.watch in members):
        moves = sorted(each.moves, key=lambda move: not move.is_back)
        named.append({at: move.is_back for move in moves for at in (move.place, move.qubits)})
    counts = Counter(place for each in named for place in each)
    is_back = {place: back for each in named[::-1] for place, back in each.items()}
    marked = set().union(*named[:MARKED_ALARMS])
    reasons = _reasons(advice, members)
    parts = {
        where: MapElement(
            where,
            curve,
            math.copysign(curve.size, curve.drift[0]) / limit if curve and curve.drift else None,
            where in blind or any(each.status in ("blind", "unsettled") for each in curves[where]),
            bool(curve and curve.status == "unsettled"),
            any(each.status == "restless" for each in curves[where]),
            counts[where],
            where in marked and not is_back[where],
            is_back.get(where, False),
            reasons[where],
        )
        for where, curve in leaders.items()
    }
    clear = [
        (curve.size, where)
        for where, curve in leaders.items()
        if curve and curve.drift and curve.size > 4 * curve.drift[1] and where == curve.places[0]
    ]
    multiple, shown = readable(unit or "")
    coupling = next((each.header.coupling for each in sources if each.header.coupling), ())
    return ChipMap(
        _TITLES[unit],
        _LETTERS[unit],
        members,
        parts,
        [parts[where] for _, where in sorted(clear, reverse=True)[:_LISTED]],
        None if unit is None else limit / multiple,
        shown,
        drawing(list(parts), list(coupling)),
    )


def _reasons(advice: Advice, members: list[int]) -> dict[Where, dict[Action, str]]:
    """Return by place the advice that a map's watches gave, or that holds for all watches."""
    reasons: dict[Where, dict[Action, str]] = defaultdict(dict)
    for group in advice.groups:
        for places, reason in group.points:
            for place in (each for each in places if each.watch in (None, *members)):
                reasons[place.qubits][group.action] = reason
    return reasons


def _limit(sources: Sequence[WatchRecord]) -> float:
    """Return a round drift of about twice epsilon. No reading moves it, so none pales another."""
    least = max([2 * each.epsilon[0] for each in sources if each.epsilon] or [_REJECTION_LIMIT])
    decade = 10.0 ** math.floor(math.log10(least))
    return next(m * decade for m in (1, 1.5, 2, 3, 5, 10) if m * decade >= least * (1 - 1e-9))
