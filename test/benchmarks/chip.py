"""Growth of circuits and analysis from 100 to 1,000 qubits."""

from functools import partial

import numpy as np
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap

from qiskit_hamcert import CertificationAnalysis, HamiltonianCertification, idle_chip
from test.benchmarks.measure import peak_megabytes, seconds
from test.support import EPSILON, IDLE, value, with_counts

SETTINGS, SHOTS = 24, 100


def build(backend, chip, strategy):
    experiment = HamiltonianCertification(
        chip.physical_qubits,
        chip.hamiltonian,
        IDLE,
        EPSILON,
        backend,
        strategy=strategy,
        num_samples=SETTINGS,
        seed=1,
    )
    return experiment, experiment._transpiled_circuits()


def analyse(experiment, entries):
    value(CertificationAnalysis().run(with_counts(experiment, entries)), "verdict")


def costs(size, strategy):
    grid = CouplingMap.from_grid(size // 10, 10)
    backend = GenericBackendV2(size, coupling_map=grid, control_flow=True, noise_info=False)
    builder = partial(build, backend, idle_chip(backend, zz_rates=5e3), strategy)
    (experiment, circuits), rng = builder(), np.random.default_rng(0)
    entries = [
        {
            "metadata": circuit.metadata,
            "counts": {"".join(rng.choice(["0", "1"], size)): 1 for _ in range(SHOTS)},
        }
        for circuit in circuits
    ]
    analyser = partial(analyse, experiment, entries)
    found = [measure(step) for step in (builder, analyser) for measure in (seconds, peak_megabytes)]
    return np.array(found), max(circuit.depth() for circuit in circuits)


def main():
    print(f"A square grid, {SETTINGS} settings of {SHOTS} shots; linear growth is 10x.")
    for strategy in "local", "static":
        (small, shallow), (large, deep) = costs(100, strategy), costs(1000, strategy)
        ratios = large / small
        print(
            f"{strategy}: circuits {ratios[0]:.1f}x the time and {ratios[1]:.1f}x the memory "
            f"({large[1]:.0f} MB); analysis {ratios[2]:.1f}x and {ratios[3]:.1f}x "
            f"({large[3]:.0f} MB); depth {shallow} -> {deep}."
        )
