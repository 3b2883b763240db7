"""How much QPU time circuits will take, by the rule in IBM's guide "Workload usage"."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.circuits.evolution import delay_seconds

SECONDS_PER_JOB = 2.0
_DEFAULT_REP_DELAY = 250e-6
# The guide's quick rule allows 350 µs for a shot with the default delay. The rest is this.
_SHOT_OVERHEAD = 100e-6
_CIRCUITS_TIMED, _REMEMBERED = 6, 32
_latest: dict[tuple[str, str | None, int], float] = {}


def rep_delay(backend: BackendV2 | None, chosen: float | None = None) -> float:
    """Return the pause between shots in seconds: the chosen one, or else the backend's."""
    if chosen is not None:
        return chosen
    configuration = getattr(backend, "configuration", object)()
    return getattr(configuration, "default_rep_delay", None) or _DEFAULT_REP_DELAY


def shot_seconds(
    circuits: Sequence[QuantumCircuit], backend: BackendV2, chosen_delay: float | None = None
) -> float:
    """Return a generous QPU time for one shot of any of these native circuits."""
    # A run asks several times. Its token stands for its circuits.
    key = backend.name, circuits[0].metadata.get("token"), len(circuits)
    longest = _latest.get(key) if key[1] else None
    if longest is None:
        # Timing every circuit of a chip would take longer than building it. A few stand for the
        # rest, which on hardware differ from them by less than the overhead.
        last, calibration = len(circuits) - 1, Calibration(backend.target)
        timed = {round(last * step / (_CIRCUITS_TIMED - 1)) for step in range(_CIRCUITS_TIMED)}
        longest = max(_length(circuits[index], calibration) for index in timed)
        if len(_latest) >= _REMEMBERED:
            _latest.clear()
        _latest[key] = longest
    return longest + _SHOT_OVERHEAD + rep_delay(backend, chosen_delay)


def _length(circuit: QuantumCircuit, calibration: Calibration) -> float:
    dt = calibration.target.dt
    if dt is None:
        # Without a clock, a delay's unit of time is the user's own, not the second.
        return 0.0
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
