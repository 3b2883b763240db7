"""What stands against each qubit, coupler and gate, and what the user can do about it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import NamedTuple

from qiskit_hamcert.history.history import Answer
from qiskit_hamcert.history.pooling import from_ideal
from qiskit_hamcert.measured.avoid import qubits_to_avoid
from qiskit_hamcert.measured.snapshot import ChipSnapshot, TermKey
from qiskit_hamcert.measured.units import HERTZ, RADIANS
from qiskit_hamcert.report.alarms import AlarmSummary, Move
from qiskit_hamcert.report.curves import label_of, rounded_words
from qiskit_hamcert.report.drawing import Where
from qiskit_hamcert.report.record import ChipRecord, WatchRecord

# A term is at its aim if it is within this many epsilons, which is a strict watch's tolerance.
_NEAR = 0.25


class Action(Enum):
    """What to do about a part of the chip, the most urgent first."""

    AVOID = "Avoid"
    RECALIBRATE = "Recalibrate"
    COMPENSATE = "Compensate"
    CARE = "Use with care"
    UNKNOWN = "Cannot tell"
    LEFT_OUT = "Not watched"


class Place(NamedTuple):
    """The ``qubits`` of a qubit, a coupler or a gate, and the ``watch`` whose map shows it best."""

    qubits: Where
    is_gate: bool = False
    watch: int | None = None


class Finding(NamedTuple):
    """A ``reason`` for an ``action`` on a ``place``.

    A term that ``has_moved`` ranks first, and then the one of the larger ``size`` in epsilons.
    """

    action: Action
    place: Place
    reason: str
    size: float = 0.0
    has_moved: bool = False


def findings_of(chip: ChipRecord, alarms: Sequence[AlarmSummary]) -> list[Finding]:
    """Return all that speaks against using a part as it is. To avoid a qubit settles the rest."""
    avoided = qubits_to_avoid(ChipSnapshot.merged(each.snapshot for each in chip.watches))
    found = []
    for index, watch in enumerate(chip.watches):
        own = [each for each in alarms if each.watch == index]
        found += _of_watch(watch, index, own)
    for qubits, reason in chip.left_out:
        found += [Finding(Action.LEFT_OUT, Place((q,)), reason.rstrip(".")) for q in qubits]
    return [
        *(Finding(Action.AVOID, Place((qubit,)), reason) for qubit, reason in avoided.items()),
        *(each for each in found if avoided.keys().isdisjoint(each.place.qubits)),
    ]


def _of_watch(watch: WatchRecord, index: int, alarms: Sequence[AlarmSummary]) -> list[Finding]:
    """Return what one watch has found. ``alarms`` are its own, the newest first."""
    starts = {each.series.key: each.series.start for each in watch.curves}
    returned = {move.qubits for _, move, _ in _latest_moves(watch, alarms) if move.is_back}
    of_terms = [
        finding
        for key in watch.terms
        for finding in _of_term(watch, index, key, starts.get(key), key.qubits in returned)
    ]
    of_alarms = list(_of_alarms(watch, alarms))
    of_repairs = list(_of_repairs(watch, alarms))
    # Until a block has checked a repair, the latest readings are of a device that is no more.
    repaired = {each.place.qubits for each in of_repairs if each.action is Action.UNKNOWN}
    of_terms = [each for each in of_terms if each.place.qubits not in repaired]
    # A term's own figure says more than that it once alarmed.
    sized = {each.place.qubits for each in of_terms if each.size}
    blind = "a drift could hide there, since the latest block was blind to it"
    return [
        *of_terms,
        *of_repairs,
        *(each for each in of_alarms if each.place.qubits not in sized),
        *(Finding(Action.UNKNOWN, Place((q,), False, index), blind) for q in watch.blind_qubits),
        *_of_noise(watch, index),
    ]


def _of_term(
    watch: WatchRecord, index: int, key: TermKey, start: float | None, is_back: bool
) -> Iterator[Finding]:
    reading, is_gate = watch.terms[key], len(key.gate) == 2
    place = Place(key.gate if is_gate else key.qubits, is_gate, index)
    label = label_of(key) + f" of qubit {key.qubits[0]}" * (is_gate and len(key.qubits) == 1)
    if reading.status == "unsettled" and watch.sees(key.qubits):
        yield Finding(Action.UNKNOWN, place, f"{label} not settled, so it may be anywhere")
    epsilon = watch.epsilon_in(key.unit)
    if not reading.is_known or epsilon is None:
        return

    def words(number: float) -> str:
        return f"{'+' * (number > 0)}{rounded_words(number, key.unit)}"

    drift = 0.0 if start is None else reading.value - from_ideal(key, start)
    # What is left after a return is no news, unless it would count by itself.
    has_moved = reading.status == "moved" and (not is_back or abs(drift) > epsilon)
    if reading.status == "restless":
        # A block that is only a reading learns no range.
        reach = reading.usual_range if reading.usual_range > 0 else 0.0
        usual = f", usual range ±{rounded_words(reach, key.unit)}" * bool(reach)
        yield Finding(Action.CARE, place, f"restless {label}{usual}", reach / epsilon)
        has_moved = abs(drift) > epsilon
    elif key in watch.lately_restless:
        yield Finding(Action.CARE, place, f"{label} was restless a few blocks ago")
    if not (key.unit == HERTZ or (key.unit == RADIANS and key.gate)):
        if has_moved:
            reason = f"{label} moved by {words(drift)}"
            yield Finding(Action.RECALIBRATE, place, reason, abs(drift) / epsilon)
        return
    # A chip's watch has learned its H0, so there a term is off by all of its value, and not only by
    # its drift. A pair's term must be twice a qubit's to have the same Pauli coefficient.
    size = abs(reading.value if watch.is_of_chip else drift) / epsilon / len(key.qubits)
    if (has_moved and size > _NEAR) or (watch.is_of_chip and size >= 1):
        reason = f"{label} is {words(reading.value)}" + f", moved by {words(drift)}" * has_moved
        partly = " (helps only in part)" * (len(key.qubits) > 1)
        yield Finding(Action.COMPENSATE, place, reason + partly, size, has_moved)


def _latest_moves(
    watch: WatchRecord, alarms: Sequence[AlarmSummary]
) -> Iterator[tuple[AlarmSummary, Move, Place]]:
    """Yield the latest alarm on each term's qubits. One that names none stands for them all."""
    seen = set()
    for each in alarms:
        for move in each.moves or [Move((qubit,), None, "") for qubit in watch.qubits]:
            if move.qubits not in seen:
                seen.add(move.qubits)
                yield each, move, Place(move.place, bool(move.gate), each.watch)


def _of_alarms(watch: WatchRecord, alarms: Sequence[AlarmSummary]) -> Iterator[Finding]:
    for each, move, place in _latest_moves(watch, alarms):
        found = f"block {each.block} found a change"
        if each.answer in (Answer.OPEN, Answer.KEPT):
            if not _came_back(watch, move.qubits, each.alarm.block):
                yield Finding(Action.RECALIBRATE, place, f"{found}, and nothing was updated")
        elif each.answer is not Answer.HOOK and not watch.terms:
            reason = f"{found} of unknown size, which the watch now takes as normal"
            yield Finding(Action.CARE, place, reason)


def _of_repairs(watch: WatchRecord, alarms: Sequence[AlarmSummary]) -> Iterator[Finding]:
    repairs = watch.history.repairs
    by_qubits = {each.term.qubits: each for each in repairs.open.values()}
    for each, move, place in _latest_moves(watch, alarms) if by_qubits else ():
        is_latest = each.alarm.block == repairs.latest_block and each.answer is Answer.HOOK
        # A repair without qubits is one of the whole device.
        repair = by_qubits.get(move.qubits) or (by_qubits.get(()) if is_latest else None)
        if repair is None:
            continue
        if not repair.is_checked:
            reason = f"no block has checked your repair after block {each.block}"
            yield Finding(Action.UNKNOWN, place, reason)
        elif move.repair == "is not known":
            yield Finding(Action.UNKNOWN, place, move.about_repair)
        else:
            yield Finding(Action.RECALIBRATE, place, "your repair did not bring it back")


def _came_back(watch: WatchRecord, qubits: Where, block: int) -> bool:
    """Tell whether a block after an alarm has found all the terms on some qubits at H0."""
    own = [c for c in watch.curves if c.series.key.qubits == qubits and c.series.h0 is not None]
    seen = [each for each in own if each.series.latest is not None]
    if not seen or watch.epsilon is None:
        return False
    return all(each.series.was_near_h0(_NEAR * watch.epsilon[0], block) for each in seen)


def _of_noise(watch: WatchRecord, index: int) -> Iterator[Finding]:
    by_figure = defaultdict(list)
    for notice in watch.history.notices:
        by_figure[notice.gate or (notice.qubit,), notice.quantity].append(notice)
    for (qubits, _), (*_, latest) in by_figure.items():
        if not latest.recovered:
            yield Finding(Action.CARE, Place(qubits, len(qubits) > 1, index), latest.change)
