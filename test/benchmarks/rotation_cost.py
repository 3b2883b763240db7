"""What the rotation probe costs in shots, against the stock experiments, and in analysis."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import rustworkx
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_experiments.framework import ParallelExperiment
from qiskit_experiments.library import RamseyXY, ZZRamsey

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.chips import (
    ROTATION,
    IdleChip,
    misses,
    run,
    run_parts,
    total_shots,
    with_shots,
)
from test.benchmarks.measure import peak_megabytes, seconds
from test.support import EPSILON, IDLE, value, with_counts

#: Turns a median absolute miss into a standard error. A few failed fits do not move it.
MEDIAN_TO_ERROR = 1.4826
QPU_SECONDS_A_SHOT = 0.3e-3
RUNS, DELAYS, STOCK_SHOTS = 20, 16, 128
#: How far each term lies from H0 at most, in hertz: as after a drift, and as on a healthy chip.
FAR, NEAR = 2e3, 250.0


def unit_error(missed, shots):
    """The standard error, in hertz, that one shot would give."""
    return MEDIAN_TO_ERROR * np.median(np.abs(missed)) * np.sqrt(shots)


def random_drift(chip, rng, span=FAR):
    chip.drift(truth := {term: rng.uniform(-span, span) for term in chip.terms})
    return truth


@cache
def ours(span):
    """For each way to run: its shots, and the misses of detunings, ZZ rates and Z coefficients."""
    chip, rng, found = IdleChip(), np.random.default_rng(0), {}
    learning = hc.HamiltonianLearning(chip.qubits, chip.device, hamiltonian=chip.h0)
    experiments = {"HamiltonianLearning": learning} if span == FAR else {}
    for time in (20e-6, 60e-6, 90e-6) if span == FAR else (60e-6, 90e-6):
        arguments = chip.qubits, chip.h0, time, np.pi * 2e3, chip.device
        monitor = with_shots(hc.ChangePointMonitor(*arguments, **ROTATION), 16_384)
        experiments[f"a block at {time * 1e6:.0f} us"] = monitor
    for name, experiment in experiments.items():
        missed, size = [], len(chip.qubits)
        for _ in range(RUNS):
            truth, data = random_drift(chip, rng, span), run(experiment)
            estimate = hc.HamiltonianEstimate.from_data(data)
            wrong = (estimate.hamiltonian - chip.device.hamiltonian).simplify().to_sparse_list()
            singles = {tuple(where): each.real / np.pi for _, where, each in wrong}
            missed.append([*misses(estimate, truth).miss, *(singles[q,] for q in range(size))])
        found[name] = total_shots(data), np.split(np.array(missed), [size, -size], axis=1)
    return found


def limit(span=FAR):
    """One Ramsey point on every qubit at once, at the median qubit's own T2, read perfectly."""
    t2 = np.median([t2 for _, t2 in IdleChip().device.lifetimes.values()])
    best = np.e / (2 * np.pi * t2)
    print(f"The limit is {best / 64:.0f} Hz for 4,096 shots. Detunings, ZZ rates, Z coefficients:")
    for name, (shots, missed) in ours(span).items():
        median = np.array([np.median(np.sqrt(np.mean(x**2, axis=0) * shots)) for x in missed])
        pooled = np.array([unit_error(x, shots) for x in missed])
        for label, errors in ("the median term", median), ("all terms' median miss", pooled):
            print(
                f"{name}, {label}: {(errors / 64).round()} Hz, "
                f"{((errors / best) ** 2).round(1)} times the limit's shots.",
                flush=True,
            )


def limit_near_h0():
    """The limit's one point sits on the fringe's steepest slope. So do most shots, near H0."""
    print(f"With every term within {NEAR:.0f} Hz of H0:")
    limit(NEAR)


def rounds(places, pairs):
    """Group experiments so that none has a busy qubit beside the one whose phase it reads."""
    coupled = {*pairs, *(pair[::-1] for pair in pairs)}
    graph = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from(places)
    graph.add_edges_from_no_data(
        [
            (i, j)
            for i, one in enumerate(places)
            for j, other in enumerate(places)
            if i != j and any(qubit in one or (one[0], qubit) in coupled for qubit in other)
        ]
    )
    strategy = rustworkx.ColoringStrategy.Saturation
    colours = rustworkx.graph_greedy_color(graph, strategy=strategy)
    return [[places[i] for i in colours if colours[i] == each] for each in set(colours.values())]


def stock_error(chip, groups, build, result, expected):
    missed, shots = [], 0
    for group in groups:
        parts = [build(place) for place in group]
        for part in parts:
            part.analysis.set_options(plot=False)
        parallel = ParallelExperiment(parts, chip.device)
        data = parallel.run(backend_run=True, shots=STOCK_SHOTS).block_for_results()
        table = data.analysis_results(result, dataframe=True)
        fitted = {
            tuple(sorted(qubit.index for qubit in row.components)): row.value.nominal_value
            for row in table.itertuples()
        }
        missed += [
            fitted.get(key, np.inf) - expected[key] for key in map(tuple, map(sorted, group))
        ]
        shots += total_shots(data)
    return unit_error(missed, shots)


def stock():
    warnings.simplefilter("ignore")
    chip = IdleChip()
    truth, device = random_drift(chip, np.random.default_rng(0)), chip.device
    singles = rounds(chip.terms[: len(chip.qubits)], chip.pairs)
    degree = pd.Series(np.ravel(chip.pairs)).value_counts()
    doubles = rounds([tuple(sorted(pair, key=degree.get)) for pair in chip.pairs], chip.pairs)
    errors = []
    # An echo's control qubit decays too, so its best delays are shorter.
    for longest, echoed in (120e-6, 70e-6), (200e-6, 140e-6):
        delays, offset = np.linspace(0, longest, DELAYS), 3 / longest
        expected = {key: hertz + (offset if len(key) == 1 else 5e3) for key, hertz in truth.items()}
        ramsey = partial(RamseyXY, backend=device, delays=delays, osc_freq=offset)
        echo = partial(
            ZZRamsey, backend=device, max_delay=echoed, num_delays=DELAYS, num_rotations=3
        )
        errors.append(
            [
                stock_error(chip, singles, ramsey, "freq", expected),
                stock_error(chip, doubles, echo, "zz", expected),
            ]
        )
        print(
            f"RamseyXY in {len(singles)} rounds and ZZRamsey in {len(doubles)}, delays to "
            f"{longest * 1e6:.0f} and {echoed * 1e6:.0f} us: "
            f"{np.round(np.divide(errors[-1], 64))} Hz for 4,096 shots each.",
            flush=True,
        )
    for name, (shots, missed) in ours(FAR).items():
        ratio = np.sum((np.min(errors, axis=0) / [unit_error(x, shots) for x in missed[:2]]) ** 2)
        print(f"For the precision of {name}, the stock pair takes {ratio:.1f} times the shots.")


def analysis_cost(backend, shots):
    chip = hc.idle_chip(backend, zz_rates=5e3)
    device = SimulatedDevice.from_backend(backend, chip.physical_qubits, chip.hamiltonian, 1)
    arguments = chip.physical_qubits, chip.hamiltonian, IDLE, EPSILON, device
    monitor = with_shots(hc.ChangePointMonitor(*arguments, **ROTATION), shots)
    entries = run(monitor).data()

    def analyse():
        data = monitor.analysis.run(with_counts(monitor, entries), plot=False)
        value(data, "alarm")

    return len(chip.physical_qubits), np.array([seconds(analyse, 2), peak_megabytes(analyse)])


def analysis():
    _, (own, _) = analysis_cost(IdleChip().device, 8192)
    print(f"FakeFez: the analysis takes {own / (8192 * QPU_SECONDS_A_SHOT):.0%} of the QPU time.")
    small, large = (
        GenericBackendV2(edges.size(), coupling_map=edges, seed=1)
        for edges in map(CouplingMap.from_heavy_hex, (7, 23))
    )
    size, base = analysis_cost(small, 8192)
    for backend, shots in (large, 8192), (small, 81_920):
        qubits, found = analysis_cost(backend, shots)
        print(
            f"From {size} qubits x 8,192 shots to {qubits} x {shots:,}: {found[0] / base[0]:.1f}x "
            f"the time, {found[1] / base[1]:.1f}x the memory ({found[1]:.0f} MB).",
            flush=True,
        )


def main():
    run_parts(limit, limit_near_h0, stock, analysis)


if __name__ == "__main__":
    main()
