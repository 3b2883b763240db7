"""A spec's fixed panel: which terms are watched, in which circuits, and with what weights.

The *panel* is a balanced set of product states, the same in every run, so that the weights of the
least squares depend on H0 alone and are computed once. Its *layout* is the plain JSON that fixes
it. With two-qubit drifts it watches 3 Pauli terms on each qubit and 9 on each watched pair.

A *region* is a set of terms whose joint 2-norm is tested: all of them for the adaptive strategy,
and otherwise those of one pair and its two qubits.
"""

from __future__ import annotations

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.probes.rotation.general import patches
from qiskit_hamcert.probes.rotation.general.allowance import Allowance
from qiskit_hamcert.probes.rotation.general.moments import MomentEstimator
from qiskit_hamcert.probes.rotation.general.response import respond
from qiskit_hamcert.probes.rotation.general.weights import Solution, TargetResponse, solve
from qiskit_hamcert.protocol.plan import Plan
from qiskit_hamcert.protocol.settings import LETTERS, Setting
from qiskit_hamcert.protocol.strategies import STRATEGIES
from qiskit_hamcert.protocol.strategy import Strategy
from qiskit_hamcert.protocol.visibility import DRIFT_LETTERS
from qiskit_hamcert.terms import Term, TermSum

#: The key of a layout that was chosen for a backend without dynamic circuits.
NO_FEED_FORWARD = "no_feed_forward"
#: Up to this many qubits, every pair is watched, coupled or not.
ALL_PAIRS = 4
#: The least squares is dense: its time grows with the cube of the terms.
MAX_TERMS = 5000
# The preparations for each group of targets. Rows are for a widest patch of one, two, or more
# qubits, and columns for one, two, or more groups. More groups each take fewer, to keep the
# circuits few. No benchmark chose them; test/benchmarks/any_h0_aer.py shows that every term is told
# apart.
_PREPARATIONS = np.array([[12, 12, 12], [48, 24, 24], [72, 48, 24]])
# A repeated gate may show only the sum of two terms, and so half of each. That still counts as
# seen.
_MOSTLY_SEEN = 0.4


def choose_layout(
    strategy: Strategy, drifts: str, couplers: Iterable[Sequence[int]]
) -> dict[str, Any]:
    """Choose the watched pairs and the preparations, which no seed changes.

    Args:
        strategy: The strategy, with its windows.
        drifts: Which terms are watched.
        couplers: Pairs to watch beside those that H0 couples within a window.
    """
    size, windows = strategy.num_qubits, [list(window) for window in strategy.neighbours]
    pairs = set(itertools.combinations(range(size), 2)) if size <= ALL_PAIRS else set()
    coupled = {p for term in strategy.terms for p in itertools.combinations(sorted(term.qubits), 2)}
    for target, window in enumerate(windows):
        near = {(min(target, other), max(target, other)) for other in window}
        pairs |= near if strategy.pooled else near & coupled
    pairs |= {(min(pair), max(pair)) for pair in couplers}
    unread = patches.unread_qubits(strategy.terms, windows, sorted(pairs))
    rest = [[*window, *others] for window, others in zip(windows, unread, strict=True)]
    count = _PREPARATIONS[min(max(map(len, rest)), 2), min(len(strategy.groups), 3) - 1]
    rng = np.random.default_rng(0)
    return {
        "drifts": drifts,
        "pooled": strategy.pooled,
        "groups": [list(group) for group in strategy.groups],
        "windows": windows,
        "unread": unread,
        "pairs": [list(pair) for pair in sorted(pairs)],
        "preparations": [patches.balanced_preparations(rest, count, rng) for _ in strategy.groups],
    }


def check_layout(layout: Mapping[str, Any], size: int) -> None:
    """Refuse a saved layout that no run could have had."""
    _checks.one_of("drifts", layout["drifts"], DRIFT_LETTERS)
    groups, everyone = layout["groups"], set(range(size))
    rows = zip(range(size), layout["windows"], layout["unread"], strict=True)
    sets = [[target, *window, *rest] for target, window, rest in rows]
    counts = {len(group) for group in layout["preparations"]}
    if not (
        sorted(itertools.chain(*groups)) == sorted(everyone)
        and all(len(everyone & set(each)) == len(each) <= patches.MAX_PATCH for each in sets)
        and len(watched_terms(layout)) <= MAX_TERMS
        and all(0 <= a < b and b in sets[a] and a in sets[b] for a, b in layout["pairs"])
        and len(layout["preparations"]) == len(groups)
        and len(counts) == 1
        and counts <= set(_PREPARATIONS.flat)
        and all(
            len(letters) == size and not letters.strip(LETTERS)
            for letters in itertools.chain(*layout["preparations"])
        )
    ):
        raise ValueError("its panel is not that of any run")


def watched_terms(layout: Mapping[str, Any]) -> list[Term]:
    """List the watched terms: each qubit's, then each pair's."""
    letters = DRIFT_LETTERS[layout["drifts"]]
    supports = [*((qubit,) for qubit in range(len(layout["windows"]))), *layout["pairs"]]
    return [
        Term("".join(paulis), tuple(qubits), 1.0)
        for qubits in supports
        for paulis in itertools.product(letters, repeat=len(qubits))
    ]


def region_qubits(layout: Mapping[str, Any]) -> list[tuple[int, ...]]:
    """List the sets of qubits within which a drift of size epsilon is covered."""
    everyone = range(len(layout["windows"]))
    if layout["pooled"]:
        return [tuple(everyone)]
    paired = set(itertools.chain(*layout["pairs"]))
    return [*map(tuple, layout["pairs"]), *((q,) for q in everyone if q not in paired)]


class Panel:
    """All that follows from H0 and a layout. Get one from :func:`panel_of`.

    Attributes:
        terms: The watched terms.
        rows: Each circuit's group, preparation, axis and direction.
        ends: The first and the last qubit of each term.
        is_pair: Whether they differ.
        allowance: What the tolerance grows by near faint qubits.
        regions: The indices of each region's terms.
    """

    def __init__(self, strategy: Strategy, layout: dict[str, Any], steps: int | None) -> None:
        self.strategy, self.layout, self._steps = strategy, layout, steps
        self.terms = watched_terms(layout)
        self.rows = patches.panel_rows(len(layout["groups"]), len(layout["preparations"][0]))
        self._on: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for index, term in enumerate(self.terms):
            self._on[term.qubits].append(index)
        self.ends = np.array([(term.qubits[0], term.qubits[-1]) for term in self.terms])
        self.is_pair = self.ends[:, 0] != self.ends[:, 1]
        self.allowance = Allowance(strategy.terms, strategy.time, self.ends)
        self._region_qubits = region_qubits(layout)
        self.regions = list(map(self.terms_within, self._region_qubits))

    def __reduce__(self) -> tuple[Any, ...]:
        return Panel, (self.strategy, self.layout, self._steps)

    def terms_within(self, qubits: Iterable[int]) -> np.ndarray:
        """Return the sorted indices of the watched terms that act on these qubits alone."""
        ordered = sorted(qubits)
        supports = [*itertools.combinations(ordered, 1), *itertools.combinations(ordered, 2)]
        return np.array(sorted(i for each in supports for i in self._on.get(each, ())), dtype=int)

    def regions_of(self, qubit: int) -> list[int]:
        """Return the indices of the regions that hold a qubit."""
        return [index for index, qubits in enumerate(self._region_qubits) if qubit in qubits]

    @cached_property
    def own_terms(self) -> list[np.ndarray]:
        """For each qubit, the terms in sight that act on it alone, or else on it and another."""
        found = []
        for qubit in range(len(self.patches)):
            touches = (self.ends == qubit).any(axis=1) & (self.solution.seen > _MOSTLY_SEEN)
            alone = touches & ~self.is_pair
            found.append(np.flatnonzero(alone if alone.any() else touches))
        return found

    @cached_property
    def plans(self) -> list[list[Plan]]:
        """The strategy's plans, by group and preparation."""
        groups = zip(self.layout["groups"], self.layout["preparations"], strict=True)
        plans = [
            self.strategy.plans([Setting(letters, tuple(targets)) for letters in preparations])
            for targets, preparations in groups
        ]
        if (self._steps or 1) == 1:
            return plans
        model = self.strategy.terms, self.strategy.time, self.layout["windows"]
        forced = bool(self.layout.get(NO_FEED_FORWARD))
        return [patches.with_less_feed_forward(group, *model, forced=forced) for group in plans]

    @cached_property
    def patches(self) -> list[patches.Patch]:
        """The patch of each qubit."""
        windows, unread = self.layout["windows"], self.layout["unread"]
        found = [
            each for plans in self.plans for each in patches.patches_of(plans, windows, unread)
        ]
        return sorted(found, key=lambda patch: patch.target)

    @cached_property
    def solution(self) -> Solution:
        """The least squares."""
        group = {q: index for index, targets in enumerate(self.layout["groups"]) for q in targets}
        starting_at, sources = defaultdict(list), []
        for term in self.strategy.terms:
            starting_at[term.qubits[0]].append(term)
        for patch in self.patches:
            own = self.terms_within(patch.qubits)
            h0 = [term for qubit in patch.qubits for term in starting_at[qubit]]
            drifts = [self.terms[index] for index in own]
            response = respond(patch, h0, drifts, self.strategy.time, self._steps)
            sources.append(TargetResponse(group[patch.target], own, response))
        return solve(sources, [term.qubits for term in self.terms])

    @cached_property
    def estimator(self) -> MomentEstimator:
        """What sums a run's counts."""
        return MomentEstimator(self.solution.weights, len(self.terms), self.regions)


def panel_of(
    hamiltonian: TermSum, time: float, steps: int | None, strategy: str, layout: Mapping[str, Any]
) -> Panel:
    """Return a panel, without working out again one that an experiment or the last call holds."""
    text = json.dumps(layout, sort_keys=True)
    key = hamiltonian, time, steps, strategy, text
    panel = _IN_USE.get(key)
    if panel is None:
        own = json.loads(text)
        # With the windows given, epsilon changes no plan.
        planner = STRATEGIES[strategy](hamiltonian, time, 0.1 / time, None, own)
        panel = _IN_USE[key] = Panel(planner, own, steps)
    _LATEST[:] = [panel]
    return panel


# A chip's panel is large, and a watch that tracks H0 makes a new one at every alarm.
_IN_USE: WeakValueDictionary[tuple[Any, ...], Panel] = WeakValueDictionary()
_LATEST: list[Panel] = []
