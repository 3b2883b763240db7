"""What learned tolerances find on measured traces, what they let pass, and what a block needs."""

import itertools
from unittest import mock

import numpy as np
from scipy import special

from qiskit_hamcert.experiments import alarms
from test.benchmarks.chips import matchings, run_parts
from test.benchmarks.drawn_chip import DrawnChip
from test.benchmarks.traces import wandering_fez

DWELLS = 0.001, 0.01, 0.03, 0.1, 1.0
BLOCKS, YOUNG, SEEDS = 70, 20, (1, 2, 11, 12)


def dealt(chip, seed):
    """Each job's detunings and beats, after a first job that sets H0. None without the data."""
    if (traced := wandering_fez(seed, jobs=2 * BLOCKS)) is None:
        return None
    table = traced.table.pivot(index="time_s", columns="qubit")
    detunings, beats = (
        table[name][list(chip.qubits)].values for name in ("detuning_hz", "beat_hz")
    )
    chip.h0 = detunings[0] + chip.rng.normal(0, 200, len(chip.qubits))
    return list(zip(detunings[1:], beats[1:], strict=True))


def _jumped(chip, jobs):
    """Move each qubit by 5 kHz or twice its range. Tell which are restless, blind, and alarm.

    Each must alarm as if it moved alone: its neighbours stay, and it joins no other's alarm.
    """
    ranges, found = chip.state.ranges[: len(chip.qubits)], np.zeros(len(chip.qubits), bool)
    sizes = chip.random_signs() * [2 * each.width if each.restless else 5e3 for each in ranges]
    for group in chip.scorer.layout.groups:
        fork, moves = chip.fork(), np.isin(range(len(sizes)), group)
        with mock.patch.object(alarms, "_NEAR", 0.0):
            for detunings, beats in jobs[:2]:
                found |= moves & fork.block(detunings + moves * sizes, beats)
    return [each.restless for each in ranges], np.isin(chip.qubits, chip.state.blind_qubits), found


def _ramped(chip, jobs):
    """Return how far each steady qubit had gone at its first alarm, on a ramp of 200 Hz a block."""
    is_steady, signs = ~np.isin(chip.qubits, chip.state.restless_qubits), chip.random_signs()
    reached = np.full(len(signs), np.inf)
    for block, (detunings, beats) in enumerate(jobs[:49], start=1):
        is_named = chip.block(detunings + 200 * block * signs, beats)
        reached = np.where(is_named, np.minimum(reached, 200 * block), reached)
    return reached[is_steady]


def traces():
    named, blind, trials, ramps, shots = [], [], [], [], []
    for seed in SEEDS:
        if (jobs := dealt(chip := DrawnChip(seed), seed)) is None:
            return
        for block in range(BLOCKS):
            if block >= YOUNG and block % 5 == 0:
                trials.append(_jumped(chip, jobs[block:]))
            if block == 2 * YOUNG:
                ramps.extend(_ramped(chip.fork(), jobs[block:]))
            shots.append(chip.shots * chip.monitor.num_samples)
            named.append(chip.block(*jobs[block]))
            blind.append(np.isin(chip.qubits, chip.state.blind_qubits))
    named, blind = (np.reshape(each, (len(SEEDS), BLOCKS, -1)) for each in (named, blind))
    is_restless, is_blind, found = np.concatenate(trials, axis=1)
    print(
        f"Alarms a qubit and block: {named[:, :YOUNG].mean():.2%} in the first {YOUNG}, then "
        f"{named[:, YOUNG:].mean():.2%}. {np.mean(shots):,.0f} shots a block, "
        f"{is_restless.mean():.0%} of qubits restless, {blind.sum(axis=2).mean():.1f} blind, with "
        f"{np.diff(blind, axis=1).sum(axis=2).mean():.2f} changes a block.\n"
        f"Within two blocks: {found[~is_restless].mean():.1%} of {(~is_restless).sum():,} jumps on "
        f"steady qubits ({found[~is_restless & ~is_blind].mean():.1%} without the blind), "
        f"{found[is_restless].mean():.1%} of {is_restless.sum():,} on restless.\n"
        f"Ramps: {np.isfinite(ramps).sum()} of {len(ramps)} alarm before 10 kHz, at a median of "
        f"{np.median(ramps):,.0f} Hz.",
        flush=True,
    )


def still():
    cases = {f"±10 kHz, dwelling {x:g} s": {"beats": 10e3, "dwell": x} for x in DWELLS}
    cases.update({"Pulse phases of 0.1 rad": {"pulse_phase": 0.1}, "Still": {}})
    for (name, noise), tolerance in itertools.product(cases.items(), ("learned", None)):
        chip = DrawnChip(tolerance=tolerance)
        named = np.array([chip.block(0.0, **noise).sum() for _ in range(3 * YOUNG)])
        print(
            f"{name}, {tolerance or 'fixed'}: {named[:YOUNG].sum()} named in {YOUNG} blocks, "
            f"{named[YOUNG:].sum()} in {2 * YOUNG} more. {len(chip.state.restless_qubits)} "
            f"restless, {len(chip.state.blind_qubits)} blind.",
            flush=True,
        )


def _delays(chip, jumps, shots, most, zz_rates=None):
    """The block in which each qubit's chart first alarms, or with ``zz_rates`` each pair's."""
    cones = chip.scorer.cones(chip.monitor._error_budget)
    series = cones.series(0.011)
    size, pairs = len(jumps), chip.scorer.layout.pairs
    sums, delays = 0.0, np.full(size + len(pairs), np.inf)
    for block in range(1, most + 1):
        sums = np.maximum(sums + cones.scores(chip.tally(jumps, shots=shots, zz_rates=zz_rates)), 0)
        is_over = (series.mix(sums) >= series.alarm_thresholds(1000))[: len(delays)]
        delays = np.where(is_over, np.minimum(delays, block), delays)
    if zz_rates:
        return np.array([delays[[size + pairs.index(each), *each]].min() for each in zz_rates])
    return delays[:size]


def shots():
    chip = DrawnChip()
    usual, circuits = chip.shots, chip.monitor.num_samples
    rates = np.mean(
        [_delays(chip, 5e3 * chip.random_signs(), usual, 1) == 1 for _ in range(300)], 0
    )
    print(
        f"5 kHz in the first block of {usual * circuits:,} shots: {rates.mean():.1%} alarm, and "
        f"{np.mean(rates >= 0.9):.1%} of {len(rates)} qubits do so nine times in ten."
    )
    sizes = np.arange(7.5e3, 300.1e3, 2.5e3)
    found = np.array([_delays(chip, x * chip.random_signs(), usual, 2) <= 2 for x in sizes])
    print(
        f"7.5 to 300 kHz: {found.sum():,} of {found.size:,} alarm within two blocks; at worst "
        f"{found.mean(axis=1).min():.1%}, for {sizes[found.mean(axis=1).argmin()]:,.0f} Hz."
    )
    ends = matchings(chip.scorer.layout.pairs)[0]
    found = []
    for size in [5e3, *sizes]:
        rates = dict(zip(ends, size * chip.random_signs(), strict=False))
        found.append(_delays(chip, 0 * chip.h0, usual, 2, rates) <= 2)
    print(f"ZZ rates, 5 to 300 kHz: {np.sum(found):,} of {np.size(found):,} within two blocks.")
    # At best, a qubit is a target in half the shots, all at the longest time and across its axis.
    mean = chip.forecast.contrast[:, 0] * np.sin(2 * np.pi * 5e3 * chip.scorer.times[0])
    information = (np.log(2) - special.entr((1 + mean) / 2) - special.entr((1 - mean) / 2)) / 2
    bounds = np.log(1000 * len(mean)) / information
    for each in usual, usual // 2:
        runs = [_delays(chip, 5e3 * chip.random_signs(), each, 4) for _ in range(15)]
        spent = each * circuits * np.mean(runs, axis=0)
        print(
            f"Blocks of {each * circuits:,} shots: the median qubit alarms after "
            f"{np.median(spent):,.0f}, which is {np.median(spent) / np.median(bounds):.0f} times "
            f"Lorden's bound of {np.median(bounds):.0f}.",
            flush=True,
        )


def main():
    run_parts(shots, traces, still)


if __name__ == "__main__":
    main()
