"""The size of a whole chip's page after 1,000 blocks, and how the time to write it grows.

Five blocks are run on a drifting FakeFez, one of them an alarm, with jobs between them. Their rows
are then repeated. Every number gets fresh noise of its own error, so that none compresses too well.
"""

import itertools
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import qiskit_hamcert as hc
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.journal_files import JournalFiles
from qiskit_hamcert.history.rows import read_row
from qiskit_hamcert.simulation.drifting import DriftingDevice
from test.benchmarks.measure import seconds

SIZES, REAL_BLOCKS = (250, 500, 1000), 5


def real_watch(path):
    device = DriftingDevice.from_name("fake_fez", seed=0)
    qubits = list(range(device.num_qubits))
    options = {"strategy": "static", "drifts": "diagonal", "probe": "rotation"}
    monitor = hc.ChangePointMonitor(
        qubits, device.hamiltonian, 20e-6, np.pi * 5e3, device, **options
    )
    jobs = ((f"job {number}", lambda: None) for number in itertools.count())
    watch = hc.Watch(
        monitor, jobs, checkpoint=path, recalibrate="track", max_blocks=REAL_BLOCKS, progress=False
    )
    for report in watch:
        device.set_step(report.block, watched=qubits)
    return JournalFiles(path)


def with_fresh_noise(details, rng):
    def scaled(number):
        return number and float(f"{number * rng.lognormal(0, 0.2):.4g}")

    terms = []
    for kind, qubits, value, change, error, settled in details["terms"]:
        noise = round(rng.normal(0, error), 4)
        terms.append([kind, qubits, value + noise, change + noise, scaled(error), settled])
    health = {name: list(map(scaled, numbers)) for name, numbers in details["health"].items()}
    return {**details, "terms": terms, "health": health}


def repeated(rows, rng):
    """Yield the rows over and over, a day later each time."""
    for turn in itertools.count():
        for row in map(dict, rows):
            for name in {"started", "finished", "ran_from", "ran_until"} & set(row):
                row[name] = (datetime.fromisoformat(row[name]) + timedelta(days=turn)).isoformat()
            for name in {"changepoint", "earliest"} & set(row):
                row[name] += turn * REAL_BLOCKS
            if "changepoints" in row:
                row["changepoints"] = (np.array(row["changepoints"]) + turn * REAL_BLOCKS).tolist()
            if "details" in row:
                row["details"] = with_fresh_noise(row["details"], rng)
            yield read_row(row)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        real = real_watch(folder / "real.json")
        rows = [row.to_dict() for row in real.rows()]
        job = next(row for row in rows if row["kind"] == "job")
        stream = repeated([*rows, job], np.random.default_rng(1))
        journal, page, times = Journal(folder / "long.json"), folder / "page.html", {}
        journal.start(None, real.head().header)
        for size in SIZES:
            # A history that ends in a job needs no state.
            while journal.history.blocks < size or journal.history.last_kind != "job":
                journal.commit(next(stream), None)
            times[size] = seconds(lambda: hc.write_report(journal.path, page), repeats=1)
            print(
                f"{size:5} blocks, {len(journal.history.answers)} alarms: "
                f"{page.stat().st_size / 1e6:.1f} MB, {times[size]:.1f} s of CPU, "
                f"{times[size] / times[SIZES[0]]:.2f}x the time of {SIZES[0]} blocks",
                flush=True,
            )
