"""What a block's row mentions about the reach of the watch: blind, restless and young terms."""

from __future__ import annotations

from collections.abc import Iterator

from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.rows import BlockRow
from qiskit_hamcert.measured.units import READABLE, display, in_words
from qiskit_hamcert.statistics.ranges import YOUNG_BLOCKS, UsualRange
from qiskit_hamcert.wording import named_qubits

NO_HISTORY = (
    f"There is no history yet: for {YOUNG_BLOCKS} blocks, an alarm may be a qubit's usual wander."
)
LITTLE_HISTORY = "With so little history, this may be usual wander."
#: How the sentences on blind qubits end.
WENT_BLIND, SEES_AGAIN = "went blind: a drift of epsilon would not show.", "can be seen again."


def news(last: BlockRow | None, row: BlockRow, state: MonitorState) -> Iterator[str]:
    """Yield a sentence for each thing that a block finds otherwise than the last one."""
    before, blind = set(last.blind_qubits if last else ()), set(row.blind_qubits)
    for qubits, ending in (blind - before, WENT_BLIND), (before - blind, SEES_AGAIN):
        if qubits:
            yield f"{named_qubits(qubits).capitalize()} {ending}"
    if row.is_young and not (last and last.is_young):
        yield NO_HISTORY
    elif not row.is_young and _is_young_alarm(state):
        yield LITTLE_HISTORY
    for usual in row.newly_restless:
        yield _in_words(usual, row.details.step if row.details else None)


def _is_young_alarm(state: MonitorState) -> bool:
    if state.estimate is None or not state.ranges:
        return False
    moved = state.estimate.fit.moved
    return bool(moved) and all(state.ranges[index].is_young for index in moved)


def _in_words(usual: UsualRange, step: float | None) -> str:
    name, scale, unit = display(usual.kind, step)
    multiple, unit = READABLE[unit]
    where = f"Qubit{'s' * (len(usual.qubits) > 1)} {', '.join(map(str, usual.qubits))}"
    width = f"±{float(f'{scale * usual.width / multiple:.2g}'):g} {unit}".rstrip()
    return f"{where}: restless {in_words(name)}; for now it may move by {width} without an alarm."
