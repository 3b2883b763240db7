"""The paper's Figure 1 on a lab's chip that drifts at random, beside a fixed schedule and never.

During each job, one of two qubits may jump. The job is a Ramsey circuit on both, and is
spoiled if a true detuning costs a qubit 1% or more. The repair is the stock RamseyXY, which is
really run in the watches. The fixed schedule repeats it on both qubits, as often as the watch's
whole cost would pay for; there its errors are drawn from those of the real runs.
"""

import tempfile
from unittest import mock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_experiments.framework import BatchExperiment
from qiskit_experiments.library import RamseyXY

import qiskit_hamcert as hc
from qiskit_hamcert.circuits.timing import circuit_lengths
from qiskit_hamcert.execution import cost
from qiskit_hamcert.report.page import PageWriter
from qiskit_hamcert.simulation import SimulatedDevice

QUBITS, JOBS, SCHEDULES = [0, 1], 100, 1000
JUMP_CHANCE, JUMP_HERTZ, DRIFT_HERTZ = 0.08, (15e3, 50e3), 10e3
JOB_IDLES, JOB_SHOTS, SPOILED = 4e-6, 4000, 0.01
DELAYS, OSC_FREQ, RAMSEY_SHOTS = np.linspace(0, 40e-6, 21), 1e5, 200


def jump(offsets, rng):
    if rng.random() < JUMP_CHANCE:
        offsets[rng.integers(len(offsets))] += rng.choice([-1, 1]) * rng.uniform(*JUMP_HERTZ)


def is_spoiled(offsets):
    return bool((np.sin(np.pi * offsets * JOB_IDLES) ** 2 >= SPOILED).any())


class Lab:
    def __init__(self, seed):
        gates = ["cz", "rz", "sx", "x"]
        chip = GenericBackendV2(2, gates, control_flow=True, seed=1)
        self.h0 = hc.idle_hamiltonian(QUBITS, zz_rates={(0, 1): 3e3})
        self.device = SimulatedDevice.from_backend(chip, QUBITS, self.h0, seed=seed)
        self.rng, self.offsets = np.random.default_rng(seed), np.zeros(len(QUBITS))
        self.runs, self.repairs, self.repair_seconds, self.residuals = {}, 0, 0.0, []
        self.circuit = QuantumCircuit(2)
        self.circuit.sx(QUBITS)
        self.circuit.delay(16 * round(JOB_IDLES / chip.dt / 16), QUBITS)
        self.circuit.sx(QUBITS)
        self.circuit.measure_all()

    def options(self):
        return {
            "jobs": {f"job {n}": lambda n=n: self.job(n) for n in range(JOBS)},
            "recalibrate": self.retune,
            "rerun": True,
            "sampler": BackendSamplerV2(backend=self.device),
            "progress": False,
        }

    def job(self, number):
        jump(self.offsets, self.rng)
        self.tune()
        self.runs.setdefault(number, []).append(is_spoiled(self.offsets))
        # Its counts do not matter here. It is billed below for its real shots.
        return self.device.run(self.circuit, shots=1)

    def retune(self, alarm):
        qubits = alarm.drifted_qubits or QUBITS
        parts = [RamseyXY([qubit], self.device, DELAYS, OSC_FREQ) for qubit in qubits]
        for part in parts:
            part.analysis.set_options(plot=False)
        data = BatchExperiment(parts, self.device).run(shots=RAMSEY_SHOTS, backend_run=True)
        for qubit in qubits:
            found = hc.idle_hamiltonian_from_data([qubit], data)
            self.offsets[qubit] -= found.coeffs[0].real / np.pi
        self.tune()
        self.repairs += 1
        self.repair_seconds += self.ramsey_seconds(len(qubits))
        self.residuals += list(self.offsets[qubits])

    def tune(self):
        detunings = dict(zip(QUBITS, self.offsets, strict=True))
        self.device.hamiltonian = self.h0 + hc.idle_hamiltonian(QUBITS, detunings=detunings)

    def ramsey_seconds(self, qubits):
        readout = self.device.target["measure"][0,].duration
        return self.seconds(list(DELAYS + readout) * 2 * qubits, RAMSEY_SHOTS)

    def job_seconds(self):
        return self.seconds(circuit_lengths([self.circuit], self.device), JOB_SHOTS)

    def seconds(self, lengths, shots):
        return cost.qpu_seconds(self.device, lengths, shots, per_job=len(lengths))


def idle_watch(lab):
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(PageWriter, "write"):
        watch = hc.ChipWatch(lab.device, folder, drift_hz=DRIFT_HERTZ, **lab.options())
        return watch.run().qpu_seconds


def papers_monitor(lab):
    epsilon = np.pi * DRIFT_HERTZ
    plan = hc.plan_monitor(lab.device, QUBITS, lab.h0, epsilon, seed=1)
    test = hc.HamiltonianCertification(QUBITS, lab.h0, plan.time, epsilon, lab.device, seed=1)
    test.set_run_options(shots=plan.baseline_shots)
    monitor = plan.monitor(hc.Baseline.from_data(test.run(backend_run=True)))
    assert monitor.spec.strategy.name == "adaptive"
    monitor.analysis = None
    watch = hc.Watch(monitor, **lab.options())
    return test.qpu_seconds() + watch.run().qpu_seconds


def scheduled(recalibrations, residuals, rng):
    """The mean share of spoiled jobs, with so many recalibrations spread evenly over them."""
    spoiled, before = 0, np.floor(np.arange(JOBS + 1) * (recalibrations + 1) / JOBS)
    for _ in range(SCHEDULES):
        offsets = np.zeros(len(QUBITS))
        for number in range(JOBS):
            if number and before[number] > before[number - 1]:
                offsets = rng.choice(residuals, len(QUBITS))
            jump(offsets, rng)
            spoiled += is_spoiled(offsets)
    return spoiled / (SCHEDULES * JOBS)


def main():
    rng = np.random.default_rng(0)
    for name, watch in ("An idle watch", idle_watch), ("The paper's monitor", papers_monitor):
        lab = Lab(seed=1)
        checks = watch(lab)
        runs = list(lab.runs.values())
        reruns = sum(len(each) - 1 for each in runs)
        needless = sum(not spoiled for each in runs for spoiled in each[:-1])
        total = checks + lab.repair_seconds + reruns * lab.job_seconds()
        count = int(total / lab.ramsey_seconds(len(QUBITS)))
        print(
            f"{name}: {sum(each[-1] for each in runs)} of {JOBS} jobs end up spoiled, and "
            f"{sum(each[0] for each in runs)} were at their first run.\n"
            f"  Checks {checks:.0f} s; {lab.repairs} repairs {lab.repair_seconds:.0f} s; {reruns} "
            f"reruns ({needless} needless) {reruns * lab.job_seconds():.0f} s; in all "
            f"{total:.0f} s. The jobs themselves take {JOBS * lab.job_seconds():.0f} s.\n"
            f"  For that, a fixed schedule recalibrates {count} times, and leaves "
            f"{scheduled(count, lab.residuals, rng):.1%} spoiled.",
            flush=True,
        )
    print(f"Never: {scheduled(0, [0.0], rng):.1%} spoiled, at no cost.")
