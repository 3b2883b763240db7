"""One job that measures a whole chip."""

from __future__ import annotations

import warnings
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

from qiskit.providers import BackendV2

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import Calibration, couplers
from qiskit_hamcert.chip.idle import idle_chip
from qiskit_hamcert.chip.layers import GateLayer, gate_layers
from qiskit_hamcert.chip.selection import LENIENT
from qiskit_hamcert.chip.survey_analysis import SURVEY_KEY, ReportedChip, SurveyAnalysis
from qiskit_hamcert.execution.backend_status import load_and_check
from qiskit_hamcert.experiments.base import DriftExperiment
from qiskit_hamcert.experiments.joint_learning import JointLearning
from qiskit_hamcert.experiments.learning import HamiltonianLearning
from qiskit_hamcert.measured.snapshot import GATE_ERROR, READOUT_ERROR, T1, TermKey
from qiskit_hamcert.storage import reading, stamped
from qiskit_hamcert.wording import counted, first_few

# With these, a CZ's error comes out within a tenth or so (test/benchmarks/survey.py). The shots are
# those of one learning in all, and a heavy-hex chip has four.
_SHOTS_A_LEARNING, _REPETITIONS = 11_250, 128


class ChipSurvey(JointLearning):
    """Measures idle qubits and every CZ in one job, which takes about 15 s on a heavy-hex chip.

    It finds each qubit's detuning, T1, T2* and readout error, each coupled pair's ZZ rate, and each
    CZ's phases and error. Read the result with :meth:`ChipModel.from_data`. It holds one
    :class:`HamiltonianLearning` for the idle qubits, and one for each layer of CZ gates.

    It leaves out the qubits and gates that the backend reports as out of order. On a chip with
    another two-qubit gate it measures the rest, and warns.

    Args:
        backend: Where to run.
        qubits: The physical qubits, by default all. More qubits take no more shots.
    """

    def __init__(self, backend: BackendV2, qubits: Sequence[int] | None = None) -> None:
        # A saved experiment comes back without its backend, and is planned once it is given one.
        if backend is not None or qubits is None:
            load_and_check(backend)
        chosen = _checks.qubit_indices(
            "qubits", range(backend.num_qubits or 1) if qubits is None else qubits
        )
        self._chip: ReportedChip | None = None
        super().__init__(chosen, [], backend, SurveyAnalysis())
        self.__init_args__: dict[str, Any] = OrderedDict()
        self.__init_kwargs__ = OrderedDict(backend=backend, qubits=list(chosen))
        if backend is not None and "cz" not in backend.target:
            warnings.warn(_no_cz(backend), stacklevel=2)

    def _set_backend(self, backend: BackendV2) -> None:
        if self._chip is None or backend is not self.backend:
            self._plan(backend)
        super()._set_backend(backend)

    def _plan(self, backend: BackendV2) -> None:
        load_and_check(backend)
        if (highest := max(self.physical_qubits)) >= (backend.num_qubits or 0):
            raise ValueError(
                f"qubits must be below {backend.num_qubits}, the size of {backend.name}; got "
                f"{highest}."
            )
        excluded = idle_chip(backend, **LENIENT).excluded
        usable = [qubit for qubit in sorted(self.physical_qubits) if qubit not in excluded]
        reasons = [f"qubit {q}: {why}" for q, why in excluded.items() if q in self.physical_qubits]
        if not usable:
            raise ValueError(f"qubits must hold one that can be measured; {first_few(reasons)}.")
        layers = _cz_layers(backend, usable)
        gates = [pair for layer in layers for pair in layer.pairs]
        self._use(
            [HamiltonianLearning(usable, backend)]
            + [HamiltonianLearning.for_layer(x, backend, repetitions=_REPETITIONS) for x in layers]
        )
        omissions = [f"Left out: {first_few(reasons)}."] if reasons else []
        measured = {(min(pair), max(pair)) for pair in gates}
        if "cz" not in backend.target:
            omissions.append(_no_cz(backend))
        elif backend.coupling_map is None:
            omissions.append("The backend has no coupling map, so no CZ is measured.")
        elif idle := [
            f"{a}-{b}" for a, b in sorted(set(couplers(backend, usable) or ()) - measured)
        ]:
            omissions.append(f"No working CZ is reported on the pairs {first_few(idle)}.")
        report = Calibration(backend.target)
        figures = {
            TermKey(GATE_ERROR, *[(min(p), max(p))] * 2): report.error("cz", p) for p in gates
        }
        for qubit in usable:
            figures[TermKey(READOUT_ERROR, (qubit,))] = report.error("measure", (qubit,))
            figures[TermKey(T1, (qubit,))] = report.lifetimes(qubit)[0]
        self._chip = ReportedChip(
            backend.num_qubits,
            couplers(backend, range(backend.num_qubits)) or (),
            tuple((key, each) for key, each in figures.items() if 0 < each < float("inf")),
            tuple(omissions),
        )

    def _derived_shots(self) -> int:
        if not self._learnings:
            raise ValueError("This survey has no backend yet. Set its backend, or give run one.")
        return max(_SHOTS_A_LEARNING * len(self._learnings) // self.num_circuits, 1)

    def _repeats(self, learning: DriftExperiment) -> int:
        return 1

    def _metadata(self) -> dict[str, Any]:
        assert self._chip is not None
        return {**super()._metadata(), SURVEY_KEY: self._chip.__json_encode__()}

    def __repr__(self) -> str:
        layers = counted(max(len(self._learnings) - 1, 0), "layer")
        return (
            f"<ChipSurvey of {counted(self.num_qubits, 'qubit')} and {layers} of CZ gates, on "
            f"{self.backend.name if self.backend else 'no backend'}>"
        )

    def __json_encode__(self) -> dict[str, Any]:
        return stamped("experiment", {"config": self.config(), "analysis": self.analysis})

    @classmethod
    def __json_decode__(cls, value: Any) -> ChipSurvey:
        with reading("experiment", value) as body:
            survey: ChipSurvey = cls.from_config(body["config"])
            survey.analysis = body["analysis"]
            return survey


def _cz_layers(backend: BackendV2, qubits: Sequence[int]) -> list[GateLayer]:
    try:
        return gate_layers(backend, qubits, "cz")
    except ValueError:  # It has no working CZ among them.
        return []


def _no_cz(backend: BackendV2) -> str:
    return (
        f"{backend.name} has no CZ gate, so the survey measures its idle qubits and none of its "
        "two-qubit gates. For those, a model keeps the errors that the backend reports."
    )
