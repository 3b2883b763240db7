"""The watches of one chip, as the page reads them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from enum import Enum
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.experiments.state import Subject
from qiskit_hamcert.history.history import History
from qiskit_hamcert.history.joint import JointHistory
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.pooling import snapshot_of
from qiskit_hamcert.history.rows import BLOCK, RestartRow, Row
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.measured.snapshot import ChipSnapshot
from qiskit_hamcert.report.curves import Curve
from qiskit_hamcert.storage import PathLike, damage_reported

# How the names of this package's, Aer's and Qiskit's simulated backends begin.
_SIMULATORS = (SIMULATED_PREFIX, "fake_", "aer_", "basic_simulator", "generic_backend")


class Answer(Enum):
    """What followed an alarm, and how the page says so."""

    H0 = "H0 updated"
    BASELINE = "baseline updated"
    HOOK = "your hook ran"
    KEPT = "H0 kept"
    OPEN = "still open"


class WatchRecord:
    """A watch's record, read once. Make one with :meth:`of_file` or :meth:`of_ledger`.

    Attributes:
        label: What the page calls it, if it shows several.
        answers: By its block, what followed each alarm that was followed by anything.
    """

    def __init__(self, label: str, ledger: Ledger, about: Mapping[str, Any]) -> None:
        self.label, self.ledger, self._given = label, ledger, about
        self.answers: dict[int, Answer] = {}
        self._part = PartSeries()
        self._blocks = 0
        self._baseline_backend: str | None = None

    @classmethod
    def of_file(cls, label: str, checkpoint: PathLike) -> WatchRecord:
        """Read a checkpoint, which may be that of a running watch."""
        source = cls(label, Ledger(checkpoint), {})
        if not Path(checkpoint).exists():
            raise FileNotFoundError(
                f"There is no checkpoint {checkpoint}. Give the path that the watch was given."
            )
        source.ledger.load(source._take)
        return source

    @classmethod
    def of_ledger(cls, ledger: Ledger, about: Mapping[str, Any]) -> WatchRecord:
        """Read a watch's own ledger. ``about`` is what the watch would write to it next."""
        source = cls("", ledger, about)
        for row in ledger.rows():
            source._take(row)
        return source

    @cached_property
    def about(self) -> dict[str, Any]:
        """The checkpoint's ``about``: the ``backend``, its ``coupling``, and so on."""
        return {**self.ledger.head.about, **self._given}

    @cached_property
    def subject(self) -> Subject | None:
        """What was watched, if the checkpoint says so."""
        with damage_reported(self.ledger.path):
            return dataclasses.replace(self.ledger.head, about=self.about).subject

    @property
    def qubits(self) -> list[int]:
        """The watched physical qubits, or else those that the alarms name."""
        if self.subject is not None:
            return list(self.subject.conditions.physical_qubits)
        named = {qubit for alarm in self.ledger.history.alarms for qubit in alarm.drifted_qubits}
        return list(self.about.get("physical_qubits") or sorted(named))

    @property
    def is_left_out(self) -> bool:
        """Whether its learning has left no qubit to watch."""
        left_out = {qubit for qubit, _ in self.about.get("left_out", ())}
        return bool(left_out) and left_out >= set(self.qubits)

    @property
    def blind_qubits(self) -> list[int]:
        """The qubits on which the latest block could not have seen epsilon."""
        last = self.ledger.history.last_block
        return list(last.blind_qubits) if last else []

    @property
    def backend(self) -> str | None:
        """The device's name. Version 1 has it only in a baseline."""
        return self.about.get("backend") or self._baseline_backend

    @cached_property
    def snapshot(self) -> ChipSnapshot:
        """What is known of its part of the chip now."""
        return snapshot_of(self._part, epsilon=self.subject.epsilon if self.subject else None)

    @cached_property
    def curves(self) -> list[Curve]:
        """Every figure that its blocks measured."""
        with damage_reported(f"The history of {self.ledger.path}"):
            is_layer, readings = self._part.step is not None, self.snapshot.readings
            return [
                Curve(each, readings.get(each.key), is_layer and each.h0 is not None)
                for each in self._part.series(self.qubits)
            ]

    @cached_property
    def epsilon(self) -> tuple[float, str] | None:
        """Epsilon as the size of a one-qubit term, and its unit, if terms were measured."""
        unit = next((each.series.unit for each in self.curves if each.series.h0 is not None), None)
        if self.subject is None or unit is None:
            return None
        return self._part.epsilon_in(unit, self.subject.epsilon), unit

    @cached_property
    def events(self) -> pd.DataFrame:
        """The history's table, and each row's ``time``: when the device finished it."""
        return _timed(self.ledger.history.table())

    @cached_property
    def blocks(self) -> pd.DataFrame:
        """The blocks among the events."""
        return self.events[self.events.kind == BLOCK]

    def _take(self, row: Row) -> None:
        self._part.add(row)
        self._blocks += row.kind == BLOCK
        if not isinstance(row, RestartRow):
            return
        answer = Answer.HOOK if row.is_hooked else Answer.KEPT
        if row.baseline is not None:
            answer, self._baseline_backend = Answer.BASELINE, row.baseline.get("backend")
        # Tracking writes H0 down even if it could settle no term.
        if row.hamiltonian is not None and row.changes != ():
            answer = Answer.H0
        self.answers[self._blocks] = answer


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
        folders = {each.ledger.path and each.ledger.path.parent for each in watches}
        are_parts = all("part" in each.about for each in watches)
        self.is_joint = len(watches) > 1 and are_parts and len(folders) == 1
        histories = {str(index): each.ledger.history for index, each in enumerate(watches)}
        if self.is_joint:
            # The parts learn in the order of their turns.
            turns = sorted(histories.items(), key=lambda each: _beginning(each[1]))
            joint = JointHistory(dict(turns))
            first = next((name for name, each in turns if each.blocks), "0")
            events = _timed(joint.table())
            events["watch"] = events.pop("part").fillna(first).astype(int)
            blocks = events[events.kind == BLOCK].set_index("block").watch
            notices = [(int(blocks[each.block]), each) for each in joint.notices]
        else:
            tables = [each.events.assign(watch=index) for index, each in enumerate(watches)]
            events = pd.concat(tables).sort_values("finished", kind="stable", ignore_index=True)
            notices = [(int(i), each) for i, own in histories.items() for each in own.notices]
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
    def blind_qubits(self) -> list[int]:
        """The qubits to which the latest block of any of them was blind."""
        return sorted({qubit for each in self.watches for qubit in each.blind_qubits})

    @property
    def restless_qubits(self) -> list[int]:
        """The qubits with a term whose usual range is wider than epsilon."""
        return sorted({q for each in self.watches for q in each.snapshot.restless_qubits})

    @property
    def left_out(self) -> list[tuple[list[int], str]]:
        """The qubits that no watch has, in order, in runs that share a reason."""
        reasons = {q: why for each in self.watches for q, why in each.about.get("left_out", ())}
        watched = {q for each in self.watches if not each.is_left_out for q in each.qubits}
        runs = groupby(sorted(reasons.keys() - watched), reasons.__getitem__)
        return [(list(qubits), reason) for reason, qubits in runs]


def _beginning(history: History) -> float:
    return history.rows[0].started.timestamp() if history.rows else math.inf


def _timed(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(time=table.ran_until.fillna(table.finished))
