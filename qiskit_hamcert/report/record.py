"""The watches of one chip, as the page reads them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import datetime
from functools import cached_property
from itertools import groupby

import pandas as pd

from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.history.alarm import Alarm
from qiskit_hamcert.history.chip_history import ChipHistory
from qiskit_hamcert.history.header import Header
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.pending import Stop
from qiskit_hamcert.history.rows import BLOCK
from qiskit_hamcert.history.table import history_table
from qiskit_hamcert.measured.snapshot import BEAT, NOISE, ChipSnapshot, Reading, TermKey
from qiskit_hamcert.report.curves import Curve
from qiskit_hamcert.statistics.ranges import YOUNG_BLOCKS
from qiskit_hamcert.storage import damage_reported

# How the names of this package's, Aer's and Qiskit's simulated backends begin.
_SIMULATORS = (SIMULATED_PREFIX, "fake_", "aer_", "basic_simulator", "generic_backend")


class WatchRecord:
    """What the page shows of one journal.

    Args:
        label: What the page calls it, if it shows several.
        journal: The journal, loaded.
        header: What its watch would save next, if that is not the journal's own header.
    """

    def __init__(self, label: str, journal: Journal, header: Header | None = None) -> None:
        self.label, self.journal, self.history = label, journal, journal.history
        self.header = header or journal.header
        self.subject = self.header.subject or journal.head.subject
        self._alone = ChipHistory({None: journal})

    @cached_property
    def alarms(self) -> list[Alarm]:
        """Its alarms, with its own numbers of blocks."""
        with damage_reported(f"The history of {self.journal.path}"):
            return list(map(self.history.alarm, self.history.answers))

    @property
    def qubits(self) -> list[int]:
        """The watched physical qubits, or else those that the alarms name."""
        if self.subject is not None:
            return list(self.subject.conditions.physical_qubits)
        named = {qubit for alarm in self.alarms for qubit in alarm.drifted_qubits}
        return list(self.header.physical_qubits or sorted(named))

    @property
    def is_left_out(self) -> bool:
        """Whether its learning has left no qubit to watch."""
        left_out = {qubit for qubit, _ in self.header.left_out}
        return bool(left_out) and left_out >= set(self.qubits)

    @property
    def is_of_chip(self) -> bool:
        """Whether it is a part of a chip's folder, and so has learned its own H0."""
        return bool(self.header.part)

    @cached_property
    def blind_qubits(self) -> list[int]:
        """The qubits on which the latest block could not have seen epsilon, or did not look."""
        last = self.history.last_block
        lost = (key.qubits for key, each in self.terms.items() if each.status == "blind")
        alone = {qubits[0] for qubits in lost if len(qubits) == 1}
        return sorted(alone.union(last.blind_qubits if last else ()))

    @cached_property
    def lately_restless(self) -> set[TermKey]:
        """The terms that were restless in too recent a block to be sure that they have settled."""
        series = self.history.series
        recent = [run for run in series.runs if run.is_block][-YOUNG_BLOCKS:]
        return {series.keys[column] for run in recent for column in run.restless}

    def sees(self, qubits: Sequence[int]) -> bool:
        """Tell whether some qubits are all watched, and none is blind."""
        is_watched = not self.is_left_out and set(self.qubits).issuperset(qubits)
        return is_watched and set(self.blind_qubits).isdisjoint(qubits)

    @property
    def backend(self) -> str | None:
        """The device's name. Version 1 has it only in a baseline."""
        baselines = filter(None, (each.baseline for each in self.history.recalibrations[::-1]))
        return self.header.backend or next((each.get("backend") for each in baselines), None)

    @cached_property
    def snapshot(self) -> ChipSnapshot:
        """What is known of its part of the chip now."""
        return self._alone.snapshot()

    @cached_property
    def terms(self) -> dict[TermKey, Reading]:
        """What the model has of the Hamiltonian."""
        readings = self.snapshot.readings.items()
        return {key: each for key, each in readings if key.name not in (*NOISE, BEAT)}

    @cached_property
    def curves(self) -> list[Curve]:
        """Every figure that its blocks measured."""
        with damage_reported(f"The history of {self.journal.path}"):
            is_layer, readings = self.history.series.step is not None, self.snapshot.readings
            return [
                Curve(each, readings.get(each.key), is_layer and each.h0 is not None)
                for each in self.history.series.series(self.qubits)
            ]

    @cached_property
    def epsilon(self) -> tuple[float, str] | None:
        """Epsilon as the size of a one-qubit term, and its unit, if terms were measured."""
        unit = next((each.series.unit for each in self.curves if each.series.h0 is not None), None)
        if unit is None or (size := self.epsilon_in(unit)) is None:
            return None
        return size, unit

    def epsilon_in(self, unit: str) -> float | None:
        """Return epsilon as the size of a one-qubit term that has a unit, if it was saved."""
        return self.history.series.epsilon_in(unit, self.subject.epsilon) if self.subject else None

    @cached_property
    def events(self) -> pd.DataFrame:
        """The history's table, and each row's ``time``: when the device finished it."""
        return _timed(history_table(self._alone))

    @cached_property
    def blocks(self) -> pd.DataFrame:
        """The blocks among the events."""
        return self.events[self.events.kind == BLOCK]


class ChipRecord:
    """All the watches of a page. The parts of a chip's folder share one numbering of blocks.

    Attributes:
        watches: The watches.
        is_joint: Whether they are such parts.
        events: The rows of them all, in order, each with the index of its ``watch``.
        numbers: For each watch, the numbers of its blocks.
        notices: Each notice after the index of its watch, the newest first.
    """

    def __init__(self, watches: Sequence[WatchRecord]) -> None:
        self.watches = watches
        folders = {each.journal.path and each.journal.path.parent for each in watches}
        are_parts = all(each.is_of_chip for each in watches)
        self.is_joint = len(watches) > 1 and are_parts and len(folders) == 1
        if self.is_joint:
            # The parts learn in the order of their turns.
            turns = sorted(enumerate(watches), key=lambda each: _beginning(each[1]))
            joint = ChipHistory({str(index): each.journal for index, each in turns})
            first = next((index for index, each in turns if each.history.blocks), 0)
            events = _timed(history_table(joint))
            events["watch"] = events.pop("part").fillna(str(first)).astype(int)
            blocks = events[events.kind == BLOCK].set_index("block").watch
            notices = [(int(blocks[each.block]), each) for each in joint.notices]
        else:
            tables = [each.events.assign(watch=index) for index, each in enumerate(watches)]
            events = pd.concat(tables).sort_values("finished", kind="stable", ignore_index=True)
            notices = [(i, n) for i, each in enumerate(watches) for n in each.history.notices]
        self.events = events.assign(label=[watches[index].label for index in events.watch])
        self.notices = sorted(notices, key=lambda each: each[1].time)[::-1]
        blocks = events[events.kind == BLOCK]
        self.numbers = [sorted(blocks.block[blocks.watch == i]) for i in range(len(watches))]

    @property
    def backend(self) -> str | None:
        """The device's name."""
        return next((each.backend for each in self.watches if each.backend), None)

    @property
    def is_simulated(self) -> bool:
        """Whether the name is that of a simulator."""
        return (self.backend or "").lower().startswith(_SIMULATORS)

    @property
    def qubits(self) -> list[int]:
        """The qubits that any of them watches."""
        return sorted({qubit for each in self.watches for qubit in each.qubits})

    @property
    def checked(self) -> datetime | None:
        """When the latest block ended. Of several watches, the one that ended longest ago."""
        latest = filter(None, (each.history.last_block for each in self.watches))
        return min((row.span[1] for row in latest), default=None)

    @property
    def stops(self) -> list[Stop | None]:
        """How the latest run of each ended, if it has."""
        return [each.journal.pending.stop for each in self.watches]

    @property
    def left_out(self) -> list[tuple[list[int], str]]:
        """The qubits that no watch has, in order, in runs that share a reason."""
        reasons = {q: why for each in self.watches for q, why in each.header.left_out}
        watched = {q for each in self.watches if not each.is_left_out for q in each.qubits}
        runs = groupby(sorted(reasons.keys() - watched), reasons.__getitem__)
        return [(list(qubits), reason) for reason, qubits in runs]


def _beginning(watch: WatchRecord) -> float:
    rows = watch.history.rows
    return rows[0].started.timestamp() if rows else math.inf


def _timed(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(time=table.ran_until.fillna(table.finished))
