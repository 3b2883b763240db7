"""HamiltonianLearning on whole chips, with detunings within 120 kHz and ZZ rates within 20 kHz."""

import numpy as np
import pandas as pd

import qiskit_hamcert as hc
from test.benchmarks.chips import IdleChip, honesty, misses, run, total_shots

RUNS = 3


def learn(name, chip):
    rng, tables = np.random.default_rng(0), []
    experiment = hc.HamiltonianLearning(chip.qubits, chip.device)
    for _ in range(RUNS):
        truth = {t: rng.uniform(-1, 1) * (120e3 if len(t) == 1 else 20e3) for t in chip.terms}
        chip.drift(truth)
        data = run(experiment)
        tables.append(misses(hc.HamiltonianEstimate.from_data(data), truth))
    table = pd.concat(tables)
    print(
        f"{name}, {len(chip.qubits)} qubits: {len(data.job_ids)} job of {total_shots(data):,} "
        f"shots, median miss {table.miss.abs().median():.0f} Hz, {table.settled.mean():.1%} "
        f"settled; {honesty(table.pull[table.settled])}.",
        flush=True,
    )


def main():
    for name in "Fez", "Torino", "Marrakesh", "Sherbrooke", "Algiers":
        learn(name, IdleChip(name, zz_rates=0))
    for name in "Algiers", "Fez":
        if (chip := IdleChip(name, zz_rates=0)).beat_as_algiers():
            learn(f"{name} with ibm_algiers' beats", chip)


if __name__ == "__main__":
    main()
