"""Fills the page's template, and writes the file."""

from __future__ import annotations

import functools
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timezone
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from qiskit_hamcert._version import __version__
from qiskit_hamcert.chip.folder import BESIDE, SETTINGS
from qiskit_hamcert.execution import clock
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.inputs import as_path, as_typed_path
from qiskit_hamcert.report.advice import Advice, advise, qubits_of
from qiskit_hamcert.report.alarms import alarms_of, most_alarmed
from qiskit_hamcert.report.chip_map import MARKED_ALARMS, chip_maps, colour
from qiskit_hamcert.report.cost import cost
from qiskit_hamcert.report.curves import rounded_words
from qiskit_hamcert.report.jobs import jobs_of
from qiskit_hamcert.report.payload import packed
from qiskit_hamcert.report.record import ChipRecord, WatchRecord
from qiskit_hamcert.report.status import status
from qiskit_hamcert.storage import PathLike, check_replaceable, write_atomically
from qiskit_hamcert.wording import counted, named_qubits

# Every release's page has named the package in its footer.
_PAGE_PATTERN = rb"\s*<!DOCTYPE html>.*? UTC by qiskit-hamcert "


def write_report(
    checkpoints: PathLike | Iterable[PathLike] | Mapping[str, PathLike], path: PathLike
) -> Path:
    """Write the page of :meth:`Watch.report` from checkpoints alone, and return its path.

    This needs no monitor and no backend, and the watches may be running.

    Args:
        checkpoints: A watch's checkpoint, or a list of several on one device that share a budget,
            such as one for each layer of gates. A dict gives each its name on the page.
        path: The HTML file to write. It is replaced in one step.

    Raises:
        FileNotFoundError: If a checkpoint or the folder of ``path`` does not exist.
        FormatError: If a checkpoint is damaged, or ``path`` holds anything but such a page.
    """
    return PageWriter(_labelled(checkpoints), path).write()


class PageWriter:
    """Writes the page of some checkpoints again and again, and reads only what they have gained.

    Args:
        checkpoints: Each by its name on the page.
        path: The HTML file.
        is_live: Whether their own watch writes it, which shows that this is not dead.

    Attributes:
        advice: That of the latest page, unless the attempt to write it failed.
    """

    def __init__(
        self, checkpoints: Mapping[str, PathLike], path: PathLike, *, is_live: bool = False
    ) -> None:
        self.advice: Advice | None = None
        self._is_live = is_live
        self._journals = {
            label: Journal(as_path("Each of checkpoints", each))
            for label, each in checkpoints.items()
        }
        self._path = as_typed_path("path", path)

    def write(self) -> Path:
        """Write the page as the checkpoints now stand, and return its path."""
        self.advice = None
        for path in (each.path for each in self._journals.values()):
            if not (path and path.exists()):
                raise FileNotFoundError(
                    f"There is no checkpoint {path}. Give the path that the watch was given."
                )
        sources = [WatchRecord(label, each.load()) for label, each in self._journals.items()]
        if len({each.journal.path for each in sources}) < len(sources):
            raise ValueError("checkpoints holds the same file twice, which would double its cost.")
        if len(devices := sorted(filter(None, {each.header.backend for each in sources}))) > 1:
            raise ValueError(
                f"checkpoints must be of one device, got {devices}. Write a page for each."
            )
        self.advice = _write(sources, self._path, 0.0, self._is_live)
        return self._path


def write_page(
    sources: Sequence[WatchRecord], path: PathLike, spent_elsewhere: float = 0.0
) -> Path:
    """Write the page of some watches. Others on their budget have spent ``spent_elsewhere``."""
    path = as_typed_path("path", path)
    _write(sources, path, spent_elsewhere, is_live=False)
    return path


def _write(
    sources: Sequence[WatchRecord], path: Path, spent_elsewhere: float, is_live: bool
) -> Advice:
    target = path.resolve()
    for own in filter(None, (each.journal.path for each in sources)):
        if target in (own, own.with_name(SETTINGS), *(Path(f"{own}{end}") for end in BESIDE)):
            raise ValueError(f"path {path} is one of the watch's own files. Try watch.html.")
    check_replaceable(path, "a page of qiskit-hamcert", _PAGE_PATTERN)
    chip = ChipRecord(sources)
    alarms = alarms_of(chip)
    advice = advise(chip, alarms, jobs := jobs_of(chip, alarms))
    maps, written = chip_maps(sources, alarms, advice), clock.now()
    noted = chip.events[chip.events.note.notna()]
    epsilons = {rounded_words(*each.epsilon, digits=3) for each in sources if each.epsilon}
    text = (
        _templates()
        .get_template("page.html")
        .render(
            chip=chip,
            watches=sources,
            blocks=sum(map(len, chip.numbers)),
            epsilons=sorted(epsilons),
            advice=advice,
            status=status(chip, written if is_live else None),
            alarms=alarms,
            places=most_alarmed(alarms),
            jobs=jobs,
            notes=noted[noted.note != noted.impact_note].to_dict("records")[::-1],
            maps=maps,
            map_of={member: each.letter for each in maps for member in each.members},
            on_a_map={where for each in maps for where in each.parts},
            cost=cost(chip, spent_elsewhere),
            numbers=packed(chip, alarms, jobs),
            written=written,
        )
    )
    # A name made from a file's may hold bytes that are no character.
    write_atomically(path, text.encode(errors="replace").decode())
    return advice


def _labelled(checkpoints: Any) -> dict[str, PathLike]:
    if isinstance(checkpoints, (str, os.PathLike)):
        checkpoints = [checkpoints]
    is_named = isinstance(checkpoints, Mapping)
    given = checkpoints.values() if is_named else checkpoints
    # A Watch is iterable too, and iterating would run it.
    paths = list(given) if isinstance(given, (Collection, Iterator)) else [given]
    if not all(isinstance(each, (str, os.PathLike)) for each in paths):
        raise TypeError(
            f"checkpoints must be a path, or a list or dict of paths; got {checkpoints!r}. "
            "For a Watch, call its report()."
        )
    if not paths:
        raise ValueError("checkpoints is empty; give at least one path.")
    labels = [str(name) for name in checkpoints] if is_named else [Path(p).stem for p in paths]
    if len(set(labels)) < len(labels):
        labels = [f"{label} ({number})" for number, label in enumerate(labels, 1)]
    return dict(zip(labels, paths, strict=True))


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(counted=counted, utc=_utc, seconds=_seconds)
    templates.filters.update(named_qubits=named_qubits, qubits_of=qubits_of)
    templates.globals.update(version=__version__, colour=colour, asset=_asset, marked=MARKED_ALARMS)
    return templates


@functools.cache
def _asset(name: str) -> str:
    """Return a script or a style sheet. Plotly's script ships in its Python package."""
    if name == "plotly.min.js":
        return (resources.files("plotly") / "package_data" / name).read_text(encoding="utf-8")
    return (resources.files(__package__) / "templates" / name).read_text(encoding="utf-8")


def _utc(moment: datetime, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    return moment.astimezone(timezone.utc).strftime(form)


def _seconds(seconds: float) -> str:
    return f"{seconds:,.{1 if 0 < seconds < 100 else 0}f} s"
