"""What the drift of the terms costs a circuit, as a whole and qubit by qubit.

To first order, a change ``θ_t`` of each term t moves the final state by ``v = Σ θ_t v_t``, and the
loss is ``|v|²``. Pauli propagation gives the products ``C_st = v_s · v_t``. A qubit's loss is

    L = |P v|² + |(1 - P) v_own|²,

where ``v_own`` comes from the terms on that qubit, and P projects on the direction in which its
own detuning moves the state. So other qubits' errors count for it where they add up with its own,
as all do in a GHZ state. Shot noise of variance ``σ_t²`` in the readings adds ``Σ σ_t² A_tt`` to
any such quadratic form ``θᵀ A θ``, on average, and that is taken out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_hamcert.measured.snapshot import TermKey
from qiskit_hamcert.statistics.fit import DETUNING
from qiskit_hamcert.transpiler.drift import Drift
from qiskit_hamcert.transpiler.phases import Phases
from qiskit_hamcert.transpiler.played_circuit import PlayedCircuit
from qiskit_hamcert.transpiler.propagation import COARSER, Covariances, Propagation, extrapolated
from qiskit_hamcert.transpiler.state_vector import StateVectors

#: In sharing out the Pauli strings, a term counts as at least this share of the largest.
_LEAST_WEIGHT = 0.03
#: The strings that are kept at first, in a small circuit. More are, if the verdict needs them.
_STRINGS_A_QUBIT = 600
#: No more are, once every source has dropped less than this share of itself.
_NEGLIGIBLE = 0.01
#: From this share on, it is not known how a source adds up with the others.
_MOSTLY = 0.25
#: A watch waits for its verdicts, so a state vector multiplies no more amplitudes than this.
_MAX_WORK, _MAX_SIZE = 1e8, 2**16


class Loss(NamedTuple):
    """A variance of the error's generator, which for small losses is the infidelity.

    Attributes:
        seen: As the readings give it.
        noise: What their shot noise adds to that, on average.
        along: The part of ``noise`` in the direction that was seen.
        unseen: What the wander between the readings and the job would add to a loss of 0.
        swing: The same for a ``Drift``'s swing.
        doubt: How far the calculation may be off, for the strings and twirls that it left out.
    """

    seen: float
    noise: float
    along: float
    unseen: float
    swing: float
    doubt: float

    @property
    def value(self) -> float:
        """The best estimate."""
        return max(self.seen - self.noise, 0.0)

    def at_least(self, errors: float) -> float:
        """Return the lower limit. It is the root of a loss that has a normal error."""
        root = max(math.sqrt(self.seen) - errors * math.sqrt(self.along), 0.0)
        return max(root**2 - (self.noise - self.along), 0.0)

    def at_most(self, errors: float) -> float:
        """Return the upper limit, for all that the shots and the wander leave open."""
        root = math.sqrt(max(self.seen - self.noise + self.along, 0.0))
        return (root + errors * math.sqrt(self.noise + self.unseen)) ** 2 + self.doubt


class Response:
    """The products C for one setting of an item, as a mean over its twirls.

    The sources are the terms, then what compensation left (each qubit's misfit, each leftover),
    then each block's whole
    drift, and last all that stands. Wholes are carried apart, since their strings can join.

    Args:
        circuit: The item.
        draws: Its circuits with values for their parameters.
        drifts: What each block says of the item's terms.
        expected: The values that the circuit expects of them.
    """

    def __init__(
        self,
        circuit: PlayedCircuit,
        draws: Sequence[Phases],
        drifts: Sequence[Drift],
        expected: np.ndarray,
    ) -> None:
        self._circuit, self._draws, self._drifts = circuit, draws, drifts
        self._expected, terms = expected, circuit.terms
        rows = np.flatnonzero(np.abs(circuit.misfit) > 1e-9)
        misfits, column = np.unique(circuit.phases.qubits.site[rows], return_inverse=True)
        shape = len(circuit.misfit), len(misfits)
        by_qubit = sparse.csr_array((circuit.misfit[rows], (rows, column)), shape=shape)
        self._misfits = sparse.hstack([by_qubit, circuit.leftover_phases()], format="csr")
        self._count = len(terms) + self._misfits.shape[1]
        owners = [
            *(key.qubits for key in terms),
            *zip(misfits.tolist()),
            *(key.qubits for key in circuit.leftovers),
        ]
        self._groups = circuit.groups[[qubits[0] for qubits in owners]]
        self._own: dict[int, list[int]] = {qubit: [] for qubit in circuit.qubits}
        for source, qubits in enumerate(owners):
            for qubit in self._own.keys() & qubits:
                self._own[qubit].append(source)
        self._detunings = {
            key.qubits[0]: column for column, key in enumerate(terms) if key.name == DETUNING
        }
        sources = [self._sources(phases) for phases in draws]
        self._weights = self._weigh(sources[0])
        weighted = (each @ sparse.diags_array(self._weights) for each in sources)
        self._carriers = list(map(Propagation, draws, weighted))
        limit = min(2 * self._carriers[0].limit, _STRINGS_A_QUBIT * len(circuit.qubits))
        self._limit = max(limit // math.ceil(len(draws) ** 0.5) // COARSER, 1)
        self._twirls: list[np.ndarray] = []
        self._coarse = self._fine = self._covariances(self._limit)
        self.refine()

    def refine(self) -> bool:
        """Keep more strings, and tell whether that could change anything."""
        if not self._has_dropped:
            return False
        self._limit *= COARSER
        self._coarse, self._fine = self._fine, self._covariances(self._limit)
        if not self._has_dropped:
            self._coarse = self._fine
        return True

    def of_qubit(self, qubit: int, block: int) -> Loss:
        """Return a qubit's loss, by one block's readings."""
        padded = (
            np.pad(each, (0, self._misfits.shape[1]), constant_values=fill)
            for each, fill in zip(self._drifts[block], (1.0, 0.0, 0.0, 0.0), strict=True)
        )
        drift = Drift(*padded)
        change = drift.change
        own, detuning = self._own[qubit], self._detunings.get(qubit)
        found = []
        for matrix in self._coarse.matrix, self._fine.matrix:
            shared = np.zeros(self._count)
            if detuning is not None and matrix[detuning, detuning] > 0:
                shared = matrix[detuning, : self._count] / math.sqrt(matrix[detuning, detuning])
            rest = matrix[np.ix_(own, own)] - np.outer(shared[own], shared[own])
            slope, diagonal = shared * (shared @ change), shared**2
            slope[own] += rest @ change[own]
            diagonal[own] += np.diagonal(rest)
            found.append(max(float(slope @ change), 0.0))
        scatter = _scatter([change[own] @ each[own][:, own] @ change[own] for each in self._twirls])
        dropped = float(self._fine.dropped[own] @ change[own] ** 2)
        # Dropped strings of different terms may all have added up, as in a GHZ state.
        lost = self._fine.dropped[: self._count]
        is_open = lost > _MOSTLY * np.diagonal(self._fine.matrix)[: self._count]
        is_open &= self._groups == self._circuit.groups[qubit]
        together = float((np.abs(drift.clear_change) * np.sqrt(lost)) @ is_open) ** 2
        doubt = max(abs(found[1] - found[0]), dropped, together) + scatter
        return _loss(found[1], slope, diagonal, drift, doubt)

    def whole(self, block: int) -> Loss:
        """Return the loss of the whole circuit, by one block's readings."""
        source, drift = self._count + block, self._drifts[block]
        matrix, terms = self._fine.matrix, slice(len(drift.change))
        seen, low, high = extrapolated(self._coarse, self._fine, source)
        doubt = (high - low) / 4 + _scatter([each[source, source] for each in self._twirls])
        return _loss(seen, matrix[source, terms], np.diagonal(matrix)[terms], drift, doubt)

    def shot_variance(self, block: int) -> float:
        """Return the variance of :meth:`whole` that the readings' shot noise causes."""
        error, loss = self._drifts[block].error, self.whole(block)
        weighted = self._fine.matrix[: len(error), : len(error)] * np.outer(error, error)
        return float(4 * loss.value * loss.along + 2 * np.sum(weighted**2))

    @property
    def standing(self) -> float:
        """The loss from the terms as the circuit expects them, less what compensation cancels."""
        return extrapolated(self._coarse, self._fine, -1).value

    @property
    def of_terms(self) -> dict[TermKey, float]:
        """Each term's loss for one unit of it."""
        return dict(zip(self._circuit.terms, np.diagonal(self._fine.matrix).tolist(), strict=False))

    def of_misfit(self) -> float:
        """Return the loss from the compensation's misfit alone."""
        sources = slice(len(self._expected), self._count - len(self._circuit.leftovers))
        return float(self._fine.matrix[sources, sources].sum())

    def of_leftovers(self) -> dict[TermKey, float]:
        """Return the loss from each leftover alone."""
        keys = self._circuit.leftovers
        losses = np.diagonal(self._fine.matrix)[self._count - len(keys) : self._count]
        return dict(zip(keys, losses.tolist(), strict=True))

    def exactly(self) -> np.ndarray | None:
        """Return the infidelity for each block's drift, and then for what stands, if affordable."""
        found = []
        for phases in self._draws:
            states, allowed = StateVectors(phases), _MAX_WORK / len(self._draws)
            if states.size > _MAX_SIZE or states.work * (len(self._drifts) + 2) > allowed:
                return None
            errors = self._sources(phases)[:, self._count :].toarray()
            if (infidelities := states.infidelities(errors, allowed)) is None:
                return None
            found.append(infidelities)
        return np.asarray(np.mean(found, axis=0))

    def _sources(self, phases: Phases) -> sparse.csr_array:
        circuit = self._circuit
        matrix = circuit.matrix(phases)
        left = self._misfits.sum(axis=1)
        wholes = [matrix @ drift.change + left for drift in self._drifts]
        wholes.append(matrix @ self._expected + circuit.corrections - left)
        parts = [matrix, self._misfits, sparse.csr_array(np.column_stack(wholes))]
        return sparse.hstack(parts, format="csr")

    def _weigh(self, sources: sparse.csr_array) -> np.ndarray:
        """Return a size for each source, so that the strings go where the verdict needs them."""
        norms = np.sqrt(sources.power(2).sum(axis=0))
        norms = np.where(norms > 0, norms, 1.0)
        sizes = np.ones(len(norms))
        sizes[: len(self._expected)] = np.linalg.norm(self._drifts, axis=1).max(axis=0)
        scaled = sizes * norms * (sources.count_nonzero(axis=0) > 0)
        largest = scaled[: self._count].max(initial=0.0) or 1.0
        scaled[-1] = np.linalg.norm(scaled[: self._count]) / 2 or 1.0
        return np.asarray(np.maximum(scaled, _LEAST_WEIGHT * largest) / norms)

    @property
    def _has_dropped(self) -> bool:
        return bool((self._fine.dropped > _NEGLIGIBLE * np.diagonal(self._fine.matrix)).any())

    def _covariances(self, limit: int) -> Covariances:
        found = [carrier.covariances(limit) for carrier in self._carriers]
        self._twirls = [each.matrix / np.outer(self._weights, self._weights) for each in found]
        dropped = np.mean([each.dropped for each in found], axis=0) / self._weights**2
        return Covariances(np.mean(self._twirls, axis=0), dropped)


def _scatter(losses: Sequence[float]) -> float:
    """Return the standard error of the mean over the twirls."""
    return float(np.std(losses, ddof=1) / math.sqrt(len(losses))) if len(losses) > 1 else 0.0


def _loss(seen: float, slope: np.ndarray, diagonal: np.ndarray, drift: Drift, doubt: float) -> Loss:
    """Describe the quadratic form ``θᵀ A θ = seen``, from ``A θ`` and the diagonal of A."""
    noise, unseen, swing = (max(float(diagonal @ each**2), 0.0) for each in drift[1:])
    along = min(float(np.sum((slope * drift.error) ** 2)) / seen, noise) if seen > 0 else 0.0
    return Loss(seen, noise, along, unseen, swing, doubt)
