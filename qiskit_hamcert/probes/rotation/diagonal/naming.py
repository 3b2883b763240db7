"""From the series that are high to the terms that moved, and to the series that date them.

Series overlap: a detuning lifts those of its qubit's pairs too, and a ZZ rate those of its two
qubits. So the evidence says where to look, and the estimate says which term it was. Of n qubits'
terms, one is named if::

    its evidence ≥ log(100 n),    |change| > tolerance,    and    |change| ≥ 3.5 errors.

Every series that alarmed is explained by at least one term, even if none is that clear. No error
rate is promised here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qiskit_hamcert.probes.scorer import ThresholdCrossing
from qiskit_hamcert.statistics.fit import Fit

# Chance takes one term in 2,000 this many errors from zero. No benchmark chose it;
# test/benchmarks/rotation_truth.py and test/benchmarks/cz_layers.py count the right names.
_NAMING_ERRORS = 3.5


def moved_terms(
    fit: Fit, crossing: ThresholdCrossing, tolerance: float, far_off: set[int]
) -> tuple[int, ...]:
    """Return the terms to which a crossing is put down.

    Args:
        fit: The estimate.
        crossing: The evidence.
        tolerance: The change of a term that is healthy.
        far_off: The physical qubits whose turn was too large to be measured.
    """
    moved = _behind_series(fit, crossing, tolerance)
    qubits = {qubit for index in moved for qubit in fit.quantities[index].qubits}
    # Terms of opposite signs weaken each other's series, as the three of an RZZ error do.
    beside = (
        index
        for index, term in enumerate(fit.quantities)
        if qubits.issuperset(term.qubits)
        and abs(term.change) - _NAMING_ERRORS * term.error > tolerance
    )
    return _with_lost_terms(fit, {*moved, *beside}, qubits & far_off)


def _behind_series(fit: Fit, crossing: ThresholdCrossing, tolerance: float) -> tuple[int, ...]:
    """Choose among the high series those whose own term changed, and explain every leader."""
    terms = fit.quantities
    significance = np.array([abs(each.change) / each.error for each in terms])
    is_high = crossing.levels[: len(terms)] >= math.log(100 * len(fit.qubits))
    if crossing.near is not None:
        concerned = {qubit for index in crossing.near for qubit in terms[index].qubits}
        is_high &= [concerned.issuperset(each.qubits) for each in terms]
    is_high[list(crossing.leaders)] = True
    is_beyond = np.array([abs(each.change) > tolerance for each in terms])
    moved = set(np.flatnonzero(is_high & is_beyond & (significance >= _NAMING_ERRORS)).tolist())
    explained = {qubit for index in moved for qubit in terms[index].qubits}
    for leader in crossing.leaders:
        if explained.isdisjoint(terms[leader].qubits):
            near = [
                index
                for index in np.flatnonzero(is_high).tolist()
                if terms[index].settled and set(terms[index].qubits) & set(terms[leader].qubits)
            ]
            best = max(near, key=lambda index: significance[index], default=leader)
            if not significance[best] > max(significance[leader], _NAMING_ERRORS / 2):
                best = leader
            moved.add(best)
            explained.update(terms[best].qubits)
    return tuple(sorted(moved))


def _with_lost_terms(fit: Fit, moved: set[int], far: set[int]) -> tuple[int, ...]:
    """Put a gross fault down to the terms that it left unsettled, not to the steady ones beside."""
    terms = fit.quantities
    lost = {i for i, term in enumerate(terms) if not term.settled and far >= set(term.qubits)}
    explained = {qubit for index in lost for qubit in terms[index].qubits}
    steady = {
        index
        for index in moved
        if explained >= set(terms[index].qubits)
        and abs(terms[index].change) < _NAMING_ERRORS * terms[index].error
    }
    return tuple(sorted(moved - steady | lost))


def witnesses(fit: Fit, moved: Sequence[int]) -> tuple[int, ...]:
    """Return the series that bound when these terms moved.

    A qubit's series rules out any mix of its terms, which may take more shots than a block has. So
    a term that moved alone is dated by the series that rules out a change of just that term.
    """
    terms, own_series = fit.quantities, {qubit: index for index, qubit in enumerate(fit.qubits)}
    may_have_moved: dict[int, set[int]] = {qubit: set() for qubit in fit.qubits}
    for index, term in enumerate(terms):
        if not (term.settled and abs(term.change) < _NAMING_ERRORS * term.error):
            for qubit in term.qubits:
                may_have_moved[qubit].add(index)
    series = set()
    for index in moved:
        qubits = terms[index].qubits
        if all(may_have_moved[qubit] <= {index} for qubit in qubits):
            series.add(index if len(qubits) == 2 else len(terms) + index)
        else:
            # A ZZ rate of epsilon / π is less than epsilon in 2-norm, so its own series stays.
            series.update([index], (own_series[qubit] for qubit in qubits))
    return tuple(sorted(series))
