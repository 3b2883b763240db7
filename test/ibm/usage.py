"""How the stand-in words what a job or a session has cost."""

from test.ibm.store import iso

#: How usage is given: as today, as announced in *Units*, or not at all, which is assumed.
SECONDS, UNITS_ONLY, MISSING = "seconds", "resource units only", "missing"
# Units: the rate is not fixed. Reports show 1/60, so another one finds code that counts on that.
_UNITS_A_SECOND = 0.023


def job_metrics(job, now, form, pending_seconds):
    """Return the answer to GET /jobs/{id}/metrics.

    Client: the names of the fields, and the status "pending", for which it gives no duration.
    Units: ``qpu_charge_time_seconds`` is to go. Reports: ``circuits_execution_time_ns`` leaves out
    a job's two seconds. Assumed: while usage is pending, half of it shows, and no circuit time.
    """
    times, end = {"created": iso(job["created"])}, job["start"] + job["seconds"]
    if job["seconds"] and now >= job["running"]:
        times["running"] = iso(job["running"])
    if now >= end or job["status"] == "Cancelled":
        times["finished"] = iso(min(end, now))
    is_pending = job["status"] in ("Queued", "Running") or (
        job["seconds"] and now < end + pending_seconds
    )
    metrics = {"timestamps": times}
    if form != MISSING:
        seconds = job["seconds"] / 2 if is_pending else job["seconds"]
        metrics["usage"] = {**_in_units(seconds), "status": "pending" if is_pending else "complete"}
        metrics["circuits_execution_time_ns"] = 0 if is_pending else round(1e9 * job["in_circuits"])
        if form == SECONDS:
            metrics["usage"]["qpu_charge_time_seconds"] = seconds
    return metrics


def session_usage(seconds, form):
    """Return the fields on cost in GET /sessions/{id}. Units: ``elapsed_time`` is to go."""
    if form == MISSING:
        return {}
    return {"usage": _in_units(seconds), **({"elapsed_time": seconds} if form == SECONDS else {})}


def _in_units(seconds):
    # Reports: the layout of the details. That a session's is the same is assumed.
    units = {"value": seconds * _UNITS_A_SECOND, "unit": "resource_units"}
    return {**units, "details": [{**units, "metric": {"id": "0f1e2d3c", "value": seconds}}]}
