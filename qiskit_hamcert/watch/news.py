"""What a block's row mentions about the reach of the watch: blind, restless and young terms."""

from __future__ import annotations

from collections.abc import Iterator

from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.rows import BlockRow
from qiskit_hamcert.measured.units import READABLE, display, in_words
from qiskit_hamcert.statistics.ranges import YOUNG_BLOCKS, UsualRange


def news(last: BlockRow | None, row: BlockRow, state: MonitorState) -> Iterator[str]:
    """Yield a sentence for each thing that a block finds otherwise than the last one."""
    before, blind = set(last.blind_qubits if last else ()), set(row.blind_qubits)
    if lost := sorted(blind - before):
        yield f"Qubits {lost} went blind: a drift of epsilon would not show."
    if back := sorted(before - blind):
        yield f"Qubits {back} are no longer blind."
    if row.is_young and not (last and last.is_young):
        yield (
            f"There is no history yet: the usual ranges take {YOUNG_BLOCKS} blocks to learn, and "
            "until then an alarm may be a qubit's usual wander."
        )
    elif _is_young_alarm(state):
        yield "With so little history, this may be usual wander."
    if row.newly_restless:
        step = row.details.step if row.details else None
        ranges = "; ".join(_in_words(each, step) for each in row.newly_restless)
        yield f"Restless, so that only more than the usual range alarms: {ranges}."


def _is_young_alarm(state: MonitorState) -> bool:
    if state.estimate is None or not state.ranges:
        return False
    moved = state.estimate.fit.moved
    return bool(moved) and all(state.ranges[index].is_young for index in moved)


def _in_words(usual: UsualRange, step: float | None) -> str:
    name, scale, unit = display(usual.kind, step)
    multiple, unit = READABLE[unit]
    where = f"qubit{'s' * (len(usual.qubits) > 1)} {', '.join(map(str, usual.qubits))}"
    width = float(f"{scale * usual.width / multiple:.2g}")
    return f"{where}: {in_words(name)} ±{width:g} {unit}".rstrip()
