"""All that is known of a chip at one time."""

from __future__ import annotations

import html
import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, Target
from qiskit_experiments.framework import ExperimentData
from uncertainties import UFloat, ufloat

from qiskit_hamcert import storage
from qiskit_hamcert.chip.folder import BESIDE, PAGE, read_history
from qiskit_hamcert.chip.lines import best_line
from qiskit_hamcert.execution import clock
from qiskit_hamcert.experiments.alarms import block_fit
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate, time_of
from qiskit_hamcert.experiments.record import Record, complete_records, whole
from qiskit_hamcert.history.pooling import snapshot_of
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.inputs import as_time, as_typed_path
from qiskit_hamcert.measured.avoid import qubits_to_avoid
from qiskit_hamcert.measured.snapshot import NOISE, ChipSnapshot, Reading, TermKey
from qiskit_hamcert.transpiler.assessment import CircuitAssessment, assess
from qiskit_hamcert.transpiler.compensation import compensation
from qiskit_hamcert.transpiler.target import measured_target
from qiskit_hamcert.wording import named_qubits

_COLUMNS = [
    *("term", "qubits", "gate", "value", "error", "wander", "usual_range", "unit"),
    *("status", "settled", "time", "age"),
]
_SHOWN_ROWS = 10


class GatePhases(NamedTuple):
    """The errors of a CZ on the sorted pair ``(a, b)``, in radians a gate.

    The gate acts as if ``RZGate(z_a)``, ``RZGate(z_b)`` and ``CPhaseGate(-zz)`` followed it.
    """

    z_a: UFloat
    z_b: UFloat
    zz: UFloat


class ChipModel(storage.StoredFile):
    """All that is known of a chip at one time, each figure with its error and its age.

    Make one with :meth:`from_data`, :meth:`load` or :meth:`from_estimates`. A value is a mean of
    the readings since the term's last jump, in which the latest count most. A term that its latest
    run did not settle has an error that spans the values still open.
    """

    _format = "model"

    def __init__(self, snapshot: ChipSnapshot) -> None:
        self.snapshot = snapshot

    @classmethod
    def load(cls, path: storage.PathLike, at: datetime | str | None = None) -> ChipModel:
        """Read what a watch has measured, even while it runs, or a saved model or estimate.

        Args:
            path: A watch's folder or checkpoint, or a file that ``save`` wrote.
            at: Leave out what was measured after this time. One without a time zone is in UTC.

        Raises:
            FileNotFoundError: If there is nothing at ``path``.
            FormatError: If it is damaged, of another kind, or from a newer release.
            ValueError: If no term had been measured by then.
        """
        moment = None if at is None else as_time("at", at)
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(
                f"path must be a watch's folder or checkpoint, or a saved model; got {path!r}. For "
                "a run, use ChipModel.from_data; for an estimate, ChipModel.from_estimates."
            )
        path = as_typed_path("path", path)
        if not path.exists():
            raise FileNotFoundError(f"There is no folder or file {path}. Give the watch's own.")
        if saved := cls._saved(path):
            if moment and not (saved.time and saved.time <= moment):
                raise ValueError(
                    f"{path} holds only its latest figures, so it cannot tell those at {at}. Load "
                    "the watch's folder, or leave at out."
                )
            return saved
        snapshot = read_history(path).snapshot(moment)
        if not snapshot.readings:
            remedy = "Give a later at." if at else "Wait for its first learning or block."
            raise ValueError(
                f"{path} holds no term that was measured{f' by {moment}' if at else ''}. {remedy} "
                "A watch measures terms only with probe='rotation'."
            )
        return cls(snapshot)

    @classmethod
    def from_data(cls, data: ExperimentData) -> ChipModel:
        """Wait for a run, and return all that it measured.

        Args:
            data: A :class:`ChipSurvey`, a :class:`HamiltonianLearning`, any run with
                ``probe="rotation"``, or a composite with some of these.

        Raises:
            qiskit.providers.JobError: If a job failed or was cancelled, or counts are missing.
        """
        records = [whole(each) for each in complete_records(data, None)]
        return model_of(records, time_of(data))

    @classmethod
    def from_estimates(cls, *estimates: HamiltonianEstimate) -> ChipModel:
        """Join estimates of idle qubits and of gate layers. Where two overlap, the newer counts."""
        if not estimates:
            raise ValueError("Give at least one HamiltonianEstimate.")
        snapshots = []
        for estimate in estimates:
            if not isinstance(estimate, HamiltonianEstimate):
                raise TypeError(
                    f"Each of estimates must be a HamiltonianEstimate, got {estimate!r}. For a "
                    "run, use ChipModel.from_data(data); for a list, pass *estimates."
                )
            part = PartSeries()
            part.add_fit(estimate.fit, estimate.time)
            snapshots.append(snapshot_of(part, backend=estimate.backend_name))
        return cls(ChipSnapshot.merged(snapshots))

    @property
    def backend_name(self) -> str | None:
        """The name of the backend that was measured, if it is known."""
        return self.snapshot.backend

    @property
    def time(self) -> datetime | None:
        """When the newest figure was measured, in UTC, if that is known."""
        return self.snapshot.time

    @property
    def physical_qubits(self) -> list[int]:
        """The qubits of which anything was measured."""
        return sorted({qubit for key in self.snapshot.readings for qubit in key.qubits})

    @property
    def detunings(self) -> dict[int, UFloat]:
        """Each physical qubit's detuning in hertz, as :func:`idle_hamiltonian` takes them."""
        return {qubit: _number(each) for qubit, each in self.snapshot.detunings.items()}

    @property
    def zz_rates(self) -> dict[tuple[int, int], UFloat]:
        """The ZZ rate of each sorted pair of physical qubits, in hertz."""
        return {pair: _number(each) for pair, each in self.snapshot.zz_rates.items()}

    @property
    def gate_phases(self) -> dict[tuple[int, int], GatePhases]:
        """The errors ``(z_a, z_b, zz)`` of the CZ on each sorted pair, in radians a gate."""
        gates = self.snapshot.gate_phases.items()
        return {pair: GatePhases(*map(_number, each)) for pair, each in gates}

    @property
    def gate_errors(self) -> dict[tuple[int, int], UFloat]:
        """The measured error of the CZ on each sorted pair, as an average gate infidelity.

        It includes decay during the gate, and leaves out the steady :attr:`gate_phases`.
        """
        return {pair: _number(each) for pair, each in self.snapshot.gate_errors.items()}

    @property
    def qubits_to_avoid(self) -> dict[int, str]:
        """The measured qubits that no compensation can help, each with its reasons in words.

        Such a qubit is misread in over 10% of shots; has a T1 under 20 µs or a T2* under 10 µs;
        has a frequency that beats or wanders by over 15 kHz, or could not be measured; has no CZ
        with an error under 2%; or is one of a pair whose ZZ rate is over 40 kHz.
        """
        return qubits_to_avoid(self.snapshot)

    @property
    def restless_qubits(self) -> list[int]:
        """The qubits with a term whose usual range is wider than epsilon."""
        return list(self.snapshot.restless_qubits)

    def table(self) -> pd.DataFrame:
        """Return one row for each figure.

        The columns are the ``term``, its ``qubits`` and its ``gate``; the ``value``, its standard
        ``error``, its ``wander`` and the half-width of its ``usual_range``, all in ``unit``; the
        ``status``, which is steady, restless, moved or blind; whether the value is ``settled``; and
        the ``time`` and ``age`` of its latest reading. The wander is the rms by which the figure
        itself moves by the next block. It is 0 until it stands out of the shot noise.
        """
        now, rows = clock.now(), []
        for key in sorted(self.snapshot.readings, key=_place):
            each = self.snapshot.readings[key]
            numbers = each.value, each.error, each.wander, each.usual_range
            status, age = each.status if each.is_known else "blind", each.time and now - each.time
            about = key.unit, status, each.status != "unsettled", each.time, age
            rows.append([key.name, key.qubits, key.gate or None, *numbers, *about])
        table = pd.DataFrame(rows, columns=_COLUMNS)
        return table.assign(
            time=pd.to_datetime(table.time, utc=True), age=pd.to_timedelta(table.age)
        )

    def assess(
        self, circuit: QuantumCircuit, backend: BackendV2, *, since: ChipModel | None = None
    ) -> CircuitAssessment:
        """Return the infidelity that the measured terms cause in a circuit, and which are to blame.

        For a compensated circuit that is what the compensation leaves.

        Args:
            circuit: A circuit that was transpiled for ``backend``. Where it has no delays, each
                gate is taken to be played as late as possible.
            backend: The backend that was measured.
            since: An earlier model. Then only the change from it counts.

        Raises:
            ValueError: If the model is another chip's, or the circuit is not transpiled or has
                control flow, a ``box`` or a stretch.
        """
        if since is not None and not isinstance(since, ChipModel):
            raise TypeError(
                f"since must be a ChipModel, such as ChipModel.load(folder, at=...); got {since!r}."
            )
        return assess(self.snapshot, circuit, backend, since.snapshot if since else None)

    def compensation(self, backend: BackendV2) -> PassManager:
        """Return a pass manager that cancels the measured phases of transpiled circuits.

        It takes out detunings, the Z phases of CZ gates and the one-qubit part of ZZ, with ``rz``
        gates alone, and fills idle time with delays. Run it last, after any decoupling, and leave
        the runtime's own decoupling and gate twirling off. Running it again replaces the earlier
        compensation. It warns if the model is over four hours old, or older than the backend's
        calibration, and refuses what :meth:`assess` does.
        """
        return compensation(self.snapshot, backend)

    def target(self, backend: BackendV2, *, compensated: bool = False) -> Target:
        """Return a copy of the backend's target, on which layout passes avoid bad qubits.

        Its CZ errors, readout errors and T1 are the backend's, moved towards the measured ones as
        far as those clearly differ. Decay beyond the report, wander, beats, detunings, ZZ rates and
        CZ phases are added to the errors, for a circuit of 2 µs with ten gates on a pair. A
        ``delay`` counts as 5 µs. What was not measured gets the median of these additions.

        Transpile at optimization level 2 or 3. Levels 0 and 1 take the first qubits of the chip if
        the circuit fits there, whatever their errors; give them a :meth:`best_line` instead.

        Args:
            backend: The backend that was measured.
            compensated: Whether the circuit will get the :meth:`compensation`. Then what ``rz``
                gates take out does not count against a qubit.
        """
        return measured_target(self.snapshot, backend, compensated=compensated)

    def best_line(self, size: int, backend: BackendV2, *, compensated: bool = False) -> list[int]:
        """Return the chain of coupled qubits with the least error, for ``initial_layout``.

        The errors are those of :meth:`target`, in a circuit with ten gates on each link and one
        readout of each qubit. A chain passes through one of :attr:`qubits_to_avoid` only if every
        other that was found is worse. The search is quick, and for long chains not exhaustive. It
        covers the whole chip, and warns if the chain leaves the qubits that were measured.

        Args:
            size: The number of qubits.
            backend: The backend that was measured.
            compensated: As for :meth:`target`.

        Raises:
            ValueError: If no chain of that size is found among the working gates.
        """
        line = best_line(self.snapshot, size, backend, compensated=compensated)
        if unmeasured := sorted(set(line).difference(self.physical_qubits)):
            warnings.warn(
                f"This model has not measured {named_qubits(unmeasured)} of the best line, so "
                "there the choice rests on the backend's report alone. Survey the whole chip.",
                stacklevel=2,
            )
        return line

    def __repr__(self) -> str:
        return f"<{self._summary()}>"

    def _repr_html_(self) -> str:
        table = self.table()
        table = table.assign(age=table.age.dt.round("s")).drop(columns=["settled", "time"])
        # What is not steady is what one looks for.
        table = table.sort_values("status", key=lambda each: each == "steady", kind="stable")
        rows = table.head(_SHOWN_ROWS).to_html(index=False, na_rep="", float_format="{:.4g}".format)
        more = f"<p>table() has all {len(table):,} rows.</p>" * (len(table) > _SHOWN_ROWS)
        return f"<p>{html.escape(self._summary())}</p>{rows}{more}"

    def _summary(self) -> str:
        snapshot = self.snapshot
        gates = {key.gate for key in snapshot.readings if len(key.gate) == 2}
        terms = Counter(
            each.status if each.is_known else "blind"
            for key, each in snapshot.readings.items()
            if key.name not in NOISE
        )
        when = f" at {self.time:%Y-%m-%d %H:%M} UTC" if self.time else ""
        counts = ", ".join(f"{count} {status}" for status, count in terms.most_common())
        return (
            f"ChipModel of {snapshot.backend or 'a chip'}{when}: {len(self.physical_qubits)} "
            f"qubits, {len(gates)} gates; terms {counts}"
        )

    @classmethod
    def _saved(cls, path: Path) -> ChipModel | None:
        """Read a saved model or estimate. Return ``None`` for a watch's folder or files."""
        if path.is_dir() or path.suffix in BESIDE or path.name == PAGE:
            return None
        document = storage.parse(storage.read_text(path), path)
        kind = storage.kind_of(document)
        if kind == "estimate":
            return cls.from_estimates(HamiltonianEstimate.__json_decode__(document, path))
        return None if kind in ("checkpoint", "settings") else cls.__json_decode__(document, path)

    def _body(self) -> dict[str, Any]:
        return self.snapshot.to_dict()

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> ChipModel:
        return cls(ChipSnapshot.from_dict(body))


def model_of(records: Sequence[Record], time: datetime | None) -> ChipModel:
    """Join the estimates of one run's records."""
    fits = ((block_fit(each), each.design.backend) for each in records)
    estimates = [HamiltonianEstimate(fit, time, backend) for fit, backend in fits if fit]
    if not estimates:
        raise ValueError(
            "data must come from ChipSurvey, from HamiltonianLearning or from a run with "
            "probe='rotation'. The paper's probe sees that the Hamiltonian changed, but not how."
        )
    return ChipModel.from_estimates(*estimates)


def _place(key: TermKey) -> tuple[Any, ...]:
    """Sort idle terms by name, then each gate's terms together, then the noise."""
    group = key.name if not key.gate else ""
    return key.name in NOISE, len(key.gate), key.gate, group, len(key.qubits), key.qubits


def _number(reading: Reading) -> UFloat:
    return ufloat(reading.value, reading.error)
