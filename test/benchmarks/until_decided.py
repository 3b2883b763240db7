"""What ``run_until_decided`` costs, how often it errs, and how fast it is simulated."""

import json
import os
import subprocess
import sys
from collections import Counter
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, RZZGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import SuzukiTrotter

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test import rehearsal
from test.benchmarks.chips import IdleChip, run_parts
from test.support import EPSILON, ExactRates, Panel, fake, noisy, pauli, predicted, rows

TIME, SIZE = 0.1, 0.2
ATOM_RUNS, DEVICE_RUNS, ERROR_RUNS, BASELINES = 101, 5, 1000, 100
ISING = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"], [1, 1, 0.7, 0.7, 0.7])


def rydberg(size, **options):
    h0 = hc.rydberg_chain(size)
    device = SimulatedDevice(h0, seed=1)
    return hc.HamiltonianCertification(range(size), h0, TIME, SIZE, device, seed=1, **options)


def show_fixed(label, experiment):
    circuits, _, jobs = experiment.job_info().values()
    shots = circuits * experiment.shots
    print(f"{label}: run() takes {shots:,} shots, {jobs} jobs, {experiment.qpu_seconds():.0f} s")


def show_runs(label, verdicts, costs):
    ordered = sorted(costs)
    shots, jobs, seconds = ordered[len(ordered) // 2]
    print(
        f"  {label}: median {shots:,} shots, {jobs} jobs, {seconds:.0f} s; most {ordered[-1][0]:,} "
        f"shots; {dict(Counter(verdicts))}",
        flush=True,
    )


def atoms():
    """The paper's setting, with counts drawn from each setting's exact rate."""
    for size in 3, 5, 7:
        experiment, rng = rydberg(size), np.random.default_rng(size)
        show_fixed(f"{size} atoms", experiment)
        runs, h0 = rehearsal.Rehearsal(experiment), experiment.hamiltonian
        cost = cache(runs.cost)
        for label, norm in ("healthy", 0.0), ("a random drift of epsilon", SIZE):
            found = []
            for _ in range(ATOM_RUNS):
                rates = rehearsal.exact_rates(
                    h0, h0 + rehearsal.random_drift(size, norm, rng), TIME
                )
                found.append(runs.run(rehearsal.fresh_source(rates, size, rng)))
            show_runs(label, [verdict for verdict, _ in found], [cost(k) for _, k in found])


def on_the_device(label, experiment, before_each=lambda run: None):
    experiment.analysis.set_options(plot=False)
    verdicts, costs = [], []
    for run in range(DEVICE_RUNS):
        before_each(run)
        data = experiment.run_until_decided(backend_run=True)
        row = rows(data, "shots").iloc[0]
        verdicts.append(rows(data, "verdict").iloc[0].value)
        costs.append((row.value, len(data.job_ids), row.qpu_seconds))
    show_runs(label, verdicts, costs)


def trotter():
    """The circuit of the how-to page, with FakeFez's noise."""
    step, qubits = QuantumCircuit(3), [1, 2, 3]
    step.append(PauliEvolutionGate(ISING, 0.5, synthesis=SuzukiTrotter(reps=3)), range(3))
    device = SimulatedDevice.from_backend(fake(), qubits, 0 * ISING, seed=1)
    plan = hc.plan_monitor(device, qubits, ISING, 0.6, evolution=step, time=0.5)
    show_fixed("Its baseline", plan.certification())
    experiment = plan.certification(
        hc.Baseline.from_data(plan.certification().run(backend_run=True))
    )
    show_fixed("Trotter circuit", experiment)
    on_the_device("healthy", experiment)
    device.miscalibrate("cz", [1, 2], RZZGate(0.1))
    on_the_device("0.1 rad of ZZ on one CZ", experiment)


def chip():
    """The rotation probe on the usable qubits of FakeFez, at 5 kHz."""
    fez, rng = IdleChip(), np.random.default_rng(1)
    experiment = hc.HamiltonianCertification.for_idle(fez.qubits, fez.h0, fez.device)
    show_fixed(f"{len(fez.qubits)} idle qubits", experiment)
    on_the_device("healthy", experiment)
    chosen = rng.choice(fez.qubits, DEVICE_RUNS).tolist()
    on_the_device("5 kHz on one qubit", experiment, lambda run: fez.drift({(chosen[run],): 5e3}))


def show_errors(label, wrong, verdicts):
    counts = Counter(verdicts)
    print(f"  {label}: {counts[wrong]} of {counts.total()} {wrong}; {dict(counts)}", flush=True)


def errors_without_noise():
    for delta in 0.01, 0.2:
        experiment, rng = rydberg(3, delta=delta), np.random.default_rng(1)
        runs, h0 = rehearsal.Rehearsal(experiment), experiment.hamiltonian
        print(f"Three atoms, delta = {delta}")
        detector, drifts = experiment._probe.detector, [pauli("Z", [1], SIZE, 3)]
        drifts += [rehearsal.random_drift(3, SIZE, rng) for _ in range(30)]
        faintest = min(drifts, key=lambda drift: ExactRates(h0, h0 + drift, TIME).table.mean())
        cases = (
            ("the highest healthy rate", "reject", detector.null_rates[0]),
            ("the least rate that epsilon may give", "accept", detector.drift_rates[0]),
            ("the faintest of 31 drifts of epsilon", "accept", None),
        )
        for label, wrong, rate in cases if delta == 0.01 else cases[:2]:
            h = (
                h0 + faintest
                if rate is None
                else rehearsal.scaled_to_rate(h0, faintest, TIME, rate)
            )
            source = rehearsal.fresh_source(rehearsal.tabled_rates(h0, h, TIME), 3, rng)
            show_errors(label, wrong, (runs.run(source)[0] for _ in range(ERROR_RUNS)))


def errors_with_a_baseline():
    panel, rng = Panel(*noisy([1, 2])), np.random.default_rng(1)
    drifted = predicted(panel.recording, pauli("Z", [0], EPSILON, 2))
    verdicts = {"reject": [], "accept": []}
    for _ in range(BASELINES):
        experiment = hc.HamiltonianCertification(*panel.arguments, baseline=panel.baseline(rng))
        runs = rehearsal.Rehearsal(experiment)
        for wrong, chances in ("reject", panel.healthy), ("accept", drifted):
            source = rehearsal.panel_source(chances, rng)
            verdicts[wrong] += [runs.run(source)[0] for _ in range(ERROR_RUNS // BASELINES)]
    print(f"Two noisy qubits, with {BASELINES} baselines")
    show_errors("healthy", "reject", verdicts["reject"])
    show_errors("a detuning of epsilon", "accept", verdicts["accept"])


def errors_of_rotation():
    qubits, idle, time, epsilon, device = noisy([1, 2])
    tiers = {
        "diagonal": (idle, {"strategy": "static", "drifts": "diagonal"}),
        "general": (idle + pauli("X", [0], 2e4, 2), {"strategy": "local"}),
    }
    for tier, (h0, options) in tiers.items():
        arguments, rng = (qubits, h0, time / 2, epsilon, device), np.random.default_rng(1)
        experiment = hc.HamiltonianCertification(*arguments, probe="rotation", **options)
        runs = rehearsal.Rehearsal(experiment)
        print(f"Two noisy qubits, the rotation probe's {tier} tier, {len(runs.looks)} looks")
        for label, wrong, size in (
            ("tolerance", "reject", epsilon / 4),
            ("epsilon", "accept", epsilon),
        ):
            device.hamiltonian = h0 + pauli("Z", [0], size, 2)
            source = rehearsal.Resampler(experiment, 200 * runs.looks[-1].shots).source(rng)
            show_errors(f"at {label}", wrong, (runs.run(source)[0] for _ in range(ERROR_RUNS)))


TIMED = """
import json, sys, time
import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice

def experiment(size, drift=0.0, **options):
    h0 = hc.rydberg_chain(size)
    device = SimulatedDevice(h0 + drift * type(h0)("I" * (size - 1) + "Z"), seed=1)
    return hc.HamiltonianCertification(range(size), h0, 0.1, 0.2, device, seed=1, **options)

tasks = {
    "run": lambda: experiment(3).run().block_for_results(),
    "cost 8 atoms": lambda: experiment(8).qpu_seconds(),
    "build 200 circuits of 8 atoms": lambda: experiment(8, num_samples=200).native_circuits(),
}
if hasattr(hc.HamiltonianCertification, "run_until_decided"):
    tasks["until decided"] = lambda: experiment(3).run_until_decided().block_for_results()
    tasks["the same, drifted"] = lambda: experiment(3, 0.2).run_until_decided().block_for_results()
seconds = {}
for name, task in tasks.items():
    start = time.process_time()
    task()
    seconds[name] = time.process_time() - start
print(json.dumps(seconds))
"""


def speed():
    """CPU time beside that of release 0.2, each in a process of its own."""
    if "HAMCERT_BEFORE" not in os.environ:
        print("Skipped: set HAMCERT_BEFORE to a checkout of commit 1bba210.")
        return
    before, now = (
        json.loads(subprocess.check_output([sys.executable, "-c", TIMED], cwd=folder))
        for folder in (os.environ["HAMCERT_BEFORE"], os.getcwd())
    )
    for name, seconds in now.items():
        old = before.get(name, before["run"])
        print(f"{name}: {seconds:.1f} s against {old:.1f} s, a share of {seconds / old:.3f}")


def main():
    run_parts(
        atoms,
        trotter,
        chip,
        errors_without_noise,
        errors_with_a_baseline,
        errors_of_rotation,
        speed,
    )


if __name__ == "__main__":
    main()
