"""The evolution step: a delay on the backend's time grid, or the user's circuit made native."""

from __future__ import annotations

import math
from collections.abc import Sequence

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, ControlFlowOp, Delay, Reset
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Target

#: No superconducting qubit lives this long, so a longer delay is a mistake of units.
_MAX_HARDWARE_DELAY = 0.01


def check_evolution(evolution: QuantumCircuit, num_qubits: int) -> None:
    """Refuse a circuit that cannot stand for ``exp(-i H0 time)``."""
    if not isinstance(evolution, QuantumCircuit):
        raise TypeError(f"evolution must be a QuantumCircuit or None, got {evolution!r}.")
    if evolution.num_qubits != num_qubits:
        raise ValueError(
            f"evolution must act on the {num_qubits} physical_qubits, but it has "
            f"{evolution.num_qubits}. Pass it without a layout: qubit i is physical_qubits[i]."
        )
    if evolution.parameters:
        names = ", ".join(parameter.name for parameter in evolution.parameters)
        raise ValueError(f"evolution has unbound parameters ({names}). Call assign_parameters.")
    for instruction in evolution.data:
        operation = instruction.operation
        resets = isinstance(operation, Reset) or operation.name == "initialize"
        if instruction.clbits or resets or isinstance(operation, ControlFlowOp):
            raise ValueError(
                f"evolution may hold only gates, delays and barriers. Remove '{operation.name}'."
            )


def delay_grid(target: Target) -> int:
    """Return the number of ``dt`` that a delay must be a multiple of."""
    return math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)


def rounded_time(time: float, target: Target | None) -> float:
    """Return the delay nearest to ``time`` that the target can play."""
    if target is None or target.dt is None:
        return time
    step = delay_grid(target) * target.dt
    rounded = round(time / step) * step
    shortest = max(step, target.min_length * target.dt)
    if not shortest * (1 - 1e-9) <= rounded <= _MAX_HARDWARE_DELAY:
        raise ValueError(
            f"time must lie between {shortest:.3g} and {_MAX_HARDWARE_DELAY:g} seconds on this "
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
    placed = QuantumCircuit(width)
    for instruction in evolution.data:
        operation = instruction.operation
        where = [qubits[evolution.find_bit(qubit).index] for qubit in instruction.qubits]
        if isinstance(operation, Delay) and target is not None and target.dt is not None:
            seconds = delay_seconds(operation, target.dt)
            if seconds:
                placed.compose(
                    idle_circuit(rounded_time(seconds, target), where, width, target), inplace=True
                )
        else:
            placed.append(operation, where)
    if target is None:
        return placed
    try:
        (native,) = translated([placed], target)
    except QiskitError as error:
        raise ValueError(
            f"evolution does not fit physical_qubits {list(qubits)} on this backend. Each of its "
            f"two-qubit gates must act on coupled qubits, for it is never routed. {error}"
        ) from error
    for instruction in native.data:
        strays = {native.find_bit(qubit).index for qubit in instruction.qubits} - set(qubits)
        if strays and not isinstance(instruction.operation, Barrier):
            raise ValueError(
                f"evolution would borrow qubits {sorted(strays)}, outside physical_qubits. "
                "Decompose it into one- and two-qubit gates first."
            )
    return native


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
