"""What the page says of the alarms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit_hamcert.history.alarm import Alarm
from qiskit_hamcert.history.history import Answer, History
from qiskit_hamcert.history.rows import RepairOutcome
from qiskit_hamcert.measured.units import describe_change, gates_of
from qiskit_hamcert.report.drawing import Where
from qiskit_hamcert.report.record import ChipRecord


class Move(NamedTuple):
    """One term to which an alarm was put down.

    Attributes:
        qubits: Its qubits.
        gate: The gate that it belongs to, if any.
        words: Its change.
        gates: That gate, or both of those that it lies between.
        is_back: Whether the change took it back to its first value.
        repair: What the next block made of the user's repair of it, if there was one.
    """

    qubits: Where
    gate: Where | None
    words: str
    gates: tuple[Where, ...] = ()
    is_back: bool = False
    repair: RepairOutcome | None = None

    @property
    def place(self) -> Where:
        """Where the map shows it."""
        return self.gate or self.qubits

    @property
    def about_repair(self) -> str:
        """Whether the repair worked, in words."""
        subject = "whether the repair worked" if self.repair == "is not known" else "the repair"
        return f"{subject} {self.repair}" if self.repair else ""


@dataclass(frozen=True)
class AlarmSummary:
    """An alarm, and what followed.

    Attributes:
        watch: The index of its watch.
        block: Its block's number on the page.
        alarm: What the watch found.
        moves: The terms that moved.
        answer: What the watch did next.
    """

    watch: int
    block: int
    alarm: Alarm
    moves: list[Move]
    answer: Answer


class AlarmedPlace(NamedTuple):
    """A qubit, coupler or gate: how many ``alarms`` named it, the ``latest``, and its ``move``."""

    alarms: int
    latest: AlarmSummary
    move: Move


def alarms_of(chip: ChipRecord) -> list[AlarmSummary]:
    """Return every alarm, the newest first."""
    found = [
        AlarmSummary(
            index,
            chip.numbers[index][alarm.block - 1],
            alarm,
            _moves(alarm, watch.history),
            watch.history.answers[alarm.block],
        )
        for index, watch in enumerate(chip.watches)
        for alarm in watch.alarms
    ]
    return sorted(found, key=lambda each: (each.alarm.time, each.block))[::-1]


def most_alarmed(alarms: Sequence[AlarmSummary]) -> list[AlarmedPlace]:
    """Sum up the alarms by place, the most often named first."""
    named: dict[tuple[Where, bool], list[tuple[AlarmSummary, Move]]] = defaultdict(list)
    for each in alarms:
        for place, move in {(m.place, bool(m.gate)): m for m in reversed(each.moves)}.items():
            named[place].append((each, move))
    places = [AlarmedPlace(len(found), *found[0]) for found in named.values()]
    return sorted(places, key=lambda each: -each.alarms)


def _moves(alarm: Alarm, history: History) -> list[Move]:
    if alarm.estimate is None or not alarm.estimate.fit.moved:
        what = "preparation or readout" if alarm.cause == "spam" else "evolution"
        return [Move((qubit,), None, f"{what} changed") for qubit in alarm.drifted_qubits]
    fit, moves = alarm.estimate.fit, []
    gates = gates_of(fit.quantities, fit.step)
    later = map(history.block, range(alarm.block + 1, history.blocks + 1))
    checks = next((row.repairs for row in later if not row.is_reading_only), ())
    repairs = {each[:2]: each.outcome for each in checks}
    for term in (fit.quantities[index] for index in fit.moved):
        own = {gates.get(qubit) for qubit in term.qubits}
        gate = next(iter(own)) if len(own) == 1 else None
        words = describe_change(term, fit.step, "moved by")
        if gate and len(term.qubits) == 1:
            words = f"qubit {term.qubits[0]}: {words}"
        elif gates and not gate and len(term.qubits) == 2:
            words = f"between gates: {words}"
        near = tuple(sorted(filter(None, own)))
        is_back, repair = history.series.is_back(term), repairs.get(term[:2])
        moves.append(Move(term.qubits, gate, words, near, is_back, repair))
    return moves
