"""How much QPU time circuits take, by the formula in IBM's guide "Workload usage".

A job costs two seconds, and each shot its circuit's length, a reset and the repetition delay.
"""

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
from qiskit_hamcert.circuits.limits import MAX_BROADCASTS, MAX_SHOTS, circuits_per_job

SECONDS_PER_JOB = 2.0
_DEFAULT_REP_DELAY = 250e-6
_DYNAMIC_CIRCUITS_TIMED, _REMEMBERED = 8, 32
_latest: dict[tuple[str, str | None, int], list[float]] = {}


def qpu_seconds(
    backend: BackendV2,
    lengths: Sequence[float],
    shots: int,
    broadcasts: float = 0.0,
    *,
    per_job: int | None = None,
    rep_delay: float | None = None,
) -> float:
    """Return the QPU time of some circuits.

    Args:
        backend: Where they run.
        lengths: The seconds that each circuit lasts, with its measurements.
        shots: The shots of each circuit.
        broadcasts: What the dearest circuit needs of a job's broadcasts.
        per_job: The circuits in a job; by default as many as IBM's limits allow.
        rep_delay: The pause between shots, if it is not the backend's default.
    """
    between = between_shots(backend, rep_delay)
    if per_job is None:
        longest = max(lengths, default=0.0) + between
        per_job = circuits_per_job(broadcasts, shots, MAX_BROADCASTS, MAX_SHOTS, longest)
    jobs = math.ceil(len(lengths) / per_job)
    return jobs * SECONDS_PER_JOB + shots * (math.fsum(lengths) + len(lengths) * between)


def with_margin(seconds: float, jobs: int = 1) -> float:
    """Return what to hold back for a forecast that no bill has confirmed yet."""
    # Published bills are in whole seconds, and their shots take some 10 µs more than the formula's.
    return 1.05 * seconds + jobs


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


def shot_seconds(
    circuits: Sequence[QuantumCircuit], backend: BackendV2, chosen_delay: float | None = None
) -> float:
    """Return the mean QPU time for one shot of these native circuits."""
    lengths = circuit_lengths(circuits, backend)
    return statistics.fmean(lengths) + between_shots(backend, chosen_delay)


def circuit_lengths(circuits: Sequence[QuantumCircuit], backend: BackendV2) -> list[float]:
    """Return the seconds that each of these native circuits lasts."""
    # A run asks several times. Its token stands for its circuits.
    key = backend.name, circuits[0].metadata.get("token") if circuits else None, len(circuits)
    lengths = _latest.get(key) if key[1] else None
    if lengths is None:
        calibration = Calibration(backend.target)
        # Timing a dynamic circuit is as slow as building it, so the mean of a few stands for all.
        dynamic = [circuit for circuit in circuits if circuit.has_control_flow_op()]
        timed = dynamic[:: math.ceil(len(dynamic) / _DYNAMIC_CIRCUITS_TIMED) or 1]
        typical = statistics.fmean([_length(each, calibration) for each in timed] or [0.0])
        lengths = [
            typical if circuit.has_control_flow_op() else _length(circuit, calibration)
            for circuit in circuits
        ]
        if len(_latest) >= _REMEMBERED:
            _latest.clear()
        _latest[key] = lengths
    return lengths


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
