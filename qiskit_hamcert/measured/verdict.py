"""What the chip's changes did to one of the user's jobs."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from pydantic import model_validator

#: The least loss on one qubit for which a job is called hurt.
HURT = 0.01
#: The least loss that a verdict prints.
_SHOWN = 0.001


@dataclass(frozen=True)
class JobVerdict:
    """Whether a job was hurt by a change of the chip, on which qubits, and by how much.

    A job is hurt if a change since the watch began cost one of its qubits at least 1%, and at
    least half of what the backend's reported errors cost that qubit anyway. Every loss is an
    infidelity, and is ``None`` if it could not be estimated.

    Attributes:
        impact: The loss of the job's worst circuit, over all its qubits, from the drift of
            frequencies, ZZ rates and gate phases.
        note: What hurt the job, or why that is not known, and what to do about ``standing``.
        hurt: ``True``, ``False``, or ``None`` where the measurements cannot tell.
        qubits: The physical qubits whose results to distrust: those that were hurt, or, if
            ``hurt`` is ``None``, those that may have been.
        error: The standard error of ``impact``.
        noise_impact: The loss from decay, beats, readout and gates that clearly got worse.
        standing: The loss from terms that were there from the start, and are not compensated. It
            does not count towards ``hurt``, since running the job again would not remove it.
    """

    impact: float | None
    note: str = ""
    _: KW_ONLY
    hurt: bool | None = None
    qubits: tuple[int, ...] = ()
    error: float | None = None
    noise_impact: float | None = None
    standing: float | None = None

    @classmethod
    def unknown(cls, reason: str) -> JobVerdict:
        """Return the verdict on a job that cannot be judged."""
        return cls(None, f"Impact unknown: {reason}.")

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, saved: Any) -> Any:
        """Read the pair ``[impact, note]`` of older rows, where the impact alone decided."""
        if not isinstance(saved, list):
            return saved
        impact, note = saved if len(saved) != 1 else (*saved, "")
        hurt = impact >= HURT if isinstance(impact, (int, float)) else None
        return {"impact": impact, "note": note, "hurt": hurt}

    def __str__(self) -> str:
        finding, stop, rest = self.note.partition(". ")
        if self.hurt is False:
            finding, stop, rest = "Not hurt.", "", self.note
        losses = []
        if self.impact is not None and self.impact >= _SHOWN:
            error = f" ± {self.error:.1g}" if self.error and self.error >= _SHOWN / 10 else ""
            losses.append(f"{self.impact:.2g}{error} to drift")
        if self.noise_impact is not None and self.noise_impact >= _SHOWN:
            losses.append(f"{self.noise_impact:.2g} to worse noise")
        lost = f"It lost {', and '.join(losses)}." if losses else ""
        return " ".join(filter(None, [finding + stop.strip(), lost, rest]))
