"""The phase that each term adds to a circuit between one pulse and the next.

With ``n = |1><1|``, a qubit gathers ``exp(i φ n)`` and a pair ``exp(i φ n_a n_b)``. If the two are
in 1 with probabilities ``p_a`` and ``p_b``, the pair's phase is split into ``p_b φ`` on a,
``p_a φ`` on b, and the rest, ``exp(i φ (n_a - p_a)(n_b - p_b))``, which no ``rz`` can cancel.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from qiskit_hamcert.measured.snapshot import BEAT, CROSSTALK, Z_PHASE, ZZ_PHASE, Pair, TermKey
from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE
from qiskit_hamcert.transpiler.populations import UNKNOWN, known_populations
from qiskit_hamcert.transpiler.schedule import Action, TimedCircuit

#: For each kind of term, the phase for one unit of it in one second, or in one gate.
RADIANS = {DETUNING: 2 * math.pi, ZZ_RATE: -2 * math.pi, Z_PHASE: 1, ZZ_PHASE: -1, CROSSTALK: -1}

#: Some intervals, a term's column, and the seconds or gates for which it acts in each.
_Exposure = tuple[np.ndarray, int, np.ndarray]


class Intervals:
    """The stretches between the pulses of each site, which is a qubit or a pair.

    Attributes:
        site: Each interval's site. Those of one site are adjacent, and in order of time.
        end: The index of the pulse that ends it. A site's last has the number of instructions.
        is_first: Whether it starts with the circuit.
        idle: Its seconds, less those of the site's own two-qubit gates.
    """

    def __init__(self, schedule: TimedCircuit, sites: np.ndarray, ends: np.ndarray) -> None:
        self._schedule, self._stride = schedule, len(schedule.action) + 1
        keys = np.sort(sites * self._stride + ends)
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.site, self.end = np.divmod(self._keys, self._stride)
        self.is_first = np.diff(self.site, prepend=-1) > 0
        finish = schedule.moments[self.end]
        self.idle = finish - np.where(self.is_first, 0.0, np.roll(finish, 1))

    def __len__(self) -> int:
        return len(self._keys)

    def locate(self, site: np.ndarray | int, index: np.ndarray | int) -> np.ndarray:
        """Return the interval that holds an instruction, or that it ends."""
        return np.searchsorted(self._keys, np.multiply(site, self._stride) + index)

    def span(self, site: int) -> np.ndarray:
        """Return a site's intervals."""
        return np.arange(*self._keys.searchsorted([site * self._stride, (site + 1) * self._stride]))

    def give_way(self, sites: np.ndarray, gates: np.ndarray) -> None:
        """Take the time of two-qubit gates out of ``idle``."""
        half = self._schedule.duration[gates] * self._schedule.tick / 2
        for side in 0, 1:
            self.idle -= np.bincount(self.locate(sites, gates + side), half, len(self))


class Phases:
    """The linear map from the values of terms to the phases that they add to a circuit.

    A phase that no result can show is left out: that of a qubit between its last turn and a
    measurement or reset, and from there or from the start to its next turn.

    Args:
        schedule: The circuit.
        terms: The terms that were measured. Those that the circuit does not meet are dropped.

    Attributes:
        terms: The term of each column.
        qubits: The intervals of the qubits, which are the first rows.
        pairs: The intervals of the pairs, which are the other rows.
        population: For each interval of a qubit, its probability of being in 1.
        is_alone: For each, whether the qubit is known not to be entangled.
        segment: For each, its segment. That joins the intervals that only ``x`` gates part.
        sign: For each, -1 if an odd number of those came before it in its segment, or else 1.
        shows: For each row, whether a result can show its phase.
        sides: For each interval of a pair, the two intervals of its qubits that hold it.
        matrix: Radians for one unit of each term.
    """

    def __init__(self, schedule: TimedCircuit, terms: Iterable[TermKey]) -> None:
        self.schedule = schedule
        self._czs = {pair: each for (pair, is_cz), each in schedule.gates.items() if is_cz}
        used = set(schedule.used.tolist())
        self.terms = [key for key in terms if self._meets(key, used)]
        self._pairs = {_pair(key.qubits): 0 for key in self.terms if len(key.qubits) == 2}
        self._pairs = {pair: site for site, pair in enumerate(self._pairs)}
        self._follow_qubits()
        self._follow_pairs()
        self.matrix = self._matrix()

    def corrections(self) -> np.ndarray:
        """Return, for each row, the phase of the ``rz`` gates that compensation has added."""
        schedule = self.schedule
        added = np.flatnonzero(schedule.action == Action.CORRECTION)
        added = added[np.isin(schedule.first[added], schedule.used)]
        angles = [float(schedule.instruction(index).params[0]) for index in added.tolist()]
        rows = self.qubits.locate(schedule.first[added], added)
        return np.bincount(rows, angles, len(self.shows)) * self.shows

    def columns(self, terms: Sequence[TermKey]) -> sparse.csr_array:
        """Return the columns of ``matrix`` for some terms. A beat has that of its detuning."""
        place = {key: column for column, key in enumerate(self.terms)}
        return self.matrix.tocsr()[:, [place[acting_as(key)] for key in terms]]

    @cached_property
    def segments(self) -> sparse.csr_array:
        """The map from the rows' phases to the most that each segment turns the state by."""
        a, b = self.sides
        spread = self.sign * np.sqrt(self.population * (1 - self.population))
        is_new = np.diff(self.segment[a], prepend=-1) != 0
        is_new |= (np.diff(self.segment[b], prepend=-1) != 0) | self.pairs.is_first
        rows = np.append(self.segment, self.segment.max(initial=-1) + np.cumsum(is_new))
        entries = np.append(spread, spread[a] * spread[b]), (rows, np.arange(len(rows)))
        return sparse.csr_array(entries, shape=(rows.max(initial=-1) + 1, len(rows)))

    def _meets(self, key: TermKey, used: set[int]) -> bool:
        gates = (_pair(key.gate[at : at + 2]) for at in range(0, len(key.gate), 2))
        is_played = all(pair in self._czs for pair in gates)
        return key.name in RADIANS and used.issuperset(key.qubits) and is_played

    def _follow_qubits(self) -> None:
        schedule, count = self.schedule, len(self.schedule.action)
        sites, ends = schedule.on_qubits(schedule.action >= Action.FLIP)
        sites = np.append(sites, schedule.used)
        ends = np.append(ends, np.full(len(schedule.used), count))
        self.qubits = own = Intervals(schedule, sites, ends)
        own.give_way(*schedule.on_qubits(schedule.second >= 0))

        closer = np.append(schedule.action, Action.WAIT)[own.end]
        opener = np.where(own.is_first, Action.RESET, np.roll(closer, 1))
        is_flipped = opener == Action.FLIP
        self.segment = np.cumsum(~is_flipped) - 1
        heads, flips = np.flatnonzero(~is_flipped), np.cumsum(is_flipped)
        self.sign = 1 - 2 * ((flips - flips[heads][self.segment]) % 2)

        population = np.where(own.is_first, 0.0, np.nan)
        if known := known_populations(schedule):
            population[own.locate(*np.array(list(known)).T) + 1] = list(known.values())
        self.is_alone = ~np.isnan(population[heads][self.segment])
        population = np.nan_to_num(population, nan=UNKNOWN)
        self.population = 0.5 + self.sign * (population[heads][self.segment] - 0.5)
        is_hidden = (opener >= Action.MEASURE) | (closer >= Action.MEASURE)
        self.shows = (np.bincount(self.segment, is_hidden) == 0)[self.segment]

    def _follow_pairs(self) -> None:
        schedule, own = self.schedule, self.qubits
        ends = [own.end[own.span(qubit)] for pair in self._pairs for qubit in pair]
        sites = np.repeat(np.arange(len(ends)) // 2, [len(each) for each in ends])
        self.pairs = Intervals(schedule, sites, np.concatenate([sites[:0], *ends]))
        played = [(self._pairs.get(pair), each) for (pair, _), each in schedule.gates.items()]
        places = [(np.full(len(each), site), each) for site, each in played if site is not None]
        self.pairs.give_way(*np.hstack([np.zeros((2, 0), dtype=int), *places]))

        members = np.array(list(self._pairs), dtype=int).reshape(-1, 2)[self.pairs.site].T
        self.sides = a, b = [own.locate(each, self.pairs.end) for each in members]
        self.shows = np.append(self.shows, self.shows[a] | self.shows[b])

    def _matrix(self) -> sparse.coo_array:
        exposures = [(np.zeros(0, dtype=int), 0, np.zeros(0)), *self._exposures()]
        rows, amounts = (np.concatenate([each[at] for each in exposures]) for at in (0, 2))
        columns = np.repeat([each[1] for each in exposures], [len(each[0]) for each in exposures])
        radians = amounts * np.array([RADIANS[key.name] for key in self.terms] + [0.0])[columns]
        of_pair = rows >= len(self.qubits)
        a, b = (side[rows[of_pair] - len(self.qubits)] for side in self.sides)
        shares = (radians[of_pair] * self.population[other] for other in (b, a))
        rows, radians = np.concatenate([rows, a, b]), np.concatenate([radians, *shares])
        columns = np.concatenate([columns, columns[of_pair], columns[of_pair]])
        entries = radians * self.shows[rows], (rows, columns)
        return sparse.coo_array(entries, shape=(len(self.shows), len(self.terms)))

    def _exposures(self) -> Iterator[_Exposure]:
        # Crosstalk first, since the idle rate gives way to it.
        for column, key in sorted(enumerate(self.terms), key=lambda x: x[1].name != CROSSTALK):
            if len(key.qubits) == 1:
                own, site, offset = self.qubits, key.qubits[0], 0
            else:
                own, site, offset = self.pairs, self._pairs[_pair(key.qubits)], len(self.qubits)
            if key.name == CROSSTALK:
                rows, amounts = self._overlaps(key, site)
            elif key.gate:
                rows = own.locate(site, self._czs[_pair(key.gate)])
                amounts = np.ones(len(rows))
            else:
                rows = own.span(site)
                amounts = own.idle[rows]
            yield rows + offset, column, amounts

    def _overlaps(self, key: TermKey, site: int) -> tuple[np.ndarray, np.ndarray]:
        """Find where two CZs are played together, and for what share of the shorter one."""
        start, duration = self.schedule.start, self.schedule.duration
        ones, others = self._czs[_pair(key.gate[:2])], self._czs[_pair(key.gate[2:])]
        low = np.searchsorted(start[others] + duration[others], start[ones], side="right")
        counts = np.maximum(np.searchsorted(start[others], start[ones] + duration[ones]) - low, 0)
        ones = np.repeat(ones, counts)
        others = others[np.repeat(low + counts - np.cumsum(counts), counts) + np.arange(len(ones))]
        finish = np.minimum(start[ones] + duration[ones], start[others] + duration[others])
        ticks = finish - np.maximum(start[ones], start[others])

        a, b = key.qubits if key.qubits[0] in key.gate[:2] else key.qubits[::-1]
        own = self.qubits
        next_pulse = np.minimum(own.end[own.locate(a, ones)], own.end[own.locate(b, others)])
        rows = self.pairs.locate(site, next_pulse)
        np.subtract.at(self.pairs.idle, rows, ticks * self.schedule.tick)
        return rows, ticks / np.maximum(np.minimum(duration[ones], duration[others]), 1)


def acting_as(key: TermKey) -> TermKey:
    """Return a term itself, or for a beat its qubit's detuning, which it is within one shot."""
    return TermKey(DETUNING, key.qubits) if key.name == BEAT else key


def _pair(qubits: tuple[int, ...]) -> Pair:
    a, b = qubits
    return (a, b) if a < b else (b, a)
