"""``hamcert report``: write a watch's page again."""

from __future__ import annotations

from pathlib import Path

from qiskit_hamcert.chip.folder import PAGE, checkpoints_of
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import Refusal, refusing
from qiskit_hamcert.report.page import write_report
from qiskit_hamcert.wording import Event


def report(source: Path, output: Path | None, console: Console) -> None:
    """Write the page of a folder or of a checkpoint."""
    with refusing(), console.working(f"Reading {source}", announce=False):
        checkpoints = checkpoints_of(source)
        output = output or (source / PAGE if source.is_dir() else source.with_suffix(".html"))
        if output.suffix.lower() not in (".html", ".htm"):
            raise Refusal(f"--output must be a file that ends in .html, got {output}.")
        write_report(checkpoints, output)
    console.emit(Event("page", {"page": str(output)}, f"The page: {output}"))
