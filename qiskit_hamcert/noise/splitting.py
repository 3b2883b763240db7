"""Evolution with relaxation, as alternating slices of each.

With the Hamiltonian's part U and the relaxation R, each for a time ``τ = t / slices``::

    evolution(t) ≈ R(τ/2) U(τ) R(τ) U(τ) ... U(τ) R(τ/2)

This is Strang splitting. Its error is the loss to relaxation times about the square of the angle of
one slice, and it is exact where U and R commute.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from qiskit_hamcert.terms import Term, is_diagonal

# The largest τ‖H‖ on one qubit, whose square is about 1%, and a limit on the computing time. Both
# are judgements that no benchmark chose.
_ANGLE_PER_SLICE = 0.12
_MAX_SLICES = 64


def slice_count(terms: Sequence[Term], seconds: float) -> int:
    """Return enough slices that no qubit turns far within one."""
    if is_diagonal(terms):
        # Detunings alone commute with relaxation.
        terms = [term for term in terms if len(term.qubits) > 1]
    squares: Counter[int] = Counter()
    for term in terms:
        squares.update(dict.fromkeys(term.qubits, term.coefficient**2))
    angle = seconds * math.sqrt(max(squares.values(), default=0.0))
    return min(max(math.ceil(angle / _ANGLE_PER_SLICE), 1), _MAX_SLICES)


def relaxation_times(seconds: float, slices: int) -> list[float]:
    """Return how long to relax before, between and after the slices of the Hamiltonian."""
    step = seconds / slices
    return [step / 2, *[step] * (slices - 1), step / 2]
