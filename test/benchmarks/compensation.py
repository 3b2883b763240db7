"""What compensation gains and how right ``assess`` is, with models that were measured.

The judge is the time-stepping reference, with the simulated device's true terms.
"""

import itertools
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, state_fidelity
from qiskit.transpiler import generate_preset_pass_manager

import qiskit_hamcert as hc
from qiskit_hamcert.measured.snapshot import ChipSnapshot
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.chips import run_parts
from test.benchmarks.measure import seconds
from test.benchmarks.traces import wandering_fez
from test.support import fake
from test.transpiler.circuits import (
    KINDS,
    decoupling,
    exact,
    example,
    random_truth,
    stage,
    transpiled,
    trotter,
)
from test.transpiler.reference import Stepper, Truth, between

WAYS = "as it is", "decoupled", "compensated", "both"
CHIPS = 4


def learned(device, qubits, idle=True):
    """The model that one learning of each gate layer gives, and one of the idle qubits."""
    runs = [
        hc.HamiltonianLearning.for_layer(each, device) for each in hc.gate_layers(device, qubits)
    ]
    runs += [hc.HamiltonianLearning(qubits, device)] * idle
    data = (each.run(backend_run=True, analysis=None) for each in runs)
    return hc.ChipModel.from_estimates(*map(hc.HamiltonianEstimate.from_data, data))


def measure(truth, qubits, seed):
    device = SimulatedDevice.from_backend(fake(), qubits, hc.idle_hamiltonian(qubits), seed)
    stage(device, qubits, truth)
    return learned(device, qubits)


@cache
def chip(seed, size=12):
    truth = random_truth(range(size), seed)
    return truth, measure(truth, range(size), seed)


@cache
def decoupled(circuit_kind, size):
    return decoupling(fake().target).run(example(circuit_kind, size))


def four_ways(model, plain, echoed):
    return [plain, echoed, *model.compensation(fake()).run([plain, echoed])]


def losses(circuits, truths):
    """Each circuit's mean coherent infidelity. The first, on a perfect chip, is the ideal."""
    steppers = [Stepper(each, fake().target) for each in circuits]
    ideal = steppers[0].states(Truth())
    return [np.mean([between(ideal, each.states(t)) for t in truths]) for each in steppers]


def show(name, values, style=".2g"):
    print(f"  {name:12}", *(f"{value:>12{style}}" for value in values))


def model_error(truth, model):
    """The chip whose terms are the model's mistakes."""
    return Truth(
        {q: hz - model.detunings[q].n for q, hz in truth.detunings.items()},
        {p: hz - model.zz_rates[p].n for p, hz in truth.zz_rates.items()},
        {
            p: np.subtract(x, [y.n for y in model.gate_phases[p]])
            for p, x in truth.gate_phases.items()
        },
    )


def coherent():
    """Eight qubits of still chips, and of a perfect one, where a model is nothing but its error."""
    print(f"Coherent infidelity, mean of {CHIPS} chips")
    show("", [*WAYS, "both/decoup.", "worst chip", "worst harm"], "")
    for kind in KINDS:
        ways = example(kind, 8), decoupled(kind, 8)
        rows = np.array([losses(four_ways(chip(n)[1], *ways), chip(n)[:1]) for n in range(CHIPS)])
        mean = rows.mean(axis=0)
        ratios = mean[3] / mean[1], max(rows[:, 3] / rows[:, 1]), (rows[:, 2:] / rows[:, :2]).max()
        show(kind, [*mean, *ratios])
    perfect = random_truth(range(8), 0, hertz=0, radians=0)
    perfect.zz_rates = dict.fromkeys(perfect.zz_rates, 0.0)
    model = measure(perfect, range(8), seed=9)
    print("A perfect chip")
    show("", ["compensated", "model error"], "")
    for kind in KINDS:
        plain = example(kind, 8)
        harm = losses([plain, model.compensation(fake()).run(plain)], [perfect])[1]
        show(kind, [harm, *losses([plain], [model_error(perfect, model)])])


def noisy():
    """Six qubits with Fez's gate errors, T1 and T2. The drift is 50 kHz, and 50 mrad on one CZ."""
    healthy, first = chip(0)
    drifted = random_truth(range(6), 0)
    drifted.detunings = {q: healthy.detunings[q] + 50e3 * (q == 2) for q in range(6)}
    drifted.zz_rates = {pair: healthy.zz_rates[pair] for pair in drifted.zz_rates}
    drifted.gate_phases = {
        pair: np.add(healthy.gate_phases[pair], [0.05 * (pair == (3, 4)), 0, 0])
        for pair in drifted.gate_phases
    }
    second = measure(drifted, range(6), seed=1)
    for name, truth, model in ("Healthy", healthy, first), ("Drifted", drifted, second):
        print(f"{name}: whole fidelity")
        show("", [*WAYS, "no phases"], "")
        for kind in KINDS:
            circuits = four_ways(model, example(kind, 6), decoupled(kind, 6))
            steppers = [Stepper(each, fake().target) for each in circuits]
            ideal = DensityMatrix(steppers[0].density(Truth(), noisy=False))
            states = [*(each.density(truth) for each in steppers), steppers[0].density(Truth())]
            show(kind, [state_fidelity(ideal, each, validate=False) for each in states], ".3f")


def traces(chips=2, blocks=15):
    """Lines of eight qubits that follow measured traces, with the beats' signs drawn at random."""
    found, rng = {}, np.random.default_rng(0)
    for seed in range(chips):
        if (fez := wandering_fez(seed)) is None:
            return
        device, qubits = fez.device, range(16)
        phases = random_truth(qubits, seed).gate_phases
        stage(device, qubits, Truth(gate_phases=phases), keeps_hamiltonian=True)
        gates = learned(device, qubits, idle=False)
        with tempfile.TemporaryDirectory() as folder:
            watch = hc.ChipWatch(device, Path(folder, "watch"), qubits=qubits, progress=False)
            idle = watch.run(blocks=blocks).model()
        model = hc.ChipModel(ChipSnapshot.merged([gates.snapshot, idle.snapshot]))
        print(model)
        for kind, line in itertools.product(KINDS, (qubits[:8], qubits[8:])):
            plain = transpiled(KINDS[kind](8), line)
            circuits = four_ways(model, plain, decoupling(fake().target).run(plain))
            # A row lasts about 90 s. The short traces come round again after 38, which is avoided.
            for age, rows in ("two minutes", (1, 2)), ("one hour", (47, 57)):
                truths = []
                for now in (device.wander.at(device.clock + row) for row in rows):
                    beats = {q: now.beats.get(q, 0.0) * rng.choice([-1, 1]) for q in line}
                    for sign in 1, -1:
                        hertz = {q: now.detunings[q] + sign * beats[q] for q in line}
                        truths.append(Truth(hertz, fez.zz_rates, phases))
                found.setdefault((age, kind), []).append(losses(circuits, truths))
    for age in "two minutes", "one hour":
        print(f"Measured traces, a model {age} old: coherent infidelity, mean of {2 * chips} lines")
        show("", [*WAYS, "both/decoup.", "worst line", "worst harm"], "")
        for kind in KINDS:
            rows = np.array(found[age, kind])
            mean, harm = rows.mean(axis=0), (rows[:, 2:] / rows[:, :2]).max()
            show(kind, [*mean, mean[3] / mean[1], max(rows[:, 3] / rows[:, 1]), harm])


def accuracy():
    """``assess`` over the reference, which has the true terms."""
    ratios = {way: [] for way in WAYS}
    misses, bounds = [], []
    for (size, seed), kind in itertools.product([(4, 0), (4, 1), (8, 2), (12, 3)], KINDS):
        truth, model = chip(seed)
        circuits = four_ways(model, example(kind, size), decoupled(kind, size))
        for way, circuit, true in zip(WAYS, circuits, losses(circuits, [truth]), strict=True):
            found = model.assess(circuit, fake())
            ratios[way].append(found.infidelity / true)
            misses.append(true * (abs(found.infidelity / true - 1) > 0.2))
            bounds.append(true / found.bound)
    print("assess over the reference: least, median, most, share within 20%")
    for name, values in ratios.items():
        close = np.mean(np.abs(np.subtract(values, 1)) <= 0.2)
        show(name, [*np.quantile(values, [0, 0.5, 1]), close], ".3f")
    print(f"Where it is further off, the true infidelity is at most {max(misses):.2g}")
    print(f"The reference over the bound is at most {max(bounds):.2f}, in {len(bounds)} circuits")


def brickwork(gates):
    """Random rotations and CZs on every coupler of 100 qubits. It needs no routing."""
    pairs = [pair for layer in hc.gate_layers(fake(), range(100)) for pair in layer.pairs]
    circuit, rng = QuantumCircuit(100), np.random.default_rng(0)
    for pair in itertools.islice(itertools.cycle(pairs), gates):
        for qubit in pair:
            circuit.ry(rng.random(), qubit)
        circuit.cz(*pair)
    return circuit


def routed(gates):
    """Ising steps on a 10 by 10 grid, of which routing makes about 1,250 CZs each."""
    circuit = QuantumCircuit(100)
    for _ in range(gates // 1250):
        circuit.rx(0.5, range(100))
        for qubit, step in itertools.product(range(100), (1, 10)):
            if qubit + step < 100 and (step == 10 or qubit % 10 < 9):
                circuit.rzz(0.4, qubit, qubit + step)
    return circuit


def speed():
    """The work does not depend on the values, so this model is made up, for the whole chip."""
    pairs = {tuple(sorted(pair)) for pair in fake().target["cz"]}
    terms = dict.fromkeys(range(156), 1e3), dict.fromkeys(pairs, 5e3)
    model = hc.ChipModel(exact(Truth(*terms, dict.fromkeys(pairs, (0.01, 0.01, 0.01)))))
    level_2 = generate_preset_pass_manager(2, fake(), seed_transpiler=1)
    manager = model.compensation(fake())
    print("Time over that of level 2, and at ten times the gates over that at one")
    own = ["compensate"]
    show("", ["CZs", "level 2 (s)", *own, "level 2", *own], "")
    builders = {"chain": lambda n: trotter(100, n // 198), "brickwork": brickwork, "grid": routed}
    for name, build in builders.items():
        small, large = (build(n).measure_all(inplace=False) for n in (5000, 50_000))
        isa, long = level_2.run(small), level_2.run(large)
        uses = [
            partial(use, circuit)
            for abstract, native in ((small, isa), (large, long))
            for use, circuit in ((level_2.run, abstract), (manager.run, native))
        ]
        # In turn, so that a busy moment of the machine slows them all.
        rounds = [[seconds(use, 1) for use in uses] for _ in range(5)]
        first, later = np.median(rounds, axis=0).reshape(2, 2)
        gates = isa.count_ops()["cz"]
        growth = later / first * 10 * gates / long.count_ops()["cz"]
        show(name, [gates, first[0], *first[1:] / first[0], *growth], ".4g")


def main():
    run_parts(coherent, noisy, traces, accuracy, speed)


if __name__ == "__main__":
    main()
