"""One watch, as the page reads it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.experiments.state import Subject
from qiskit_hamcert.history.ledger import Ledger
from qiskit_hamcert.history.rows import BLOCK, RestartRow, Row
from qiskit_hamcert.probes.units import display
from qiskit_hamcert.report.series import Measurements, TimeSeries
from qiskit_hamcert.statistics.fit import DETUNING
from qiskit_hamcert.storage import PathLike, damage_reported

# How the names of this package's, Aer's and Qiskit's simulated backends begin.
_SIMULATORS = (SIMULATED_PREFIX, "fake_", "aer_", "basic_simulator", "generic_backend")


class WatchRecord:
    """A watch's record, read once. Make one with :meth:`of_file` or :meth:`of_ledger`.

    Attributes:
        label: What the page calls it, if it shows several.
        recalibrated: The alarms, by block, after which the watch went on with a new H0 or baseline.
    """

    def __init__(self, label: str, ledger: Ledger, about: Mapping[str, Any]) -> None:
        self.label, self.ledger, self._given = label, ledger, about
        self.recalibrated: dict[int, str] = {}
        self._measurements = Measurements()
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
        """What was watched. It is unknown while H0 is being learned, and may be in version 1."""
        if self.about.get("subject"):
            with damage_reported(self.ledger.path):
                return Subject.from_dict(self.about["subject"])
        state = self.ledger.head.state
        return None if state is None else state.subject

    @property
    def qubits(self) -> list[int]:
        """The watched physical qubits, or else those that the alarms name."""
        if self.subject is not None:
            return list(self.subject.conditions.physical_qubits)
        named = {qubit for alarm in self.ledger.history.alarms for qubit in alarm.drifted_qubits}
        return list(self.about.get("physical_qubits") or sorted(named))

    @property
    def blind_qubits(self) -> list[int]:
        """The qubits on which the latest block could not have seen epsilon."""
        last = self.ledger.history.last_block
        return list(last.blind_qubits) if last else []

    @property
    def backend(self) -> str | None:
        """The device's name. Version 1 has it only in a baseline."""
        return self.about.get("backend") or self._baseline_backend

    @property
    def is_simulated(self) -> bool:
        """Whether the name is that of a simulator."""
        return (self.backend or "").lower().startswith(_SIMULATORS)

    @cached_property
    def series(self) -> list[TimeSeries]:
        """Every quantity that its blocks measured."""
        with damage_reported(f"The history of {self.ledger.path}"):
            return self._measurements.series(self.qubits)

    @cached_property
    def epsilon(self) -> tuple[float, str] | None:
        """Epsilon as the size of a one-qubit term, and its unit, if terms were measured."""
        terms = [each for each in self.series if each.h0 is not None]
        if self.subject is None or not terms:
            return None
        if not terms[0].unit:
            return self.subject.epsilon, ""
        _, scale, unit = display(DETUNING, self._measurements.step)
        return scale * self.subject.epsilon / math.pi, unit

    @cached_property
    def events(self) -> pd.DataFrame:
        """The history's table, and each row's ``time``: when the device finished it."""
        table = self.ledger.history.table()
        # A column without any time comes in whole seconds, and would not mix with the others.
        times = table.select_dtypes("datetimetz").columns
        table = table.astype(dict.fromkeys(times, "datetime64[us, UTC]"))
        return table.assign(time=table.ran_until.fillna(table.finished), label=self.label)

    @cached_property
    def blocks(self) -> pd.DataFrame:
        """The blocks among the events."""
        return self.events[self.events.kind == BLOCK]

    def _take(self, row: Row) -> None:
        self._measurements.add(row)
        self._blocks += row.kind == BLOCK
        if not isinstance(row, RestartRow):
            return
        if row.baseline is not None:
            self.recalibrated[self._blocks] = "baseline"
            self._baseline_backend = row.baseline.get("backend")
        # Tracking writes H0 down even if it could settle no term.
        if row.hamiltonian is not None and row.changes != ():
            self.recalibrated[self._blocks] = "H0"
