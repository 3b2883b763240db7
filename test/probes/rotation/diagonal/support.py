"""Small devices for tests of the rotation probe."""

import numpy as np

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import EPSILON, IDLE, fake

ROTATION = {"strategy": "static", "drifts": "diagonal", "probe": "rotation"}
#: A star around qubit 3 of FakeFez, with one longer arm, out of order.
STAR = [4, 2, 16, 3, 1]
DETUNINGS = {1: 12e3, 3: -31e3, 16: 4e3}
ZZ_RATES = {(1, 2): 6e3, (2, 3): 9e3, (3, 4): -4e3, (3, 16): 5e3}
H0 = hc.idle_hamiltonian(STAR, detunings=DETUNINGS, zz_rates=ZZ_RATES)


def star(seed=1):
    return SimulatedDevice.from_backend(fake(), STAR, H0, seed=seed)


def drift(device, detunings=None, zz_rates=None):
    device.hamiltonian = H0 + hc.idle_hamiltonian(STAR, detunings=detunings, zz_rates=zz_rates)
    return device


def built(kind, device, shots=None, **keywords):
    experiment = kind(STAR, H0, IDLE, EPSILON, device, **ROTATION, **keywords)
    experiment.analysis.set_options(plot=False)
    if shots:
        experiment.set_run_options(shots=shots)
    return experiment


def certification(device, shots=None, **keywords):
    return built(hc.HamiltonianCertification, device, shots, **keywords)


def monitor(device, shots=32, **keywords):
    return built(hc.ChangePointMonitor, device, shots, **keywords)


def step(watcher):
    return watcher.after(watcher.run(backend_run=True, analysis=None))


def estimate_of(experiment):
    return hc.HamiltonianEstimate.from_data(experiment.run(backend_run=True, analysis=None))


def pulls(estimate, detunings, zz_rates):
    """Each term's miss over its error bar."""
    found = {**estimate.detunings, **estimate.zz_rates}
    truth = {**detunings, **zz_rates}
    return np.array([(each.n - truth.get(key, 0.0)) / each.s for key, each in found.items()])
