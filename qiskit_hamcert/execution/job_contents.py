"""When the circuits of a runtime job really ran, as its result tells."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from qiskit_hamcert.execution.usage import in_utc


def execution_spans(result: Any) -> list[tuple[datetime, datetime]]:
    """Return each stretch of time in which the QPU worked on a Sampler's result, if it says."""
    metadata = getattr(result, "metadata", None)
    if not isinstance(metadata, Mapping):
        return []
    spans = getattr(metadata.get("executor"), "chunk_timing", None)
    spans = spans or (metadata.get("execution") or {}).get("execution_spans") or ()
    times = (
        (in_utc(getattr(span, "start", None)), in_utc(getattr(span, "stop", None)))
        for span in spans
    )
    return [(start, stop) for start, stop in times if start and stop]
