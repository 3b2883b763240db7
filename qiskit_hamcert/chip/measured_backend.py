"""A backend's report with measured noise in place of the reported, for the planner."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qiskit_hamcert.calibration import Calibration

#: The columns of ``qubit_health``, with ``None`` for what was not measured.
Health = Mapping[str, Sequence[float | None]]


class MeasuredBackend(BackendV2):
    """Reports the free decay time as T2. IBM's own T2 is an echo time, which is often far longer.

    Args:
        backend: The backend that was measured.
        qubits: The physical qubits of the columns.
        health: What was measured on them.
    """

    def __init__(self, backend: BackendV2, qubits: Sequence[int], health: Health) -> None:
        super().__init__(name=backend.name)
        target, reported = copy.deepcopy(backend.target), Calibration(backend.target)
        lifetimes = list(target.qubit_properties or [QubitProperties()] * target.num_qubits)
        columns = health["t1"], health["t2_star"], health["readout_error"]
        for qubit, t1, t2, misread in zip(qubits, *columns, strict=True):
            old_t1, old_t2 = reported.lifetimes(qubit)
            lifetimes[qubit] = QubitProperties(t1=t1 or old_t1, t2=t2 or old_t2)
            if misread is not None:
                # Shot noise can leave a small readout error below zero.
                error = min(max(misread, 0.0), 1.0)
                reading = InstructionProperties(reported.duration("measure", [qubit]), error)
                target.update_instruction_properties("measure", (qubit,), reading)
        target.qubit_properties = lifetimes
        self._target = target
        # It lists the couplers whose gates are out of order.
        self.configuration = getattr(backend, "configuration", None)

    @property
    def target(self) -> Target:
        """The backend's target, with the measured figures."""
        return self._target

    @property
    def max_circuits(self) -> None:
        """No limit."""

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> NoReturn:
        """Refuse, for this is only a report."""
        raise TypeError(f"This is a report on {self.name}, which cannot run circuits.")
