"""What both watches offer their user."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure
from qiskit_ibm_runtime import Session

from qiskit_hamcert.history.alarm import Alarm
from qiskit_hamcert.history.notices import Notice
from qiskit_hamcert.history.table import history_table
from qiskit_hamcert.visualization.history import history_figure
from qiskit_hamcert.watch.engine import Engine
from qiskit_hamcert.wording import counted, show_qpu


class BaseWatch:
    """Reads what an engine has recorded, earlier runs of the program included."""

    _engine: Engine

    @property
    def alarms(self) -> list[Alarm]:
        """Every alarm so far. Blocks are numbered over the whole watch."""
        return self._engine.history.alarms

    @property
    def notices(self) -> list[Notice]:
        """Each time that a qubit's T1, T2* or readout error became twice as bad."""
        return self._engine.history.notices

    @property
    def history(self) -> pd.DataFrame:
        """A table with one row for each learning, block, job and restart.

        ``hurt``, ``impact``, ``noise_impact`` and ``impact_note`` are a job's :class:`JobVerdict`.
        ``suspect`` only marks the jobs that ran between a change and its alarm. A
        :class:`ChipWatch` adds each row's ``part``.
        """
        return history_table(self._engine.history)

    @property
    def qpu_seconds(self) -> float:
        """The QPU time so far, with that of failed jobs and of the watch's own sessions."""
        return self._engine.history.spent

    @property
    def stop_reason(self) -> str | None:
        """Why the latest run ended: ``"jobs"``, ``"max_blocks"``, ``"alarm"``, ``"qpu_budget"``."""
        return self._engine.stop_reason

    def session(self) -> Session | None:
        """Return the session that the blocks run in, so that your jobs and hook can use it too."""
        return self._engine.session()

    def movement(self) -> pd.DataFrame:
        """Return how far each term has moved since the watch began, however often H0 followed it.

        Each ``term`` on its ``qubits`` has its value in the first H0 as ``start``, in the present
        one as ``h0``, and in the latest block that settled it as ``measured``, with its ``error``.
        ``moved`` is ``measured`` less ``start``. The table is empty with ``probe="fidelity"``.
        """
        tables = [part.movement() for part in self._engine.history.series]
        return pd.concat([each for each in tables if len(each)] or tables[:1], ignore_index=True)

    def plot(self) -> Figure:
        """Return the history as a chart."""
        return history_figure(self.history)

    def _tally(self) -> str:
        history = self._engine.history
        blocks, alarms = counted(history.blocks, "block"), counted(history.alarm_count, "alarm")
        return f"{blocks}, {alarms}, {show_qpu(history.spent)}"
