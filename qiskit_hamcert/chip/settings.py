"""What a chip's watch was asked for and what it chose, which its folder keeps for good."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

from qiskit_hamcert import _checks
from qiskit_hamcert.chip.parts import ChipPart
from qiskit_hamcert.storage import FORMAT_VERSIONS

Parts = Literal["idle", "gates", "all"]
PARTS: tuple[str, ...] = get_args(Parts)
USUAL_DRIFT_HZ, USUAL_DRIFT_RAD = 5e3, 0.01


class ArgumentError(ValueError):
    """A mistake in one argument, which Python and the command each call by their own name."""

    def __init__(self, argument: str, problem: str) -> None:
        super().__init__(argument, problem)
        self.argument, self.problem = argument, problem

    def __str__(self) -> str:
        return f"{self.argument}: {self.problem}"


class WatchScope(NamedTuple):
    """The arguments that cannot change from one run of a folder to the next.

    Attributes:
        backend: The chip's name, which is the same for its simulation.
        parts: Whether idle qubits, gates or both are watched.
        drift_hz: The smallest drift of an idle term to find, if those are watched.
        drift_rad: The same for a gate's phase.
        qubits: The physical qubits, sorted, or ``None`` for all that are usable.
        seed: The seed of a device with made-up drifts, or ``None`` for any other.
        strict: Whether the tolerance is fixed. ``None`` takes the folder's, or else ranges.
    """

    backend: str
    parts: Parts
    drift_hz: float | None
    drift_rad: float | None
    qubits: tuple[int, ...] | None
    seed: int | None
    strict: bool | None

    def differences(self, new: WatchScope) -> list[str]:
        """Return the names of the fields in which a new scope does not fit this one."""
        found = [
            name
            for name in ("backend", "parts", "qubits")
            if getattr(self, name) != getattr(new, name)
        ]
        if None not in (self.seed, new.seed) and self.seed != new.seed:
            found.append("seed")
        if new.strict not in (None, self.strict):
            found.append("strict")
        for name in "drift_hz", "drift_rad":
            ours, theirs = getattr(self, name), getattr(new, name)
            if None not in (ours, theirs) and not math.isclose(ours, theirs):
                found.append(name)
        return found


@dataclass(frozen=True)
class WatchSettings:
    """What was asked for, and what was chosen from the backend's report on the first day.

    Attributes:
        scope: The arguments.
        parts: The idle qubits and then the layers, as they are before learning.
        left_out: The reason for each qubit that was not chosen.
        budget: The last budget in seconds, which may be infinite, if one was ever given.
        first_version: The version of this format in which the folder began.
    """

    scope: WatchScope
    parts: tuple[ChipPart, ...]
    left_out: dict[int, str]
    budget: float | None = None
    first_version: int = FORMAT_VERSIONS["settings"]

    @property
    def layers(self) -> list[int | None]:
        """Each part's number among the layers, from 1, or ``None`` for the idle qubits."""
        first = 1 if self.parts[0].gate else 0
        return [number or None for number in range(first, first + len(self.parts))]

    @property
    def names(self) -> list[str]:
        """What each part is called."""
        return [f"layer {layer}" if layer else "idle" for layer in self.layers]

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON."""
        return {
            "scope": self.scope._asdict(),
            "budget": "none" if self.budget == math.inf else self.budget,
            "parts": [part.to_dict() for part in self.parts],
            "left_out": sorted(self.left_out.items()),
            "first_version": self.first_version,
        }

    @classmethod
    def from_dict(cls, body: Mapping[str, Any]) -> WatchSettings:
        """Read a file's content, of any version."""
        if body["version"] == 1:
            body = _upgraded(body)
        scope = WatchScope(**body["scope"])
        _checks.one_of("parts", scope.parts, PARTS)
        return cls(
            scope._replace(qubits=scope.qubits and _checks.qubit_indices("qubits", scope.qubits)),
            tuple(map(ChipPart.from_dict, body["parts"])),
            dict(body["left_out"]),
            math.inf if body["budget"] == "none" else body["budget"],
            body["first_version"],
        )


def _upgraded(body: Mapping[str, Any]) -> dict[str, Any]:
    gates, epsilon = body["gates"], _checks.above("epsilon", body["epsilon"])
    hertz, radians = (None, epsilon) if gates else (epsilon, None)
    kind: Parts = "gates" if gates else "idle"
    scope = WatchScope(body["backend"], kind, hertz, radians, body["qubits"], body["seed"], True)
    return {**body, "scope": scope._asdict(), "first_version": 1}
