"""Whether the rotation probe names the right qubits, and whether its error bars are honest."""

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit_aer import AerSimulator

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.chips import ROTATION, IdleChip, honesty, misses, run, run_parts, with_shots
from test.support import EPSILON, IDLE, fake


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


def clearing():
    """How many of twelve healthy default blocks stay suspect when one term then moves by 10 kHz."""
    for name in "Fez", "Torino":
        chip, rng = IdleChip(name), np.random.default_rng(0)
        start = hc.ChangePointMonitor(chip.qubits, chip.h0, IDLE, EPSILON, chip.device, **ROTATION)
        for _ in range(12):
            start = start.after(run(start))
        left = []
        for index in rng.choice(len(chip.terms), 60, replace=False):
            chip.drift({chip.terms[index]: rng.choice([-10e3, 10e3])})
            if (state := start.after(run(start)).state).alarm:
                left.append(12 - state.earliest_changepoint)
        print(
            f"Fake{name}, {len(left)} alarms, by suspect blocks: {np.bincount(left)}.", flush=True
        )


def dating():
    """Drifts of epsilon with a second term beside them, in blocks too small to alarm at once."""
    qubits, rng, runs = [4, 2, 16, 3], np.random.default_rng(0), 100
    h0 = hc.idle_hamiltonian(qubits, zz_rates={(3, other): 5e3 for other in qubits[:3]})
    for rate in 0.0, 1e3, 2e3, 4e3:
        device = SimulatedDevice.from_backend(fake(), qubits, h0, 1)
        start = with_shots(
            hc.ChangePointMonitor(qubits, h0, IDLE, EPSILON, device, **ROTATION), 1024
        )
        start = start.after(run(start))
        # The field is the detuning while qubit 2 is in 0, and less by the rate while it is in 1.
        detuning = rate / 2 + np.sqrt(5e3**2 - rate**2 / 4)
        blocks, early = 0, 0
        for sign in rng.choice([-1, 1], runs):
            change = {"detunings": {3: sign * detuning}, "zz_rates": {(2, 3): sign * rate}}
            device.hamiltonian, monitor = h0 + hc.idle_hamiltonian(qubits, **change), start
            while not monitor.state.alarm:
                monitor, blocks = monitor.after(run(monitor)), blocks + 1
            early += monitor.state.earliest_changepoint <= 1
        print(
            f"With {rate:.0f} Hz of ZZ: early enough in {early} of {runs}, after "
            f"{blocks / runs:.1f} blocks.",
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
    run_parts(plain_aer, naming, clearing, dating, error_bars)


if __name__ == "__main__":
    main()
