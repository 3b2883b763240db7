"""``hamcert report``: write a watch's page again."""

from __future__ import annotations

from pathlib import Path

from qiskit_hamcert.chip.folder import PAGE, checkpoints_of
from qiskit_hamcert.cli.console import Console
from qiskit_hamcert.cli.endings import Refusal, refusing
from qiskit_hamcert.report.page import PageWriter
from qiskit_hamcert.watch.lines import advice_lines
from qiskit_hamcert.wording import Event


def report(source: Path, output: Path | None, console: Console) -> None:
    """Write the page of a folder or of a checkpoint, and print its advice."""
    with refusing(), console.working(f"Reading {source}", announce=False):
        checkpoints = checkpoints_of(source)
        output = output or (source / PAGE if source.is_dir() else source.with_suffix(".html"))
        if output.suffix.lower() not in (".html", ".htm"):
            raise Refusal(f"--output must be a file that ends in .html, got {output}.")
        writer = PageWriter(checkpoints, output)
        writer.write()
    lines = [*(advice_lines(writer.advice) if writer.advice else ()), "", f"The page: {output}"]
    console.emit(Event("page", {"page": str(output)}, "\n".join(lines)))
