"""What a long history costs: 2,000 hourly blocks of a whole chip, beside commit 9b22387.

``python -m test.benchmarks.year CHECKOUT FOLDER`` needs a checkout of that commit, which also
writes the history: it runs five blocks on a simulated FakeFez, one of them an alarm, and repeats
their rows. ``FOLDER`` keeps the history and that commit's times, for later runs.

Each figure is the CPU time of a process of its own, after its imports. A resume is
``ChipWatch(...).run(blocks=1)``, with the simulation of the block and the writing of the page.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from datetime import datetime, timedelta, timezone
from pathlib import Path

BLOCKS, REAL_BLOCKS = 2000, 5
TARGETS = {"resume": 1 / 5, "load": 1 / 10}
ROOT = Path(__file__).resolve().parents[2]


def device(moved=0.0):
    from qiskit_ibm_runtime.fake_provider import FakeFez

    import qiskit_hamcert as hc
    from qiskit_hamcert.simulation import SimulatedDevice

    backend = FakeFez()
    chip = hc.idle_chip(backend, zz_rates=4e3, detunings={20: moved})
    return SimulatedDevice.from_backend(backend, chip.physical_qubits, chip.hamiltonian, seed=1)


def make(folder):
    """Write the history. This runs in commit 9b22387, and uses its internals."""
    import numpy as np

    import qiskit_hamcert as hc
    from qiskit_hamcert.storage import sealed
    from test.benchmarks.page import with_fresh_noise

    hc.ChipWatch(device(), folder, progress=False).run(blocks=2)
    watch = hc.ChipWatch(device(20e3), folder, progress=False).run(blocks=REAL_BLOCKS - 2)
    assert [alarm.block for alarm in watch.alarms] == [3]
    head, pending, history = (folder / f"idle.json{end}" for end in ("", ".pending", ".history"))
    header, *real = map(json.loads, history.read_text().splitlines())
    learnings = [row for row in real if row["kind"] == "experiment"]
    cycle = [row for row in real if row["kind"] != "experiment"]
    rows = learnings + cycle * (BLOCKS // REAL_BLOCKS)

    rng, last, blocks = np.random.default_rng(1), "", 0
    start = datetime.now(timezone.utc) - timedelta(hours=BLOCKS + 1)
    with history.open("w") as file:
        print(json.dumps(header), file=file)
        for row in map(dict, rows):
            earlier = blocks - blocks % REAL_BLOCKS
            blocks += row["kind"] == "block"
            began = start + timedelta(hours=blocks, seconds=10 * (row["kind"] == "restart"))
            row.update(
                started=began.isoformat(), finished=(began + timedelta(seconds=5)).isoformat()
            )
            for name in {"changepoint", "earliest", "changepoints"} & set(row):
                row[name] = (np.array(row[name]) + earlier).tolist()
            if row["kind"] == "block":
                row.update(details=with_fresh_noise(row["details"], rng), job_ids=[f"job{blocks}"])
            row = sealed({**row, "follows": last})
            last = row["checksum"]
            print(json.dumps(row), file=file)
    document = json.loads(head.read_text())
    head.write_text(json.dumps(sealed({**document, "rows": len(rows), "last": last})) + "\n")
    document = json.loads(pending.read_text())
    document["pending"] = {"watch": document["pending"]["watch"], "reported": BLOCKS - 2}
    pending.write_text(json.dumps(sealed(document)) + "\n")


def resume(folder):
    import qiskit_hamcert as hc

    backend, started = device(20e3), time.process_time()
    watch = hc.ChipWatch(backend, folder, progress=False).run(blocks=1)
    seconds = time.process_time() - started
    blocks = watch.history.block.max()
    assert blocks > BLOCKS
    assert f"{blocks:,} blocks" in (folder / "report.html").read_text(encoding="utf-8")
    return seconds


def load(folder):
    from qiskit_hamcert import ChipModel

    started = time.process_time()
    model = ChipModel.load(folder)
    seconds = time.process_time() - started
    assert abs(model.detunings[20].n - 20e3) < 3e3
    return seconds


def refusals(folder):
    """Change one digit of a term in an old row, and return who then refuses the folder."""
    import qiskit_hamcert as hc

    path = folder / "idle.json.history"
    text, times = path.read_bytes(), path.stat()
    place = text.index(b".", text.index(b'"terms"', len(text) // 2)) + 1
    with path.open("r+b") as file:
        file.seek(place)
        file.write(b"2" if text[place : place + 1] == b"1" else b"1")
    # As with a fault of the disk, neither the size nor the date gives it away.
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    readers = {
        "load": lambda: hc.ChipModel.load(folder),
        "resume": lambda: hc.ChipWatch(device(20e3), folder, progress=False).run(blocks=1),
    }
    found = {}
    for name, reader in readers.items():
        try:
            reader()
            found[name] = "NOT REFUSED"
        except hc.FormatError as error:
            found[name] = str(error).replace(f"{folder}{os.sep}", "")
    return found


def in_checkout(checkout, function, folder):
    """Call one of the functions above, in a process that has a checkout's code."""
    code = (
        "import json, pathlib, runpy, sys;"
        "print(json.dumps(runpy.run_path(sys.argv[1])[sys.argv[2]](pathlib.Path(sys.argv[3]))))"
    )
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    environment = {**os.environ, **threads, "PYTHONPATH": str(checkout)}
    command = [sys.executable, "-B", "-c", code, __file__, function.__name__, folder]
    return json.loads(subprocess.check_output(command, cwd=folder.parent, env=environment))


def fresh_copy(source):
    copy = source.with_name("copy")
    shutil.rmtree(copy, ignore_errors=True)
    return shutil.copytree(source, copy)


def released_times(checkout, folder):
    history, saved = folder / "history", folder / "released.json"
    if not saved.exists():
        shutil.rmtree(history, ignore_errors=True)
        in_checkout(checkout, make, history)
        copy = fresh_copy(history)
        times = {each.__name__: in_checkout(checkout, each, copy) for each in (load, resume)}
        saved.write_text(json.dumps(times))
    return json.loads(saved.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path, help="a checkout of commit 9b22387")
    parser.add_argument("folder", type=Path, help="where to keep the history, some 200 MB")
    options = parser.parse_args()
    folder = options.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    released = released_times(options.checkout.resolve(), folder)
    size = (folder / "history" / "idle.json.history").stat().st_size
    print(f"{BLOCKS:,} blocks, {BLOCKS // REAL_BLOCKS} alarms, {size / 1e6:.0f} MB of history")
    copy = fresh_copy(folder / "history")
    for label, function in (
        ("ChipModel.load, before any resume", load),
        ("The first resume after the upgrade", resume),
        ("A later resume", resume),
        ("ChipModel.load after that", load),
    ):
        old, new = released[function.__name__], in_checkout(ROOT, function, copy)
        print(
            f"{label}: {new:.1f} s against {old:.1f} s, a ratio of {new / old:.3f} "
            f"(target {TARGETS[function.__name__]:.1f})",
            flush=True,
        )
    for name, message in in_checkout(ROOT, refusals, copy).items():
        print(f"With a damaged row, {name}: {message}")


if __name__ == "__main__":
    main()
