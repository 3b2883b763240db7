"""What the rotation probe's default sizes buy."""

from collections import Counter

import numpy as np

import qiskit_hamcert as hc
from test.benchmarks.chips import (
    ROTATION,
    IdleChip,
    alarming,
    is_found,
    run,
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
    defaults()


if __name__ == "__main__":
    main()
