"""``recalibrate="track"``: after an alarm, H0 follows the terms that have moved."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import NamedTuple

from qiskit.quantum_info import SparseObservable

from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.repairs import Key
from qiskit_hamcert.history.rows import RestartRow, Row, TermChange
from qiskit_hamcert.measured.units import describe
from qiskit_hamcert.statistics.fit import DETUNING, ZZ_RATE, Fit, Quantity
from qiskit_hamcert.statistics.ranges import UsualRange
from qiskit_hamcert.watch.relearning import PaidLearnings, can_learn, learning_of
from qiskit_hamcert.watch.step import Learn
from qiskit_hamcert.wording import named_qubits

TRACK = "track"

# The five numbers below are judgements. test/benchmarks/tracking.py shows whether H0 follows the
# right values, and test/benchmarks/real_traces.py what learning again costs.

# A chart climbs only once a field is this far along the way from the tolerance to epsilon.
_HARMLESS = 0.2
# An estimate is precise enough if it takes this many of its errors to get there.
_SAFE_ERRORS = 3.0
# A change of this many epsilons could be the alias of a far larger one, so other times confirm it.
_FAR = 20
# Learning again takes the shots of one block, and up to this many where precision needs them.
_MOST_BLOCKS = 8
# With their neighbours at rest and a longer time, idle qubits need this many times fewer shots.
_IDLE_GAIN = 3

# A restless range may lean by a quarter of its width, so it surely holds this share of it.
_HELD = 0.75


def check_trackable(monitor: ChangePointMonitor) -> None:
    """Refuse a monitor whose alarms come without an estimate."""
    if not monitor.subject.measures_terms:
        raise ValueError(
            f"recalibrate={TRACK!r} needs a monitor with probe='rotation'. The paper's probe does "
            "not say which way the Hamiltonian moved, so it needs a function that recalibrates."
        )


class _Need(NamedTuple):
    """A term, whether its whole turns are in doubt, and its error over the largest safe one."""

    term: Quantity
    in_doubt: bool
    shortage: float


class Tracker:
    """Finds the Hamiltonian to go on with, and pays for a learning job where it must.

    Args:
        journal: The record, which ends with the alarm.
        run: Runs a learning.
        pays_for_precision: Whether to learn a term again that is settled, but only roughly.
    """

    def __init__(self, journal: Journal, run: Learn, *, pays_for_precision: bool = True) -> None:
        self._journal, self._run, self._pays_for_precision = journal, run, pays_for_precision

    def follow(
        self, monitor: ChangePointMonitor, row: RestartRow, only: Collection[Key] | None = None
    ) -> tuple[SparseObservable, RestartRow]:
        """Return the new H0, and the restart's row with how it was found.

        The terms that the alarm names move, or else ``only`` some of them.
        """
        state = monitor.state
        assert state is not None
        assert state.estimate is not None
        fit, ranges = state.estimate.fit, {_key(each): each for each in state.ranges}
        named = {_key(fit.quantities[index]): fit.quantities[index] for index in fit.moved}
        named = {key: each for key, each in named.items() if only is None or key in only}
        moves = {key: without_learning(each, ranges.get(key)) for key, each in named.items()}
        needs = self._needs(monitor, named.values(), ranges)
        cost, learned = self._learn(monitor, fit, needs) if needs else (None, {})
        for term, in_doubt, _ in needs:
            found = learned.get(_key(term), term._replace(settled=False))
            moves[_key(term)] = found if found.settled or in_doubt else term
        followed = [each for each in moves.values() if each.settled]
        unsettled = (named[key] for key, each in moves.items() if not each.settled)
        left = [describe(each, fit.step, "moved by") for each in unsettled]
        terms = [*monitor.terms, *fit.drift(followed)]
        row = dataclasses.replace(
            row,
            **(cost.fields() if cost else {}),
            changes=tuple(TermChange(q.kind, q.qubits, q.change, q.error) for q in followed),
            step=fit.step,
            learned_qubits=_qubits(need.term for need in needs),
            unsettled_qubits=_qubits(
                need.term for need in needs if not moves[_key(need.term)].settled
            ),
        )
        row = row.noting(f"H0 stays as it was for {'; '.join(left)}.") if left else row
        return SparseObservable.from_sparse_list(terms, monitor.num_qubits), row

    @cached_property
    def _paid(self) -> PaidLearnings:
        return PaidLearnings(self._journal)

    def _needs(
        self, monitor: ChangePointMonitor, named: Iterable[Quantity], ranges: dict[Key, UsualRange]
    ) -> list[_Need]:
        """Return the terms that are worth a learning."""
        history, needs = self._journal.history, []
        before = history.block(history.blocks - 1) if history.blocks > 1 else None
        repeated = set(before.drifted_qubits or ()) if before else set()
        for term in named if can_learn(monitor) else ():
            usual = ranges.get(_key(term))
            is_far = abs(term.change) * _scale(term) > _FAR * monitor.subject.epsilon
            in_doubt = is_far or not term.settled
            shortage = 0.0 if in_doubt else term.error / _largest_safe_error(term, monitor, usual)
            if usual is not None and usual.restless:
                is_wanted = False
            elif usual is not None and usual.is_young:
                # What the first blocks show may be the term's usual wander, and gone in the next.
                is_wanted = is_far if term.settled else repeated.issuperset(term.qubits)
            else:
                is_wanted = in_doubt or (shortage > 1 and self._pays_for_precision)
            if is_wanted and self._paid.allows(term, is_needed=in_doubt):
                needs.append(_Need(term, in_doubt, shortage))
        return needs

    def _learn(
        self, monitor: ChangePointMonitor, fit: Fit, needs: list[_Need]
    ) -> tuple[Row, dict[Key, Quantity]]:
        qubits = _qubits(need.term for need in needs)
        gain = _IDLE_GAIN if fit.step is None else 1
        wanted = fit.blocks * max(need.shortage for need in needs) ** 2 / gain
        for_precision = min(wanted, self._paid.spare_blocks)
        blocks = min(max(for_precision, 2 ** self._paid.failures(qubits)), _MOST_BLOCKS)
        is_far = any(need.in_doubt for need in needs)
        learning = learning_of(monitor, fit, qubits, blocks, is_far=is_far)
        run = self._run(learning)
        cost = dataclasses.replace(run.cost, note=f"Learned {named_qubits(qubits)} again.")
        return cost.noting(run.cost.note or ""), {_key(q): q for q in run.estimate().fit.quantities}


def without_learning(term: Quantity, usual: UsualRange | None) -> Quantity:
    """Return the change to follow.

    A restless term's latest value says little of its next, so H0 goes to its centre. But the range
    about H0 must still hold that value, or a move that lasts would alarm again in the next block.
    """
    if usual is None or not usual.restless:
        return term
    reach = _HELD * usual.width if term.settled else math.inf
    value = min(max(usual.centre, term.value - reach), term.value + reach)
    error = usual.wander / math.sqrt(usual.blocks) or term.error
    return Quantity(term.kind, term.qubits, value, value - (term.value - term.change), error)


def _largest_safe_error(
    term: Quantity, monitor: ChangePointMonitor, usual: UsualRange | None
) -> float:
    """Return the error of a term that could hardly raise the next alarm by itself."""
    epsilon, tolerance = monitor.subject.epsilon, monitor.subject.tolerance or 0.0
    allowed = tolerance / _scale(term) if usual is None else usual.width
    return (allowed + _HARMLESS * (epsilon - tolerance) / _scale(term)) / _SAFE_ERRORS


def _scale(term: Quantity) -> float:
    """Return the factor from a term's unit to that of epsilon."""
    return math.pi if term.kind in (DETUNING, ZZ_RATE) else 1.0


def _qubits(quantities: Iterable[Quantity]) -> tuple[int, ...]:
    return tuple(sorted({qubit for each in quantities for qubit in each.qubits}))


def _key(term: Quantity | UsualRange) -> Key:
    return term.kind, term.qubits
