"""Does the model follow the readings, and do its errors cover the next one and the truth?"""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np

import qiskit_hamcert as hc
from qiskit_hamcert.history.pooling import snapshot_of
from qiskit_hamcert.history.series import PartSeries
from test.benchmarks.chips import IdleChip, run_parts
from test.benchmarks.drawn_chip import DrawnChip
from test.benchmarks.usual_ranges import dealt

BLOCKS, FIRST, SEEDS = 60, 4, (1, 2)
NOISE_BLOCKS = 1, 3, 6, 12


def _forecasts(seed):
    """Yield for each block: the model before it, the block's readings, and the truth."""
    chip, part = DrawnChip(seed), PartSeries()
    for block, (detunings, beats) in enumerate((dealt(chip, seed) or [])[:BLOCKS]):
        chip.block(detunings, beats)
        if block >= FIRST:
            model = snapshot_of(part).detunings
            yield from zip(
                map(model.get, chip.qubits), chip.fit.quantities, detunings, strict=False
            )
        part.add_fit(chip.fit._replace(health=None), None)
        restless = frozenset(i for i, each in enumerate(chip.state.ranges) if each.restless)
        part.runs[-1] = dataclasses.replace(part.runs[-1], is_block=True, restless=restless)


def next_reading():
    rows = [
        (old.status == "restless", old.value, old.error, old.wander, new.value, new.error, truth)
        for seed in SEEDS
        for old, new, truth in _forecasts(seed)
        if old.is_known and new.settled and np.isfinite(old.wander)
    ]
    for name, is_restless in ("Steady", False), ("Restless", True):
        if not (own := [row[1:] for row in rows if row[0] == is_restless]):
            continue
        value, error, wander, reading, noise, truth = np.transpose(own)
        spread, misses = np.hypot(error, wander), np.abs(value - truth)
        is_covered = np.abs(value - reading) < 2 * np.hypot(spread, noise)
        print(
            f"{name}, {len(own):,} forecasts: {misses.mean():,.0f} Hz from the next true value on "
            f"average. Two error bars with the wander cover {np.mean(misses < 2 * spread):.1%} of "
            f"those, and with the next block's own error {is_covered.mean():.1%} of its readings.",
            flush=True,
        )


def _report(table, device):
    truths = {
        "t1": {qubit: t1 for qubit, (t1, _) in device.lifetimes.items()},
        "t2_star": {qubit: t2 for qubit, (_, t2) in device.lifetimes.items()},
        "readout_error": {qubit: np.mean(each) for qubit, each in device.readout_error.items()},
        "beat": device.beats,
    }
    # A beat that is too small to be seen counts as decay, so there T2* has no one true value.
    seen = {qubit for (qubit,) in table.qubits[table.term == "beat"]}
    hidden = {(qubit,) for qubit, hertz in device.beats.items() if hertz and qubit not in seen}
    table = table[(table.term != "t2_star") | ~table.qubits.isin(hidden)]
    if hidden:
        print(
            f"  {len(hidden)} beats are unseen: {sorted({device.beats[q] for (q,) in hidden})} Hz."
        )
    for name, own in table[table.settled & table.term.isin(truths)].groupby("term"):
        truth = np.array([truths[name][qubit] for (qubit,) in own.qubits])
        if not truth.any():
            print(f"  {name}: {len(own)} false ones, of up to {own.value.max():,.0f}.")
            continue
        value, error = own.value.to_numpy(), own.error.to_numpy()
        if name in ("t1", "t2_star"):
            truth, value, error = 1 / truth, 1 / value, error / value**2
        pulls = (value - truth) / error
        print(
            f"  {name}: {len(own)} values, {np.mean(value) / np.mean(truth):.2f} of the truth; "
            f"pulls {pulls.mean():+.2f} ± {pulls.std():.2f}, "
            f"{np.mean(np.abs(pulls) < 2):.0%} within two."
        )


def _watched(chip, counts):
    monitor = hc.ChangePointMonitor.for_idle(chip.qubits, chip.h0, chip.device)
    monitor.set_run_options(backend_run=True)
    with tempfile.TemporaryDirectory() as folder:
        path, options = Path(folder, "watch.json"), {"max_blocks": max(counts), "progress": False}
        for report in hc.Watch(monitor, checkpoint=path, recalibrate=lambda _: None, **options):
            if report.block in counts:
                print(f"After {report.block} blocks, with lifetimes as rates:")
                _report(hc.ChipModel.load(path).table(), chip.device)


def noise():
    """T1, T2* and readout errors of a still chip, from blocks alone."""
    _watched(IdleChip(), NOISE_BLOCKS)


def beats():
    """The same on qubits that beat and decay as ibm_algiers' do."""
    if (chip := IdleChip()).beat_as_algiers():
        _watched(chip, (6,))


def main():
    run_parts(next_reading, noise, beats)


if __name__ == "__main__":
    main()
