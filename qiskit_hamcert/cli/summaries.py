"""What the command says before and after a run, once for programs and once for people."""

from __future__ import annotations

from pathlib import Path

from qiskit.providers import BackendV2

from qiskit_hamcert.chip.parts import MOST_GROWTH
from qiskit_hamcert.circuits.timing import rep_delay
from qiskit_hamcert.cli.results import advice_fields, size_fields
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.measured.units import HERTZ, RADIANS
from qiskit_hamcert.watch.chip_engine import ChipEngine
from qiskit_hamcert.watch.lines import advice_lines, labelled, of_layer
from qiskit_hamcert.watch.plan import WatchPlan
from qiskit_hamcert.wording import (
    MOST_LISTED,
    Event,
    counted,
    named_qubits,
    show_duration,
    show_epsilon,
    show_qpu,
)

_INDENT = 11
# A block that takes longer than this earns a hint.
_DEAR_SECONDS = 30.0
# So does a pause between shots of this many seconds, four times IBM's usual one.
_LONG_DELAY = 1e-3


def describe_plan(
    plan: WatchPlan, folder: Path, backend: BackendV2, chosen_delay: float | None
) -> Event:
    """Say what will be watched, and at what cost."""
    simulated, delay = is_simulator(backend), rep_delay(backend, chosen_delay)
    scope, learning, costs = plan.settings.scope, plan.learning_seconds, plan.block_seconds
    block, is_idle = sum(costs) / max(len(costs), 1), scope.drift_hz is not None
    done, spent = plan.history.blocks, plan.history.spent
    total = None if plan.blocks is None else learning + plan.blocks * block
    fields = {
        "backend": scope.backend,
        "simulated": simulated,
        "folder": str(folder),
        "gates": scope.drift_rad is not None,
        "idle": is_idle,
        "epsilon": scope.drift_hz or scope.drift_rad,
        "unit": HERTZ if is_idle else RADIANS,
        "strict": scope.strict,
        "gate_epsilon": scope.drift_rad,
        "qubits": sorted({qubit for size in plan.sizes for qubit in size.watched.qubits}),
        "left_out": [{"qubit": q, "reason": why} for q, why in plan.never_chosen.items()],
        "parts": list(map(size_fields, plan.sizes)),
        "blocks": plan.blocks,
        "every": plan.interval,
        "budget": plan.budget,
        "rep_delay": delay,
        "blocks_done": done,
        "blocks_in_budget": plan.affordable_blocks,
        "learning_qpu_seconds": learning,
        "block_qpu_seconds": block,
        "qpu_seconds": total,
        "total_qpu_seconds": spent,
    }
    may_grow = f"; up to {MOST_GROWTH} times the shots if learning finds more noise than reported"
    rows = {
        "Device": scope.backend
        + ", simulated: that chip's noise, with made-up drifts. Nothing is billed." * simulated,
        "Watching": _watched(plan),
        "Left out": _left_out(plan),
        "Folder": str(folder)
        + f", resumed after {counted(done, 'block')} and {show_qpu(spent)}" * bool(spent),
        "Learning": (f"{show_qpu(learning)} at the start" if learning else "already paid for")
        + "; more if a term stays unclear, or jumps very far",
        "A block": show_qpu(block)
        + f" on average, for one {'part' if is_idle else 'layer'}" * (len(costs) > 1)
        + may_grow * (is_idle and not plan.parts[0].learnings)
        + "; twice the shots while many frequencies are unsteady" * (not scope.strict and not done)
        + ". Twice the --epsilon takes about a quarter of the shots." * (block > _DEAR_SECONDS),
        "Shots": _between_shots(backend, chosen_delay),
        "This run": _schedule(plan, total, sum(costs)),
        "Budget": _budget(plan.budget, plan.affordable_blocks),
    }
    lines = (line for name, text in rows.items() for line in labelled(name, text, _INDENT))
    return Event("plan", fields, "\n".join(lines))


def describe_stop(reason: str, message: str, engine: ChipEngine) -> Event:
    """Say why the run ended, and where things stand."""
    history, page = engine.history, engine.folder.page if engine.page.is_current else None
    blocks, alarms = history.blocks, history.alarm_count
    # The next run picks up the jobs under way, but a simulator's end with the process.
    steps = () if is_simulator(engine.backend) else (part.journal.step for part in engine.parts)
    waiting = [job_id for step in steps if step for job_id in step.job_ids]
    fields = {
        "reason": reason,
        "message": message,
        "blocks_done": blocks,
        "alarms": alarms,
        "total_qpu_seconds": history.spent,
        "pending_job_ids": waiting,
        "page": page and str(page),
        "advice": engine.advice and advice_fields(engine.advice),
    }
    so_far = f"{counted(blocks, 'block')}, {counted(alarms, 'alarm')}, {show_qpu(history.spent)}"
    text = "\n".join(labelled("", f"{message} So far: {so_far}.", 0))
    text += f"\nThe same command picks up the job {', '.join(waiting)}." if waiting else ""
    if engine.advice:
        text += "\n".join(["", "", *advice_lines(engine.advice), ""])
    return Event("stop", fields, text + (f"\nThe page: {page}" if page else ""))


def _watched(plan: WatchPlan) -> str:
    scope, parts, found = plan.settings.scope, [each.watched for each in plan.sizes], []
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


def _left_out(plan: WatchPlan) -> str:
    settings, reasons = plan.settings, plan.never_chosen
    found = [f"qubit {qubit} ({reason})" for qubit, reason in reasons.items()]
    if len(found) > MOST_LISTED:
        causes = (
            "out of order or without a working gate"
            if settings.scope.parts == "gates"
            else "too noisy or out of order"
        )
        found = [f"{named_qubits(reasons)} ({causes})"]
    found += [
        f"{named_qubits(size.unsettled)}{of_layer(size.layer, ' of ')} (not settled in learning)"
        for size in plan.sizes
        if size.unsettled
    ]
    return "; ".join(found)


def _between_shots(backend: BackendV2, chosen: float | None) -> str:
    """Give the pause between shots if it was chosen, or if the backend's own is long."""
    usual = rep_delay(backend)
    if chosen is not None:
        return f"{1e6 * chosen:.6g} µs apart, in place of the backend's {1e6 * usual:.6g} µs"
    if usual < _LONG_DELAY:
        return ""
    return f"{1e3 * usual:.6g} ms apart, which is most of the cost. A shorter --rep-delay saves."


def _schedule(plan: WatchPlan, total: float | None, round_seconds: float) -> str:
    pace = (
        f"everything checked every {show_duration(plan.interval)}" if plan.interval else "no pause"
    )
    if plan.blocks is not None and total is not None:
        return f"{counted(plan.blocks, 'block')}, {pace}; {show_qpu(total)} in all"
    daily = f"; {show_qpu(round_seconds * 86400 / plan.interval)} a day" if plan.interval else ""
    return f"until it is stopped{' or out of budget' * (plan.budget is not None)}, {pace}{daily}"


def _budget(budget: float | None, blocks: int | None) -> str:
    if budget is None or blocks is None:
        return "none"
    return (
        f"{show_duration(budget)} of QPU time in all, which leaves about {counted(blocks, 'block')}"
    )
