"""``hamcert check``: what drift did to jobs that were sent without the watch."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from qiskit import qpy
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.chip.folder import read_history
from qiskit_hamcert.cli import devices
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import Failure, Refusal, refusing
from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.backend_kinds import is_simulator
from qiskit_hamcert.execution.jobs import DONE
from qiskit_hamcert.execution.retry import RetryPolicy
from qiskit_hamcert.execution.route import Route
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.simulation.drifting import fake_backend
from qiskit_hamcert.watch.judge import JobJudge, NearestBlocks
from qiskit_hamcert.watch.user_jobs import sent_circuits
from qiskit_hamcert.wording import Event, show_duration

_RETRY_SECONDS = 60.0


class _Run(NamedTuple):
    """A job's circuits, or why it cannot be judged, and when the device ran them."""

    circuits: Sequence[QuantumCircuit] | str
    span: tuple[datetime, datetime] | None = None


def check(options: argparse.Namespace, console: Console) -> None:
    """Print a verdict on each job or file."""
    files = {name: _read(Path(name).expanduser()) for name in options.jobs if _is_file(name)}
    if options.at and not files:
        raise Refusal("--at is for files. The service knows when a job ran, so leave it out.")
    with refusing(), console.working(f"Reading {options.folder}", announce=False):
        name, parts = _measured(options.folder)
    backend = _backend(name, options.account, console)
    time = options.at or clock.now()
    runs = {
        job: _Run(files[job], (time, time)) if job in files else _fetch(job, backend, console)
        for job in options.jobs
    }
    judge = JobJudge(parts, backend)
    for job, run in runs.items():
        with console.working(f"Judging {job}", announce=False):
            event = _event(job, run, judge)
        console.emit(event)


def _is_file(name: str) -> bool:
    return name.lower().endswith(".qpy") or Path(name).name != name or Path(name).is_file()


def _read(path: Path) -> list[QuantumCircuit]:
    with refusing(), path.open("rb") as file:
        # Qiskit would take another kind of file for a newer QPY, and advise an upgrade.
        if not file.peek().startswith(b"QISKIT"):
            raise Refusal(f"{path} is not a QPY file. Write its circuits with qiskit.qpy.dump.")
        try:
            circuits = qpy.load(file)
        except Exception as error:  # Its reader raises whatever a foreign file leads it to.
            raise Refusal(
                f"{path} is not a whole QPY file: {error}. Write it with qiskit.qpy.dump."
            ) from error
    return list(circuits)


def _measured(source: Path) -> tuple[str, list[PartSeries]]:
    """Return the backend's name, and what each part has measured."""
    history = read_history(source)
    name, parts = history.backend, history.series
    if name is None or not any(part.starts for part in parts):
        raise Refusal(
            f"{source} has no block that measured a term. Run 'hamcert watch' there for a block, "
            "or a Watch with probe='rotation'."
        )
    return name, parts


def _backend(name: str, account: str | None, console: Console) -> BackendV2:
    if not name.startswith((SIMULATED_PREFIX, "fake_")):
        return devices.connect(name, account, console)
    try:
        return fake_backend(name.removeprefix(SIMULATED_PREFIX))
    except ValueError as error:
        raise Refusal(
            f"The watch ran on {name}, whose gates' durations only its own program knows. There, "
            "use ChipModel.assess(circuit, backend, since=...)."
        ) from error


def _fetch(job_id: str, backend: BackendV2, console: Console) -> _Run:
    if is_simulator(backend):
        raise Refusal(
            f"The jobs of a simulated device end with their program, so {job_id!r} cannot be "
            "found. Give its circuits in a file that ends in .qpy."
        )
    try:
        job = Route(backend, None, None, RetryPolicy(_RETRY_SECONDS, console.note)).fetch(job_id)
        if job is None:
            raise Refusal(f"Your account has no job {job_id!r}. A file's name must end in .qpy.")
        if (status := job.status()) != DONE:
            return _Run(f"its status is {status}")
        receipt = job.receipt(0.0)
        if receipt.ran_from is None or receipt.ran_until is None:
            return _Run("the service does not say when it ran")
        span = datetime.fromisoformat(receipt.ran_from), datetime.fromisoformat(receipt.ran_until)
        return _Run(sent_circuits(job, backend), span)
    except QiskitError as error:
        raise Failure(f"Could not read job {job_id}: {error.message}") from error


def _event(job: str, run: _Run, judge: JobJudge) -> Event:
    nearest = judge.nearest(*run.span) if run.span else NearestBlocks(None, None)
    if isinstance(run.circuits, str):
        verdict = JobVerdict.unknown(run.circuits)
    else:
        assert run.span is not None
        verdict = judge.verdict(run.circuits, *run.span)
    impact, note = verdict
    fields = {
        "job": job,
        "time": run.span and run.span[0],
        "impact": impact,
        "hurt": None if impact is None else not verdict.is_cleared,
        "note": note or None,
        "seconds_since_block": nearest.before,
        "seconds_to_block": nearest.after,
    }
    text = f"{job}: {note}"
    if impact is not None:
        text = f"{job}: impact {impact:.2g}. {'Not hurt. ' * verdict.is_cleared}{note}".rstrip()
    if run.span:
        text += f" Nearest blocks: {_gap(nearest.before)} before, {_gap(nearest.after)} after."
    return Event("check", fields, text)


def _gap(seconds: float | None) -> str:
    if seconds is None:
        return "none"
    unit = 3600 if seconds >= 7200 else 60 if seconds >= 120 else 1
    return show_duration(unit * round(seconds / unit))
