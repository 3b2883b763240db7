"""idle_chip and a small certification with each probe, on every fake backend."""

import warnings

import numpy as np
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice

TIME, EPSILON = 5e-6, np.pi * 30e3


def verdicts(backend):
    """Return each probe's verdict on a healthy pair of the backend, then on a detuned one."""
    chip = hc.idle_chip(backend)
    qubits = chip.pairs[0] if chip.pairs else chip.physical_qubits[:1]
    h0 = hc.idle_hamiltonian(qubits, zz_rates=dict.fromkeys(chip.pairs[:1], 5e3))
    device = SimulatedDevice.from_backend(backend, qubits, h0, seed=1)

    def run(**options):
        experiment = hc.HamiltonianCertification(
            qubits,
            h0,
            TIME,
            EPSILON,
            device,
            strategy="static",
            drifts="diagonal",
            seed=1,
            **options,
        )
        assert not hc.hardware_violations(experiment.native_circuits(), backend, experiment.shots)
        experiment.analysis.set_options(plot=False)
        return experiment.run(backend_run=True)

    def both():
        runs = [
            run(baseline=baseline).block_for_results(),
            run(probe="rotation").block_for_results(),
        ]
        return [each.analysis_results("verdict", dataframe=True).iloc[0].value for each in runs]

    baseline = hc.Baseline.from_data(run())
    healthy = both()
    device.hamiltonian = h0 + hc.idle_hamiltonian(qubits, detunings={qubits[0]: 45e3})
    return healthy + both()


def main():
    kinds = [kind for kind in vars(fake_provider).values() if isinstance(kind, type)]
    kinds = [kind for kind in kinds if issubclass(kind, FakeBackendV2)]
    right = 0
    for kind in sorted(kinds, key=lambda kind: kind.__name__):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", UserWarning)
            try:
                found = verdicts(kind())
            except ValueError as error:
                found = f"refused: {error}"
        right += found == ["accept", "accept", "reject", "reject"]
        notes = {str(each.message) for each in said if each.category is UserWarning}
        print(kind.__name__, found, *sorted(notes), flush=True)
    print(f"{right} of {len(kinds)} backends gave all four right verdicts.")
