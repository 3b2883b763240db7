"""What a backend says about its own noise and timing.

A reported gate error r is an average infidelity. On a space of dimension d, it is modelled as a
fully mixed state with the probability ``r d / (d - 1)``. In a time t, an excited population keeps
``exp(-t/T1)`` and a coherence ``exp(-t/T2)``. The reported T2 is an echo time, so a qubit that
idles without an echo may dephase much faster. Times are in seconds.
"""

from __future__ import annotations

import copy
import math
import numbers
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

from qiskit.circuit import Gate, Instruction, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, Target

#: The instruction that some IBM backends tune for mid-circuit use.
MID_CIRCUIT_MEASURE = "measure_2"
#: From a measurement's end to a gate that depends on it. Backends do not report it.
FEED_FORWARD_SECONDS = 600e-9
#: Marks the name of a simulated device, so that its results never pass for the hardware's.
SIMULATED_PREFIX = "simulated_"
# Gates that take a qubit from a pole to the equator, the likeliest to be one pulse first.
_QUARTER_TURNS = ("sx", "u2", "r", "rx", "ry", "h", "u3", "u")


class Calibration:
    """Reads a target's calibration data.

    Whatever it does not report is taken as perfect, and so is a figure that cannot be true, such
    as NaN or a negative one. :meth:`doubts` names those.

    Args:
        target: The target.
        upward_shares: For each qubit, the share of its two readout errors that is P(1|0).
    """

    # Pickles of release 0.1 have neither.
    _upward_shares: Mapping[int, float] = {}
    _t2: Mapping[int, float] = {}

    def __init__(self, target: Target, upward_shares: Mapping[int, float] | None = None) -> None:
        self.target = target
        self._upward_shares = upward_shares or {}

    @classmethod
    def of(cls, backend: BackendV2) -> Calibration:
        """Read a backend's target, and the two readout errors that only its properties hold."""
        properties = getattr(backend, "properties", None)
        qubits = getattr(properties() if callable(properties) else None, "qubits", None) or ()
        shares = {}
        for qubit, entries in enumerate(qubits):
            values = {entry.name: entry.value for entry in entries}
            up, down = (_figure(values.get(f"prob_meas{n}")) for n in ("1_prep0", "0_prep1"))
            if up is not None and down is not None and up + down:
                shares[qubit] = up / (up + down)
        return cls(backend.target, shares)

    def with_t2(self, seconds: Mapping[int, float]) -> Calibration:
        """Return a copy with other coherence times for some qubits."""
        twin = copy.copy(self)
        twin._t2 = {**self._t2, **seconds}
        return twin

    def error(self, name: str, qubits: Sequence[int]) -> float:
        """Return a gate's average infidelity, or a measurement's assignment error."""
        return min(_figure(self._properties(name, qubits).error) or 0.0, 1.0)

    def readout_errors(self, name: str, qubit: int) -> tuple[float, float]:
        """Return P(1|0) and P(0|1) of a measurement. Their mean is :meth:`error`.

        Backends report the two only for ``measure``. Other kinds are taken to split alike.
        """
        total = 2 * self.error(name, (qubit,))
        up = min(max(total * self._upward_shares.get(qubit, 0.5), total - 1), 1.0)
        return up, total - up

    def duration(self, name: str, qubits: Sequence[int]) -> float:
        """Return an instruction's length in seconds."""
        return _figure(self._properties(name, qubits).duration) or 0.0

    def pulse_name(self, qubit: int) -> str | None:
        """Return the gate that turns a qubit to the equator, or ``None`` if it has none."""
        supported = self.target.instruction_supported
        return next((name for name in _QUARTER_TURNS if supported(name, (qubit,))), None)

    def pulse_depolarisation(self, qubit: int) -> float:
        """Return the :meth:`depolarisation` of that gate."""
        name = self.pulse_name(qubit)
        return 0.0 if name is None else self.depolarisation(name, (qubit,))

    def depolarisation(self, name: str, qubits: Sequence[int]) -> float:
        """Return the probability of a fully mixed state that explains a gate's error."""
        dimension = 2 ** len(qubits)
        return min(self.error(name, qubits) * dimension / (dimension - 1), 1.0)

    def lifetimes(self, qubit: int) -> tuple[float, float]:
        """Return T1 and T2, the latter held to its physical limit of 2 T1."""
        t1, t2 = (_figure(value) or math.inf for value in self._reported_lifetimes(qubit))
        return t1, min(self._t2.get(qubit, t2), 2 * t1)

    def doubts(self, qubit: int) -> dict[str, str]:
        """Describe each of a qubit's figures that cannot be true, or that only others report.

        The keys are ``"T1"``, ``"T2"``, ``"readout error"`` and ``"pulse error"``.
        """
        found = {}
        for name, value in self._figures(qubit).items():
            if value is None:
                if name in self._usual_figures:
                    found[name] = f"its {name} is not reported"
            elif name in ("T1", "T2"):
                if value != math.inf and not _figure(value):
                    found[name] = f"its {name} is reported as {value}"
            elif _figure(value) is None:
                found[name] = f"its {name} is reported as {value}"
        return found

    def decay(self, qubit: int, seconds: float) -> tuple[float, float]:
        """Return the factors by which the excited population and the coherence shrink."""
        t1, t2 = self.lifetimes(qubit)
        return math.exp(-seconds / t1), math.exp(-seconds / t2)

    def measure_name(self, qubit: int, *, mid_circuit: bool) -> str:
        """Return the instruction that reads a qubit."""
        tuned = mid_circuit and self.target.instruction_supported(MID_CIRCUIT_MEASURE, (qubit,))
        return MID_CIRCUIT_MEASURE if tuned else "measure"

    def feed_forward(self) -> float:
        """Return the latency of a conditional gate. A target without a clock has none."""
        return 0.0 if self.target.dt is None else FEED_FORWARD_SECONDS

    def is_noisy(self, qubits: Sequence[int]) -> bool:
        """Tell whether any error or finite lifetime is reported for these qubits."""
        chosen = set(qubits)
        return any(math.isfinite(self.lifetimes(qubit)[1]) for qubit in qubits) or any(
            properties is not None and _figure(properties.error) and chosen.issuperset(where or ())
            for name in self.target.operation_names
            for where, properties in self.target[name].items()
        )

    @cached_property
    def _usual_figures(self) -> set[str]:
        """The figures that most qubits report."""
        size = self.target.num_qubits or 0
        counts = Counter(
            name
            for qubit in range(size)
            for name, value in self._figures(qubit).items()
            if value is not None
        )
        return {name for name, count in counts.items() if 2 * count > size}

    def _figures(self, qubit: int) -> dict[str, Any]:
        t1, t2 = self._reported_lifetimes(qubit)
        return {
            "T1": t1,
            "T2": t2,
            "readout error": self._properties("measure", (qubit,)).error,
            "pulse error": self._properties(self.pulse_name(qubit) or "sx", (qubit,)).error,
        }

    def _reported_lifetimes(self, qubit: int) -> tuple[Any, Any]:
        known = self.target.qubit_properties or []
        properties = known[qubit] if qubit < len(known) else None
        return getattr(properties, "t1", None), getattr(properties, "t2", None)

    def _properties(self, name: str, qubits: Sequence[int]) -> InstructionProperties:
        found = self.target[name].get(tuple(qubits)) if name in self.target else None
        return found or _PERFECT


_PERFECT = InstructionProperties()
# The plain type first, for the abstract one is slow to test.
_REAL = (float, numbers.Real)


def _figure(value: Any) -> float | None:
    """Return a reported figure, unless it is missing, negative or not finite."""
    return float(value) if isinstance(value, _REAL) and 0 <= float(value) < math.inf else None


def coupled_pairs(target: Target, qubits: Collection[int]) -> tuple[tuple[int, int], ...] | None:
    """Return the sorted pairs of ``qubits`` that a gate joins, or ``None`` without a map."""
    coupling_map = target.build_coupling_map()
    if coupling_map is None:
        return () if len(qubits) < 2 else None
    chosen = set(qubits)
    edges = coupling_map.get_edges()
    return tuple(sorted({(min(edge), max(edge)) for edge in edges if chosen.issuperset(edge)}))


def couplers(backend: BackendV2, qubits: Collection[int]) -> tuple[tuple[int, int], ...] | None:
    """Return the sorted pairs of ``qubits`` that are coupled, or ``None`` without a map.

    A target drops a gate that is out of order, though its qubits keep their ZZ rate. Only the
    backend's configuration still lists that pair.
    """
    working, configuration = coupled_pairs(backend.target, qubits), None
    if callable(getattr(backend, "configuration", None)):
        configuration = backend.configuration()
    edges, chosen = getattr(configuration, "coupling_map", None) or (), set(qubits)
    built = {(min(edge), max(edge)) for edge in edges if chosen.issuperset(edge)}
    return tuple(sorted(built.union(working or ()))) if edges else working


def named_operation(target: Target, name: str) -> Instruction:
    """Return the instruction that plays a target's operation of this name.

    A target may list a standard gate under a name of its own, for another calibration of it.
    """
    operation = target.operation_from_name(name)
    if operation.name == name:
        return operation
    shape = operation.num_qubits, operation.num_clbits
    named = (
        Gate(name, shape[0], []) if isinstance(operation, Gate) else Instruction(name, *shape, [])
    )
    named.definition = QuantumCircuit(*shape).compose(operation)
    return named


def has_noise_model(backend: BackendV2) -> bool:
    """Tell whether a simulator was given noise that its target may not show."""
    model = getattr(backend.options, "noise_model", None)
    return model is not None and not model.is_ideal()


def check_on_backend(qubits: Sequence[int], backend: BackendV2) -> None:
    """Refuse something that is not a backend, or that lacks one of the qubits."""
    if not isinstance(backend, BackendV2):
        raise TypeError(
            f"backend must be a Qiskit BackendV2, got {backend!r}. Check the arguments' order."
        )
    size = backend.target.num_qubits
    if size is not None and max(qubits, default=0) >= size:
        raise ValueError(
            f"physical_qubits must be below {size}, the size of {backend.name}, got {max(qubits)}."
        )
