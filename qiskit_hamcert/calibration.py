"""What a backend says about its own noise and timing."""

from __future__ import annotations

import math
from collections.abc import Sequence

from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, Target

#: The instruction that some IBM backends tune for mid-circuit use.
MID_CIRCUIT_MEASURE = "measure_2"
#: From a measurement's end to a gate that depends on it. Backends do not report it.
FEED_FORWARD_SECONDS = 600e-9
#: Marks the name of a simulated device, so that its results never pass for the hardware's.
SIMULATED_PREFIX = "simulated_"


class Calibration:
    """Reads a target's calibration data. Whatever it does not report is taken as perfect."""

    def __init__(self, target: Target) -> None:
        self.target = target

    def error(self, name: str, qubits: Sequence[int]) -> float:
        """Return a gate's average infidelity, or a measurement's assignment error."""
        return self._properties(name, qubits).error or 0.0

    def duration(self, name: str, qubits: Sequence[int]) -> float:
        """Return an instruction's length in seconds."""
        return self._properties(name, qubits).duration or 0.0

    def depolarisation(self, name: str, qubits: Sequence[int]) -> float:
        """Return the probability of a fully mixed state that explains a gate's error."""
        dimension = 2 ** len(qubits)
        return min(self.error(name, qubits) * dimension / (dimension - 1), 1.0)

    def lifetimes(self, qubit: int) -> tuple[float, float]:
        """Return T1 and T2, the latter held to its physical limit of 2 T1."""
        known = self.target.qubit_properties or []
        properties = known[qubit] if qubit < len(known) else None
        t1 = getattr(properties, "t1", None) or math.inf
        return t1, min(getattr(properties, "t2", None) or math.inf, 2 * t1)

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
            properties is not None and properties.error and chosen.issuperset(where or ())
            for name in self.target.operation_names
            for where, properties in self.target[name].items()
        )

    def _properties(self, name: str, qubits: Sequence[int]) -> InstructionProperties:
        found = self.target[name].get(tuple(qubits)) if name in self.target else None
        return found or _PERFECT


_PERFECT = InstructionProperties()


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
