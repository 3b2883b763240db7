"""What IBM's service says that a job or a session has cost, and the best figure where it does not.

Usage is "pending" for no stated time. By the guide "Migrate to resource units" its seconds will
go, in favour of units that have no fixed rate.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any, Literal

from dateutil.parser import isoparse

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.cost import SECONDS_PER_JOB

#: ``"pending"`` seconds may still be corrected. ``"estimated"`` ones are the best we will get.
Basis = Literal["final", "pending", "estimated"]


@dataclass(frozen=True)
class Receipt:
    """What one job cost.

    Attributes:
        id: The job's id.
        seconds: Its QPU time.
        ran_from: When the device began it, as ISO text in UTC, if that is known.
        ran_until: When the device ended it.
        basis: Unless it is ``"final"``, the seconds are provisional.
        is_metered: Whether it ran in a session whose bill is counted too.
    """

    id: str
    seconds: float
    ran_from: str | None = None
    ran_until: str | None = None
    basis: Basis = "final"
    is_metered: bool = False


def job_usage(metrics: Mapping[str, Any], estimate: float) -> tuple[float, Basis]:
    """Return the seconds of a job that has ended. ``estimate`` is our own, or 0 without one."""
    usage = metrics.get("usage") or {}
    is_pending = not usage or usage.get("status") == "pending"
    reported = _number(usage.get("qpu_charge_time_seconds", usage.get("quantum_seconds")))
    if not is_pending and (reported is not None or usage.get("value") == 0):
        return reported or 0.0, "final"
    in_circuits = (_number(metrics.get("circuits_execution_time_ns")) or 0.0) / 1e9
    best = in_circuits + SECONDS_PER_JOB
    # A job cannot have had the QPU for longer than it was running.
    span, times = running_span(metrics), metrics.get("timestamps") or {}
    most = (span[1] - span[0]).total_seconds() if span else 0.0 if times else math.inf
    if is_pending or not in_circuits:
        guess = min(estimate or math.inf, most)
        best = max(best, reported or 0.0, guess if guess < math.inf else 0.0)
    # Bills come in whole seconds.
    best = math.ceil(round(best, 6))
    if is_pending:
        return best, "pending"
    return _metered(usage, best, most + 1 if span else 0.0), "estimated"


def session_usage(details: Mapping[str, Any]) -> tuple[float, bool]:
    """Return a session's seconds so far from its ``details()``, and whether they are its last."""
    usage, is_over = details.get("usage") or {}, details.get("state") == "closed"
    is_pending, reported = usage.get("status") == "pending", _number(details.get("usage_time"))
    if reported is not None and not is_pending:
        return reported, is_over
    start, lasted = in_utc(details.get("started_at")), 0.0
    if start is not None:
        ends = [in_utc(details.get(name)) for name in ("closed_at", "last_job_completed")]
        end = max(filter(None, ends if is_over else ()), default=clock.now())
        lasted = max((end - start).total_seconds(), 0.0)
    # A batch costs only its jobs, which have receipts of their own.
    held = lasted if details.get("mode") == "dedicated" else 0.0
    if is_pending:
        return max(held, reported or 0.0), False
    return _metered(usage, held, lasted + 1), is_over


def running_span(metrics: Mapping[str, Any]) -> tuple[datetime, datetime] | None:
    """Return when a job's status was "running", which may begin well before it has the QPU."""
    times = metrics.get("timestamps") or {}
    start, end = in_utc(times.get("running")), in_utc(times.get("finished"))
    return (start, end) if start and end else None


def in_utc(time: str | datetime | None) -> datetime | None:
    """Read a time of the service's, which is in UTC unless it has a zone."""
    if not time:
        return None
    # Python 3.10 reads neither "Z" nor most lengths of fraction.
    moment: datetime = isoparse(time) if isinstance(time, str) else time
    return moment.replace(tzinfo=moment.tzinfo or timezone.utc).astimezone(timezone.utc)


def _metered(usage: Mapping[str, Any], expected: float, possible: float = 0.0) -> float:
    """Return the quantity behind the resource units if it looks like seconds, else ``expected``.

    It does if it is within a factor of two of those, or above them and still ``possible``.
    """
    # It has been seen to be the seconds, but its unit is not stated.
    metrics = [each.get("metric") or {} for each in usage.get("details") or ()]
    values = [_number(metric.get("value")) or 0.0 for metric in metrics]
    least, most = expected / 2, max(2 * expected, possible)
    return float(max((value for value in values if least <= value <= most), default=expected))


def _number(value: Any) -> float | None:
    return (
        float(value) if isinstance(value, numbers.Real) and 0 <= float(value) < math.inf else None
    )
