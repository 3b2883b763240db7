"""The seconds that are booked for each answer that the service may give."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_hamcert.execution.usage import job_usage, session_usage

TIMES = {"running": "2030-01-01T00:00:00Z", "finished": "2030-01-01T00:00:40.5Z"}
NEVER_RAN = {"finished": TIMES["finished"]}


def units(quantity):
    return {"value": 0.7, "unit": "resource_units", "details": [{"metric": {"value": quantity}}]}


@pytest.mark.parametrize(
    ("usage", "in_circuits", "times", "estimate", "expected"),
    [
        ({"qpu_charge_time_seconds": 7, "status": "complete"}, 0, TIMES, 30, (7, "final")),
        ({"quantum_seconds": 7}, 0, TIMES, 30, (7, "final")),
        ({"value": 0, "status": "complete"}, 0, NEVER_RAN, 30, (0, "final")),
        ({"qpu_charge_time_seconds": 0, "status": "pending"}, 0, TIMES, 8.2, (9, "pending")),
        ({"qpu_charge_time_seconds": 12, "status": "pending"}, 0, TIMES, 8.2, (12, "pending")),
        ({"qpu_charge_time_seconds": 12, "status": "pending"}, 0, TIMES, 0, (41, "pending")),
        (None, 0, TIMES, 90, (41, "pending")),
        (None, 0, NEVER_RAN, 90, (2, "pending")),
        (None, 0, None, 0, (2, "pending")),
        ({"value": 0.7}, 9.6, TIMES, 30, (12, "estimated")),
        (units(11), 9.6, TIMES, 30, (11, "estimated")),
        (units(39), 9.6, TIMES, 30, (39, "estimated")),
        (units(11_000), 9.6, TIMES, 30, (12, "estimated")),
        ({"value": 0.7, "qpu_charge_time_seconds": None}, 0, TIMES, 30, (30, "estimated")),
    ],
)
def test_a_jobs_figure(usage, in_circuits, times, estimate, expected):
    metrics = {"usage": usage, "timestamps": times, "circuits_execution_time_ns": 1e9 * in_circuits}
    assert job_usage(metrics, estimate) == expected


FIGURES = st.none() | st.floats() | st.integers(-5, 10**6) | st.text(max_size=2)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(FIGURES, FIGURES, FIGURES, st.sampled_from(["pending", "complete", None]))
def test_only_a_final_figure_can_be_zero(seconds, in_circuits, quantity, status):
    usage = {**units(quantity), "qpu_charge_time_seconds": seconds, "status": status}
    booked, basis = job_usage({"usage": usage, "circuits_execution_time_ns": in_circuits}, 0.0)
    assert booked == seconds if basis == "final" else 1 <= booked < math.inf


def test_a_sessions_figure():
    ends = {"closed_at": "2030-01-01T00:00:30Z", "last_job_completed": TIMES["finished"]}
    closed = {"mode": "dedicated", "state": "closed", "started_at": TIMES["running"], **ends}
    assert session_usage({**closed, "usage_time": 39}) == (39, True)
    assert session_usage({**closed, "usage_time": 9, "state": "active"}) == (9, False)
    assert session_usage(closed) == (40.5, True)
    assert session_usage({**closed, "usage": units(39)}) == (39, True)
    pending = {**closed, "usage_time": 0, "usage": {"status": "pending"}}
    assert session_usage(pending) == (40.5, False)
    assert session_usage({**closed, "mode": "batch"}) == (0, True)
    assert session_usage({**closed, "mode": "batch", "usage": units(7)}) == (7, True)
