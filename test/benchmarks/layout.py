"""What a survey gains when qubits are chosen, on chips that have ibm_fez's figures of five days.

A circuit's *success* is the product of one minus the true error of each gate and readout.
"""

import dataclasses
import itertools
import warnings
from functools import cache

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit, transpile
from qiskit.providers import QubitProperties
from qiskit.synthesis import synth_qft_full
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeFez

import qiskit_hamcert as hc
from qiskit_hamcert.chip import lines as search_module
from qiskit_hamcert.measured.snapshot import ChipSnapshot
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.chips import measured, run_parts
from test.benchmarks.measure import seconds
from test.benchmarks.survey import decay_infidelity
from test.chip.chains import all_chains, chain_costs
from test.support import fake

SIZES, DAYS, SEEDS = (8, 12, 16, 20, 24), range(5), (1, 2)
#: The day of the report and the day of the truth: one calibration apart, and two.
PAIRS = [(day - gap, day) for gap in (1, 2) for day in DAYS if day >= gap]
UNMEASURED = hc.ChipModel(ChipSnapshot({}))
warnings.filterwarnings("ignore", "This model has not measured")


@cache
def tables():
    """The CZ errors by day, and the qubits' figures by time. A gap takes the nearest day's."""
    gates, qubits = measured("fez_cz"), measured("fez_noise")
    if gates is None:
        return None
    gates = gates.pivot(index="time", columns=["first", "second"], values="error")
    qubits["readout"] = (qubits.p1_given_0 + qubits.p0_given_1) / 2
    qubits = qubits.pivot(index="time", columns="qubit").ffill().bfill()
    return gates.ffill().bfill().fillna(1.0), qubits


@cache
def chip(day):
    """FakeFez with one day's figures. No gate is better than its qubits' lifetimes allow."""
    gates, qubits = tables()
    distances = abs(pd.to_datetime(qubits.index) - pd.to_datetime(gates.index[day]))
    own, backend = qubits.iloc[distances.argmin()].fillna(50.0), FakeFez()
    target, lifetimes = backend.target, {}
    for qubit in range(156):
        t1, t2 = own["t1_us", qubit] * 1e-6, own["t2_us", qubit] * 1e-6
        lifetimes[qubit] = t1, min(t2, 2 * t1)
        _set(target, "measure", (qubit,), own["readout", qubit])
    target.qubit_properties = [QubitProperties(*each) for each in lifetimes.values()]
    for pair, error in gates.iloc[day].items():
        floor = decay_infidelity([lifetimes[q] for q in pair], target["cz"][pair].duration)
        for way in pair, pair[::-1]:
            _set(target, "cz", way, max(error, floor))
    return backend


def _set(target, name, qubits, error):
    duration = target[name][qubits].duration
    target.update_instruction_properties(name, qubits, InstructionProperties(duration, error))


def surveyed(day, has_zz=False):
    """A day's model. Success does not count ZZ rates, so by default the model forgets them."""
    readings = survey_of(day).snapshot.readings.items()
    kept = {key: each for key, each in readings if has_zz or key.name != "zz_rate"}
    return hc.ChipModel(dataclasses.replace(survey_of(day).snapshot, readings=kept))


@cache
def survey_of(day):
    """The model from one survey of that day's chip, with ibm_fez's ZZ rates."""
    rates = measured("fez_zz").set_index(["first", "second"]).zz_hz.dropna().to_dict()
    idle = hc.idle_hamiltonian(range(156), zz_rates=rates)
    device = SimulatedDevice.from_backend(chip(day), range(156), idle, seed=day)
    return hc.ChipModel.from_data(hc.ChipSurvey(device).run(analysis=None))


def show(name, gain_of):
    """Print our gain and the most possible, given the logarithms of both for a pair of days."""
    gains = np.array([gain_of(*days) for days in PAIRS])
    for (report, truth), (ours, best) in zip(PAIRS, np.expm1(gains), strict=True):
        print(f"{name}, day {report + 1} to {truth + 1}: {ours:+.1%}, true figures {best:+.1%}")
    ours, best = np.expm1(gains).mean(axis=0)
    same = np.expm1([gain_of(day, day)[0] for day in DAYS])
    print(
        f"{name}: {ours:+.1%} of {best:+.1%} in the mean, a share of {ours / best:.0%}. On a chip "
        f"as reported: {same.mean():+.2%}, at worst {same.min():+.2%}.",
        flush=True,
    )


def changes():
    """The scale of Student's t with two degrees of freedom, whose median size is 0.816 of that."""
    if tables() is None:
        return
    gates, qubits = tables()
    daily = {name: qubits[name].iloc[::6] for name in ("readout", "t1_us", "t2_us")}
    for name, table in {"cz": gates, **daily}.items():
        steps = np.log(table).diff().abs().to_numpy().ravel()
        print(f"{name}: changes by {np.median(steps[steps > 0]) / 0.816:.2f} in a day.")


def lines():
    """Against the exact best chains by the report and by the truth, from a list of all chains."""
    if tables() is None:
        return
    chains = {size: all_chains(chip(0).target, size) for size in SIZES}
    costs = {(d, size): chain_costs(chip(d).target, chains[size]) for d in DAYS for size in SIZES}

    def gain_of(report, truth, **options):
        found = []
        for size in SIZES:
            usual = costs[truth, size][costs[report, size].argmin()]
            line = surveyed(truth, **options).best_line(size, chip(report))
            ours = chain_costs(chip(truth).target, np.array([line]))[0]
            found.append([usual - ours, usual - costs[truth, size].min()])
        return np.mean(found, axis=0)

    show("Lines", gain_of)
    show("Lines, with ZZ rates", lambda *days: gain_of(*days, has_zz=True))


def layered(links):
    """Ten CZ gates on each link, with a pulse before each."""
    circuit = QuantumCircuit(max(map(max, links)) + 1)
    for _ in range(10):
        for half in links[::2], links[1::2]:
            circuit.sx(circuit.qubits)
            for link in half:
                circuit.cz(*link)
            circuit.barrier()
    circuit.measure_all()
    return circuit


def shapes():
    """Level 3 with ``model.target``, against the same with the report and with the truth."""
    if tables() is None:
        return
    fourier = synth_qft_full(7, do_swaps=False)
    fourier.measure_all()
    circuits = {
        "Tree": layered([*itertools.pairwise(range(9)), (4, 9), (9, 10), (10, 11)]),
        "Ring": layered([*itertools.pairwise(range(12)), (11, 0)]),
        "Fourier": fourier,
    }

    @cache
    def placed(name, report, truth=None):
        target = chip(report).target if truth is None else surveyed(truth).target(chip(report))
        options = {"target": target, "optimization_level": 3}
        return [transpile(circuits[name], seed_transpiler=seed, **options) for seed in SEEDS]

    def success(transpiled, day):
        errors = [
            chip(day).target[each.name][tuple(c.find_bit(q).index for q in each.qubits)].error
            for c in transpiled
            for each in c.data
            if each.name != "barrier"
        ]
        return np.log1p(-np.array(errors)).sum() / len(transpiled)

    def gain_of(names, report, truth):
        ways = (report, truth), (truth,), (report,)
        found = np.mean([[success(placed(n, *way), truth) for way in ways] for n in names], axis=0)
        return found[:2] - found[2]

    for name in circuits:
        show(name, lambda *days, name=name: gain_of([name], *days))
    show("All three", lambda *days: gain_of(circuits, *days))


def search():
    """The beam search against all chains, and for long ones against a search 8 times as wide."""
    for name, exact, long in ("Fez", (8, 16, 24), (50, 100)), ("Miami", (6, 9), (24, 50, 100)):
        backend = fake(name)
        for size in (*exact, *long):
            found = [UNMEASURED.best_line(size, backend)]
            if size in exact:
                others = all_chains(backend.target, size)
            else:
                search_module._KEPT_A_QUBIT *= 8
                others = np.array([UNMEASURED.best_line(size, backend)])
                search_module._KEPT_A_QUBIT /= 8
            ours, best = (chain_costs(backend.target, np.array(x)).min() for x in (found, others))
            print(f"{name}, {size} qubits: a cost of {ours:.4f}, against {best:.4f}.", flush=True)


def speed():
    idle = hc.idle_hamiltonian(range(156))
    device = SimulatedDevice.from_backend(fake(), range(156), idle, seed=1)
    model = hc.ChipModel.from_data(hc.ChipSurvey(device).run(analysis=None))
    compare_speed(model)


def compare_speed(model):
    def fresh():
        return hc.ChipModel(dataclasses.replace(model.snapshot))

    for size in 2, 5, 10, 20, 50, 100:
        chain = layered([*itertools.pairwise(range(size))])
        options = {"optimization_level": 3, "seed_transpiler": 1}
        ours = seconds(lambda size=size: fresh().best_line(size, fake()))
        stock = seconds(lambda c=chain, o=options: transpile(c, fake(), **o), 1 + 2 * (size < 50))
        print(f"{size} qubits: {ours:.3f} s, {ours / stock:.2f} of level 3's time.", flush=True)


def main():
    run_parts(changes, lines, shapes, search, speed)


if __name__ == "__main__":
    main()
