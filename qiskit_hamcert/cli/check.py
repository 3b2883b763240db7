"""``hamcert check``: whether jobs that were sent without the watch were hurt."""

from __future__ import annotations

import argparse
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2

from qiskit_hamcert.calibration import SIMULATED_PREFIX
from qiskit_hamcert.chip.folder import read_history
from qiskit_hamcert.cli import devices
from qiskit_hamcert.cli.circuit_files import read_circuits
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import Failure, Refusal, refusing
from qiskit_hamcert.history.chip_history import ChipHistory
from qiskit_hamcert.history.header import NOT_SAVED
from qiskit_hamcert.inputs import as_typed_path
from qiskit_hamcert.simulation.drifting import fake_backend
from qiskit_hamcert.watch.checking import JobChecker, JobNotFoundError, JobRun
from qiskit_hamcert.wording import Event, show_duration

_OWN_BACKEND = (
    "The watch ran on {}, whose gates' durations only its own program knows. There, use "
    "ChipWatch.check(circuits)."
)


def check(options: argparse.Namespace, console: Console) -> None:
    """Print a verdict on each job or file."""
    if not options.jobs and not options.since:
        raise Refusal("Give the ids of jobs, files of circuits, or --since TIME for all your jobs.")
    with refusing():
        paths = {name: as_typed_path("JOB", name) for name in options.jobs if _is_file(name)}
    files = {name: read_circuits(path) for name, path in paths.items()}
    if options.at and not files:
        raise Refusal("--at is for files. The service knows when a job ran, so leave it out.")
    with refusing(), console.working(f"Reading {options.folder}", announce=False):
        name, history = _measured(options.folder)
    needs_service = bool(options.since or set(options.jobs) - set(files))
    if not (name.startswith((SIMULATED_PREFIX, "fake_")) or _is_ibms(history)):
        raise Refusal(_OWN_BACKEND.format(name))
    backend = _backend(name, options.account, console, needs_service=needs_service)
    checker, runs = JobChecker(history, backend, console.note), {}
    for job in options.jobs:
        with _reading(f"job {job}", " A file's name must end in .qpy."):
            runs[job] = checker.run_of(*(files[job], options.at) if job in files else (job,))
    for job, run in runs.items():
        console.emit(_event(job, run, checker, console))
    if options.since:
        told = set(runs)
        with _reading("your jobs"):
            for job, run in checker.runs_since(options.since):
                if job not in told:
                    told.add(job)
                    console.emit(_event(job, run, checker, console))
        if not told:
            console.note(f"You have sent no job to {name} since then, but the watch's own.")


@contextlib.contextmanager
def _reading(what: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except QiskitError as error:
        raise Failure(f"Could not read {what}: {error.message}") from error
    except JobNotFoundError as error:
        raise Refusal(f"{error}{advice}") from error


def _is_file(name: str) -> bool:
    is_qpy = name.lower().endswith((".qpy", ".qpy.gz"))
    return is_qpy or Path(name).name != name or os.path.isfile(name)


def _measured(source: Path) -> tuple[str, ChipHistory]:
    """Return the backend's name, and the watch's history."""
    history = read_history(source)
    if history.backend is None or not any(part.starts for part in history.series):
        raise Refusal(
            f"{source} has no block that measured a term. Run 'hamcert watch' there for a block, "
            "or a Watch with probe='rotation'."
        )
    return history.backend, history


def _is_ibms(history: ChipHistory) -> bool:
    # Only for IBM's backends is a calibration saved, though not by the first releases.
    headers = (journal.header for journal in history.journals.values())
    return any(h.calibration_id != NOT_SAVED or str(h.backend).startswith("ibm") for h in headers)


def _backend(name: str, account: str | None, console: Console, *, needs_service: bool) -> BackendV2:
    if not name.startswith((SIMULATED_PREFIX, "fake_")):
        try:
            return devices.connect(name, account, console)
        except (Refusal, Failure):
            if needs_service or account or (twin := _snapshot_of(name, console)) is None:
                raise
            return twin
    if needs_service:
        raise Refusal(
            "The jobs of a simulated device end with their program, so they cannot be found. Give "
            "their circuits in a file that ends in .qpy."
        )
    try:
        return fake_backend(name.removeprefix(SIMULATED_PREFIX))
    except ValueError as error:
        raise Refusal(_OWN_BACKEND.format(name)) from error


def _snapshot_of(name: str, console: Console) -> BackendV2 | None:
    """Return the copy of an IBM backend that comes with qiskit-ibm-runtime, if there is one."""
    try:
        twin = fake_backend(f"fake_{name.partition('_')[2]}")
    except ValueError:
        return None
    console.note(
        f"{name} cannot be reached, so the gates' durations and reported errors are those of "
        f"{twin.name}, an earlier copy of it."
    )
    return twin


def _event(job: str, run: JobRun, checker: JobChecker, console: Console) -> Event:
    with console.working(f"Judging {job}", announce=False):
        verdict, nearest = checker.verdict(run), checker.nearest(run)
    fields = {
        "job": job,
        "time": run.span and run.span[0],
        "impact": verdict.impact,
        "hurt": verdict.hurt,
        "note": verdict.note or None,
        "seconds_since_block": nearest.before,
        "seconds_to_block": nearest.after,
        "qubits": list(verdict.qubits),
        "error": verdict.error,
        "noise_impact": verdict.noise_impact,
        "standing": verdict.standing,
    }
    text = f"{job}: {verdict}"
    if run.span:
        text += f" Nearest blocks: {_gap(nearest.before)} before, {_gap(nearest.after)} after."
    return Event("check", fields, text)


def _gap(seconds: float | None) -> str:
    if seconds is None:
        return "none"
    unit = 3600 if seconds >= 7200 else 60 if seconds >= 120 else 1
    return show_duration(unit * round(seconds / unit))
