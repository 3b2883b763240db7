"""Small watches for the tests of faults: on an ideal device, and on the stand-in service."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit_ibm_runtime import SamplerV2

from qiskit_hamcert import Baseline, ChangePointMonitor, HamiltonianCertification, Watch
from qiskit_hamcert.simulation import SimulatedDevice
from test.service import Service

H0, DRIFTED = {"Z": 1.0}, {"Z": 1.0, "X": 9.0}
IDLE_H0, DETUNED = {"IZ": 0.0}, {"IZ": 1.5e5}
QUESTION = [0, 1], IDLE_H0, 1e-5, np.pi * 2e4
STATIC = {"strategy": "static", "drifts": "diagonal"}


def small_monitor(h0=H0, truth=H0, epsilon=4.0):
    device = SimulatedDevice(truth, seed=1)
    return ChangePointMonitor([0], h0, 0.1, epsilon, device, num_samples=24, seed=1)


def quiet(monitor, *jobs, **keywords):
    return Watch(monitor, *jobs, **{"progress": False, **keywords})


class Vendor(BackendV2):
    """It reports a perfect device, and has a drifted one."""

    max_circuits = None

    def __init__(self):
        super().__init__(name="vendor")
        self.device, self.received = SimulatedDevice(DRIFTED, seed=1), []

    @property
    def target(self):
        return self.device.target

    @classmethod
    def _default_options(cls):
        return Options(shots=100, memory=False, priority=0)

    def run(self, circuits, **options):
        self.received.append(options)
        return self.device.run(circuits, **options)


def new_service(qubits=(0, 1), truth=IDLE_H0, **keywords):
    service = Service("manila", list(qubits), truth, **keywords)
    service.seconds_a_shot = 3e-4
    return service


@cache
def baseline():
    test = HamiltonianCertification(
        *QUESTION, new_service().device, **STATIC, num_samples=6, seed=1
    )
    return Baseline.from_data(test.run(shots=3000, backend_run=True))


def ibm_monitor(backend, jobs=1, recorded=None, **keywords):
    """A monitor of 20 shots a circuit, whose block takes this many jobs."""
    keywords = {"baseline": recorded or baseline(), "false_alarm_interval": 1e7, **keywords}
    monitor = ChangePointMonitor(*QUESTION, backend, **STATIC, **keywords)
    monitor.set_run_options(shots=20)
    monitor.set_experiment_options(max_circuits=-(-len(monitor.circuits()) // jobs))
    return monitor


def own_job(mode):
    """Send a job of the user's."""
    circuit = QuantumCircuit(5, 1)
    circuit.measure(4, 0)
    return SamplerV2(mode).run([circuit], shots=10)


def ramsey(qubit):
    """A circuit for Manila in which one qubit idles for 5.3 µs in a superposition."""
    circuit = QuantumCircuit(5, 1)
    circuit.sx(qubit)
    circuit.delay(24000, qubit)
    circuit.sx(qubit)
    circuit.measure(qubit, 0)
    return circuit


def ramsey_infidelity(hertz):
    return np.sin(np.pi * hertz * 24000 * 2e-9 / 9) ** 2


def listed(watch, column="job_ids"):
    return [job_id for ids in watch.history[column] for job_id in ids]
