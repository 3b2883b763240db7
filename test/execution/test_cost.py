"""The one formula for QPU time, against the procedure in IBM's guide "Workload usage"."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, generate_preset_pass_manager
from qiskit_experiments.framework import BatchExperiment
from qiskit_ibm_runtime import SamplerV2

from qiskit_hamcert import (
    ChangePointMonitor,
    HamiltonianCertification,
    HamiltonianLearning,
    idle_hamiltonian,
)
from qiskit_hamcert.circuits import timing
from qiskit_hamcert.execution.route import Route
from test.scenarios import H0, Vendor, new_service
from test.support import fake

QUBITS = [0, 1, 2]
QUESTION = QUBITS, idle_hamiltonian(QUBITS, detunings={1: 2e3}), 40e-6, np.pi * 5e3
ROTATION = {"strategy": "static", "drifts": "diagonal", "probe": "rotation", "seed": 1}


def by_the_guide(experiment, rep_delay):
    target = experiment.backend.target
    scheduler = generate_preset_pass_manager(0, target=target, scheduling_method="alap")
    lengths = [each.estimate_duration(target) for each in scheduler.run(sent(experiment))]
    reset = target["reset"][(0,)].duration
    return 2 + experiment.shots * sum(length + reset + rep_delay for length in lengths)


def sent(experiment):
    return experiment._transpiled_circuits()


def test_a_run_costs_what_the_guide_says_whoever_sets_the_delay():
    monitor = ChangePointMonitor(*QUESTION, fake("Fez"), **ROTATION)
    usual, shots = by_the_guide(monitor, 250e-6), monitor.shots * len(sent(monitor))
    assert monitor.qpu_seconds() == pytest.approx(usual)
    sampler = SamplerV2(fake("Fez"), {"execution": {"rep_delay": 400e-6}})
    assert monitor.qpu_seconds(sampler) == pytest.approx(usual + shots * 150e-6)
    monitor.set_run_options(rep_delay=0.0)
    assert monitor.qpu_seconds(sampler) == pytest.approx(usual - shots * 250e-6)


def test_each_job_adds_two_seconds():
    monitor = ChangePointMonitor(*QUESTION, fake("Fez"), **ROTATION)
    whole = monitor.qpu_seconds()
    monitor.set_experiment_options(max_circuits=-(-len(sent(monitor)) // 3))
    assert monitor.qpu_seconds() == pytest.approx(whole + 4)


def test_dynamic_circuits_are_timed_with_their_feed_forward():
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(0)
    circuit.measure(0, 0)
    reading = fake("Fez").target["measure"][(0,)].duration
    lengths = timing.circuit_lengths([circuit] * 20, fake("Fez"))
    assert lengths == pytest.approx([2 * reading + 600e-9] * 20)


def test_a_vendors_delay_counts_by_every_route():
    vendor = Vendor()
    sampler = BackendSamplerV2(backend=vendor, options={"run_options": {"rep_delay": 2e-3}})
    assert Route(vendor).rep_delay({}) is None
    vendor.options.update_options(rep_delay=1e-3)
    assert Route(vendor).rep_delay({}) == 1e-3
    assert Route(vendor, sampler).rep_delay({}) == 2e-3
    assert Route(vendor, sampler).rep_delay({"rep_delay": 3e-3}) == 3e-3


@pytest.mark.parametrize("shape", [lambda test: test, lambda test: BatchExperiment([test])])
@pytest.mark.filterwarnings("ignore:The batch's shots make")
def test_the_samplers_delay_counts_towards_a_jobs_three_hours(shape):
    service = new_service()
    service.configuration["rep_delay_range"] = [0, 5000]
    service.backend.refresh()
    sampler = SamplerV2(service.backend, {"execution": {"rep_delay": 4e-3}})
    test = HamiltonianCertification([0], H0, 1e-5, 4e4, strategy="static")
    with pytest.raises(ValueError, match="hours for one circuit"):
        shape(test).run(sampler=sampler, shots=5_000_000)
    assert not service.jobs


def test_the_cost_is_not_that_of_an_earlier_backend_of_the_same_name():
    seconds = []
    for readout in 1e-6, 101e-6:
        backend = GenericBackendV2(2, seed=1)
        backend.target.update_instruction_properties(
            "measure", (0,), InstructionProperties(readout)
        )
        seconds.append(HamiltonianLearning([0], backend).shot_seconds())
    assert seconds[1] - seconds[0] == pytest.approx(100e-6, rel=0.01)
