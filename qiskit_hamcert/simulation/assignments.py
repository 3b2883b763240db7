"""Checks of the noise that a user assigns to a simulated device."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit.library import UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.chip.layers import two_qubit_gates
from qiskit_hamcert.simulation.wander import Wander


def by_qubit(name: str, value: Any, default: Sequence[int], size: int) -> dict[int, Any]:
    """Return a dict's or a pandas Series' entries, or one value for each default qubit."""
    if not isinstance(value, Mapping) and not hasattr(value, "items"):
        return dict.fromkeys(default, value)
    changes = {_checks.integer(f"Each key of {name}", q, minimum=0): v for q, v in value.items()}
    if max(changes, default=0) >= size:
        raise ValueError(
            f"The keys of {name} must be physical qubits below {size}, got {max(changes)}."
        )
    return changes


def gate_errors(value: Any, target: Target, qubits: Sequence[int]) -> dict[tuple[int, ...], float]:
    """Return infidelities by sorted pair, from a dict or from one number for the qubits' pairs."""
    if not hasattr(value, "items"):
        value = dict.fromkeys(pairs_among(qubits, Calibration(target)), value)
    coupled, changes = set(pairs_among(range(target.num_qubits), Calibration(target))), {}
    for key, error in value.items():
        pair = tuple(sorted(_checks.qubit_indices("Each key of gate_errors", key)))
        if pair not in coupled:
            raise ValueError(f"The keys of gate_errors must be coupled pairs, got {key!r}.")
        if not 0 <= _checks.real("Each of gate_errors", error) <= 1:
            raise ValueError(f"gate_errors must lie between 0 and 1, got {error!r} for {key!r}.")
        changes[pair] = float(error)
    return changes


def pairs_among(qubits: Iterable[int], calibration: Calibration) -> dict[tuple[int, ...], float]:
    """Return the sorted pairs that have a two-qubit gate, each with its lowest reported error."""
    chosen, target = set(qubits), calibration.target
    found: dict[tuple[int, ...], float] = {}
    for name in two_qubit_gates(target):
        for where in target.qargs_for_operation_name(name) or combinations(sorted(chosen), 2):
            if chosen.issuperset(where):
                pair = tuple(sorted(where))
                found[pair] = min(found.get(pair, 1.0), calibration.error(name, where))
    return found


def neighbour_phases(
    value: Any, target: Target, qubits: Sequence[int]
) -> dict[tuple[int, ...], float]:
    """Return angles by ordered pair, from a dict or from one number for the coupled pairs."""
    if not hasattr(value, "items"):
        pairs = pairs_among(qubits, Calibration(target))
        value = {pair[::direction]: value for pair in pairs for direction in (1, -1)}
    changes: dict[tuple[int, ...], float] = {}
    for key, angle in value.items():
        pair = _checks.qubit_indices("Each key of neighbour_phases", key)
        if len(pair) != 2 or max(pair) >= target.num_qubits:
            raise ValueError(
                "The keys of neighbour_phases must be pairs (pulsed, turned) of physical qubits "
                f"below {target.num_qubits}, got {key!r}."
            )
        changes[pair] = _checks.real("Each of neighbour_phases", angle)
    return changes


def wandering_qubits(value: Any) -> tuple[int, ...]:
    """Return the qubits that a wander moves."""
    if not isinstance(value, Wander):
        kind = type(value).__name__
        raise TypeError(f"wander must be a FrequencyTable, a FrequencyNoise or None, got {kind}.")
    return value.qubits


def seconds(name: str, value: Any) -> float:
    """Return a time that is not negative."""
    if _checks.real(name, value) < 0:
        raise ValueError(f"{name} must be 0 or more seconds, got {value!r}.")
    return float(value)


def places(
    gate: str, qubits: Sequence[int] | None, target: Target, default: Sequence[int]
) -> list[tuple[int, ...]]:
    """Return the given qubits of a native gate, or all its places among the default qubits."""
    operation = target.operation_from_name(gate) if gate in target else None
    if not isinstance(operation, Gate) and operation is not UnitaryGate:
        raise ValueError(f"gate must be the name of a native gate, got {gate!r}.")
    if qubits is not None:
        found = [_checks.qubit_indices("qubits", qubits)]
    elif isinstance(operation, Gate):
        offered = target.qargs_for_operation_name(gate) or combinations(
            default, operation.num_qubits
        )
        found = sorted({tuple(sorted(each)) for each in offered if set(each) <= set(default)})
    else:
        found = []
    if not found or not any(target.instruction_supported(gate, found[0][::d]) for d in (1, -1)):
        raise ValueError(
            f"gate must be native on qubits {found[0] if found else tuple(default)}, got {gate!r}."
        )
    return found


def unitary(error: Any, num_qubits: int) -> Operator:
    """Return a gate's error as an operator, the identity for ``None``."""
    message = f"error must be a unitary on {num_qubits} qubits, such as a gate, got {error!r}."
    try:
        operator = Operator(np.eye(2**num_qubits) if error is None else error)
    except QiskitError as cause:
        raise TypeError(message) from cause
    if operator.num_qubits != num_qubits or not operator.is_unitary():
        raise ValueError(message)
    return operator


def misreading(value: Any) -> tuple[float, float]:
    """Return P(1|0) and P(0|1) from the pair, or from one number for both."""
    pair = [_checks.real("readout_error", each) for each in np.ravel(value)]
    if len(pair) not in (1, 2) or not all(0 <= each <= 1 for each in pair):
        raise ValueError(f"readout_error must be a probability or two, got {value!r}.")
    return pair[0], pair[-1]


def lifetimes(qubit: int, value: Any, present: tuple[float, float]) -> tuple[float, float]:
    """Return T1 and T2, with the present one in place of ``None`` or NaN."""
    pair = np.asarray(value, dtype=object)
    if pair.shape != (2,) or not all(each is None or _is_number(each) for each in pair):
        raise TypeError(
            f"lifetimes must give qubit {qubit} a pair (t1, t2) in seconds, got {value!r}."
        )
    t1, t2 = (
        old if new is None or math.isnan(new) else float(new)
        for new, old in zip(pair, present, strict=True)
    )
    if min(t1, t2) <= 0:
        raise ValueError(
            f"lifetimes must be positive, got {value!r} for qubit {qubit}. Use math.inf for no "
            "decay, and None to keep a value."
        )
    return t1, t2


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
