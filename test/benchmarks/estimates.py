"""The estimate by Pauli propagation: how near the reference it is, and how long it takes."""

import math

from qiskit import QuantumCircuit
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_hamcert import ChipModel
from qiskit_hamcert.execution.played import played_in
from qiskit_hamcert.transpiler.verdict import judge_job
from test.benchmarks.chips import run_parts
from test.benchmarks.measure import seconds
from test.support import fake
from test.transpiler.circuits import (
    LINE,
    ansatz,
    estimated,
    exact,
    fourier,
    ghz,
    mirror,
    random_truth,
    transpiled,
    trotter,
)
from test.transpiler.reference import Stepper, Truth, between

#: Each kind, and the level that it is transpiled at. At level 0 a mirror stays one, pulse by pulse.
KINDS = {
    "Trotter": (trotter, 2),
    "Trotter, 25 steps": (lambda size: trotter(size, 25), 2),
    "GHZ": (ghz, 2),
    "ansatz": (ansatz, 2),
    "mirror of Trotter": (lambda size: mirror(trotter(size, 8)), 2),
    "mirror of ansatz": (lambda size: mirror(ansatz(size, 4)), 2),
    "deep mirror": (lambda size: mirror(ansatz(size, 12)), 0),
    "Fourier": (fourier, 2),
}
#: The terms are scaled to about this loss, so that no ratio is 1 for being saturated.
LOSS = 0.1


def scaled(truth, factor):
    return Truth(
        {qubit: factor * each for qubit, each in truth.detunings.items()},
        {pair: factor * each for pair, each in truth.zz_rates.items()},
        {pair: tuple(factor * x for x in each) for pair, each in truth.gate_phases.items()},
    )


def chips(groups):
    """Random terms of all kinds within each group, and one detuning that all qubits share."""
    mixed = Truth()
    for seed, group in enumerate(groups):
        own = random_truth(group, seed)
        mixed.detunings |= own.detunings
        mixed.zz_rates |= own.zz_rates
        mixed.gate_phases |= own.gate_phases
    return mixed, Truth(dict.fromkeys(mixed.detunings, 5e3))


def ratios(make, level, groups):
    """Play a circuit on each group of qubits at once. The groups' fidelities multiply."""
    parts = [transpiled(make(len(group)), group, level=level) for group in groups]
    whole = QuantumCircuit(parts[0].num_qubits)
    for part in parts:
        whole.compose(part, inplace=True)
    steppers = [Stepper(part, fake().target) for part in parts]
    ideals = [stepper.states(Truth()) for stepper in steppers]
    for truth in chips(groups):
        small = estimated(whole, scaled(truth, 1e-3)).infidelity
        truth = scaled(truth, 1e-3 * math.sqrt(LOSS / small))
        pairs = zip(ideals, steppers, strict=True)
        true = 1 - math.prod(1 - between(ideal, each.states(truth)) for ideal, each in pairs)
        found = estimated(whole, truth)
        yield found.infidelity / true, bool(found.caveat)


def accuracy():
    print(
        "Estimate over truth, for mixed terms and a shared detuning. * says it has not converged."
    )
    sizes = {"12": [LINE[:12]]}
    sizes["10 x 10"] = [LINE[at : at + 10] for at in range(0, 100, 10)]
    for name, kind in KINDS.items():
        cells = (
            f"{size}: " + " ".join(f"{x:.2f}{'*' * flag}" for x, flag in ratios(*kind, groups))
            for size, groups in sizes.items()
        )
        print(f"{name:18}", " | ".join(cells), flush=True)


def speed():
    truth = scaled(random_truth(LINE, 1), 0.05)
    start, now = exact(scaled(truth, 0.5)), exact(truth)
    level_2 = generate_preset_pass_manager(2, fake(), initial_layout=LINE, seed_transpiler=1)

    def timed(name, logical, repeats):
        circuit = level_2.run(logical)
        qiskit = seconds(lambda: level_2.run(logical), repeats)
        own = seconds(lambda: ChipModel(now).assess(circuit, fake()), repeats)
        whole = seconds(lambda: judge_job(played_in([circuit]), [start, now], start, fake()), 1)
        print(
            f"{name}, {circuit.count_ops()['cz']} CZs: level 2 {qiskit:.2f} s, assess {own:.2f} s "
            f"({own / qiskit:.1f} times), verdict {whole:.2f} s ({whole / qiskit:.1f} times)"
        )

    for factor, repeats in (1, 3), (10, 1):
        timed("Trotter", trotter(100, 25 * factor), repeats)
        timed("ansatz", ansatz(100, 50 * factor), repeats)


def main():
    run_parts(accuracy, speed)


if __name__ == "__main__":
    main()
