"""Checks the user's evolution against the Hamiltonian and the time that it should stand for.

Two unitaries on n qubits are compared by the angle ``arccos(|Tr U†V| / 2ⁿ)``. It ignores a global
phase, and for a small drift it is the time times the drift's size.
"""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_hamcert.circuits.reading import as_circuit, is_standard, steps
from qiskit_hamcert.hamiltonians import as_pauli_sum
from qiskit_hamcert.terms import TermSum, matrix_on, propagator

#: The most instructions over all repetitions.
MAX_REPEATED = 1_000_000
# Two unitaries are compared as matrices up to this size.
_MAX_COMPARED_QUBITS = 8
# The rejection rate is at most about the square of the angle, so below this it is under 1e-4.
_NEGLIGIBLE_ANGLE = 0.01
# A learned H0 is taken to be nearer than this angle to its ideal gate. It only decides a warning.
_GATE_ERROR = 0.3


def check_evolution(
    evolution: QuantumCircuit, hamiltonian: TermSum, time: float, repetitions: int
) -> None:
    """Refuse a circuit whose repetitions cannot stand for ``exp(-i hamiltonian time)``.

    It may be a wrong one, for that is how a drift is staged on a simulator.
    """
    if not isinstance(evolution, QuantumCircuit):
        raise TypeError(f"evolution must be a QuantumCircuit or None, got {evolution!r}.")
    if evolution.num_qubits != hamiltonian.num_qubits:
        raise ValueError(
            f"evolution must act on the {hamiltonian.num_qubits} physical_qubits, but it has "
            f"{evolution.num_qubits}. Pass it without a layout: qubit i is physical_qubits[i]."
        )
    # A loop's own parameter is bound as the loop is written out.
    unbound = {p.name for p in getattr(evolution.global_phase, "parameters", ())}
    product_formulas = {}
    for count, (operation, _) in enumerate(steps(evolution), 1):
        if count * repetitions > MAX_REPEATED:
            raise ValueError(
                f"evolution may hold {MAX_REPEATED:,} instructions at most over all its "
                f"{repetitions:,} repetitions. Use fewer."
            )
        for value in getattr(operation, "params", ()):
            unbound.update(p.name for p in getattr(value, "parameters", ()))
        if isinstance(operation, PauliEvolutionGate):
            product_formulas[id(operation)] = operation
        elif isinstance(operation, UnitaryGate) and not Operator(operation).is_unitary(atol=1e-6):
            raise ValueError("evolution has a UnitaryGate whose matrix is not unitary.")
    if unbound:
        names = ", ".join(sorted(unbound))
        raise ValueError(f"evolution has unbound parameters ({names}). Call assign_parameters.")
    _check_layout(evolution, hamiltonian, time / repetitions)
    _warn_of_a_miscounted_layer(evolution, hamiltonian, time, repetitions)
    _warn_of_trotter_error(list(product_formulas.values()))


def _check_layout(evolution: QuantumCircuit, hamiltonian: TermSum, time: float) -> None:
    """Refuse a transpiler's permutation, unless the Hamiltonian is plainly written for it."""
    layout, size = evolution.layout, evolution.num_qubits
    if layout is None:
        return
    start, end = layout.initial_index_layout(), layout.final_index_layout(filter_ancillas=False)
    if start == end == list(range(size)):
        return
    if size <= _MAX_COMPARED_QUBITS:
        wanted = propagator(matrix_on(hamiltonian.terms, range(size)), time)
        if _angle(evolution, wanted) < _NEGLIGIBLE_ANGLE:
            return
    raise ValueError(
        f"evolution has a layout that moves its qubits: they start on {start} and end on {end}. "
        "Pass the circuit as it was before transpiling, for qubit i is physical_qubits[i]. If "
        "hamiltonian is written for the moved qubits, drop the layout with "
        f"QuantumCircuit({size}).compose(evolution)."
    )


def _warn_of_a_miscounted_layer(
    evolution: QuantumCircuit, hamiltonian: TermSum, time: float, repetitions: int
) -> None:
    """Catch a gate layer whose ``time`` is not its number of steps.

    An even number of missing CZs turns a qubit by half-turns, which the shots cannot show.
    """
    if not math.isclose(time, repetitions) and _is_layer_of(evolution, hamiltonian):
        warnings.warn(
            f"evolution is a layer of gates that takes time 1 under hamiltonian, but it is applied "
            f"{repetitions} time{'s' * (repetitions > 1)} and time is {time:g}. A drift of epsilon "
            "would not show as it should. Give time and repetitions the same number, such as 64.",
            stacklevel=2,
        )


def undoes_itself(evolution: QuantumCircuit, repetitions: int) -> bool:
    """Tell whether a step is a layer of standard gates, one of which cancels in its repetitions."""
    gates = list(steps(evolution))
    used = [qubit for _, qubits in gates for qubit in qubits]
    if len(used) != len(set(used)) or repetitions == 1:
        return False
    kinds = {(g.name, *g.params): g for g, _ in gates if isinstance(g, Gate) and is_standard(g)}
    powers = ((Operator(gate), Operator(gate).power(repetitions)) for gate in kinds.values())
    return any(all_.equiv(one.power(0)) and not all_.equiv(one) for one, all_ in powers)


def _is_layer_of(evolution: QuantumCircuit, hamiltonian: TermSum) -> bool:
    """Tell whether a circuit is fixed gates on disjoint pairs, each about ``exp(-i H)``."""
    pair_of: dict[int, tuple[int, ...]] = {}
    gates = {}
    for operation, qubits in steps(evolution):
        is_fixed = is_standard(operation) and len(qubits) == 2 and not operation.params
        if not is_fixed or not pair_of.keys().isdisjoint(qubits):
            return False
        pair_of.update(dict.fromkeys(qubits, qubits))
        gates[qubits] = operation
    terms = defaultdict(list)
    for term in hamiltonian.terms:
        pair = pair_of.get(term.qubits[0], ())
        if set(term.qubits) <= set(pair):
            terms[pair].append(term)
    return bool(gates) and all(
        _angle(as_circuit(gate), propagator(matrix_on(terms[pair], pair), 1.0)) < _GATE_ERROR
        for pair, gate in gates.items()
    )


def _warn_of_trotter_error(gates: Sequence[PauliEvolutionGate]) -> None:
    for gate in gates:
        if gate.num_qubits <= _MAX_COMPARED_QUBITS:
            parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
            matrix = np.sum([as_pauli_sum(part).to_matrix() for part in parts], axis=0)
            exact = propagator(matrix, gate.time)
            angle = _angle(gate.definition, exact)
            if angle > _NEGLIGIBLE_ANGLE:
                warnings.warn(
                    "evolution has a PauliEvolutionGate whose terms do not commute. Its gates miss "
                    f"the exact evolution by {angle:.2g} rad, which a test takes for a drift of "
                    "the device. Give it synthesis=SuzukiTrotter(reps=...), or use a UnitaryGate.",
                    stacklevel=2,
                )
                return


def _angle(circuit: QuantumCircuit, unitary: np.ndarray) -> float:
    """Return how far a circuit is from a unitary, or infinity if it has no matrix."""
    gates = QuantumCircuit(circuit.num_qubits)
    for operation, qubits in steps(circuit):
        gates.append(operation, qubits, copy=False)
    try:
        overlap = abs(np.vdot(Operator(gates).data, unitary)) / len(unitary)
    except QiskitError:
        return math.inf
    return math.acos(min(overlap, 1.0))
