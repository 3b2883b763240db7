"""The evolution step: a delay on the backend's time grid, or the user's circuit made native."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, Delay, Operation
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Target

from qiskit_hamcert.calibration import Calibration, coupled_pairs
from qiskit_hamcert.circuits.reading import (
    has_standard_name,
    is_from_library,
    is_standard,
    steps,
)

#: No superconducting qubit lives this long, so a longer delay is a mistake of units.
_MAX_HARDWARE_DELAY = 0.01
#: A matrix on more qubits takes over 30,000 two-qubit gates, and minutes to find them.
_MAX_SYNTHESISED_QUBITS = 8
#: A delay that is off by a smaller part moves even a detuning of 100 kHz by under 100 Hz.
_HARMLESS_ROUNDING = 1e-3


def delay_grid(target: Target) -> int:
    """Return the number of ``dt`` that a delay must be a multiple of."""
    return math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)


def rounded_time(time: float, target: Target | None, name: str = "time") -> float:
    """Return the delay nearest to ``time`` that the target can play."""
    if target is None or target.dt is None:
        return time
    step = delay_grid(target) * target.dt
    rounded = round(min(time, 1.0) / step) * step
    shortest = max(step, target.min_length * target.dt)
    if not shortest * (1 - 1e-9) <= rounded <= _MAX_HARDWARE_DELAY:
        raise ValueError(
            f"{name} must lie between {shortest:.3g} and {_MAX_HARDWARE_DELAY:g} seconds on this "
            f"backend, got {time:g}. Write 20 microseconds as 20e-6."
        )
    return rounded


def idle_circuit(
    time: float, qubits: Sequence[int], width: int, target: Target | None
) -> QuantumCircuit:
    """Return a delay of ``time`` seconds, already rounded, on ``qubits``."""
    circuit = QuantumCircuit(width)
    if target is None or target.dt is None:
        circuit.delay(time, qubits, unit="s")
    else:
        circuit.delay(round(time / target.dt), qubits, unit="dt")
    return circuit


def gate_circuit(
    evolution: QuantumCircuit, qubits: Sequence[int], width: int, target: Target | None
) -> QuantumCircuit:
    """Place the user's circuit on ``qubits``, translated if there is a target, never optimised."""

    def is_whole(operation: Operation) -> bool:
        is_native = target is not None and operation.name in target
        return is_from_library(operation) or (is_native and not has_standard_name(operation))

    placed = QuantumCircuit(width)
    for operation, indices in steps(evolution, is_whole):
        where = [qubits[index] for index in indices]
        # Aer's own target has no clock, and plays any delay as nothing.
        if (
            isinstance(operation, Delay)
            and target is not None
            and (target.dt or "kraus" not in target)
        ):
            seconds = delay_seconds(operation, target.dt)
            if seconds:
                seconds = rounded_time(seconds, target, "Each delay in evolution")
                placed.compose(idle_circuit(seconds, where, width, target), inplace=True)
        else:
            placed.append(operation, where)
    return placed if target is None else _native(placed, qubits, target)


def warn_of_rounded_delays(evolution: QuantumCircuit, target: Target) -> None:
    """Name a delay in the user's circuit that the time grid changes. H0 is not changed with it."""
    if target.dt is None:
        return
    delays = (each for each, _ in steps(evolution) if isinstance(each, Delay))
    for asked in sorted({delay_seconds(each, target.dt) for each in delays} - {0.0}):
        played = rounded_time(asked, target)
        if abs(played / asked - 1) > _HARMLESS_ROUNDING:
            warnings.warn(
                f"evolution has a delay of {1e9 * asked:.6g} ns, which the backend plays as "
                f"{1e9 * played:.6g} ns, so its effect will look {played / asked - 1:+.1%} "
                f"off. Make each delay a multiple of {delay_grid(target)} dt, which is "
                f"{1e9 * delay_grid(target) * target.dt:.6g} ns, and time to match.",
                stacklevel=2,
            )
            return


def _native(placed: QuantumCircuit, qubits: Sequence[int], target: Target) -> QuantumCircuit:
    for instruction in placed.data:
        size = len(instruction.qubits)
        is_matrix = instruction.name == "unitary" and "unitary" not in target
        if is_matrix and size > _MAX_SYNTHESISED_QUBITS:
            raise ValueError(
                f"evolution has a matrix on {size} qubits, and only one on at most "
                f"{_MAX_SYNTHESISED_QUBITS} can be made native. Write it as gates."
            )
    try:
        (native,) = translated([placed], target)
    except QiskitError as error:
        raise ValueError(
            f"evolution does not fit physical_qubits {list(qubits)} on this backend. "
            f"{_why_not_native(placed, target) or error}"
        ) from error
    calibration, chosen = Calibration(target), set(qubits)
    for instruction in native.data:
        where = [native.find_bit(qubit).index for qubit in instruction.qubits]
        if not chosen.issuperset(where) and not isinstance(instruction.operation, Barrier):
            raise ValueError(
                f"evolution would borrow qubits {sorted(set(where) - chosen)}, outside "
                "physical_qubits. Decompose it into one- and two-qubit gates first."
            )
        if calibration.error(instruction.name, where) >= 1:
            raise ValueError(
                f"evolution needs '{instruction.name}' on qubits {where}, which the backend "
                "reports as out of order, with an error of 1. Use better qubits."
            )
    return native


def _why_not_native(placed: QuantumCircuit, target: Target) -> str | None:
    """Find the cause of a failed translation, which Qiskit's own message often hides."""
    pairs = coupled_pairs(target, range(placed.num_qubits))
    for operation, where in steps(placed, lambda operation: False):
        name = operation.name
        if isinstance(operation, Barrier) or target.instruction_supported(name, where):
            continue
        if isinstance(operation, Delay):
            return f"It has a delay, which the backend does not offer on qubit {where[0]}."
        is_known = is_standard(operation) or is_from_library(operation) or name == "annotated"
        if not is_known and getattr(operation, "definition", None) is None:
            return f"Its gate '{name}' has no definition, and is not native on {list(where)}."
        joined = itertools.combinations(sorted(where), 2)
        if pairs is not None and not set(joined) <= set(pairs):
            return (
                "Each of its two-qubit gates must act on coupled qubits, for it is never routed, "
                f"but '{name}' joins qubits {list(where)}."
            )
    return None


def translated(circuits: list[QuantumCircuit], target: Target) -> list[QuantumCircuit]:
    """Rewrite circuits in a target's gates, without moving a qubit or merging a gate."""
    has_layout = target.build_coupling_map() is not None
    return list(
        transpile(
            circuits,
            target=target,
            initial_layout=list(range(circuits[0].num_qubits)) if has_layout else None,
            routing_method="none",
            optimization_level=0,
            qubits_initially_zero=False,
            seed_transpiler=0,
        )
    )


def delay_seconds(delay: Delay, dt: float | None) -> float:
    """Return the length of a delay in seconds."""
    units = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "dt": dt}
    unit = units.get(delay.unit)
    if unit is None:
        raise ValueError(f"A delay in '{delay.unit}' has no length on this backend. Use seconds.")
    return float(delay.params[0]) * unit
