"""Notices of worse qubits on a whole chip: how many are false, and how soon the true ones come."""

import numpy as np

import qiskit_hamcert as hc
from test.benchmarks.chips import IdleChip, run_parts

QUIET_BLOCKS, EARLIER, LATER = 60, 10, 10


def watched(chip, blocks, after_block=lambda block: None):
    monitor = hc.ChangePointMonitor.for_idle(chip.qubits, chip.h0, chip.device)
    watch = hc.Watch(monitor, recalibrate=lambda alarm: None, max_blocks=blocks, progress=False)
    for report in watch:
        after_block(report.block)
    return watch


def worsen(device, qubit, quantity, factor):
    t1, t2 = device.lifetimes[qubit]
    if quantity == "readout_error":
        device.readout_error = {qubit: min(factor * np.mean(device.readout_error[qubit]), 0.5)}
    else:
        device.lifetimes = {qubit: (t1 / factor, t2) if quantity == "t1" else (t1, t2 / factor)}


def false_notices():
    """Every figure grows by just what is tolerated: on plain decays, and on qubits that beat."""
    grow_by_half(IdleChip(), "without beats")
    if (chip := IdleChip()).beat_as_algiers():
        grow_by_half(chip, "with beats")


def grow_by_half(chip, name):
    def change(block):
        for qubit in chip.qubits if block == EARLIER else ():
            t1, _ = chip.device.lifetimes[qubit]
            worsen(chip.device, qubit, "readout_error", 1.5)
            worsen(chip.device, qubit, "t2_star", 1.5)
            chip.device.lifetimes = {qubit: (t1 / 1.5, None)}

    notices = watched(chip, QUIET_BLOCKS, change).notices
    print(f"{len(notices)} notices in {QUIET_BLOCKS} blocks of {len(chip.qubits)} qubits {name}.")
    for notice in notices:
        print(notice, f"Its beat is {chip.device.beats.get(notice.qubit, 0):g} Hz.")


def true_notices():
    """Each figure grows on a ninth of the qubits by each factor."""
    chip = IdleChip()
    kinds = [(name, factor) for name in ("t1", "t2_star", "readout_error") for factor in (2, 4, 10)]
    dealt = {qubit: kinds[index % len(kinds)] for index, qubit in enumerate(chip.qubits)}

    def change(block):
        for qubit, kind in dealt.items() if block == EARLIER else ():
            worsen(chip.device, qubit, *kind)

    first = {}
    for notice in watched(chip, EARLIER + LATER, change).notices:
        first.setdefault((notice.qubit, notice.quantity), notice.block - EARLIER)
    for name, factor in kinds:
        delays = [
            first.get((q, name), np.inf) for q, kind in dealt.items() if kind == (name, factor)
        ]
        print(
            f"{name} {factor} times as bad: {np.isfinite(delays).sum()} of {len(delays)} told "
            f"within {LATER} blocks, the median after {np.median(delays):g}."
        )


def main():
    run_parts(false_notices, true_notices)


if __name__ == "__main__":
    main()
