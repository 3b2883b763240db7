"""How long a shot takes: its circuit, and the pause before the next."""

from __future__ import annotations

import contextlib
import math
import statistics
from collections import defaultdict
from collections.abc import Sequence

from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.circuits.evolution import delay_seconds

_DEFAULT_REP_DELAY = 250e-6
_DYNAMIC_CIRCUITS_TIMED = 8


def between_shots(backend: BackendV2, chosen_delay: float | None = None) -> float:
    """Return the seconds that a shot costs beside its circuit: the repetition delay and a reset."""
    calibration = Calibration(backend.target)
    qubits = range(backend.target.num_qubits or 0)
    reset = max((calibration.duration("reset", [qubit]) for qubit in qubits), default=0.0)
    return reset + rep_delay(backend, chosen_delay)


def rep_delay(backend: BackendV2 | None, chosen: float | None = None) -> float:
    """Return the pause between shots in seconds: the chosen one, or else the backend's."""
    configuration = getattr(backend, "configuration", object)()
    delays = chosen, getattr(configuration, "default_rep_delay", None), _DEFAULT_REP_DELAY
    return next(delay for delay in delays if delay is not None)


def circuit_lengths(circuits: Sequence[QuantumCircuit], backend: BackendV2) -> list[float]:
    """Return the seconds that each circuit lasts."""
    calibration = Calibration(backend.target)
    # Timing a dynamic circuit is as slow as building it, so the mean of a few stands for all.
    dynamic = [circuit for circuit in circuits if circuit.has_control_flow_op()]
    timed = dynamic[:: math.ceil(len(dynamic) / _DYNAMIC_CIRCUITS_TIMED) or 1]
    typical = statistics.fmean([_length(each, calibration) for each in timed] or [0.0])
    return [
        typical if circuit.has_control_flow_op() else _length(circuit, calibration)
        for circuit in circuits
    ]


def _length(circuit: QuantumCircuit, calibration: Calibration) -> float:
    dt = calibration.target.dt
    if dt is None:
        # Without a clock, a delay's unit of time is the user's own, not the second.
        return 0.0
    if not circuit.has_control_flow_op():
        # Qiskit is five times as quick, but needs a duration for every instruction.
        with contextlib.suppress(QiskitError):
            if 0 <= (length := circuit.estimate_duration(calibration.target)) < math.inf:
                return float(length)
    indices = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    ends: dict[int, float] = defaultdict(float)
    for instruction in circuit.data:
        name = instruction.name
        if name == "rz":
            continue
        where = [indices[qubit] for qubit in instruction.qubits]
        if name == "delay":
            length = delay_seconds(instruction.operation, dt)
        elif name == "if_else":
            length = calibration.feed_forward()
        else:
            length = calibration.duration(name, where)
        end = length + max((ends[qubit] for qubit in where), default=0.0)
        ends.update(dict.fromkeys(where, end))
    return max(ends.values(), default=0.0)
