"""A watch's folder: its settings, and the names of its other files."""

from __future__ import annotations

import contextlib
import json
import os
import time
from pathlib import Path

from qiskit_hamcert import storage
from qiskit_hamcert.chip.settings import ArgumentError, WatchScope, WatchSettings
from qiskit_hamcert.disk import is_disk_fault
from qiskit_hamcert.history.chip_history import ChipHistory
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.lock import FileLock
from qiskit_hamcert.inputs import as_typed_path

SETTINGS, PAGE = "settings.json", "report.html"
#: The endings of the files beside a checkpoint.
BESIDE = ".history", ".pending", ".lock"
_ABANDONED_SECONDS = 600
_TOLERANCES: dict[bool | None, str | None] = {True: None, False: "learned"}
LEFT_ALONE = "It is left as it is. Give this watch another folder"


class OtherWatchError(ArgumentError):
    """The folder holds a watch of the ``saved`` scope, which is not the one that was ``asked``."""

    def __init__(self, path: Path, saved: WatchScope, asked: WatchScope) -> None:
        self.saved, self.asked = saved, asked
        differences = "; ".join(
            f"{name}={getattr(saved, name)!r}, not {getattr(asked, name)!r}"
            if name != "strict"
            else f"tolerance={_TOLERANCES[saved.strict]!r}, not {_TOLERANCES[asked.strict]!r}"
            for name in saved.differences(asked)
        )
        super().__init__(
            "folder",
            f"{path} holds another watch, with {differences}. {LEFT_ALONE}, or those arguments.",
        )


class FolderInUseError(ArgumentError):
    """Another watch is writing to the folder."""


class WatchFolder:
    """The files of one chip's watch. Nothing is written before :meth:`lock`."""

    def __init__(self, path: storage.PathLike) -> None:
        self.path = as_typed_path("folder", path)
        self.page, self._settings = self.path / PAGE, self.path / SETTINGS
        self._lock = FileLock(self.path / f"{SETTINGS}.lock")

    def checkpoints(self, settings: WatchSettings) -> dict[str, Path]:
        """Return the checkpoint of each part, by its name."""
        return {name: self.path / f"{name.replace(' ', '-')}.json" for name in settings.names}

    def read(self) -> WatchSettings | None:
        """Return the saved settings, if there are any."""
        path = self._settings
        if not path.exists():
            return None
        with storage.reading("settings", storage.parse(storage.read_text(path), path), path) as raw:
            if "checksum" not in raw:
                raise KeyError("checksum")
            return WatchSettings.from_dict(storage.with_integers(raw))

    def settings_for(self, scope: WatchScope) -> WatchSettings | None:
        """Return the saved settings, and refuse a folder that a watch of this scope cannot use."""
        nearest = next(each for each in (self.path, *self.path.parents) if os.path.lexists(each))
        if not nearest.is_dir():
            raise ArgumentError("folder", f"it must be a folder, but {nearest} is not one.")
        saved = self.read()
        if saved is None:
            patterns = "idle.json*", "layer-*.json*", PAGE
            names = (each.name for glob in patterns for each in self.path.glob(glob))
            # A start that was interrupted leaves its locks, which hold nothing.
            if found := sorted(name for name in names if not name.endswith(".lock")):
                raise ArgumentError(
                    "folder",
                    f"{self.path} has {found[0]} but no {SETTINGS}, so it is damaged or is not a "
                    f"watch's folder. {LEFT_ALONE}.",
                )
        elif saved.scope.differences(scope):
            raise OtherWatchError(self.path, saved.scope, scope)
        else:
            self.check_complete(saved)
        return saved

    def check_complete(self, settings: WatchSettings) -> None:
        """Refuse a folder that has lost a checkpoint."""
        # The page is first written once all the checkpoints are there.
        for path in self.checkpoints(settings).values() if self.page.exists() else ():
            if not path.exists():
                raise ArgumentError("folder", f"{path} is missing. Restore it, or use another.")

    def lock(self) -> None:
        """Create the folder, and keep other watches out until :meth:`unlock`."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            is_taken = not self._lock.acquire()
        except OSError as error:
            if is_disk_fault(error):
                raise
            raise ArgumentError("folder", f"it must be one that can be written: {error}") from error
        if is_taken:
            raise FolderInUseError(
                "folder",
                f"{self.path} is in use by another watch. Stop that one, or give this one another.",
            )
        # A page is megabytes, and a kill may leave half of one. A fresh one is a running report's.
        for unfinished in self.path.glob(f".{PAGE}.*.tmp"):
            with contextlib.suppress(OSError):
                if time.time() - unfinished.stat().st_mtime > _ABANDONED_SECONDS:
                    unfinished.unlink()

    def unlock(self) -> None:
        """Let other watches in. The folder need not be locked."""
        self._lock.release()

    def write(self, settings: WatchSettings) -> None:
        """Save the settings."""
        document = storage.sealed(storage.stamped("settings", settings.to_dict()))
        storage.write_atomically(self._settings, json.dumps(document, allow_nan=False) + "\n")


def checkpoints_of(source: storage.PathLike) -> dict[str, Path]:
    """Return by name the checkpoints of a chip's folder, or the one of a ``Watch``.

    Raises:
        FileNotFoundError: If there is no such path.
        ValueError: If it is a folder with no watch, or with several.
    """
    path = as_typed_path("folder", source)
    # Any of a watch's own files stands for it.
    if path.suffix in BESIDE and path.with_suffix("").is_file():
        path = path.with_suffix("")
    if path.is_file() and path.name not in (SETTINGS, PAGE):
        return {path.stem: path}
    if not path.exists():
        raise FileNotFoundError(f"There is no folder {path}. Give a watch's folder or checkpoint.")
    folder = WatchFolder(path if path.is_dir() else path.parent)
    if settings := folder.read():
        folder.check_complete(settings)
        return folder.checkpoints(settings)
    # A Watch leaves a checkpoint with its history beside it.
    found = sorted(each.with_suffix("") for each in path.glob("*.history"))
    if len(found) != 1:
        held = f"the checkpoints {', '.join(each.name for each in found)}" if found else "no watch"
        raise ValueError(f"{path} holds {held}. Give a watch's folder, or one checkpoint.")
    return {found[0].stem: found[0]}


def read_history(source: storage.PathLike) -> ChipHistory:
    """Read a chip's folder, or the checkpoint of a ``Watch``, even while it runs."""
    paths = checkpoints_of(source)
    return ChipHistory({name: Journal(path) for name, path in paths.items()}).load()
