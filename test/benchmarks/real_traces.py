"""ChipWatch on all of FakeFez, with measured frequencies: its alarms, its shots, and its H0."""

import tempfile
from collections import Counter

import numpy as np
from qiskit.primitives import BackendSamplerV2

import qiskit_hamcert as hc
from test.benchmarks.chips import run_parts
from test.benchmarks.traces import fez_over_days, wandering_fez

FIRST_BLOCKS, BLOCKS = 20, 80


class WithoutPage(hc.ChipWatch):
    def report(self, path=None):
        """The page has a benchmark of its own."""


def watch_of(chip, folder):
    # IBM's Sampler would take twice as long over the same shots.
    sampler = BackendSamplerV2(backend=chip.device)
    return WithoutPage(chip.device, folder, sampler=sampler, progress=False)


def named(watch, first, last):
    """The qubits that the alarms of these blocks name, once for each alarm."""
    alarms = [alarm for alarm in watch.alarms if first <= alarm.block <= last]
    return [qubit for alarm in alarms for qubit in alarm.drifted_qubits]


def shots(history, kind):
    own = history[history.kind == kind].shots.dropna()
    return int(own.sum()), int((own > 0).sum())


def misses(watch, chip):
    """How far the model's known detunings are from the truth in the latest job, in hertz."""
    truth = chip.detunings()
    return [abs(each.n - truth[qubit]) for qubit, each in watch.model().detunings.items()]


def minutes(seed=1, blocks=BLOCKS):
    if (chip := wandering_fez(seed)) is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        watch = watch_of(chip, folder).run(blocks)
        history, model = watch.history, watch.model()
        watched = len(model.table().query("term == 'detuning'"))
        learning, jobs = shots(history, "experiment")
        print(f"First learning: {learning:,} shots in {jobs} runs; {watched} qubits are watched.")
        for first, last in (1, FIRST_BLOCKS), (FIRST_BLOCKS + 1, blocks):
            qubits, count = named(watch, first, last), last - first + 1
            alarming = sum(first <= alarm.block <= last for alarm in watch.alarms)
            print(
                f"Blocks {first} to {last}: {len(qubits)} qubits named in {alarming} alarms, "
                f"{100 * len(qubits) / watched / count:.2f} in 100 qubit-blocks."
            )
        print("The later ones by trace:", dict(Counter(chip.traces[q] for q in qubits)))
        (checking, _), (again, jobs) = shots(history, "block"), shots(history, "restart")
        print(
            f"A block takes {checking / blocks:,.0f} shots, and {(checking + again) / blocks:,.0f} "
            f"with learning again: {jobs} jobs, {again / (checking + again):.1%} of the shots."
        )
        blind = history[history.kind == "block"].blind_qubits.map(len)
        print(
            f"At the end {len(model.restless_qubits)} qubits are restless, and the median detuning "
            f"is {np.median(misses(watch, chip)):.0f} Hz from the truth. A block has "
            f"{blind.mean():.1f} blind qubits."
        )


def days(before=12, after=8):
    """Runs C and D are 35 hours apart. Nothing moves but for that one step."""
    if (chip := fez_over_days({"C": 0, "D": 1000})) is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        watch = watch_of(chip, folder).run(before)
        old, watched = chip.detunings(), set(watch.model().detunings)
        print(f"{len(watched)} qubits; {len(named(watch, 1, before))} named in {before} blocks.")
        chip.device.clock = 1000
        watch.run(after)
        moved = {q for q in watched if abs(chip.detunings()[q] - old[q]) > 5e3}
        each = [named(watch, block, block) for block in range(before + 1, before + after + 1)]
        again, jobs = shots(watch.history, "restart")
        errors = misses(watch, chip)
        print(
            f"Then {len(moved)} move by over 5 kHz, and {len(moved & set(each[0]))} of them are "
            f"named at once. Qubits named in each block: {list(map(len, each))}. Learning again: "
            f"{again:,} shots in {jobs} jobs. At the end {len(watch.model().restless_qubits)} are "
            f"restless, and {len(errors)} detunings are known: the median to "
            f"{np.median(errors):.0f} Hz, the worst to {max(errors):.0f} Hz."
        )


def main():
    run_parts(minutes, days)


if __name__ == "__main__":
    main()
