"""The table that a watch shows as its ``history``."""

from __future__ import annotations

from collections import defaultdict
from typing import get_args

import pandas as pd

from qiskit_hamcert.history.chip_history import ChipHistory, PartName
from qiskit_hamcert.history.rows import BLOCK, JOB, BlockRow, JobRow, RepairOutcome, RestartRow
from qiskit_hamcert.measured.verdict import JobVerdict

_COLUMNS = {
    "kind": "str",
    "block": "int64",
    "job": "object",
    "started": "object",
    "finished": "object",
    "cusum": "float64",
    "threshold": "float64",
    "alarm": "bool",
    "changepoint": "Int64",
    "drifted_qubits": "object",
    "cause": "object",
    "suspect": "bool",
    "blind_qubits": "object",
    "job_ids": "object",
    "failed_job_ids": "object",
    "shots": "Int64",
    "qpu_seconds": "float64",
    "ran_from": "object",
    "ran_until": "object",
    "note": "object",
    "changes": "object",
    "notices": "object",
    "provisional": "bool",
    "calibrated": "object",
    "restless_qubits": "object",
    "impact": "float64",
    "impact_note": "object",
    "attempt": "Int64",
    "ran_again": "bool",
    "repair": "object",
    "hurt": "object",
    "noise_impact": "float64",
}
_UNCHECKED = "Impact unknown: no full check has followed it yet."
_UNJUDGED = "Impact unknown: an earlier release ran it."


def history_table(chip: ChipHistory) -> pd.DataFrame:
    """Return one row for each step, in order. Parts with names add the column ``part``."""
    records = [record for part in chip.journals for record in _records(chip, part)]
    records.sort(key=lambda record: (record["block"], record["kind"] == JOB))
    table = pd.DataFrame(records, columns=list(_COLUMNS)).astype(_COLUMNS)
    for column in "started", "finished", "ran_from", "ran_until", "calibrated":
        table[column] = pd.to_datetime(table[column], utc=True).dt.as_unit("us")
    if None not in chip.journals:
        table.insert(1, "part", pd.Series([each["part"] for each in records], dtype="object"))
    return table


def _records(chip: ChipHistory, part: PartName) -> list[dict[str, object]]:
    """Return the cells of a part's rows."""
    history, records = chip.journals[part].history, []
    notices = defaultdict(list)
    for notice in history.notices:
        notices[notice.block].append(str(notice))
    jobs = {job.place: job for job in chip.jobs if job.part == part}
    verdicts, suspects = chip.verdicts(), chip.suspects()
    attempts = {job: runs for runs in chip.attempts().values() for job in runs}
    blocks, report = 0, None
    for place, row in enumerate(history.rows):
        blocks, report = blocks + (row.kind == BLOCK), row.backend_report or report
        cells = dict.fromkeys(_COLUMNS) | {"alarm": False, "suspect": False, "ran_again": False}
        cells |= {k: list(v) if isinstance(v, tuple) else v for k, v in row.fields().items()}
        cells.update(kind=row.kind, part=part, block=chip.number(part, blocks))
        cells["provisional"] = bool(row.provisional)
        cells["calibrated"] = report.calibrated if report and row.shots else None
        if isinstance(row, RestartRow) and row.changes is not None:
            cells["changes"] = row.described_changes()
        elif isinstance(row, BlockRow):
            outcomes = sorted(
                {each.outcome for each in row.repairs}, key=get_args(RepairOutcome).index
            )
            cells["repair"] = outcomes[-1] if outcomes else None
            cells["notices"] = notices[blocks]
            cells["changepoint"] = row.changepoint and chip.number(part, row.changepoint)
        elif isinstance(row, JobRow):
            job = jobs[place]
            unknown = JobVerdict(None, _UNJUDGED if chip.is_checked(job) else _UNCHECKED)
            verdict = verdicts.get(job, unknown)
            cells.update(part=None, block=job.after, suspect=job in suspects)
            cells.update(attempt=attempts[job].index(job) + 1, ran_again=job != attempts[job][-1])
            cells.update(impact=verdict.impact, impact_note=verdict.note or None)
            cells.update(hurt=verdict.hurt, noise_impact=verdict.noise_impact)
            if job in verdicts and verdict.hurt is not False:
                cells["note"] = row.noting(verdict.note).note
        records.append(cells)
    return records
