"""Tracking without an alarm: H0 follows a restless term to the level at which it has come to rest.

While a term is restless, H0 lies somewhere between its levels, and its range is wide. Once it is
steady, the range closes in on H0. The term would then alarm for a move that is long past, and that
may have alarmed already. Like the range, the new H0 depends only on earlier blocks.
"""

from __future__ import annotations

import itertools
import math

from qiskit.quantum_info import SparseObservable

from qiskit_hamcert.execution import clock
from qiskit_hamcert.history.header import signature
from qiskit_hamcert.history.rows import BLOCK, RESTART, BlockRow, RestartRow, TermChange
from qiskit_hamcert.history.series import ReadingTable
from qiskit_hamcert.measured.units import display
from qiskit_hamcert.statistics.fit import Fit, Quantity
from qiskit_hamcert.watch.part import Part
from qiskit_hamcert.watch.resume import restart
from qiskit_hamcert.watch.step import Outcome
from qiskit_hamcert.watch.tracking import TRACK
from qiskit_hamcert.wording import named_qubits

#: A term has come to rest if its range was over this many epsilons wide to either side. One that
#: only hovers about the limit of restlessness is not followed, or a slow drift could pass unseen.
#: test/benchmarks/usual_ranges.py counts the ramps that are found.
WIDE = 1.5


def following_rest(part: Part) -> Outcome | None:
    """Return the restart that is due if terms came to rest in a part's latest block."""
    history = part.history
    is_between_steps = history.last_kind in (BLOCK, RESTART) and part.journal.step is None
    if part.recalibrate != TRACK or not is_between_steps or not (moves := _moves(part)):
        return None
    monitor = part.connection.bound(part.monitor)
    drift = Fit(tuple(monitor.physical_qubits), (), ()).drift(moves)
    hamiltonian = SparseObservable.from_sparse_list([*monitor.terms, *drift], monitor.num_qubits)
    qubits = {qubit for each in moves for qubit in each.qubits}
    row = RestartRow(
        started=clock.now(),
        finished=clock.now(),
        qpu_seconds=0.0,
        first=signature(part.first_monitor().subject),
        changes=tuple(TermChange(q.kind, q.qubits, q.change, q.error) for q in moves),
        step=history.series.step,
        note=f"A restless term has come to rest on {named_qubits(qubits)}.",
    )
    monitor, row = restart(monitor, hamiltonian, history.blocks, row)
    return Outcome(row, monitor)


def _moves(part: Part) -> list[Quantity]:
    """Return each such term whose centre is outside its new range, unless H0 has followed it."""
    series = part.history.series
    blocks = [*itertools.islice((x for x in reversed(series.runs) if x.is_block), 2)]
    if len(blocks) < 2 or not (calmed := blocks[1].restless - blocks[0].restless):
        return []
    since = itertools.takewhile(lambda x: not isinstance(x, BlockRow), reversed(part.history.rows))
    restarts = (row for row in since if isinstance(row, RestartRow))
    followed = {(each.kind, each.qubits) for row in restarts for each in row.changes or ()}
    state, table, moves = part.monitor.state, ReadingTable(*blocks[0].numbers), []
    before, wide = series.table(blocks[1:]), WIDE * part.monitor.subject.epsilon
    widths = (before.high - before.low)[0] / 2
    calmed = frozenset(x for x in calmed if widths[x] > series.epsilon_in(series.units[x], wide))
    for index, usual in enumerate(state.ranges if state else ()):
        is_due = blocks[0].columns[index] in calmed and (usual.kind, usual.qubits) not in followed
        if is_due and not (usual.restless or usual.low <= usual.centre <= usual.high):
            scale = display(usual.kind, series.step)[1]
            h0, noise = float(table.h0[index]) / scale, float(table.errors[index]) / scale
            error = math.hypot(usual.wander, noise) / math.sqrt(usual.blocks)
            moves.append(Quantity(usual.kind, usual.qubits, usual.centre, usual.centre - h0, error))
    return moves
