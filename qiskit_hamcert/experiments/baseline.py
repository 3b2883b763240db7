"""Baselines: a panel of settings, and how often a healthy device rejects them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData
from uncertainties import UFloat, ufloat

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import SIMULATED_PREFIX, Calibration
from qiskit_hamcert.execution.backend_status import load_and_check
from qiskit_hamcert.experiments.conditions import Conditions
from qiskit_hamcert.experiments.design import CERTIFICATION
from qiskit_hamcert.experiments.record import one_record
from qiskit_hamcert.hamiltonians import HamiltonianLike
from qiskit_hamcert.probes.compiler import CircuitCompiler
from qiskit_hamcert.probes.fidelity import sizing
from qiskit_hamcert.probes.fidelity.scorer import FidelityScorer, read_layout
from qiskit_hamcert.probes.fidelity.signal_model import SignalModel
from qiskit_hamcert.probes.fidelity.vetting import MIRRORED, Answers, named
from qiskit_hamcert.probes.spec import Drifts, DriftSpec, StrategyName
from qiskit_hamcert.protocol.settings import EVOLUTION
from qiskit_hamcert.protocol.strategies import STRATEGIES
from qiskit_hamcert.statistics.scores import lower_bound
from qiskit_hamcert.statistics.tally import REFERENCE_CELL, Floor, Tally
from qiskit_hamcert.storage import StoredFile


class Baseline(StoredFile):
    """A panel of settings and its floor: the rejections that noise alone causes.

    Make one with :meth:`from_data`, :meth:`from_backend` or :meth:`load`. An experiment that is
    given it replays the panel, and tests for a rise above the floor.
    """

    _format, _is_sealed = "baseline", True

    def __init__(
        self, conditions: Conditions, layout: dict[str, Any], backend: str | None, floor: Floor
    ) -> None:
        self._conditions, self.layout = conditions, layout
        self._backend, self.counts = backend, floor
        self._tally = Tally(floor.outcomes, len(conditions.physical_qubits))
        if not self._tally.by_cell(self._tally.shots)[:, :REFERENCE_CELL].all():
            raise ValueError(
                "A baseline must test every qubit in X, Y and Z preparations, and this one has "
                "too few settings. Raise num_samples, or leave it at its default."
            )

    @classmethod
    def from_data(
        cls,
        data: ExperimentData,
        *,
        physical_qubits: Sequence[int] | None = None,
        index: int | None = None,
    ) -> Baseline:
        """Record the floor of a ``HamiltonianCertification`` run on a device known to be good.

        Args:
            data: The run. This waits for it to finish.
            physical_qubits: Which run to take, if ``data`` is a composite of several.
            index: The same by its place among them, for runs on the same qubits.
        """
        record = one_record(
            data, CERTIFICATION, physical_qubits, index, lambda each: each.assessment.rates()
        )
        if record.shortage:
            warnings.warn(record.shortage.message, stacklevel=2)
        design, scorer = record.design, record.design.scorer
        if not isinstance(scorer, FidelityScorer):
            raise ValueError(
                "data must come from a run with probe='fidelity'. The other probe measures no "
                "floor, and needs no baseline."
            )
        if design.rounds and design.rounds.ending == "verdict":
            warnings.warn(
                "This run stopped at its first verdict, which may be when its rates were low by "
                "chance. The error rates need a baseline of a fixed size: record it with run().",
                stacklevel=2,
            )
        forecast = scorer.forecast or {"rates": [], "slopes": scorer.floor and scorer.floor.slopes}
        floor = Floor(record.outcomes, slopes=forecast["slopes"])
        baseline = cls(design.conditions, scorer.layout, design.backend, floor)
        answers = Answers(baseline._tally, is_mirrored=bool(scorer.layout.get(MIRRORED)))
        if unresponsive := named(baseline.physical_qubits, answers.unresponsive):
            warnings.warn(
                f"Qubits {unresponsive} did not answer in this run, so no drift on them can be "
                "seen with this baseline. Repair them or leave them out, and record it again.",
                stacklevel=2,
            )
        elif any(forecast["rates"]):
            baseline._warn_if_far_above(np.array(forecast["rates"]))
        return baseline

    @classmethod
    def from_backend(
        cls,
        backend: BackendV2,
        physical_qubits: Sequence[int],
        hamiltonian: HamiltonianLike,
        time: float,
        epsilon: float,
        *,
        margin: float = 0.2,
        evolution: QuantumCircuit | None = None,
        strategy: StrategyName = "adaptive",
        drifts: Drifts = "two-qubit",
        num_samples: int | None = None,
        seed: int | None = None,
        repetitions: int | None = None,
        t2_star: Mapping[int, float] | None = None,
    ) -> Baseline:
        """Predict the floor from a backend's calibration data, for a first certification.

        The error rates then hold only if the true floor is within the margin. The other arguments
        are those of :class:`HamiltonianCertification`.

        Args:
            margin: A predicted rate f is taken to lie within ``margin * (f + 0.005)`` of the truth.
            t2_star: Each physical qubit's time of free decay, in seconds. A backend's T2 is
                measured with an echo and is longer, so taking that for idle qubits gives a warning.
        """
        load_and_check(backend)
        margin = _checks.between("margin", margin, 0, 1)
        spec = DriftSpec(
            physical_qubits,
            hamiltonian,
            time,
            epsilon,
            evolution,
            strategy,
            drifts,
            repetitions=repetitions,
        )
        size = len(spec.qubits)
        count = None if num_samples is None else _checks.num_samples(num_samples, size)
        compiler = CircuitCompiler(spec, backend)
        compiler.calibration = _free_decay(Calibration.of(backend), spec, backend, t2_star)
        model = SignalModel(compiler)
        predicted = model.predicted(sizing.panel(model, count, _checks.concrete_seed(seed)))
        # Twelve decimals survive any JSON tool, and so the fingerprint in a state does.
        outcomes = [
            each._replace(
                mismatches=tuple(round(rate, 12) for rate in each.mismatches),
                forbidden=round(each.forbidden, 12),
            )
            for each in predicted.outcomes
        ]
        floor = Floor(outcomes, margin, predicted.slopes)
        return cls(Conditions.of(spec), model.layout, backend.name, floor)

    @property
    def physical_qubits(self) -> tuple[int, ...]:
        """The qubits that it is for."""
        return self._conditions.physical_qubits

    @property
    def margin(self) -> float | None:
        """The relative margin of a predicted baseline, or ``None`` for a measured one."""
        return self.counts.margin

    @property
    def floor(self) -> UFloat:
        """The mean rejection rate, with its standard error or its predicted margin."""
        counts, shots = self._totals()
        return self._rate(counts.sum(), shots.sum())

    @property
    def qubit_floors(self) -> dict[int, UFloat]:
        """The same with each physical qubit as the target."""
        return dict(zip(self.physical_qubits, map(self._rate, *self._totals()), strict=True))

    def __repr__(self) -> str:
        origin = "measured" if self.margin is None else "predicted"
        return f"<Baseline of {len(self.physical_qubits)} qubits, {origin} floor {self.floor:.2u}>"

    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        tally = self._tally
        return tally.by_qubit(tally.rejections), tally.by_qubit(tally.shots)

    def _rate(self, count: float, shots: float) -> UFloat:
        if self.margin is not None:
            return ufloat(count / shots, self.counts.spread(count / shots))
        return ufloat(count / shots, math.sqrt(count * (1 - count / shots) + 1) / shots)

    def _warn_if_far_above(self, predicted: np.ndarray) -> None:
        counts, shots = map(self._tally.by_qubit, (self._tally.mismatches, self._tally.shots))
        high = lower_bound(counts, shots, 1e-3) > 1.5 * predicted + 0.01
        if high.any():
            warnings.warn(
                f"Qubits {np.array(self.physical_qubits)[high].tolist()} reject far more than "
                "the backend's calibration data predicts. The device may have drifted already, or "
                "the hamiltonian may be wrong: check that it is in rad/s, and that the rightmost "
                "letter of a label is physical_qubits[0]. Against a wrong hamiltonian, some drifts "
                "lower the rate and go unnoticed.",
                stacklevel=3,
            )

    def check_fits(self, conditions: Conditions) -> None:
        """Refuse an experiment that it was not made for."""
        differences = list(self._conditions.differences(conditions))
        if differences:
            raise ValueError(
                f"baseline was made for {'; '.join(differences)}. Record a new one with this "
                "experiment's arguments."
            )

    def check_backend(self, backend: BackendV2) -> None:
        """Warn of another backend than its own."""
        names = [
            name.removeprefix(SIMULATED_PREFIX) for name in (self._backend or "", backend.name)
        ]
        if self._backend is not None and names[0] != names[1]:
            warnings.warn(
                f"baseline was made on {self._backend}, not on {backend.name}. The error rates "
                "hold only if both have the same noise. Record a new baseline.",
                stacklevel=2,
            )

    def _body(self) -> dict[str, Any]:
        return {
            "conditions": self._conditions.to_saved(),
            "layout": self.layout,
            "backend": self._backend,
            **self.counts.to_dict(),
        }

    @classmethod
    def _from_body(cls, body: Mapping[str, Any]) -> Baseline:
        conditions = Conditions.from_dict(body["conditions"])
        floor = Floor.from_dict(body, len(conditions.physical_qubits))
        layout = read_layout(body["layout"], len(conditions.physical_qubits))
        singles = [[qubit] for qubit in range(len(conditions.physical_qubits))]
        is_pooled = STRATEGIES[conditions.strategy].pooled
        groups = set(map(tuple, singles if is_pooled else layout["groups"]))
        if any(s.kind == EVOLUTION and s.targets not in groups for s, *_ in floor.outcomes):
            raise ValueError("a setting has targets that its layout does not test together")
        return cls(conditions, layout, _checks.name_or_none("backend", body["backend"]), floor)


def _free_decay(
    calibration: Calibration, spec: DriftSpec, backend: BackendV2, t2_star: Any
) -> Calibration:
    """Return the calibration to predict with, and warn of the figures that it has to assume."""
    # qubit_health has NaN where it measured nothing.
    given = _checks.keyed_by_qubits("t2_star", t2_star).items()
    times = {q: _checks.between("Each t2_star", t, 0, 1) for q, t in given if not pd.isna(t)}
    doubts = [
        f"qubit {qubit}: {doubt}"
        for qubit in spec.qubits
        for name, doubt in calibration.doubts(qubit).items()
        if name != "T2" or qubit not in times
    ]
    if doubts:
        warnings.warn(
            f"The prediction takes as perfect what {backend.name} does not report ("
            f"{'; '.join(doubts)}), so a healthy device may be rejected. Leave those qubits out.",
            stacklevel=3,
        )
    echoed = [
        q for q in spec.qubits if q not in times and math.isfinite(calibration.lifetimes(q)[1])
    ]
    # A simulated device decays freely with the T2 that it reports.
    if echoed and spec.evolution is None and not backend.name.startswith(SIMULATED_PREFIX):
        warnings.warn(
            f"The prediction takes {backend.name}'s T2, an echo time, for the free decay of qubits "
            f"{echoed}. On hardware free decay is faster, and a healthy device may be rejected. "
            "Give t2_star from T2Ramsey or qubit_health, or record a baseline.",
            stacklevel=3,
        )
    return calibration.with_t2(times)


def floor_of(baseline: Any) -> Floor | None:
    """Return the counts of a ``baseline`` argument, and refuse anything but a baseline."""
    if baseline is not None and not isinstance(baseline, Baseline):
        raise TypeError(
            "baseline must be a Baseline, from Baseline.from_data(data) or "
            f"Baseline.load(path); got {baseline!r}."
        )
    return None if baseline is None else baseline.counts
