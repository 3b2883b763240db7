"""The command line. This imports no Qiskit, so that help and mistakes are answered at once."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qiskit_hamcert._version import __version__
from qiskit_hamcert.cli import program, quantities, words
from qiskit_hamcert.inputs import as_time, as_typed_path

_EXAMPLES = """\
examples:
  hamcert watch fake_fez --blocks 5                 a simulated chip, no account needed
  hamcert watch ibm_fez --dry-run                   what a real one would cost
  hamcert watch ibm_fez --every 6h --budget 8min    four checks a day
  hamcert watch ibm_fez --gates --qubits 0-20,33    the two-qubit gates among some qubits
  hamcert report hamcert-ibm_fez                    write that watch's page again
  hamcert check hamcert-ibm_fez JOB_ID              what drift did to a job of yours
"""
_path, _time = partial(as_typed_path, "it"), partial(as_time, "it")


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the options, with quantities in seconds, hertz and radians. Mistakes exit with 2."""
    parser = argparse.ArgumentParser(
        prog="hamcert",
        description="Tell whether a quantum device still does what it was calibrated to do.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="{watch,report,check}")
    watch = commands.add_parser(
        "watch",
        help="learn a chip's Hamiltonian, and follow it as it drifts",
        description="Learn every detuning and ZZ rate of a chip, then check them in short jobs\n"
        "called blocks. After an alarm, follow what has moved, and go on.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    _add_watch_options(watch)
    report = commands.add_parser(
        "report",
        help="write a watch's page, one HTML file",
        description="Write a watch's page. It needs no account, and the watch may be running.",
        allow_abbrev=False,
    )
    report.add_argument(
        "folder",
        metavar="FOLDER",
        type=_checked(_path),
        help="a folder of 'hamcert watch', or the checkpoint of a Watch in Python",
    )
    report.add_argument(
        "-o",
        "--output",
        action=words.StoreLast,
        metavar="FILE",
        type=_checked(_path),
        help="the file to write (default: report.html in that folder)",
    )
    _add_check(commands)
    options, unknown = parser.parse_known_args(words.joined(arguments))
    if unknown:
        hint = "See --help" if unknown[0].startswith("-") else "Quote a value that has spaces"
        commands.choices[options.command].error(
            f"unrecognized arguments: {' '.join(unknown)}. {hint}."
        )
    if options.command == "watch":
        _finish_watch_options(options, watch)
    return options


def _add_check(commands: Any) -> None:
    check = commands.add_parser(
        "check",
        help="say whether your jobs were hurt",
        description="Say whether a change of the chip hurt each job, by the watch's blocks before "
        "and after it. This spends nothing, and the watch may be running.",
        allow_abbrev=False,
    )
    check.add_argument(
        "folder", metavar="FOLDER", type=_checked(_path), help="a watch's folder or checkpoint"
    )
    jobs = check.add_argument(
        "jobs",
        metavar="JOB",
        nargs="+",
        help="a job's id, or a file of transpiled circuits that ends in .qpy or .qpy.gz",
        default=[],
    )
    # With nargs="*", argparse would find no job that comes after an option.
    jobs.required = False
    check.add_argument(
        "--since",
        action=words.StoreLast,
        metavar="TIME",
        type=_checked(_time),
        help="also all of your account's jobs on this backend since then, in UTC",
    )
    check.add_argument(
        "--at",
        action=words.StoreLast,
        metavar="TIME",
        type=_checked(_time),
        help="when the circuits in files ran, such as 2026-03-01T14:30, in UTC (default: now)",
    )
    check.add_argument(
        "--account",
        action=words.StoreLast,
        metavar="NAME",
        help="a saved IBM account, if not the default",
    )
    check.add_argument("--json", action="store_true", help="print JSON lines in place of text")


def _add_watch_options(watch: argparse.ArgumentParser) -> None:
    watch.add_argument(
        "backend",
        metavar="BACKEND",
        type=_checked(_backend_name),
        help="an IBM backend such as ibm_fez, or a simulated one such as fake_fez",
    )
    what = watch.add_argument_group("what to watch (a folder keeps these for good)")
    parts = what.add_mutually_exclusive_group()
    parts.add_argument(
        "--gates", action="store_true", help="watch the two-qubit gates in place of idle qubits"
    )
    parts.add_argument("--all", action="store_true", help="watch both, in turns")
    what.add_argument(
        "--epsilon",
        metavar="SIZE",
        action="append",
        default=[],
        help="the smallest drift to find (default: 5kHz, and 10mrad a gate); with --all, give it "
        "once for each",
    )
    what.add_argument(
        "--qubits",
        metavar="LIST",
        action=words.JoinQubits,
        type=_checked(quantities.qubits),
        help="physical qubits such as 0-20,33 (default: all that are usable)",
    )
    what.add_argument(
        "--strict",
        action="store_true",
        help="allow each term a quarter of the --epsilon, in place of its own usual range",
    )
    what.add_argument(
        "--seed",
        metavar="N",
        action=words.StoreLast,
        type=_checked(quantities.whole_number),
        help="fixes a simulated device's drifts and shots (default: 0)",
    )
    when = watch.add_argument_group("how long")
    when.add_argument(
        "--blocks",
        metavar="N",
        action=words.StoreLast,
        type=_checked(quantities.whole_number),
        help="run N more blocks (default: go on until stopped or out of budget)",
    )
    when.add_argument(
        "--every",
        metavar="TIME",
        action=words.StoreLast,
        type=_checked(quantities.duration),
        help="check each qubit or gate this often, such as 10min (default: 1h on a real device "
        "without --blocks; otherwise no pause)",
    )
    when.add_argument(
        "--budget",
        metavar="TIME",
        action=words.StoreLast,
        type=_checked(quantities.budget),
        help="the QPU time that the folder may use in all, or 'none' (default: the folder's last "
        "--budget; else 5min on a real device without --blocks, and otherwise none)",
    )
    when.add_argument(
        "--rep-delay",
        metavar="TIME",
        action=words.StoreLast,
        type=_checked(quantities.pause),
        help="the pause between shots, such as 250us, which is most of their cost (default: the "
        "backend's own)",
    )
    alarms = watch.add_argument_group("alarms")
    alarms.add_argument(
        "--fail-on-alarm", action="store_true", help="exit with 3 if this run alarmed"
    )
    alarms.add_argument(
        "--on-alarm",
        metavar="COMMAND",
        action=words.StoreLast,
        type=_checked(program.words_of),
        help="start this program, without a shell, with each alarm's JSON on its standard input",
    )
    watch.add_argument(
        "--folder",
        action=words.StoreLast,
        metavar="PATH",
        type=_checked(_path),
        help="holds everything, and is resumed (default: hamcert-BACKEND[-gates|-all])",
    )
    watch.add_argument(
        "--account",
        action=words.StoreLast,
        metavar="NAME",
        help="a saved IBM account, if not the default",
    )
    watch.add_argument("--dry-run", action="store_true", help="print the plan and its cost only")
    watch.add_argument("-y", "--yes", action="store_true", help="do not ask before spending")
    watch.add_argument("--json", action="store_true", help="print JSON lines in place of text")


def _finish_watch_options(options: argparse.Namespace, watch: argparse.ArgumentParser) -> None:
    options.parts = "all" if options.all else "gates" if options.gates else "idle"
    try:
        options.drift_hz, options.drift_rad = _drifts(options.epsilon, options.parts)
    except ValueError as error:
        watch.error(f"argument --epsilon: {error}")
    options.simulated = options.backend.startswith("fake")
    if options.simulated and options.account is not None:
        watch.error(f"argument --account: {options.backend} is simulated, and needs none")
    if not options.simulated and options.seed is not None:
        watch.error(f"argument --seed: it is for simulated devices, not for {options.backend}")
    if options.folder is None:
        options.folder = Path(f"hamcert-{options.backend}-{options.parts}".removesuffix("-idle"))


def _drifts(texts: Sequence[str], parts: str) -> tuple[float | None, float | None]:
    """Return the drifts to find, in hertz and in radians a gate. The last of each counts."""
    hertz, radians = None if parts == "gates" else 5e3, None if parts == "idle" else 0.01
    if len(texts) > len({"rad" in text.lower() for text in texts}):
        words.note_overridden("--epsilon")
    for text in texts:
        is_angle = "rad" in text.lower()
        if is_angle and parts == "idle":
            raise ValueError(
                f"must be a frequency such as 5kHz; got {text!r}. For gates, add --gates"
            )
        if is_angle or parts == "gates":
            radians = quantities.angle(text)
        else:
            hertz = quantities.frequency(text)
    return hertz, radians


def _checked(read: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return read(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return convert


def _backend_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,39}", text):
        # Not shown, for a long word in this place may be a token.
        raise ValueError("must be a backend's name, such as ibm_fez or fake_fez")
    return words.backend_name(text)
