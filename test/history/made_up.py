"""Histories of made-up readings on qubits 0 to 4, for cases that are slow to simulate."""

from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path

from qiskit_hamcert import HamiltonianEstimate
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.journal_files import JournalFiles
from qiskit_hamcert.history.rows import (
    BlockDetails,
    BlockRow,
    JobRow,
    LearningRow,
    RestartRow,
    TermChange,
    TermReading,
)
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.plain import from_plain
from qiskit_hamcert.statistics.fit import Fit, Quantity

FROZEN = Path(__file__).parents[1] / "data" / "release-1bba210"
START, PAUSE, ERROR = datetime(2026, 3, 1, tzinfo=timezone.utc), timedelta(minutes=2), 400.0
QUBITS = tuple(range(5))
HEALTHY = {"t1": (200e-6, 20e-6), "t2_star": (100e-6, 10e-6), "readout_error": (0.01, 0.003)}


class MadeUp:
    """Writes a checkpoint row by row. Epsilon is 5 kHz, and H0 starts at zero."""

    def __init__(self, folder, **header):
        self.path, self.time, self.h0 = folder / "made-up.json", START, dict.fromkeys(QUBITS, 0.0)
        self.journal, self._verdict = Journal(self.path), None
        self.journal.start(
            None, replace(JournalFiles(FROZEN / "idle" / "idle.json").head().header, **header)
        )

    def block(self, values=None, *, errors=None, alarm=(), blind=(), noise=None, **details):
        """Add a block. An error over 2 kHz is not settled. ``noise`` changes qubit 0's."""
        terms = []
        for qubit in QUBITS:
            value, error = (values or {}).get(qubit, 0.0), (errors or {}).get(qubit, ERROR)
            change = value - self.h0[qubit]
            terms.append(Quantity("detuning", (qubit,), value, change, error, error <= 2e3))
        health = {}
        for name, usual in HEALTHY.items():
            own = (noise or {}).get(name, usual)
            for index, column in enumerate((name, f"{name}_error")):
                health[column] = [own[index], *[usual[index]] * 4]
        fields = {
            "cusum": 20.0 if alarm else details.pop("cusum", 0.0),
            "threshold": 10.0,
            "alarm": bool(alarm),
        }
        if alarm:
            before = self.journal.history.blocks
            estimate = HamiltonianEstimate(Fit(QUBITS, (), tuple(terms), moved=tuple(alarm)))
            fields.update(changepoint=before, earliest=before, drifted_qubits=tuple(alarm))
            fields.update(cause="evolution", estimate=estimate.__json_encode__())
        fields["repairs"] = details.pop("repairs", ())
        fields["verdict"], self._verdict = self._verdict, None
        readings = tuple(TermReading(*each) for each in terms)
        found = BlockDetails(terms=readings, health=health, **details)
        return self.add(BlockRow, blind_qubits=tuple(blind), details=found, **fields)

    def track(self, values, **fields):
        changes = tuple(
            TermChange("detuning", (qubit,), value - self.h0[qubit], ERROR)
            for qubit, value in values.items()
        )
        self.h0.update(values)
        return self.add(RestartRow, first="first", hamiltonian=(), changes=changes, **fields)

    def hook(self, values):
        """Answer an alarm with a repair of these detunings."""
        terms = tuple(TermChange("detuning", (q,), value, ERROR) for q, value in values.items())
        return self.add(RestartRow, first="first", is_hooked=True, is_local=True, repaired=terms)

    def ignore(self):
        """Go on after an alarm as a watch does that has no hook."""
        return self.add(RestartRow, first="first")

    def job(self, name, *verdict, **fields):
        """Add a function. With a verdict, which the next block gives, it returned a job."""
        self._verdict = from_plain(JobVerdict, list(verdict)) if verdict else None
        return self.add(JobRow, job=name, job_ids=(f"id-{name}",) * bool(verdict), **fields)

    def add(self, kind, **fields):
        started, self.time = self.time, self.time + PAUSE
        row = kind(started=started, finished=self.time, **{"qpu_seconds": 3.0, **fields})
        self.journal.commit(row, None)
        return self

    def done(self):
        """End the history in a row that needs no monitor's state, and return the checkpoint."""
        self.add(LearningRow, qpu_seconds=0.0)
        return self.path
