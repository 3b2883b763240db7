"""The cost of block 10,000 against block 10, checkpoint included."""

import gc
import itertools
import json
import statistics
import tempfile
import time
import tracemalloc
from pathlib import Path

from qiskit_hamcert import ChangePointMonitor, Watch
from qiskit_hamcert.simulation import SimulatedDevice

BLOCKS, TRACED = 10_000, 300


def allocated():
    gc.collect()
    return tracemalloc.get_traced_memory()[0]


def main():
    # The smallest block there is, so that nothing hides a cost that grows.
    device = SimulatedDevice({"Z": 1.0}, seed=1)
    monitor = ChangePointMonitor([0], {"Z": 1.0}, 0.1, 4.0, device, num_samples=1, seed=1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "watch.json"
        blocks = iter(Watch(monitor, checkpoint=path, progress=False))
        stamps = [time.perf_counter() for _ in itertools.islice(blocks, BLOCKS + 5)]
        durations = [after - before for before, after in itertools.pairwise(stamps)]
        early, late = (statistics.median(durations[at - 7 : at + 4]) for at in (10, BLOCKS))
        print(f"Block {BLOCKS:,} takes {late / early:.2f}x the time of block 10 (medians of 11).")

        tracemalloc.start()
        totals = []
        for _ in range(2):
            for _ in itertools.islice(blocks, TRACED):
                pass
            totals.append(allocated())
        lines = path.with_suffix(".json.history").read_text().splitlines()[-TRACED:]
        before = allocated()
        rows = [json.loads(line) for line in lines]
        row = (allocated() - before) / len(rows)
        tracemalloc.stop()
        blocks.close()
    growth = (totals[1] - totals[0]) / TRACED
    print(
        f"Memory then grows by {growth:.0f} bytes a block; a history row, loaded, takes {row:.0f}."
    )
