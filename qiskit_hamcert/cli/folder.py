"""A watch's folder: its settings, and the names of its other files."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import math
import os
import shlex
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from qiskit_hamcert import _checks, storage
from qiskit_hamcert.chip.parts import ChipPart
from qiskit_hamcert.cli.endings import Refusal
from qiskit_hamcert.cli.quantities import show_epsilon, show_qubits
from qiskit_hamcert.history.lock import FileLock

SETTINGS, PAGE = "settings.json", "report.html"
_ABANDONED_SECONDS = 600
_OTHER_FOLDER = "It is left as it is. Give this watch another --folder"


class Request(NamedTuple):
    """The arguments that a folder keeps for good. ``epsilon`` is in hertz or in radians a gate."""

    backend: str
    gates: bool
    epsilon: float
    qubits: tuple[int, ...] | None
    seed: int

    def differences(self, new: Request) -> Iterator[str]:
        """Name each argument in which a new request differs from this one."""
        if self.backend != new.backend:
            yield f"the backend {self.backend}, not {new.backend}"
        if self.gates != new.gates:
            yield "--gates, not idle qubits" if self.gates else "idle qubits, not --gates"
        elif not math.isclose(self.epsilon, new.epsilon):
            yield "--epsilon {}, not {}".format(
                *(show_epsilon(each.epsilon, each.gates) for each in (self, new))
            )
        if self.qubits != new.qubits:
            yield "--qubits {}, not {}".format(
                *(show_qubits(each.qubits or ()) or "(all usable)" for each in (self, new))
            )
        if self.seed != new.seed:
            yield f"--seed {self.seed}, not {new.seed}"

    def command(self, folder: Path) -> str:
        """Return the command that goes on with a folder."""
        words = ["hamcert", "watch", self.backend, *["--gates"] * self.gates]
        words += ["--epsilon", show_epsilon(self.epsilon, self.gates).replace(" ", "")]
        words += ["--qubits", show_qubits(self.qubits)] if self.qubits else []
        words += ["--seed", str(self.seed)] if self.seed else []
        return shlex.join([*words, "--folder", str(folder)])


@dataclasses.dataclass(frozen=True)
class Settings:
    """What was asked for, and what was chosen from the backend's report on the first day.

    Attributes:
        request: The arguments.
        parts: The idle qubits or the layers, as they are before learning.
        left_out: The reason for each qubit that is in none of them.
        budget: The last ``--budget`` in seconds, which may be infinite, if one was ever given.
    """

    request: Request
    parts: tuple[ChipPart, ...]
    left_out: dict[int, str]
    budget: float | None = None

    @property
    def names(self) -> list[str]:
        """What each part is called."""
        return [f"layer {n}" if each.gate else "idle" for n, each in enumerate(self.parts, 1)]


class Folder:
    """The files of one watch. Nothing is written before :meth:`lock`."""

    def __init__(self, path: Path) -> None:
        self.path, self.page = path, path / PAGE
        self._settings = path / SETTINGS

    def checkpoint(self, name: str) -> Path:
        """Return the checkpoint of a part."""
        return self.path / f"{name.replace(' ', '-')}.json"

    def read(self) -> Settings | None:
        """Return the saved settings, if there are any."""
        path = self._settings
        if not path.exists():
            return None
        with storage.reading("settings", storage.parse(storage.read_text(path), path), path) as raw:
            body = storage.with_integers(raw)
            if "checksum" not in body:
                raise KeyError("checksum")
            qubits, budget = body["qubits"], body["budget"]
            request = Request(
                body["backend"],
                body["gates"],
                _checks.above("epsilon", body["epsilon"]),
                qubits and _checks.qubit_indices("qubits", qubits),
                body["seed"],
            )
            parts = tuple(map(ChipPart.from_dict, body["parts"]))
            budget = math.inf if budget == "none" else budget
            return Settings(request, parts, dict(body["left_out"]), budget)

    def settings_for(self, request: Request) -> Settings | None:
        """Return the saved settings, and refuse a folder that this request cannot use."""
        nearest = next(each for each in (self.path, *self.path.parents) if os.path.lexists(each))
        if not nearest.is_dir():
            raise Refusal(f"--folder must be a folder, but {nearest} is not one.")
        saved = self.read()
        if saved is None:
            patterns = "idle.json*", "layer-*.json*", PAGE
            if found := sorted(each.name for glob in patterns for each in self.path.glob(glob)):
                raise Refusal(
                    f"{self.path} has {found[0]} but no {SETTINGS}, so it is damaged or is not a "
                    f"watch's folder. {_OTHER_FOLDER}."
                )
        elif differences := "; ".join(saved.request.differences(request)):
            raise Refusal(
                f"{self.path} holds another watch, with {differences}. {_OTHER_FOLDER}, or go on "
                f"with that one:\n  {saved.request.command(self.path)}"
            )
        # The page is first written once all the checkpoints are there.
        elif self.page.exists():
            for path in map(self.checkpoint, saved.names):
                if not path.exists():
                    raise Refusal(f"{path} is missing. Restore it, or use another --folder.")
        return saved

    def lock(self) -> FileLock:
        """Create the folder, and keep other commands out until the returned context ends."""
        lock = FileLock(self.path / f"{SETTINGS}.lock")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            is_taken = not lock.acquire()
        except OSError as error:
            raise Refusal(f"--folder must be a folder that can be written: {error}") from error
        if is_taken:
            raise Refusal(
                f"{self.path} is in use by another watch. Stop that one, or give this one another "
                "--folder."
            )
        # A page is megabytes, and a kill may leave half of one. A fresh one is a running report's.
        for unfinished in self.path.glob(f".{PAGE}.*.tmp"):
            with contextlib.suppress(OSError):
                if time.time() - unfinished.stat().st_mtime > _ABANDONED_SECONDS:
                    unfinished.unlink()
        return lock

    def write(self, settings: Settings) -> None:
        """Save the settings."""
        body: dict[str, Any] = {
            **settings.request._asdict(),
            "budget": "none" if settings.budget == math.inf else settings.budget,
            "parts": [part.to_dict() for part in settings.parts],
            "left_out": sorted(settings.left_out.items()),
        }
        document = storage.sealed(storage.stamped("settings", body))
        storage.write_atomically(self._settings, json.dumps(document, allow_nan=False) + "\n")
