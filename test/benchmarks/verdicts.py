"""How often the verdict on a job is wrong, from the readings of a watch of all of FakeFez."""

import itertools
import tempfile
from collections import Counter

import numpy as np

from qiskit_hamcert.chip.folder import read_history
from qiskit_hamcert.execution import clock
from qiskit_hamcert.execution.played import played_in
from qiskit_hamcert.history.pooling import block_snapshot
from qiskit_hamcert.watch.judge import JobJudge
from test.benchmarks.chips import IdleChip, measured, run_parts
from test.benchmarks.job_truth import KINDS, SIZE, QubitTruth, excess, groups_among, job_on
from test.benchmarks.real_traces import watch_of
from test.benchmarks.traces import wandering_fez
from test.support import fake

WORDS = {True: "hurt", False: "cleared", None: "unknown"}
#: The verdict's constants were chosen on the seeds 0 to 5, so those are not used to measure it.
REPLAY_SEEDS, STILL_SEEDS = range(10, 18), range(100, 115)
STILL_GAPS = 20


def watched(chip, blocks, between=lambda: None):
    """Return what a watch measured, and the time and the truth of a job after each block."""
    jobs = []
    with tempfile.TemporaryDirectory() as folder:
        watch = watch_of(chip, folder)
        for _ in range(blocks):
            watch.run(1)
            jobs.append((clock.now(), between()))
        return read_history(watch.folder).series, jobs[:-1]


def groups_of(parts):
    """Lines among the qubits that the blocks watch."""
    return groups_among(block_snapshot(parts[0], 0).detunings)


def still():
    """One job of each size in each gap, so that no two of a size rest on the same two blocks."""
    tallies, rng = {size: Counter() for size in (5, 40, 100)}, np.random.default_rng(0)
    for seed in STILL_SEEDS:
        parts, jobs = watched(IdleChip(seed=seed), STILL_GAPS + 1)
        judge, groups = JobJudge(parts, fake()), groups_of(parts)
        for (time, _), kind in zip(jobs, itertools.cycle(KINDS)):
            for size, tally in tallies.items():
                own = [groups[at] for at in rng.permutation(len(groups))[: size // SIZE]]
                tally[WORDS[judge.verdict(played_in([job_on(kind, own)]), time, time).hurt]] += 1
    for size, tally in tallies.items():
        print(f"Still chip, {size} qubits, {tally.total()} jobs: {dict(tally)}", flush=True)


class Replay:
    """Measured frequencies move on by a row for each block and each job between two blocks.

    ibm_fez's noise moves on by a report every third job, at random before or after that job.
    """

    def __init__(self, seed, first_report):
        self.chip, self.rng = wandering_fez(seed), np.random.default_rng(seed)
        noise = measured("fez_noise").sort_values("time")
        figures = noise.columns[2:]
        noise[figures] = noise.groupby("qubit")[figures].transform(lambda x: x.ffill().bfill())
        self.reports = [each for _, each in noise.dropna().groupby("time")][first_report:]
        self.next_report()
        # The first job on the device is the learning, from which changes count.
        self.jobs, self.start = 0, self.truth(ahead=1)

    def next_report(self):
        device = self.chip.device
        for row in self.reports.pop(0).itertuples():
            t1 = row.t1_us * 1e-6
            device.lifetimes = {row.qubit: (t1, min(row.t2_us * 1e-6, 2 * t1))}
            device.readout_error = {row.qubit: (row.p1_given_0, row.p0_given_1)}

    def truth(self, ahead=0):
        device = self.chip.device
        wander, lifetimes, readout = (
            device.wander.at(device.clock + ahead),
            device.lifetimes,
            device.readout_error,
        )
        return {
            q: QubitTruth(hertz, wander.beats.get(q, 0.0), *lifetimes[q], np.mean(readout[q]))
            for q, hertz in wander.detunings.items()
        }

    def job(self):
        self.jobs += 1
        self.chip.device.clock += 1
        is_due, is_before = self.jobs % 3 == 0, self.rng.random() < 0.5
        if is_due and is_before:
            self.next_report()
        truth = self.truth()
        if is_due and not is_before:
            self.next_report()
        return truth, self.start


def replayed_watches():
    for seed in REPLAY_SEEDS:
        replay = Replay(seed, first_report=7 * seed % 20)
        yield watched(replay.chip, 11, replay.job)


def replayed():
    if measured("fez_noise") is None:
        return
    rows, rng = [], np.random.default_rng(2)
    for parts, jobs in replayed_watches():
        judge, groups = JobJudge(parts, fake()), groups_of(parts)
        for time, truths in jobs:
            small = [(kind, size) for kind in KINDS for size in (5, 5, 5, 15)]
            for kind, size in [*small, *zip(rng.permutation(list(KINDS)), (40, 100), strict=False)]:
                own = [groups[at] for at in rng.permutation(len(groups))[: size // SIZE]]
                verdict = judge.verdict(played_in([job_on(kind, own)]), time, time)
                rows.append((size, excess(kind, own, *truths), WORDS[verdict.hurt]))
    selections = {
        "All jobs": rows,
        "Lost the threshold": [row for row in rows if row[1] >= 1],
        "Lost twice the threshold": [row for row in rows if row[1] >= 2],
        "Lost under half of it": [row for row in rows if row[1] < 0.5],
        **{f"{n} qubits": [row for row in rows if row[0] == n] for n in (5, 15, 40, 100)},
    }
    for name, own in selections.items():
        tally = Counter(row[2] for row in own)
        shares = (f"{tally[word]} {word} ({tally[word] / len(own):.1%})" for word in WORDS.values())
        print(f"{name}, {len(own)}: {', '.join(shares)}")


def main():
    run_parts(still, replayed)


if __name__ == "__main__":
    main()
