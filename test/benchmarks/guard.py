"""Guarded jobs through IBM's real client, on the stand-in for its service with Fez's figures."""

import contextlib
import itertools
import json
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime import EstimatorV2, Executor, QuantumProgram, SamplerV2
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import IBMRuntimeError
from qiskit_ibm_runtime.fake_provider import FakeFez
from rustworkx import longest_simple_path

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.measure import seconds
from test.guard.support import new_service, waiting_ghz, watch_of
from test.transpiler.circuits import ansatz, ghz, trotter

LINE = [1, 2, 3]
HEALTHY, DRIFTED = {1: 3e3, 2: -2e3, 3: 1e3}, {1: 33e3, 2: -2e3, 3: 46e3}
OPTIONS = {
    "default": {},
    "decoupling": {"dynamical_decoupling": {"enable": True}},
    "gate twirling": {"twirling": {"enable_gates": True}},
    "resilience 2": {"resilience_level": 2},
}
CIRCUITS = {"GHZ": ghz(3), "Trotter": trotter(3, steps=6), "ansatz": ansatz(3, reps=6)}
SHOTS, TRIALS = 8192, 30


def chip(detunings, qubits=LINE):
    rates = dict.fromkeys(itertools.pairwise(qubits), 4e3)
    return hc.idle_hamiltonian(qubits, detunings=detunings, zz_rates=rates)


@contextlib.contextmanager
def watched(qubits=LINE, watches=LINE, blocks=1):
    service = new_service("fez", qubits)
    service.device.hamiltonian = chip(HEALTHY, qubits)
    with tempfile.TemporaryDirectory() as folder, service.keeping_time():
        yield service, watch_of(service, Path(folder, "w"), watches, progress=False).run(blocks)


def accuracy():
    """The rms error over all 14 products of X, or of Y, and what shot noise alone would give."""
    masks = list(itertools.product([0, 1], repeat=3))[1:]
    labels = ["".join(p if bit else "I" for bit in mask) for p in "XY" for mask in masks]
    with watched() as (service, watch):
        for state, detunings in ("healthy", HEALTHY), ("drifted", DRIFTED):
            service.device.hamiltonian = chip(detunings)
            # The job that meets a drift finds it. The next ones gain.
            watch.guard(SamplerV2(service.backend), share=1).run(
                [waiting_ghz(service.backend, LINE, measured=True)], shots=100
            ).result()
            for (name, circuit), option in itertools.product(CIRCUITS.items(), OPTIONS):
                ideal = [Statevector(circuit).expectation_value(SparsePauliOp(x)) for x in labels]
                played = transpile(circuit, service.backend, initial_layout=LINE, seed_transpiler=1)
                pubs = [(played, [SparsePauliOp(x).apply_layout(played.layout) for x in labels])]
                plain = EstimatorV2(service.backend, {**OPTIONS[option], "default_shots": SHOTS})
                found = [each.run(pubs).result()[0].data for each in (plain, watch.guard(plain))]
                errors = [np.sqrt(np.mean(np.abs(each.evs - ideal) ** 2)) for each in found]
                noise = np.sqrt(np.mean(found[1].stds ** 2))
                figures = f"plain {errors[0]:.3f}, guarded {errors[1]:.3f}, noise {noise:.3f}"
                print(f"{state}, {name}, {option}: {figures}", flush=True)


def cost():
    for watches in LINE, None:
        with watched(watches=watches, blocks=0) as (service, watch):
            backend, twirled = service.backend, {"twirling": {"enable_gates": True}}
            cases = [(SamplerV2, {}), (SamplerV2, twirled), (EstimatorV2, {}), (Executor, {})]
            for (kind, options), shots in itertools.product(cases, (100, 1009, 100_000)):
                if watches is None and (options or kind is EstimatorV2):
                    continue
                pubs = [waiting_ghz(backend, LINE, measured=kind is not EstimatorV2)]
                if kind is Executor:
                    primitive, circuit, pubs = kind(backend), pubs[0], QuantumProgram(shots)
                    pubs.append_circuit_item(circuit)
                else:
                    primitive = kind(backend, {**options, "default_shots": shots})
                before = len(service.jobs)
                jobs = [each.run(pubs) for each in (primitive, watch.guard(primitive, share=1))]
                jobs[1].result()
                plain, guarded = (service.jobs[job.job_id()] for job in jobs)
                print(
                    f"{watches or 'whole chip'}, {kind.__name__} {options}, {shots}: "
                    f"{guarded['shots'] - plain['shots']} more shots, "
                    f"{guarded['seconds'] - plain['seconds']:.2f} s more, "
                    f"{len(service.jobs) - before - 2} more jobs",
                    flush=True,
                )


def passing_faults():
    """Each trial starts from a copy of one folder. A block an hour away meets a healthy chip."""
    with watched(blocks=5) as (service, first):
        device, pubs = service.device, [waiting_ghz(service.backend, LINE, measured=True)]
        lifetimes, start = dict(device.lifetimes), service.now

        @contextlib.contextmanager
        def passing(fault, qubit):
            if fault == "20 kHz":
                device.hamiltonian = chip({**HEALTHY, qubit: HEALTHY[qubit] + 20e3})
            elif fault == "T1 of 15 µs":
                device.lifetimes = {qubit: (15e-6, min(lifetimes[qubit][1], 30e-6))}
            yield
            device.hamiltonian, device.lifetimes = chip(HEALTHY), lifetimes

        for fault in "20 kHz", "T1 of 15 µs", "none":
            verdicts = {"in the job": [], "an hour away": []}
            for trial, where in itertools.product(range(TRIALS), verdicts):
                if where == "an hour away" and trial % 3 != trial // 3 % 3:
                    continue  # These take three jobs each, so a third of the trials must do.
                qubit, folder = LINE[trial % 3], first.folder.with_name("trial")
                shutil.rmtree(folder, ignore_errors=True)
                watch = watch_of(
                    service, shutil.copytree(first.folder, folder), LINE, progress=False
                )
                service.put("now", start + 3600)
                service.put("busy_until", 0)
                sampler = SamplerV2(service.backend)
                with passing(fault, qubit):
                    job = (watch.guard(sampler) if where == "in the job" else sampler).run(pubs)
                if where == "an hour away":
                    service.wait(3600)
                    watch.run(1)
                verdict = job.verdict() if where == "in the job" else watch.check(job)
                verdicts[where].append((verdict.hurt, f"(qubit {qubit}:" in verdict.note))
            for where, found in verdicts.items():
                hurt = [each for each, _ in found]
                print(
                    f"{fault}, block {where}: of {len(found)}, {found.count((True, True))} hurt on "
                    f"account of that qubit, {hurt.count(True)} hurt, {hurt.count(None)} unknown, "
                    f"{hurt.count(False)} cleared",
                    flush=True,
                )


def preparation():
    """The CPU time of ``run`` up to the request, which the service then fails."""
    with watched(watches=None) as (service, watch):
        backend = service.backend
        graph = backend.coupling_map.graph.to_undirected(multigraph=False)
        # Without the couplers between rows but those at their ends, the longest path is quick.
        graph.remove_nodes_from(_inner_bridges(graph))
        line = list(longest_simple_path(graph))[:100]
        circuit, rng = QuantumCircuit(backend.num_qubits, 100), np.random.default_rng(1)
        for layer in range(101):
            for qubit in line:
                circuit.rz(rng.uniform(0, 6), qubit)
                circuit.sx(qubit)
            for first in range(layer % 2, 99, 2):
                circuit.cz(line[first], line[first + 1])
        circuit.measure(line, range(100))
        plain = SamplerV2(backend, {"twirling": {"enable_gates": True, "enable_measure": True}})

        def prepare(sampler):
            service.fail("program_run", RequestsApiError("Unavailable", 503))
            with contextlib.suppress(IBMRuntimeError):
                sampler.run([circuit])

        guard = watch.guard(plain, share=1)
        # In turn, so that a slow spell of the machine does not fall on one of them alone.
        times = [[seconds(lambda x=x: prepare(x), 1) for x in (plain, guard)] for _ in range(5)]
        own, guarded = np.min(times, axis=0)
        rides = len(list((watch.folder / "rides").glob("hamcert-*")))
        print(
            f"{circuit.count_ops()['cz']} CZs, {rides} rides: the client takes {own:.2f} s, and "
            f"guarding adds {guarded - own:.2f} s, or {guarded / own - 1:.2f} of that. "
            f"Turn by turn: {' '.join(f'{b / a - 1:.2f}' for a, b in times)}"
        )


def _inner_bridges(graph):
    """Fez's rows have 16 qubits and are joined by groups of 4. Keep one of each group."""
    return [16 + 20 * row + n for row in range(7) for n in range(4) if n != 3 * (1 - row % 2)]


def rehearsal():
    """A default Estimator job on three qubits of a simulated FakeFez, in local mode."""
    device = SimulatedDevice.from_backend(FakeFez(), LINE, chip(DRIFTED), seed=1)
    device.acts_during = "circuit"
    pubs = [waiting_ghz(device, LINE)]
    print(f"plain: {seconds(lambda: EstimatorV2(device).run(pubs).result(), 1):.2f} s")
    for name, qubits in ("3 qubits", LINE), ("whole chip", None):
        with tempfile.TemporaryDirectory() as folder:
            watch = hc.ChipWatch(device, folder, qubits=qubits, progress=False)
            estimator = watch.guard(EstimatorV2(device), share=1)
            for carried in "learning", "block", "block":
                start = time.process_time()
                job = estimator.run(pubs)
                job.result()
                done = time.process_time()
                job.verdict()
                print(
                    f"{name} watched, with a {carried}: {done - start:.2f} s, and "
                    f"{time.process_time() - done:.2f} s for the verdict",
                    flush=True,
                )


def endurance():
    with tempfile.TemporaryDirectory() as folder:
        # A fresh process, because it forks, and an earlier benchmark may have started threads.
        command = [sys.executable, "-m", "test.guard.ordeal", folder, "300", "30"]
        audit = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    for name, value in audit.items():
        print(f"{name}: {value}")


PARTS = [accuracy, cost, passing_faults, preparation, endurance, rehearsal]


def main(names=()):
    warnings.filterwarnings("ignore", "No positive, finite standard errors")
    for part in PARTS:
        if not names or part.__name__ in names:
            print(f"-- {part.__name__}", flush=True)
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
