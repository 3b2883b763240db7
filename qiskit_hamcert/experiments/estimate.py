"""The Hamiltonian that a device was measured to have."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timezone
from typing import Any

import pandas as pd
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_experiments.framework import ExperimentData
from uncertainties import UFloat, ufloat

from qiskit_hamcert.experiments.alarms import block_fit
from qiskit_hamcert.experiments.design import START_KEY, runs_in
from qiskit_hamcert.experiments.record import one_record
from qiskit_hamcert.hamiltonians import as_term_sum
from qiskit_hamcert.inputs import as_time
from qiskit_hamcert.measured.units import describe, display
from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE, Fit
from qiskit_hamcert.storage import StoredFile
from qiskit_hamcert.terms import Term


class HamiltonianEstimate(StoredFile):
    """The terms of a device's Hamiltonian, each with its sign and its standard error.

    Make one with :meth:`from_data` or :meth:`load`, or take an :class:`Alarm`'s. A term that the
    data could not settle is in :attr:`unsettled`, and its error bar spans the values still open.
    For :class:`ChipModel`, it also carries the run's :func:`qubit_health`.

    Attributes:
        time: When its run ended, or else began, in UTC, if that is known.
        backend_name: Where that ran, if that is known.
    """

    _format = "estimate"

    def __init__(
        self, fit: Fit, time: datetime | None = None, backend_name: str | None = None
    ) -> None:
        self.fit, self.backend_name = fit, backend_name
        self.time = time and time.astimezone(timezone.utc)

    @classmethod
    def from_data(
        cls,
        data: ExperimentData,
        *,
        physical_qubits: Sequence[int] | None = None,
        index: int | None = None,
    ) -> HamiltonianEstimate:
        """Estimate the Hamiltonian from one run.

        Args:
            data: A ``HamiltonianLearning`` run, a certification or a monitor's block with
                ``probe="rotation"``, or a composite with one. This waits for it.
            physical_qubits: Which run to take, if the composite has several.
            index: The same by its place among them, for runs on the same qubits.

        Raises:
            qiskit.providers.JobError: If a job failed or was cancelled, or counts are missing.
        """
        record = one_record(data, None, physical_qubits, index, lambda run: run.assessment.fit())
        fit = block_fit(record)
        if fit is None:
            raise ValueError(
                "data must come from HamiltonianLearning or from a run with probe='rotation'. "
                "The paper's probe sees that the Hamiltonian changed, but not which way."
            )
        return cls(fit, time_of(data), record.design.backend)

    @property
    def physical_qubits(self) -> tuple[int, ...]:
        """Qubit ``i`` of :attr:`hamiltonian` and :attr:`drift` is ``physical_qubits[i]``."""
        return self.fit.qubits

    @property
    def blocks(self) -> int:
        """How many runs it rests on."""
        return self.fit.blocks

    @property
    def hamiltonian(self) -> SparsePauliOp:
        """The device's Hamiltonian H, in the units of H0."""
        return self._operator([*self.fit.h0, *self.fit.drift(self.fit.quantities)])

    @property
    def drift(self) -> SparsePauliOp:
        """The change H − H0."""
        return self._operator(self.fit.drift(self.fit.quantities))

    @property
    def detunings(self) -> dict[int, UFloat]:
        """H's own detunings in hertz, by physical qubit, as :func:`idle_hamiltonian` takes them."""
        found = {qubits[0]: value for qubits, value in self._values(DETUNING).items()}
        for (qubit,), coefficient in self._values("Z").items():
            found[qubit] = coefficient / math.pi
        for pair, coefficient in self._values("ZZ").items():
            for qubit in pair:
                found[qubit] += coefficient / math.pi
        return found

    @property
    def zz_rates(self) -> dict[tuple[int, ...], UFloat]:
        """H's own ZZ rate of each sorted pair of physical qubits, in hertz."""
        from_paulis = {pair: 2 / math.pi * each for pair, each in self._values("ZZ").items()}
        return {**self._values(ZZ_RATE), **from_paulis}

    @property
    def unsettled(self) -> list[tuple[int, ...]]:
        """The physical qubits of each term that the data could not settle."""
        return list(dict.fromkeys(each.qubits for each in self.fit.quantities if not each.settled))

    def table(self) -> pd.DataFrame:
        """Return one row for each term.

        The columns are ``term``, ``qubits``, H's own ``value``, its ``change`` from H0, the
        standard ``error`` of both, their ``unit``, whether it is ``settled``, and whether an alarm
        or a rejection found that it ``moved``. A repeated gate layer's terms are phases, in radians
        a gate.
        """
        rows, moved = [], set(self.fit.moved)
        for index, (kind, qubits, *numbers, settled) in enumerate(self.fit.quantities):
            name, scale, unit = display(kind, self.fit.step)
            rows.append(
                [name, qubits, *(scale * x for x in numbers), unit, settled, index in moved]
            )
        columns = ["term", "qubits", "value", "change", "error", "unit", "settled", "moved"]
        return pd.DataFrame(rows, columns=columns)

    def changes(self) -> list[str]:
        """Describe each term that an alarm or a rejection found to have moved, and by how much."""
        return [describe(self.fit.quantities[index], self.fit.step) for index in self.fit.moved]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HamiltonianEstimate) and self.fit.to_dict() == other.fit.to_dict()

    def __repr__(self) -> str:
        settled = sum(each.settled for each in self.fit.quantities)
        return (
            f"<HamiltonianEstimate of {len(self.fit.qubits)} qubits, {settled} of "
            f"{len(self.fit.quantities)} terms settled>"
        )

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.table().to_html(max_rows=30, index=False)}"

    def _values(self, kind: str) -> dict[tuple[int, ...], UFloat]:
        own = (each for each in self.fit.quantities if each.kind == kind)
        return {each.qubits: ufloat(each.value, each.error) for each in own}

    def _operator(self, terms: Iterable[Term]) -> SparsePauliOp:
        observable = SparseObservable.from_sparse_list(list(terms), len(self.fit.qubits))
        return as_term_sum(observable).to_operator()

    def _body(self) -> dict[str, Any]:
        time = self.time and self.time.isoformat()
        return {**self.fit.to_dict(), "time": time, "backend": self.backend_name}

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> HamiltonianEstimate:
        time, backend = body.get("time"), body.get("backend")
        if not isinstance(backend, str | None):
            raise TypeError(f"its backend is {backend!r}")
        return cls(Fit.from_dict(body), None if time is None else as_time("time", time), backend)


def time_of(data: ExperimentData) -> datetime | None:
    """Return when a run ended, or else when it began.

    Only data that has jobs knows its end. A composite's part has none, nor has data that was put
    together from saved counts.
    """
    if data.end_datetime is not None:
        # It is in the machine's own time zone, and does not say so.
        ended: datetime = data.end_datetime.astimezone(timezone.utc)
        return ended
    return start_of(data)


def start_of(data: ExperimentData) -> datetime | None:
    """Return when a run was sent, if it holds an experiment of ours."""
    starts = (each[START_KEY] for each in runs_in(data.metadata) if START_KEY in each)
    return max((as_time(START_KEY, each) for each in starts), default=None)


def qubit_health(
    data: ExperimentData, *, physical_qubits: Sequence[int] | None = None, index: int | None = None
) -> pd.DataFrame:
    """Return what a run's own shots say about each qubit's noise. None of it can raise an alarm.

    Args:
        data: A ``HamiltonianLearning`` run, or a run of ``strategy="static"`` with
            ``probe="rotation"``, or a composite with one. This waits for it.
        physical_qubits: Which run to take, if the composite has several.
        index: The same by its place among them, for runs on the same qubits.

    Returns:
        A row for each physical qubit, with ``t1`` and the free decay time ``t2_star`` in the unit
        of ``time``, and the mean ``readout_error``. Each has its standard error in a column that
        ends in ``_error``. What the run could not measure is NaN. Idle qubits also have a second
        fit of the free decay, ``exp(-t / t2_envelope) cos(2π beat t)``. It is the better one where
        ``beat`` is many times its error, as on a qubit that has two frequencies. In a layer of CZ
        gates, both qubits of a gate have its ``gate_error``.
    """
    record = one_record(data, None, physical_qubits, index, lambda run: run.assessment.health())
    columns = record.assessment.health()
    if columns is None:
        raise ValueError(
            "data must come from HamiltonianLearning, or from a run with strategy='static', "
            "drifts='diagonal' and probe='rotation'. Other runs do not tell kinds of noise apart."
        )
    table = pd.DataFrame(columns, index=pd.Index(record.design.scorer.qubits, name="qubit"))
    return table.assign(readout_error=table.readout_error.clip(0, 1))
