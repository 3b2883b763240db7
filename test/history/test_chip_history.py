"""Parts that take turns, read as one history, against a plain count."""

from datetime import datetime, timedelta, timezone

from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_hamcert.history.chip_history import ChipHistory
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.rows import BlockRow, JobRow, RestartRow
from qiskit_hamcert.history.table import history_table
from qiskit_hamcert.measured.verdict import JobVerdict

START = datetime(2026, 1, 1, tzinfo=timezone.utc)


@settings(max_examples=15)
@given(st.integers(1, 3), st.lists(st.none() | st.integers(1, 4), min_size=1, max_size=12))
def test_blocks_jobs_and_suspects_come_in_the_order_in_which_they_ran(count, look_backs):
    parts = {"unwatched": Journal(None), **{f"layer {n}": Journal(None) for n in range(count)}}
    order, suspects = [], []

    def add(name, kind, **fields):
        time = START + timedelta(seconds=len(order))
        parts[name].history.add(kind(started=time, finished=time, **fields))
        order.append(kind.kind)

    for index, look_back in enumerate(look_backs):
        rounds, turn = divmod(index, count)
        name, chart = f"layer {turn}", {"cusum": 0.0, "threshold": 1.0, "alarm": False}
        if rounds and not turn:
            add(name, JobRow, job=f"after {rounds}")
        if rounds and turn == count - 1:
            chart["verdict"] = JobVerdict(rounds / 100, "")
        if look_back:
            since = max(rounds + 1 - look_back, 0)
            chart.update(
                cusum=2.0, alarm=True, changepoint=since, earliest=since, drifted_qubits=(0,)
            )
            suspects.append((index + 1, [f"after {n}" for n in range(max(since, 1), rounds + 1)]))
        add(name, BlockRow, **chart)
        if look_back:
            add(name, RestartRow, first=None, is_local=True)

    joint = ChipHistory(parts)
    table = history_table(joint)
    jobs = table[table.kind == "job"]
    assert list(table.kind) == order
    assert list(table.block) == list((table.kind == "block").cumsum())
    assert [(alarm.block, alarm.suspect_jobs) for alarm in joint.alarms] == suspects
    assert set(jobs[jobs.suspect].job) == {job for _, own in suspects for job in own}
    assert list(jobs.impact.dropna()) == [n / 100 for n in range(1, len(look_backs) // count)]
