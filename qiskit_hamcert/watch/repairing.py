"""Hands an alarm to the user's ``recalibrate``, and lets the next block say whether that worked.

A term was handed over with its change c from H0, and the next block reads it at r ± σ. The repair
worked if that block does not alarm on the term, and |r| < |c| / 2: the term is then nearer to H0
than to where it was. Otherwise r tells how it went wrong, where a difference counts from 3 σ on.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Iterator

from qiskit_hamcert.experiments.block_result import BlockResult
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate
from qiskit_hamcert.history.alarm import Alarm, moved_terms
from qiskit_hamcert.history.repairs import WHOLE_DEVICE, Key, Repairs
from qiskit_hamcert.history.rows import WORKED, BlockRow, RepairCheck, RepairOutcome, TermChange
from qiskit_hamcert.measured.units import describe, describe_change
from qiskit_hamcert.statistics.fit import Quantity
from qiskit_hamcert.wording import named_qubits

# The usual convention. It only chooses the word for a repair that did not work.
_CLEAR_ERRORS = 3.0


def changes_in(alarm: Alarm) -> tuple[TermChange, ...]:
    """Return the terms that an alarm names, as a row keeps them."""
    return tuple(TermChange(*each[:2], each.change, each.error) for each in moved_terms(alarm))


def without_terms(alarm: Alarm, terms: Collection[Key]) -> Alarm:
    """Return an alarm that no longer names some of its terms."""
    if not terms or (estimate := alarm.estimate) is None:
        return alarm
    fit = estimate.fit
    moved = tuple(index for index in fit.moved if fit.quantities[index][:2] not in terms)
    qubits = {qubit for index in moved for qubit in fit.quantities[index].qubits}
    return dataclasses.replace(
        alarm,
        drifted_qubits=sorted(qubits),
        estimate=HamiltonianEstimate(
            fit._replace(moved=moved), estimate.time, estimate.backend_name
        ),
        suspect_since={q: time for q, time in alarm.suspect_since.items() if q in qubits},
    )


def checked_repairs(repairs: Repairs, result: BlockResult) -> tuple[RepairCheck, ...]:
    """Return what a block shows of the latest repairs, and of earlier ones that have come right."""
    fit, state = result.record.assessment.fit(), result.state
    if fit is None or not repairs.open:
        return ()
    readings = {each[:2]: each for each in fit.quantities}
    moved = () if state.estimate is None else state.estimate.fit.moved
    alarmed, checks = {fit.quantities[index][:2] for index in moved}, []
    for key, repair in repairs.open.items():
        if repair.followed is None and (now := readings.get(key)) is not None:
            is_seen = now.settled and set(now.qubits).isdisjoint(state.blind_qubits)
            outcome = _outcome(repair.term, now, key in alarmed) if is_seen else "is not known"
            if outcome == WORKED or not repair.is_checked:
                checks.append(RepairCheck(*key, repair.term.change, now.change, now.error, outcome))
    return tuple(checks)


def describe_repairs(repairs: Repairs, row: BlockRow) -> Iterator[str]:
    """Yield a sentence on each repair that a block's row has checked."""
    step = row.details.step if row.details else None
    worked = {qubit for each in row.repairs if each.outcome == WORKED for qubit in each.qubits}
    if worked:
        yield f"The repair worked on {named_qubits(worked)}."
    for each in row.repairs:
        if each.outcome != WORKED:
            before = describe(repairs.open[each[:2]].term.quantity, step, "moved by")
            left = TermChange(*each[:2], each.after, each.error).quantity
            now = describe_change(left, step, "off by")
            what = "Whether the repair worked" if each.outcome == "is not known" else "The repair"
            yield f"{what} {each.outcome}. It was for {before}, and left the {now}."
    whole = repairs.open.get(WHOLE_DEVICE[:2])
    if row.alarm and whole is not None and not whole.is_checked:
        yield "The repair may have failed, for an alarm has followed it closely."


def _outcome(before: TermChange, now: Quantity, has_alarmed: bool) -> RepairOutcome:
    was, left = abs(before.change), abs(now.change)
    if not has_alarmed and left < was / 2 and before.error <= was:
        return WORKED
    if before.error > was:  # The alarm had not settled the term, so there is nothing to compare.
        return "is not known" if has_alarmed or left > _CLEAR_ERRORS * now.error else WORKED
    doubt = _CLEAR_ERRORS * math.hypot(before.error, now.error)
    if left > was + doubt:
        return "made it worse"
    if not has_alarmed and left < _CLEAR_ERRORS * now.error:
        return "is not known"
    if before.change * now.change < 0:
        return "overshot"
    return "fell short" if left < was - doubt else "had no clear effect"
