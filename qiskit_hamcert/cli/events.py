"""What the command says before and after a run, once for programs and once for people."""

from __future__ import annotations

import itertools
import math
import textwrap
from typing import Any

from qiskit_hamcert.chip.parts import MOST_GROWTH
from qiskit_hamcert.history.rows import BLOCK
from qiskit_hamcert.measured.units import HERTZ, RADIANS
from qiskit_hamcert.watch.chip_run import RunLimits
from qiskit_hamcert.watch.chip_watch import ChipWatch
from qiskit_hamcert.watch.events import joint, of_layer, size
from qiskit_hamcert.wording import (
    MOST_LISTED,
    Event,
    counted,
    named_qubits,
    show_duration,
    show_epsilon,
    show_qpu,
)

_WIDTH = 100
# A block that takes longer than this earns a hint.
_DEAR_SECONDS = 30.0
_WRAPPING: dict[str, Any] = {
    "subsequent_indent": " " * 11,
    "break_long_words": False,
    "break_on_hyphens": False,
}


def plan(watch: ChipWatch, limits: RunLimits, simulated: bool) -> Event:
    """Say what will be watched, and at what cost."""
    scope, parts = watch.settings.scope, watch.parts
    sizes, is_idle = list(map(size, parts)), scope.drift_hz is not None
    learning = sum(part.learning_seconds() for part in parts)
    costs = [each["block_qpu_seconds"] for each in sizes if each["qubits"]]
    block = sum(costs) / max(len(costs), 1)
    done, spent = joint(parts).blocks, watch.qpu_seconds
    affordable = _affordable(watch, limits.budget, learning)
    total = None if limits.blocks is None else learning + limits.blocks * block
    fields = {
        "backend": scope.backend,
        "simulated": simulated,
        "folder": str(watch.folder),
        "gates": scope.drift_rad is not None,
        "idle": is_idle,
        "epsilon": scope.drift_hz or scope.drift_rad,
        "unit": HERTZ if is_idle else RADIANS,
        "strict": scope.strict,
        "gate_epsilon": scope.drift_rad,
        "qubits": sorted({qubit for part in parts for qubit in part.part.qubits}),
        "left_out": [{"qubit": q, "reason": why} for q, why in _never_chosen(watch).items()],
        "parts": sizes,
        **limits._asdict(),
        "blocks_done": done,
        "blocks_in_budget": affordable,
        "learning_qpu_seconds": learning,
        "block_qpu_seconds": block,
        "qpu_seconds": total,
        "total_qpu_seconds": spent,
    }
    may_grow = f"; up to {MOST_GROWTH} times the shots if learning finds more noise than reported"
    rows = {
        "Device": scope.backend
        + ", simulated: that chip's noise, with made-up drifts. Nothing is billed." * simulated,
        "Watching": _watched(watch),
        "Left out": _left_out(watch),
        "Folder": str(watch.folder)
        + f", resumed after {counted(done, 'block')} and {show_qpu(spent)}" * bool(spent),
        "Learning": (f"{show_qpu(learning)} at the start" if learning else "already paid for")
        + "; more for unsettled terms and for far jumps",
        "A block": show_qpu(block)
        + f" on average, for one {'part' if is_idle else 'layer'}" * (len(costs) > 1)
        + may_grow * (is_idle and not parts[0].is_learned)
        + "; twice the shots while many qubits beat or wander" * (not scope.strict and not done)
        + ". Twice the --epsilon takes about a quarter of the shots." * (block > _DEAR_SECONDS),
        "This run": _schedule(limits, total, sum(costs)),
        "Budget": _budget(limits.budget, affordable),
    }
    lines = (
        textwrap.fill(text, _WIDTH, initial_indent=f"{name}:".ljust(11), **_WRAPPING)
        for name, text in rows.items()
        if text
    )
    return Event("plan", fields, "\n".join(lines))


def stop(reason: str, message: str, watch: ChipWatch) -> Event:
    """Say why the run ended, and where things stand."""
    blocks, alarms, page = joint(watch.parts).blocks, len(watch.alarms), watch.current_page
    waiting = [job_id for part in watch.parts for job_id in part.pending_job_ids]
    fields = {
        "reason": reason,
        "message": message,
        "blocks_done": blocks,
        "alarms": alarms,
        "total_qpu_seconds": watch.qpu_seconds,
        "pending_job_ids": waiting,
        "page": page and str(page),
    }
    text = (
        f"{message} So far: {counted(blocks, 'block')}, {counted(alarms, 'alarm')}, "
        f"{show_qpu(watch.qpu_seconds)}."
    )
    text += f"\nThe same command picks up the job {', '.join(waiting)}." if waiting else ""
    return Event("stop", fields, text + (f"\nThe page: {page}" if page else ""))


def _watched(watch: ChipWatch) -> str:
    scope, parts, found = watch.settings.scope, [each.part for each in watch.parts], []
    if scope.drift_hz is not None:
        found.append(
            f"the detunings and ZZ rates of {counted(len(parts[0].qubits), 'idle qubit')}, for "
            f"drifts of {show_epsilon(scope.drift_hz, False)} or more"
        )
    if scope.drift_rad is not None:
        layers = [len(part.pairs) for part in parts if part.pairs]
        found.append(
            f"{counted(sum(layers), 'gate')} in {counted(len(layers), 'layer')}, for drifts of "
            f"{show_epsilon(scope.drift_rad, True)} a gate or more"
        )
    return "; and ".join(found) + ", that leave a term's usual range" * (not scope.strict)


def _never_chosen(watch: ChipWatch) -> dict[int, str]:
    """Return the qubits that were left out at first and have not come back, with the reasons."""
    watched = {qubit for part in watch.parts if not part.layer for qubit in part.part.qubits}
    return {q: why for q, why in sorted(watch.settings.left_out.items()) if q not in watched}


def _left_out(watch: ChipWatch) -> str:
    settings, reasons = watch.settings, _never_chosen(watch)
    found = [f"qubit {qubit} ({reason})" for qubit, reason in reasons.items()]
    if len(found) > MOST_LISTED:
        causes = (
            "out of order or without a working gate"
            if settings.scope.parts == "gates"
            else "too noisy or out of order"
        )
        found = [f"{named_qubits(reasons)} ({causes})"]
    found += [
        f"{named_qubits(part.unsettled)}{of_layer(part, ' of ')} (not settled in learning)"
        for part in watch.parts
        if part.unsettled
    ]
    return "; ".join(found)


def _schedule(limits: RunLimits, total: float | None, round_seconds: float) -> str:
    pace = f"everything checked every {show_duration(limits.every)}" if limits.every else "no pause"
    if limits.blocks is not None and total is not None:
        return f"{counted(limits.blocks, 'block')}, {pace}; {show_qpu(total)} in all"
    daily = f"; {show_qpu(round_seconds * 86400 / limits.every)} a day" if limits.every else ""
    return f"until it is stopped{' or out of budget' * (limits.budget is not None)}, {pace}{daily}"


def _budget(budget: float | None, blocks: int | None) -> str:
    if budget is None or blocks is None:
        return "none"
    return (
        f"{show_duration(budget)} of QPU time in all, which leaves about {counted(blocks, 'block')}"
    )


def _affordable(watch: ChipWatch, budget: float | None, learning: float) -> int | None:
    """Return how many more blocks a budget buys, at what the service has billed for them."""
    if budget is None:
        return None
    watched = [part for part in watch.parts if part.part.qubits]
    turns = sorted(watched, key=lambda part: part.ledger.history.blocks)
    costs = [part.block_forecast() for part in turns]
    # A block under way is one of those to come. Any other job is spent before them.
    ledgers = [part.ledger for part in watch.parts]
    sent = sum(each.promised for each in ledgers if each.step and each.step.kind != BLOCK)
    rounds, rest = divmod(
        max(budget - watch.qpu_seconds - learning - sent, 0.0), sum(costs) or math.inf
    )
    return int(rounds) * len(costs) + sum(cost <= rest for cost in itertools.accumulate(costs))
