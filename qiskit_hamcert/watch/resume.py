"""From one monitor to the next: after an alarm, and when a script starts again."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

from qiskit.quantum_info import SparsePauliOp

from qiskit_hamcert.experiments.baseline import Baseline
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.state import Subject
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.rows import BLOCK, RESTART, RestartRow
from qiskit_hamcert.storage import damage_reported, digest


def resumed(given: ChangePointMonitor, journal: Journal) -> ChangePointMonitor:
    """Return the monitor for the next block.

    Raises:
        ValueError: If the checkpoint is another monitor's.
    """
    if not journal.is_used:
        return given
    head, history, saved = journal.head, journal.history, journal.header.subject
    # Every other difference would make the saved H0 fail with a less helpful message.
    _refuse(journal, _differences(saved and _calibrated_as(saved, given.subject), given))
    monitor = _after_restarts(given, journal)
    is_sent = journal.step and journal.step.kind == BLOCK and journal.step.jobs
    if head.state is not None:
        differences = _differences(head.state.subject, monitor)
        # After an alarm, a script may bring a new H0. The old one's evidence then counts no more.
        if differences and history.last_kind == RESTART and not is_sent:
            return monitor.restarted(None, None, history.blocks)
        _refuse(journal, differences)
    elif not head.rows or is_sent:
        _refuse(journal, _differences(saved, monitor))
    elif not saved:
        # Version 1 tells no more of its monitor while the last row is a restart.
        named = {q for block in history.answers for q in history.block(block).drifted_qubits or ()}
        foreign = sorted(named - set(given.physical_qubits))
        _refuse(journal, [f"alarms on the qubits {foreign}"] if foreign else [])
    return monitor.with_state(head.state)


def is_current(monitor: ChangePointMonitor, journal: Journal) -> bool:
    """Tell whether a monitor is the one that the checkpoint ends with."""
    is_same = not _differences(journal.header.subject, monitor)
    return is_same and monitor.state == journal.head.state


def restart(
    monitor: ChangePointMonitor, answer: Any, blocks: int, row: RestartRow
) -> tuple[ChangePointMonitor, RestartRow]:
    """Return the monitor that follows from a hook's answer, and the row with that answer."""
    is_pair = isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Baseline)
    if not is_pair:
        answer = (None, answer) if isinstance(answer, Baseline) else (answer, None)
    hamiltonian, baseline = answer
    # The paper's probe pools all qubits in one chart, so there an alarm restarts them all.
    is_local = monitor.subject.measures_terms
    try:
        following = monitor.restarted(hamiltonian, baseline, None if is_local else blocks)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "recalibrate must return None, a Hamiltonian, a Baseline, or (hamiltonian, "
            "baseline), and with a baseline a new Hamiltonian needs the pair. The alarm stays "
            f"open. What it returned was refused: {error}"
        ) from error
    return following, dataclasses.replace(
        row,
        is_local=is_local,
        hamiltonian=None if hamiltonian is None else tuple(following.terms),
        baseline=None if baseline is None else baseline.__json_encode__(),
    )


def _after_restarts(given: ChangePointMonitor, journal: Journal) -> ChangePointMonitor:
    """Give a script that starts as it first did what its recalibrations returned."""
    terms = saved_baseline = None
    for each in journal.history.recalibrations:
        with damage_reported(f"The history of {journal.path}"):
            is_own = _is_same(each.first, given.subject)
        if is_own:
            terms = terms if each.hamiltonian is None else each.hamiltonian
            saved_baseline = each.baseline or saved_baseline
        else:
            terms = saved_baseline = None
    hamiltonian = baseline = None
    with damage_reported(f"The history of {journal.path}"):
        if terms is not None:
            hamiltonian = SparsePauliOp.from_sparse_list(terms, given.num_qubits)
        if saved_baseline is not None:
            baseline = Baseline.__json_decode__(saved_baseline)
    # Each restart from zero derives its seed from the one before.
    for origin in journal.history.origins[1:]:
        given = given.restarted(None, None, origin)
    if hamiltonian is None and baseline is None:
        return given
    return given.with_state(None).restarted(hamiltonian, baseline)


def _is_same(first: Any, subject: Subject) -> bool:
    if isinstance(first, str):
        return first in _digests_of_version_1(subject.to_dict())
    return not any(Subject.from_dict(first).differences(subject))


def _digests_of_version_1(subject: dict[str, Any]) -> Iterator[str]:
    """Yield the subject's digest, and those that rounding in its two numbers could give."""
    conditions = subject["conditions"]
    near = (
        [number + step * math.ulp(number) for step in range(-4, 5)]
        for number in (subject["epsilon"], subject["conditions"]["time"])
    )
    for epsilon, time in itertools.product(*near):
        yield digest({**subject, "epsilon": epsilon, "conditions": {**conditions, "time": time}})


def _differences(saved: Subject | None, monitor: ChangePointMonitor) -> list[str]:
    return list(saved.differences(monitor.subject)) if saved else []


def _calibrated_as(saved: Subject, given: Subject) -> Subject:
    """Give a subject another's H0 and baseline. After an alarm, a script may bring new ones."""
    ours, theirs = saved.conditions, given.conditions
    outlines = {**ours.outlines, "hamiltonian": theirs.outlines["hamiltonian"]}
    conditions = dataclasses.replace(ours, hamiltonian=theirs.hamiltonian, outlines=outlines)
    return dataclasses.replace(saved, conditions=conditions, baseline=given.baseline)


def _refuse(journal: Journal, differences: list[str]) -> None:
    if differences:
        raise ValueError(
            f"checkpoint {journal.path} belongs to another monitor, with {'; '.join(differences)}. "
            "It is left as it is. Use the same arguments, or give this one a path of its own."
        )
