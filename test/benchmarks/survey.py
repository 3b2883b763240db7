"""What a survey costs and how well it measures, alone and beside the stock experiments."""

import numpy as np
from qiskit.quantum_info import average_gate_fidelity
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_experiments.framework import ParallelExperiment
from qiskit_experiments.library import T1, LayerFidelity, LocalReadoutError, T2Hahn

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.chips import run_parts
from test.support import fake

PATCH, RUNS = [1, 2, 3, 4], 10


def decay_infidelity(lifetimes, seconds):
    """The average infidelity of two qubits' relaxation, by Aer's channels."""
    first, second = (thermal_relaxation_error(*each, seconds) for each in lifetimes)
    return 1 - average_gate_fidelity(first.to_quantumchannel().tensor(second.to_quantumchannel()))


def whole_chip():
    """All of FakeFez. First each CZ is up to three times off its report, then only decay counts."""
    qubits, rng, gates = range(156), np.random.default_rng(1), fake().target["cz"]
    pairs = [pair for pair, gate in gates.items() if pair[0] < pair[1] and gate.error < 1]
    idle = hc.idle_hamiltonian(qubits, zz_rates=dict.fromkeys(pairs, 5e3))
    device = SimulatedDevice.from_backend(fake(), qubits, idle, seed=1)
    survey = hc.ChipSurvey(device)
    circuits, _, jobs = survey.job_info().values()
    print(f"{jobs} job, {circuits * survey.shots:,} shots, {survey.qpu_seconds():.1f} s.")
    for cause in "depolarising", "relaxation":
        errors = {pair: gates[pair].error * 3 ** rng.uniform(-0.3, 1) for pair in pairs}
        if cause == "relaxation":
            errors, t1 = dict.fromkeys(pairs, 0.0), 10e-6 * 8 ** rng.random(156)
            device.lifetimes = {q: (t1[q], t1[q] * rng.uniform(0.5, 2)) for q in qubits}
        device.gate_errors, lifetimes = errors, device.lifetimes
        truth = {
            pair: max(error, decay_infidelity(map(lifetimes.get, pair), gates[pair].duration))
            for pair, error in errors.items()
        }
        compare(f"Survey, {cause}", hc.ChipModel.from_data(survey.run(analysis=None)), truth)
        layer = hc.gate_layers(device)[0]
        block = hc.ChangePointMonitor.for_layer(layer, layer.hamiltonian, device, drift_rad=0.01)
        model = hc.ChipModel.from_data(block.run(analysis=None))
        compare(f"One block of {block.shots * block.num_samples:,} shots, {cause}", model, truth)


def compare(name, model, truth):
    found = model.gate_errors
    ratios, errors = np.array([[x.n / truth[p], x.s / truth[p]] for p, x in found.items()]).T
    misses, middle = np.abs(ratios - 1), np.median(ratios)
    print(
        f"{name}: {len(found)} gates are off by {np.median(misses):.1%} in the median, nine in ten "
        f"by under {np.quantile(misses, 0.9):.0%}. The median ratio is {middle:.2f}, and "
        f"{np.mean(np.abs(ratios - middle) < 2 * errors):.0%} are within two errors of it.",
        flush=True,
    )


def beside_stock():
    """Each figure's scatter over some runs, and the shots that would bring it to the survey's."""
    device = SimulatedDevice.from_backend(fake(), PATCH, hc.idle_hamiltonian(PATCH), seed=1)
    survey, layers = hc.ChipSurvey(device, PATCH), [[(1, 2), (3, 4)], [(2, 3)]]
    models = [hc.ChipModel.from_data(survey.run(analysis=None)) for _ in range(3 * RUNS)]
    tables = [model.table() for model in models]
    delays = np.round(np.linspace(0, 300e-6, 11) / 32e-9) * 32e-9 + 128e-9

    def parallel(kind):
        return ParallelExperiment(
            [kind([qubit], delays, backend=device) for qubit in PATCH], device
        )

    def values(name):
        def read(data):
            rows = data.analysis_results(name, dataframe=True)
            if name != "ProcessFidelity":
                return [each.n for each in rows.value]
            return [1 - row.value.n for row in rows.itertuples() if len(row.qubits) == 2]

        return read

    def readout(data):
        mitigator = data.analysis_results(dataframe=True).value.iloc[0]
        return [1 - np.trace(mitigator.assignment_matrix([qubit])) / 2 for qubit in PATCH]

    lengths = [1, 10, 20, 50, 100, 200]
    stock = {
        "gate_error": (
            lambda run: LayerFidelity(PATCH, layers, lengths, device, num_samples=3, seed=run),
            values("ProcessFidelity"),
        ),
        "t1": (lambda _: parallel(T1), values("T1")),
        "t2_star": (lambda _: parallel(T2Hahn), values("T2")),
        "readout_error": (lambda _: LocalReadoutError(PATCH, backend=device), readout),
    }
    own, total = survey.shots * survey.job_info()["Total number of circuits in the experiment"], 0
    for term, (make, read) in stock.items():
        ours, found = scatter([table.value[table.term == term] for table in tables]), []
        for run in range(RUNS):
            experiment = make(run)
            experiment.set_run_options(shots=400)
            experiment.analysis._generate_figures = "never"
            data = experiment.run().block_for_results()
            found.append(read(data))
        shots, theirs = sum(each["shots"] for each in data.data()), scatter(found)
        total += (equal := shots * (theirs / ours) ** 2)
        print(
            f"{term}: the survey scatters by {ours:.1%}. The stock one, by {theirs:.1%} with "
            f"{shots:,} shots, so it needs {equal:,.0f}.",
            flush=True,
        )
    print(f"In all {total:,.0f} shots, where the survey takes {own:,}.")


def scatter(runs):
    """The rms, over the figures, of each one's standard deviation as a share of its mean."""
    return np.sqrt(np.mean(np.var(runs, axis=0, ddof=1) / np.mean(runs, axis=0) ** 2))


def main():
    run_parts(whole_chip, beside_stock)


if __name__ == "__main__":
    main()
