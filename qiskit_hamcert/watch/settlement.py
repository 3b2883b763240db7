"""Asks the service again for the usage of jobs whose cost was booked as pending."""

from __future__ import annotations

import dataclasses
from datetime import datetime, timedelta

from qiskit.exceptions import QiskitError

from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.retry import is_transient
from qiskit_hamcert.execution.route import Route
from qiskit_hamcert.execution.usage import Receipt
from qiskit_hamcert.history.ledger import Ledger

# The bookings stand meanwhile, so a correction is not worth a long wait.
_ASKING_SECONDS = 15.0
# Usage settles in the order of the jobs, more or less. This bounds the requests of a step.
_MOST_STILL_PENDING = 3
_GIVE_UP_AFTER = timedelta(days=7)


def settle_jobs(ledger: Ledger, route: Route) -> None:
    """Correct the ledger by whatever the service has settled since."""
    corrections, still_pending = [], 0
    for booked, since in ledger.history.bill.pending():
        try:
            receipt = _asked_again(booked, since, route)
        except (QiskitError, OSError) as error:
            if not is_transient(error):
                raise
            break
        corrections.append(receipt)
        still_pending += receipt.basis == "pending"
        if still_pending == _MOST_STILL_PENDING:
            break
    ledger.correct(corrections)


def _asked_again(booked: Receipt, since: datetime, route: Route) -> Receipt:
    job = route.fetch(booked.id, _ASKING_SECONDS)
    seconds, basis = job.usage(booked.seconds, _ASKING_SECONDS) if job else (0.0, "pending")
    if basis == "pending":
        seconds = max(seconds, booked.seconds)
        if job is None or clock.now() - since > _GIVE_UP_AFTER:
            basis = "estimated"
    return dataclasses.replace(booked, seconds=seconds, basis=basis)
