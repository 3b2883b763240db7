"""How far small phases move a circuit's final state, at any size, by Pauli propagation.

Let source s add the phases ``exp(i a_s g_s(t))`` all through a circuit, where ``g_s(t)`` is made
of Z and ZZ. To first order in the amounts ``a``, that is one error ``exp(i Σ a_s G_s)`` before the
ideal circuit, with ``G_s = Σ_t U(t)† g_s(t) U(t)``. The infidelity is then its variance,

    Var G = Σ a_s a_r C_sr,    C_sr = Re <0| G_s G_r |0> - <0| G_s |0> <0| G_r |0>.

Each ``G_s`` is built as a sum of Pauli strings, from the circuit's end to its start. Only the
largest strings are kept. A dropped one is taken to flip some qubit and to meet no other string,
so its square is added to ``C_ss``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_hamcert.transpiler.pauli_sums import WORD, PauliSums, Strings, single_paulis
from qiskit_hamcert.transpiler.phases import Phases
from qiskit_hamcert.transpiler.wires import Wires

#: The codes of X, Y and Z, and the axes of the codes 1, 2 and 3.
_CODES, _AXES = np.array([1, 3, 2]), [0, 2, 1]
_ROUNDING = 1e-9
#: The strings that are kept, times the layers, and the fewest and most that are kept. These fit the
#: time that test/benchmarks/estimates.py allows.
_WORK, _FEWEST, _MOST = 260_000, 1_800, 20_000
#: An estimate is checked against one from this many times fewer strings.
COARSER = 4


class Covariances(NamedTuple):
    """The matrix C, and the part of its diagonal that comes from dropped strings."""

    matrix: np.ndarray
    dropped: np.ndarray


class Variance(NamedTuple):
    """An estimate, and the range in which the truth is expected."""

    value: float
    low: float
    high: float


def extrapolated(coarse: Covariances, fine: Covariances, source: int) -> Variance:
    """Estimate one source's variance from two limits of strings.

    In a Trotter circuit dropped strings would partly have cancelled, so the estimate falls as more
    are kept. That fall is continued to where none is dropped, but for at most twice its length. In
    a mirror circuit they would have met their twins, which doubles their weight unseen.
    """
    rough, found = (float(each.matrix[source, source]) for each in (coarse, fine))
    dropped, regained = float(fine.dropped[source]), coarse.dropped[source] - fine.dropped[source]
    lengths = min(dropped / regained, 2.0) if regained > 0 else 2.0
    value = found - min(max(rough - found, 0.0) * lengths, dropped)
    moved = abs(rough - found) * (dropped > _ROUNDING * found)
    return Variance(value, max(found - max(dropped, moved), 0.0), found + max(dropped, moved))


class Propagation:
    """A circuit in layers: rotations, then the strings that join there, then CZ gates.

    Args:
        phases: The circuit's intervals.
        sources: For each of their rows, the radians that each source adds. The larger a source is
            here, the more of the strings it gets.

    Attributes:
        depth: The number of layers.
        is_unbound: Whether some parameter was given an arbitrary value.
        limit: How many strings to keep, unless there is a reason for more.
    """

    def __init__(self, phases: Phases, sources: sparse.csr_array) -> None:
        wires, own = Wires(phases.schedule), phases.qubits
        self.is_unbound = wires.is_unbound
        self._words, self._count = -(-wires.count // WORD), sources.shape[1]
        self._scale = float(np.abs(sources.data).max(initial=0.0)) or 1.0
        sources, population = sources / self._scale, phases.population
        # At a pole, a qubit's phase is no phase, and a pair's is all on the other qubit.
        is_felt = np.diff(sources.indptr) > 0
        is_free = (population > 0) & (population < 1)
        ones = np.flatnonzero(is_felt[: len(own)] & is_free)
        twos = np.flatnonzero(is_felt[len(own) :] & is_free[phases.sides].all(axis=0))
        a, b = (side[twos] for side in phases.sides)
        moments, of_pairs = phases.pairs.end[twos], sources[len(own) + twos]
        run, axis = wires.z_before(own.site[ones], own.end[ones])
        run_a, axis_a = wires.z_before(own.site[a], moments)
        run_b, axis_b = wires.z_before(own.site[b], moments)

        # n - p = (m - Z) / 2, with m = 1 - 2 p. Constants are global phases.
        mean_a, mean_b = (1 - 2 * population[side, None] for side in (a, b))
        singles = _summed(run, -axis / 2, sources[ones], len(wires.wire))
        singles += _summed(run_a, -axis_a * mean_b / 4, of_pairs, len(wires.wire))
        singles += _summed(run_b, -axis_b * mean_a / 4, of_pairs, len(wires.wire))
        _, first, meeting = np.unique(
            run_a * len(wires.wire) + run_b, return_index=True, return_inverse=True
        )
        products = (axis_a[:, :, None] * axis_b[:, None, :]).reshape(-1, 9) / 4
        doubles = _summed(meeting, products, of_pairs, len(first))
        met = np.column_stack([run_a[first], run_b[first]])

        cz_layer, met_layer = _layers(wires, met, moments[first])
        self.depth = int(max(cz_layer.max(initial=-1) + 1, met_layer.max(initial=0))) + 1
        self.limit = min(max(_WORK // self.depth, _FEWEST), _MOST)
        (self._czs,) = self._by_layer(cz_layer, wires.wire[wires.cz_runs])
        ended, layer = wires.cz_runs.ravel(), np.repeat(cz_layer, 2)
        turns = np.abs(wires.rotation[ended] - np.eye(3)).max(axis=(1, 2)) > _ROUNDING
        images = wires.rotation[ended[turns]][:, _AXES][:, :, _AXES]
        self._turned, self._images = self._by_layer(layer[turns], wires.wire[ended[turns]], images)

        opened = np.zeros(len(wires.wire), dtype=int)
        opened[ended + 1] = layer + 1
        self._joining = self._strings(
            singles.tocoo(), doubles.tocoo(), wires.wire, met, opened, met_layer
        )

    def covariances(self, limit: int, sources: int | None = None) -> Covariances:
        """Return C, of all sources or the first few, from at most ``limit`` strings at a time."""
        sums = PauliSums(self._words, sources or self._count, limit)
        paulis = single_paulis(self._words)
        for layer in reversed(range(self.depth)):
            sums.through_cz(self._czs[layer].tolist())
            sums.through_rotations(self._turned[layer], self._images[layer])
            first, second, source, coefficient = (each[layer] for each in self._joining)
            if sources:
                own = (source < sources).nonzero()[0]
                first, second, source, coefficient = (
                    each[own] for each in (first, second, source, coefficient)
                )
            bits = paulis.take(first, axis=1) | paulis.take(second, axis=1)
            sums.add(Strings(bits, source, coefficient))
        dropped = np.maximum(sums.dropped, 0.0) * self._scale**2
        return Covariances(sums.covariances() * self._scale**2 + np.diag(dropped), dropped)

    def _strings(
        self,
        singles: sparse.coo_array,
        doubles: sparse.coo_array,
        wire: np.ndarray,
        met: np.ndarray,
        run_layer: np.ndarray,
        met_layer: np.ndarray,
    ) -> list[list[np.ndarray]]:
        """Return by layer each new string's two Paulis, its source and its coefficient."""
        run, axis = np.divmod(singles.row, 3)
        pair, axes = np.divmod(doubles.row, 9)
        paulis = 4 * wire[:, None] + _CODES
        columns = (
            np.r_[paulis[run, axis], paulis[met[pair, 0], axes // 3]],
            np.r_[paulis[run, axis], paulis[met[pair, 1], axes % 3]],
            np.r_[singles.col, doubles.col],
            np.r_[singles.data, doubles.data],
        )
        return self._by_layer(np.r_[run_layer[run], met_layer[pair]], *columns)

    def _by_layer(self, layer: np.ndarray, *columns: np.ndarray) -> list[list[np.ndarray]]:
        order = np.argsort(layer.astype(np.min_scalar_type(self.depth)), kind="stable")
        edges = np.cumsum(np.bincount(layer, minlength=self.depth))[:-1]
        return [np.split(column[order], edges) for column in columns]


def _summed(
    group: np.ndarray, shares: np.ndarray, sources: sparse.csr_array, groups: int
) -> sparse.csr_array:
    """Add up rows of ``sources`` by group, once for each column of ``shares``."""
    row, column = np.nonzero(np.abs(shares) > _ROUNDING)
    places = group[row] * shares.shape[1] + column, row
    shape = groups * shares.shape[1], len(group)
    return sparse.csr_array((shares[row, column], places), shape=shape) @ sources


def _layers(wires: Wires, met: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the earliest layer of each CZ, and of each pair of runs that share a ZZ string."""
    runs = np.vstack([met, wires.cz_runs])
    order = np.argsort(np.append(moments, wires.cz_index), kind="stable")
    level, layers = [0] * wires.count, [0] * len(order)
    for at, (a, b) in zip(order.tolist(), wires.wire[runs[order]].tolist(), strict=True):
        layers[at] = max(level[a], level[b])
        level[a] = level[b] = layers[at] + (at >= len(met))
    found = np.array(layers, dtype=int)
    return found[len(met) :], found[: len(met)]
