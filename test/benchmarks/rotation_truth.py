"""Whether the rotation probe names the right qubits, and whether its error bars are honest."""

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit_aer import AerSimulator

import qiskit_hamcert as hc
from test.benchmarks.chips import ROTATION, IdleChip, honesty, misses, run, run_parts, with_shots
from test.support import EPSILON, IDLE


def plain_aer():
    qubits, pairs = [5, 0, 3, 1], [(0, 5), (0, 3), (1, 3)]
    rng, tables = np.random.default_rng(0), []

    def draw(terms, size):
        hertz = {term: rng.uniform(-size, size) for term in terms}
        detunings = {term[0]: each for term, each in hertz.items() if len(term) == 1}
        rates = {pair: hertz[pair] for pair in pairs}
        return hertz, hc.idle_hamiltonian(qubits, detunings=detunings, zz_rates=rates)

    terms = [*((qubit,) for qubit in qubits), *pairs]
    for seed in range(40):
        (_, h0), (truth, drift) = draw(terms, 50e3), draw(terms, 2.5e3)
        evolution = QuantumCircuit(len(qubits))
        evolution.append(PauliEvolutionGate(h0 + drift, IDLE), range(len(qubits)))
        backend = AerSimulator(seed_simulator=10**7 * (seed + 1))
        experiment = hc.HamiltonianCertification(
            qubits, h0, IDLE, EPSILON, backend, evolution=evolution, **ROTATION
        )
        estimate = hc.HamiltonianEstimate.from_data(run(with_shots(experiment, 8192)))
        tables.append(misses(estimate, truth))
    table = pd.concat(tables)
    clear = table[(table.change - table.miss).abs() > 3 * table.error]
    right = np.sum(clear.change * (clear.change - clear.miss) > 0)
    print(f"Plain Aer: {honesty(table.pull)}; {right} of {len(clear)} clear signs are right.")


def naming():
    """One term moves after two healthy blocks, and the monitor runs until it alarms."""
    chip, rng = IdleChip(), np.random.default_rng(0)
    start = chip.monitor()
    for _ in range(2):
        start = start.after(run(start))
    cases = {"3 kHz": (3e3, 3e3), "5 kHz": (5e3, 5e3), "10 to 300 kHz": (10e3, 300e3)}
    for name, (low, high) in cases.items():
        rows = []
        for trial in range(50):
            terms = chip.pairs if trial % 2 else chip.terms[: len(chip.qubits)]
            term, monitor = terms[rng.integers(len(terms))], start
            truth = {term: rng.choice([-1, 1]) * low * (high / low) ** rng.random()}
            chip.drift(truth)
            while not monitor.state.alarm and monitor.state.blocks < 12:
                monitor = monitor.after(run(monitor))
            if (state := monitor.state).alarm:
                table = misses(state.estimate, truth)
                pull = table.pull[table.qubits == term].item()
                is_exact = state.drifted_qubits == list(term)
                is_early = state.earliest_changepoint <= 2
                rows.append((state.blocks - 2, is_exact, state.changepoint == 2, is_early, pull))
        blocks, exact, dated, early, pulls = np.transpose(rows)
        print(
            f"{name}: {len(rows)} of 50 alarm within ten blocks, after {blocks.mean():.1f}. Exact "
            f"qubits {exact.sum():.0f}, exact changepoint {dated.sum():.0f}, earliest early enough "
            f"{early.sum():.0f}. The moved term: {honesty(pulls)}.",
            flush=True,
        )


def error_bars():
    chip, rng = IdleChip(), np.random.default_rng(0)
    t1, t2 = np.transpose(list(chip.device.lifetimes.values()))
    noise = {"t1": t1, "t2_star": t2, "readout_error": list(chip.device.readout_error.values())}
    for shots in 8192, 131_072:
        monitor, tables, healths = with_shots(chip.monitor(), shots), [], []
        for _ in range(8):
            chip.drift(truth := {term: rng.uniform(-5e3, 5e3) for term in chip.terms})
            data = run(monitor)
            tables.append(misses(hc.HamiltonianEstimate.from_data(data), truth))
            healths.append(hc.qubit_health(data))
        for name, rows in pd.concat(tables).groupby("term"):
            print(f"{shots:,} shots, {name}: ± {rows.error.median():.0f} Hz, {honesty(rows.pull)}.")
        health = pd.concat(healths)
        for name, true in noise.items():
            true, error = np.tile(true, len(healths)), health[f"{name}_error"]
            pulls = ((health[name] - true) / error).dropna()
            print(
                f"{shots:,} shots, {name}: ± {(error / true).median():.0%}, {honesty(pulls)}; "
                f"{health[name].isna().mean():.0%} not measured.",
                flush=True,
            )


def main():
    run_parts(plain_aer, naming, error_bars)


if __name__ == "__main__":
    main()
