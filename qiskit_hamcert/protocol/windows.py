"""Windows: the few neighbours whose outcomes choose a target's basis.

A target and its window are evolved alone, under the terms of H0 that lie within them. For each
outcome of the window in Z, the target is then measured along its predicted Bloch vector.

The terms that this leaves out make even a perfect device reject at a small rate, the *floor*. To
leading order they act like a drift, and add::

    floor = (2/3) t² Σ c²        over the terms that join the target to qubits left out.

For a diagonal H0 that is all, so a window with every coupled qubit has no floor. Any other H0
passes influence on through the neighbours, so the floor is also simulated, on a wider *patch*. The
window grows, strongest couplings first, until the floor is small against the signal ξ.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import expm_multiply

from qiskit_hamcert.protocol.bases import (
    IMPOSSIBLE,
    Z_AXIS,
    basis_bras,
    bloch_vectors,
    product_states,
    unit_or,
)
from qiskit_hamcert.terms import Term, is_diagonal, matrix_on, propagator

#: A window of this size needs 256 conditionals for its target.
MAX_WINDOW = 8
#: The floor may be this fraction of the signal ξ. The test tolerates a rate of ξ/2, so by this
#: convention the floor uses up a tenth of that. No benchmark chose it.
FLOOR_FRACTION = 0.05
# Limits on computing time: the qubits of a simulated patch, those up to which its matrix is dense,
# and its preparations. test/protocol/test_local.py checks the floor that they give.
_MAX_PATCH, _MAX_DENSE = 11, 6
_FLOOR_SAMPLES = 192


class Neighbourhoods:
    """A Hamiltonian seen one target at a time, so that nothing of size 2ⁿ is built.

    Args:
        terms: The Hamiltonian.
        time: The evolution time.
        feed_forward: Whether a window's outcomes are read. If not, it is prepared in Z eigenstates.
    """

    def __init__(self, terms: Sequence[Term], time: float, *, feed_forward: bool) -> None:
        self._time = time
        self._feed_forward = feed_forward
        self._diagonal = is_diagonal(terms)
        self._touching: dict[int, list[Term]] = defaultdict(list)
        # The squared angle by which one qubit turns another.
        self._couplings: dict[int, dict[int, float]] = defaultdict(dict)
        self._floors: dict[tuple[int, tuple[Term, ...]], float] = {}
        for term in terms:
            for qubit in term.qubits:
                self._touching[qubit].append(term)
                coupling = self._couplings[qubit]
                for other in set(term.qubits) - {qubit}:
                    coupling[other] = coupling.get(other, 0.0) + (time * term.coefficient) ** 2

    def widen(self, target: int, signal: float) -> list[int]:
        """Return the narrowest window whose floor is small against the signal."""
        # A diagonal H0 leaves no floor if all coupled qubits are included, so a few always are.
        window = self._strongest(target, [])
        if self._diagonal and len(self._couplings[target]) <= 4:
            window = sorted(self._couplings[target])
        floor = np.inf
        while len(window) <= MAX_WINDOW:
            floor = self.floor(target, sorted(window))
            if floor <= FLOOR_FRACTION * signal:
                return sorted(window)
            wider = self._strongest(target, window)
            if not wider:
                break
            window = window + wider
        if np.isinf(floor):
            cause = f"it is strongly coupled to {len(window)} qubits"
        else:
            cause = f"its floor stays at {floor:.2g}, against a signal of {signal:.2g}"
        if self._feed_forward:
            remedy = "strategy='adaptive'"
        else:
            remedy = "strategy='local', which suits terms other than Z and ZZ"
        raise ValueError(
            f"No window of at most {MAX_WINDOW} neighbours predicts qubit {target} of the "
            f"hamiltonian well enough: {cause}. Use a shorter time, a larger epsilon or {remedy}."
        )

    def floor(self, target: int, window: Sequence[int]) -> float:
        """Return the target's mean rejection rate without drift or noise.

        It is simulated on the window and the qubits that pull on it most, for a fixed sample of
        preparations. Terms that reach further count at leading order.
        """
        patch = [target, *window]
        if not self._diagonal:
            patch += list(self._influence(target, window))[: _MAX_PATCH - len(patch)]
        beyond = [t.coefficient for t in self._touching[target] if not set(t.qubits) <= set(patch)]
        floor = 2 / 3 * self._time**2 * float(np.sum(np.square(beyond)))
        if self._diagonal:
            return floor
        # Translation-invariant models meet the same patch at almost every target.
        key = (len(window), self._terms_within(patch))
        if key not in self._floors:
            self._floors[key] = self._simulated_floor(key[1], len(patch), len(window))
        return floor + self._floors[key]

    def bases(
        self, target: int, window: Sequence[int], preparations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the target's axis and whether the outcome is possible, by row and outcome."""
        patch = [target, *window]
        return self._bases(self._terms_within(patch), preparations[:, patch])

    def _bases(self, terms: Sequence[Term], states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        step = propagator(matrix_on(terms, range(states.shape[1])), self._time)
        evolved = (product_states(states) @ step.T).reshape(len(states), -1, 2)
        vectors, weights = bloch_vectors(
            evolved[:, :, None] if self._feed_forward else evolved[:, None]
        )
        return unit_or(vectors, Z_AXIS), weights > IMPOSSIBLE

    def _simulated_floor(self, terms: Sequence[Term], size: int, window_size: int) -> float:
        balanced = np.tile(np.arange(_FLOOR_SAMPLES)[:, None] % 6, size)
        states = np.random.default_rng(0).permuted(balanced, axis=0)
        if not self._feed_forward:
            states[:, 1 : 1 + window_size] %= 2
        axes, _ = self._bases(terms, states[:, : 1 + window_size])
        if size <= _MAX_DENSE:
            # SciPy guesses a norm at random, and for a repeated gate it may guess far too low.
            step = propagator(matrix_on(terms, range(size)), self._time)
            evolved = product_states(states) @ step.T
        else:
            generator = -1j * self._time * matrix_on(terms, range(size), sparse=True)
            evolved = expm_multiply(generator, product_states(states).T, traceA=0.0).T
        evolved = evolved.reshape(len(states), -1, 2**window_size, 2)
        rejected = (basis_bras(axes)[:, None, :, 1] * evolved).sum(axis=-1)
        return float((np.abs(rejected) ** 2).sum() / len(states))

    def _terms_within(self, patch: Sequence[int]) -> tuple[Term, ...]:
        """Return the terms inside a patch, renumbered by position in it."""
        position = {qubit: index for index, qubit in enumerate(patch)}
        return tuple(
            term._replace(qubits=tuple(position[each] for each in term.qubits))
            for qubit in patch
            for term in self._touching[qubit]
            if term.qubits[0] == qubit and all(each in position for each in term.qubits)
        )

    def _influence(self, target: int, window: Sequence[int]) -> dict[int, float]:
        """Rank the qubits outside a window by their coupling to the target, direct or indirect."""
        influence = defaultdict(float, self._couplings[target])
        if not self._diagonal:
            for member in window:
                # A member read in Z passes a coupling on only if it flips, which is rare.
                flips = sum(
                    (self._time * term.coefficient) ** 2
                    for term in self._touching[member]
                    if term.paulis[term.qubits.index(member)] != "Z"
                )
                link = max(self._couplings[target].get(member, 0.0), 1e-3 * influence[member])
                for other, coupling in self._couplings[member].items():
                    influence[other] += link * coupling * min(flips + 1e-6, 1.0)
        outside = [(k, size) for k, size in influence.items() if k != target and k not in window]
        return dict(sorted(outside, key=lambda item: (-float(f"{item[1]:.6e}"), item[0])))

    def _strongest(self, target: int, window: Sequence[int]) -> list[int]:
        """Return the qubits to add next: those with at least half the largest influence."""
        influence = self._influence(target, window)
        top = max(influence.values(), default=0.0)
        return [qubit for qubit, coupling in influence.items() if coupling >= top / 2]
