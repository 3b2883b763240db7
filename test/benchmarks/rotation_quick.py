"""How soon the rotation probe finds a drift, whether any hides, and what default sizes buy."""

from collections import Counter

import numpy as np

import qiskit_hamcert as hc
from test.benchmarks.chips import (
    BLOCKS,
    ROTATION,
    IdleChip,
    alarming,
    is_found,
    matchings,
    run,
    run_parts,
    total_shots,
)
from test.support import EPSILON, IDLE, value

TRIALS = 30


def first_block_rates(chip, monitor, terms, hertz, rng):
    """Move terms that share no qubit, each with a sign of its own, and count who alarms."""
    found = np.zeros(len(terms))
    for _ in range(TRIALS):
        chip.drift({term: rng.choice([-hertz, hertz]) for term in terms})
        alarms = alarming(run(monitor))
        found += [is_found(term, alarms) for term in terms]
    return found / TRIALS


def shares(rates):
    return f"{np.mean(rates >= 0.9):.0%} of {len(rates)} (mean rate {rates.mean():.1%})"


def quick():
    chip, rng = IdleChip(), np.random.default_rng(0)
    singles = [(qubit,) for qubit in chip.qubits]
    for hertz, (_, shots) in BLOCKS.items():
        monitor = chip.monitor(hertz)
        detunings, *rates = (
            first_block_rates(chip, monitor, terms, hertz, rng)
            for terms in (singles, *matchings(chip.pairs))
        )
        print(
            f"{hertz:.0f} Hz alarms 9 times in 10 within {shots:,} shots: detunings "
            f"{shares(detunings)}, ZZ rates {shares(np.concatenate(rates))}.",
            flush=True,
        )


def blind_spots():
    """Every size is tried on many qubits, since each block deals the sizes out afresh."""
    chip, rng = IdleChip(), np.random.default_rng(0)
    sizes = np.outer([-1, 1], np.arange(5e3, 300.1e3, 2.5e3)).ravel()
    monitor, pairs = chip.monitor(), matchings(chip.pairs)
    plans = {"detunings": [[(qubit,) for qubit in chip.qubits]] * 30, "ZZ rates": pairs * 15}
    for name, plan in plans.items():
        tried, missed, places = Counter(), Counter(), Counter()
        for terms in plan:
            order = sorted(rng.permutation(sizes), key=tried.__getitem__)
            jumps = dict(zip(terms, rng.permutation(order[: len(terms)]), strict=True))
            chip.drift(jumps)
            alarms = alarming(run(monitor))
            tried.update(jumps.values())
            unseen = [term for term in terms if not is_found(term, alarms)]
            missed.update(jumps[term] for term in unseen)
            places.update(unseen)
        whole = [size for size in sizes if size % 25e3 == 0]
        print(
            f"Jumps of {name}: {missed.total()} of {tried.total():,} missed in the first block, "
            f"{sum(missed[s] for s in whole)} of {sum(tried[s] for s in whole)} at half-turns. "
            f"Worst sizes: {[(float(s), n, tried[s]) for s, n in missed.most_common(3)]}; "
            f"places: {places.most_common(4)}.",
            flush=True,
        )


def defaults():
    rng = np.random.default_rng(0)
    for name in "Fez", "Torino":
        chip = IdleChip(name)
        arguments = chip.qubits, chip.h0, IDLE, EPSILON, chip.device
        certification, verdicts = hc.HamiltonianCertification(*arguments, **ROTATION), Counter()
        for trial in range(20):
            term = chip.terms[rng.integers(len(chip.terms))]
            chip.drift({term: 5e3} if trial % 2 else {})
            data = run(certification)
            judged = certification.analysis.run(data, plot=False)
            verdicts["drifted" if trial % 2 else "healthy", value(judged, "verdict")] += 1
        monitor = hc.ChangePointMonitor(*arguments, **ROTATION)
        rates = first_block_rates(chip, monitor, chip.terms[: len(chip.qubits)], 5e3, rng)
        print(
            f"{name}: a certification takes {total_shots(data):,} shots, {dict(verdicts)}. A block "
            f"takes {total_shots(run(monitor)):,}, and alarms 9 times in 10 on {shares(rates)}.",
            flush=True,
        )


def main():
    run_parts(quick, blind_spots, defaults)


if __name__ == "__main__":
    main()
