"""The paper's numerical experiments, redrawn. This subpackage is not public API."""

from __future__ import annotations

import csv
from pathlib import Path

import numpy as np

from qiskit_hamcert import _checks
from qiskit_hamcert.inputs import as_path
from qiskit_hamcert.paper import figure2, figure3, figure4
from qiskit_hamcert.paper.common import Table
from qiskit_hamcert.storage import FormatError, check_replaceable

__all__ = ["redraw"]


def redraw(output: Path, seed: int = 0) -> None:
    """Redraw Figures 2, 3 and 4 at the paper's sizes, and print how its claims compare.

    Args:
        output: The directory for the PNG files, their numbers as CSV, and ``claims.txt``. It is
            created if need be, and the files of an earlier redrawing are replaced.
        seed: Fixes the perturbations and the shots.
    """
    streams = np.random.SeedSequence(_checks.integer("seed", seed, minimum=0)).spawn(3)
    output = as_path("output", output)
    _refuse_foreign_files(output)
    try:
        output.mkdir(parents=True, exist_ok=True)
        (output / "claims.txt").write_text("")
    except OSError as error:
        raise ValueError(
            f"output must be a directory that can be written to, got {str(output)!r} "
            f"({error.strerror}). Choose another."
        ) from error

    makers = {2: figure2.make, 3: figure3.make, 4: figure4.make}
    lines = [f"Seed {seed}"]
    for (number, make), stream in zip(makers.items(), streams, strict=True):
        image = output / f"figure{number}.png"
        print(f"Figure {number}: drawing {image}", flush=True)
        result = make(np.random.default_rng(stream))
        result.figure.savefig(image, dpi=150)
        for suffix, table in result.tables.items():
            _write_table(output / f"figure{number}{suffix}.csv", table)
        report = [f"  {claim}" for claim in result.claims]
        print(*report, sep="\n", flush=True)
        lines += [f"Figure {number}", *report]
    (output / "claims.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _refuse_foreign_files(output: Path) -> None:
    """Keep a user's own figure2.png. Ours always have ``claims.txt`` beside them."""
    claims = output / "claims.txt"
    check_replaceable(claims, "the list of claims of an earlier redrawing", rb"Seed \d")
    taken = sorted([*output.glob("figure[234].png"), *output.glob("figure[234]*.csv")])
    if taken and not claims.exists():
        raise FormatError(f"{taken[0]} is not from an earlier redrawing. Choose another output.")


def _write_table(path: Path, table: Table) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(table)
        columns = [column.ravel() for column in np.broadcast_arrays(*table.values())]
        writer.writerows(
            [value if isinstance(value, str) else f"{value:.10g}" for value in row]
            for row in zip(*columns, strict=True)
        )
