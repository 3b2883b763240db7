"""Layers of ECR gates, played so that their errors add up.

Repeating a gate amplifies only the part of an error that commutes with it. An ECR gate flips its
control, so the next one undoes its over-rotation. With the pulses that make it a CX gate, as in any
transpiled circuit, at least half of every Pauli error adds up. Up to a global phase, one step is
then ``exp(-i H)``, with the control c and the target t::

    H = (π/4) (Z_c X_t - Z_c - X_t)
"""

from __future__ import annotations

import math

from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import SparseObservable

from qiskit_hamcert.hamiltonians import as_term_sum
from qiskit_hamcert.terms import TermSum

_ROUNDING = 1e-9


def watched_step(
    step: QuantumCircuit, ideal: TermSum, h0: TermSum
) -> tuple[QuantumCircuit, TermSum]:
    """Return the step to repeat for a layer of gates, and the H0 that goes with it.

    ECR gates are played as CX gates, unless ``h0`` was measured on the bare ones.
    """
    if not ecr_pairs(step):
        return step, h0
    completed, of_cx = _as_cx(step)
    if _distance(h0, ideal) < _ROUNDING:
        return completed, of_cx
    return completed if _distance(h0, of_cx) < _distance(h0, ideal) else step, h0


def ecr_pairs(step: QuantumCircuit) -> list[tuple[int, int]]:
    """Return the control and the target of each gate, if a step is made of ECR gates alone."""
    if step.count_ops().keys() != {"ecr"}:
        return []
    return [(step.find_bit(a).index, step.find_bit(b).index) for a, b in (g.qubits for g in step)]


def _as_cx(step: QuantumCircuit) -> tuple[QuantumCircuit, TermSum]:
    """Return a layer of ECR gates with the pulses that make each a CX, and its Hamiltonian.

    The pulses come first, so that an error which follows an ECR gate keeps its name and sign.
    """
    completed, terms, size = step.copy_empty_like(), [], math.pi / 4
    for control, target in ecr_pairs(step):
        completed.rz(math.pi / 2, control)
        completed.x(control)
        completed.sx(target)
        completed.ecr(control, target)
        terms += [("Z", [control], -size), ("X", [target], -size), ("ZX", [control, target], size)]
    return completed, as_term_sum(SparseObservable.from_sparse_list(terms, step.num_qubits))


def _distance(first: TermSum, second: TermSum) -> float:
    one, other = ({term[:2]: term.coefficient for term in each.terms} for each in (first, second))
    return math.hypot(*(one.get(key, 0.0) - other.get(key, 0.0) for key in {*one, *other}))
