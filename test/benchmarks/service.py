"""A long watch through the real runtime client, with failing calls, kills and sessions that end."""

import json
import statistics
import subprocess
import sys
import tempfile

BLOCKS, KILLS, STAGES = 1000, 100, 30


def main():
    with tempfile.TemporaryDirectory() as folder:
        # A fresh process, because it forks, and an earlier benchmark may have started threads.
        command = [
            sys.executable,
            "-m",
            "test.endurance",
            folder,
            *map(str, (BLOCKS, KILLS, STAGES)),
        ]
        audit = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    # A process's first block also pays for its start.
    timings = [entry for entry in audit.pop("timings") if entry[1] > 1]
    for name, value in audit.items():
        print(f"{name}: {round(value, 2) if isinstance(value, float) else value}")
    tenth = len(timings) // 10
    for name, column in ("CPU time of a block", 2), ("peak memory of the process", 3):
        early, late = (
            statistics.median(entry[column] for entry in part)
            for part in (timings[:tenth], timings[-tenth:])
        )
        print(f"{name}, last tenth over first: {late / early:.2f}", flush=True)
