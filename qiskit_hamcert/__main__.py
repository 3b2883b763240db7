"""``python -m qiskit_hamcert``: the demonstrations, and the paper's figures."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from qiskit_hamcert import __version__, demo, paper
from qiskit_hamcert.inputs import as_typed_path
from qiskit_hamcert.storage import FormatError

_MODES = {"demo": demo.three_atoms, "chip": demo.whole_chip, "paper": paper.redraw}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one mode."""
    parser = argparse.ArgumentParser(
        prog="python -m qiskit_hamcert",
        description="Catch a drift on a simulated device. No account is needed.",
    )
    parser.add_argument(
        "mode",
        nargs="?",
        default="demo",
        choices=_MODES,
        help="demo (the default): certify and monitor three atoms; chip: watch a noisy "
        "156-qubit chip; paper: redraw the paper's Figures 2 to 4",
    )
    parser.add_argument("--output", help="folder for the plots (default: hamcert-MODE)")
    parser.add_argument("--seed", type=int, default=1, help="seed of the simulation (default: 1)")
    parser.add_argument("--version", action="version", version=__version__)
    options = parser.parse_args(arguments)
    if options.seed < 0:
        parser.error(f"--seed must be 0 or more, got {options.seed}")
    try:
        output = as_typed_path("--output", options.output or f"hamcert-{options.mode}")
        output.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(f"--output must be a folder that can be written: {error}")
    try:
        _MODES[options.mode](output, options.seed)
    except FormatError as error:
        parser.error(f"--output: {error}")


if __name__ == "__main__":
    main()
