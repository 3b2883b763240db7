"""How much of a drift survives the evolution: from epsilon to the signal ξ.

To leading order in ``tε``, a drift ``Δ = H - H0`` acts through its time average in the frame of H0.
That sets the infidelity, averaged over the product states that are prepared::

    average = (1/t) ∫ exp(i H0 s) Δ exp(-i H0 s) ds = Σ_P a_P P
    infidelity = t² Σ_P (1 - 3^-weight(P)) a_P²

A one-qubit drift of size ε that commutes with H0 gives ``(2/3) t² ε²``. Other drifts oscillate at
the gaps ω of H0, and shrink by ``sinc(ωt/2)``. *Visibility* is the least fraction of
``(2/3) t² ε²`` that a covered drift keeps, and the guaranteed infidelity is::

    ξ = (2/3) sin²(tε) · visibility

The paper needs ``t‖H‖ ≪ 1``. The visibility keeps a guarantee at the much longer times that a noisy
device needs. On a few qubits it is the least eigenvalue of the quadratic form above, and otherwise
the bound ``(1 - t²ω²/24)²``, with the largest ``ω = ‖[H0, Δ]‖ / ‖Δ‖``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from qiskit.quantum_info import PauliList, SparsePauliOp

from qiskit_hamcert.terms import Term

#: The letters that a covered drift's terms are made of, on at most two qubits.
DRIFT_LETTERS = {"two-qubit": "XYZ", "diagonal": "Z"}

#: The largest ``tε``, by convention. Beyond it the leading order means little, and larger drifts
#: begin to wrap round.
MAX_ANGLE = 1.0
#: Just above the first side lobe of sinc², 0.047, so that a longer time never becomes acceptable
#: again.
MIN_VISIBILITY = 0.05
_MAX_EXACT_QUBITS = 6

Visibility = Callable[[float], Any]


def guaranteed_signal(visibility: Visibility, time: float, epsilon: float) -> Any:
    """Return ξ, or refuse a time that leaves no guarantee and name one that does."""
    visible = visibility(time)
    if time * epsilon <= MAX_ANGLE and np.min(visible) >= MIN_VISIBILITY:
        return 2 / 3 * math.sin(time * epsilon) ** 2 * visible
    working = min(time, MAX_ANGLE / 2 / epsilon)
    while np.min(visibility(working)) < 0.5:
        working /= 1.3
    if time * epsilon > MAX_ANGLE:
        cause = f"time * epsilon must be at most {MAX_ANGLE:g}, got {time * epsilon:.3g}"
        other = "a smaller epsilon"
    else:
        cause = "the Hamiltonian averages some drifts away within that time"
        other = "drifts='diagonal' if only detunings and ZZ couplings matter"
    raise ValueError(
        f"time={time:g} leaves no guarantee: {cause}. Use time={working:.2g} or less, or {other}. "
        "Check the units too: a delay takes seconds, and coefficients and epsilon are in rad/s."
    )


def global_visibility(hamiltonian: SparsePauliOp, drifts: str | None) -> Visibility:
    """Return the visibility, as a function of time, to a measurement of the whole state."""
    if drifts is None:
        return lambda time: 1.0
    basis = _drift_basis(hamiltonian.num_qubits, DRIFT_LETTERS[drifts])
    if hamiltonian.num_qubits <= _MAX_EXACT_QUBITS:
        return _exact_visibility(hamiltonian, basis)
    frequency_squared = _largest_commutator_squared(hamiltonian, basis)
    return lambda time: _visibility_bound(frequency_squared, time)


def local_visibility(terms: Sequence[Term], num_qubits: int, drifts: str | None) -> Visibility:
    """Return each target's visibility of a Pauli drift on it and at most one other qubit.

    Such a drift anticommutes only with terms that touch one of the two, which bounds
    ``‖[H0, Δ]‖²`` by four times their summed squares.
    """
    if drifts is None:
        return lambda time: np.ones(num_qubits)
    squares = np.zeros(num_qubits)
    for term in terms:
        for letter, qubit in zip(term.paulis, term.qubits, strict=True):
            if DRIFT_LETTERS[drifts] != letter:
                squares[qubit] += term.coefficient**2
    partner = squares.max() if num_qubits > 1 else 0.0
    return lambda time: _visibility_bound(4 * (squares + partner), time)


def _visibility_bound(frequency_squared: Any, time: float) -> Any:
    # The average's overlap with the drift is a mean of sinc(ωt/2), and sinc x ≥ 1 - x²/6.
    return np.maximum(1 - time**2 * frequency_squared / 24, 0.0) ** 2


def _drift_basis(num_qubits: int, letters: str) -> PauliList:
    terms = [
        ("".join(paulis), qubits, 1)
        for weight in (1, 2)
        for qubits in itertools.combinations(range(num_qubits), weight)
        for paulis in itertools.product(letters, repeat=weight)
    ]
    return SparsePauliOp.from_sparse_list(terms, num_qubits).paulis


def _exact_visibility(hamiltonian: SparsePauliOp, basis: PauliList) -> Visibility:
    """Return the least eigenvalue of the infidelity's quadratic form on ``basis``, over 2/3."""
    size = hamiltonian.num_qubits
    energies, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    gaps = energies[:, None] - energies
    drifts = vectors.conj().T @ basis.to_matrix(array=True) @ vectors

    def visibility(time: float) -> float:
        window = np.exp(0.5j * time * gaps) * np.sinc(time * gaps / (2 * np.pi))
        averages = vectors @ (drifts * window) @ vectors.conj().T
        # Depolarising each qubit to a third scales a Pauli by 3^-weight.
        shrunk = averages
        for qubit in range(size):
            split = shrunk.reshape(-1, 2, 2**qubit, 2 ** (size - qubit - 1), 2, 2**qubit)
            trace = (split[:, 0, :, :, 0] + split[:, 1, :, :, 1]) / 3
            shrunk = split / 3
            shrunk[:, 0, :, :, 0] += trace
            shrunk[:, 1, :, :, 1] += trace
        flat = averages.reshape(len(basis), -1)
        form = (flat.conj() @ (flat - shrunk.reshape(flat.shape)).T).real / 2**size
        return float(np.clip(np.linalg.eigvalsh(form)[0] * 3 / 2, 0.0, 1.0))

    return visibility


def _largest_commutator_squared(hamiltonian: SparsePauliOp, basis: PauliList) -> float:
    """Return the largest ``‖[H0, Δ]‖² / ‖Δ‖²`` over the span of ``basis``."""
    size = hamiltonian.num_qubits
    if len(hamiltonian) > 5000:
        # The spectral width bounds it too, and is cheaper for a dense Hamiltonian.
        return float(np.ptp(np.linalg.eigvalsh(hamiltonian.to_matrix())) ** 2)
    rows, columns, values = [], [], []
    for row, pauli in enumerate(basis):
        clashes = hamiltonian.paulis.anticommutes(pauli)
        if clashes.any():
            product = hamiltonian[clashes].dot(SparsePauliOp(pauli))
            bits = np.hstack([product.paulis.x, product.paulis.z])
            columns.extend(bits @ (1 << np.arange(2 * size)))
            values.extend(2 * product.coeffs.imag)
            rows.extend([row] * len(product))
    commutators = scipy.sparse.csr_array((values, (rows, columns)), shape=(len(basis), 4**size))
    return float(np.linalg.eigvalsh((commutators @ commutators.T).toarray())[-1])
