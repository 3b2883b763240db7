import re

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import T1
from qiskit_ibm_runtime import SamplerV2

from qiskit_hamcert import (
    Baseline,
    ChangePointMonitor,
    DynamicParallelExperiment,
    HamiltonianCertification,
    MonitorState,
    hardware_violations,
    rydberg_chain,
)
from qiskit_hamcert.circuits.limits import broadcasts
from qiskit_hamcert.experiments.record import one_record
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import (
    EPSILON,
    IDLE,
    assert_counts_match,
    chain,
    exact_evolution,
    fake,
    pauli,
    predicted,
    rows,
    value,
)

LEFT, RIGHT, H0 = [2, 1, 0], [5, 6, 7], chain(range(3))
DELAYS = np.linspace(1e-6, 400e-6, 12)


def device(right_drift=0.0):
    identity = SparsePauliOp("III")
    truth = (H0 + pauli("Z", [1], right_drift, 3)).tensor(identity) + identity.tensor(H0)
    return SimulatedDevice.from_backend(fake(), LEFT + RIGHT, truth, seed=1)


def on(qubits, kind=HamiltonianCertification, **keywords):
    return kind(qubits, H0, IDLE, EPSILON, seed=1, **keywords)


SHAPES = {
    "batch": lambda parts, **keywords: BatchExperiment(parts, **keywords),
    "parallel": lambda parts, **keywords: DynamicParallelExperiment(parts, **keywords),
    "nested": lambda parts, **keywords: BatchExperiment(
        [DynamicParallelExperiment(parts[:2], flatten_results=False), parts[2]], **keywords
    ),
}


@pytest.fixture(scope="module")
def baselines():
    data = DynamicParallelExperiment([on(LEFT), on(RIGHT)]).run(device(), shots=2000)
    with pytest.raises(ValueError, match="physical_qubits must pick one"):
        Baseline.from_data(data)
    return [Baseline.from_data(data, physical_qubits=qubits) for qubits in (LEFT, RIGHT)]


@pytest.mark.parametrize(
    ("shape", "flatten"),
    [("batch", True), ("batch", False), ("parallel", False), ("nested", True)],
)
@pytest.mark.filterwarnings("ignore:The batch's shots make")
def test_monitors_keep_their_rates_and_states_beside_t1(baselines, shape, flatten):
    left, right = (on(b.physical_qubits, ChangePointMonitor, baseline=b) for b in baselines)
    composite = SHAPES[shape]([left, right, T1([10], DELAYS)], flatten_results=flatten)
    data = composite.run(device(2 * EPSILON), shots=300)

    states = [monitor.after(data).state for monitor in (left, right)]
    assert [(s.blocks, s.alarm, s.drifted_qubits) for s in states] == [
        (1, False, []),
        (1, True, [6]),
    ]
    assert MonitorState.from_data(data, physical_qubits=RIGHT) == states[1]
    for monitor, drift in (left, None), (right, pauli("Z", [1], 2 * EPSILON, 3)):
        monitor.backend = fake()
        found = one_record(data, None, monitor.physical_qubits).outcomes
        counts, rates = (
            np.hstack([o.mismatches for o in x]) for x in (found, predicted(monitor, drift))
        )
        assert_counts_match(counts, 300, rates)
    lifetime = value(data if flatten else data.child_data()[-1], "T1")
    assert lifetime.n == pytest.approx(fake().qubit_properties(10).t1, abs=4 * lifetime.s)
    assert lifetime.s < 0.3 * lifetime.n


def test_parallel_circuits_run_on_plain_aer():
    h0 = rydberg_chain(2)
    parts = [
        HamiltonianCertification(
            qubits, h0, 0.1, 4.0, evolution=exact_evolution(truth, 0.1), num_samples=count, seed=1
        )
        for qubits, truth, count in (([3, 0], h0, 60), ([1, 4], h0 + SparsePauliOp("ZI", 8), 40))
    ]
    composite = DynamicParallelExperiment(parts, AerSimulator())
    assert [(c.num_qubits, len(c.cregs)) for c in composite.circuits()] == [(4, 1)] * 60
    data = composite.run(shots=50)
    assert list(rows(data, "verdict").value) == ["accept", "reject"]
    assert list(rows(data, "drifted_qubits").value) == [[], [4]]
    assert rows(data, "rejection_rate").value.iloc[0].n == 0

    composite.analysis.component_analysis(0).set_options(delta=1e-30)
    assert list(rows(composite.analysis.run(data), "verdict").value) == ["inconclusive", "reject"]


@pytest.mark.parametrize("shape", [*SHAPES, "separate jobs"])
def test_composite_jobs_fit_the_budgets(shape):
    parts = [on(LEFT, num_samples=18), on(RIGHT, num_samples=18), T1([10], DELAYS)]
    for part in parts[:2]:
        part.set_experiment_options(max_broadcasts=5)
    composite = SHAPES.get(shape, BatchExperiment)(parts, backend=device())
    if shape == "separate jobs":
        composite.set_experiment_options(separate_jobs=True)
    composite.set_run_options(shots=5)
    planned = composite.job_info() if shape == "parallel" else None
    jobs = composite.run(backend_run=True, analysis=None).block_for_results().jobs()
    if planned:
        assert len(jobs) == planned["Total number of jobs"]
    sent = [
        job.circuits() if hasattr(job, "circuits") else [i.circuit for i in job.inputs.items]
        for job in jobs
    ]
    assert sum(broadcasts(circuit) for circuits in sent for circuit in circuits) > 15
    for circuits in sent:
        assert sum(map(broadcasts, circuits)) <= 5
        assert [
            fault for fault in hardware_violations(circuits, fake(), 5) if "JSON" not in fault
        ] == []


@pytest.mark.parametrize("shape", ["batch", "nested"])
def test_a_batch_shows_its_circuits_and_corrects_its_job_count(shape):
    parts = [on(LEFT, num_samples=18), on(RIGHT, num_samples=18), T1([10], DELAYS)]
    parts[0].set_experiment_options(max_broadcasts=5)
    batch = SHAPES[shape](parts, backend=device())
    batch.set_run_options(shots=5)
    shown, own = batch.circuits(), batch.component_experiment(0).circuits()
    index = next(i for i, circuit in enumerate(own) if circuit.has_control_flow_op())
    moved = shown[index].copy_empty_like().compose(own[index], range(own[index].num_qubits))
    assert shown[index].decompose() == moved

    with pytest.warns(UserWarning, match="leaves out the job budgets") as caught:
        batch.job_info()
    limit = int(re.search(r"max_circuits=(\d+)", str(caught[0].message))[1])
    jobs = batch.run(backend_run=True, analysis=None).block_for_results().jobs()
    batch.set_experiment_options(max_circuits=limit)
    assert batch.job_info()["Total number of jobs"] == len(jobs) > 1


def test_the_stock_parallel_takes_static_and_refuses_dynamic_circuits():
    with pytest.raises(ValueError, match="Use DynamicParallelExperiment"):
        ParallelExperiment([on(LEFT), on(RIGHT)]).run(device(), shots=5)
    parts = [on(qubits, strategy="static") for qubits in (LEFT, RIGHT)]
    data = ParallelExperiment(parts).run(device(), shots=300)
    for part in parts:
        part.backend = fake()
        found = one_record(data, None, part.physical_qubits).outcomes
        counts, rates = (np.hstack([o.mismatches for o in x]) for x in (found, predicted(part)))
        assert_counts_match(counts, 300, rates)


def test_a_composite_cannot_slip_past_the_checks():
    backend = device()
    sampler = SamplerV2(backend, options={"twirling": {"enable_gates": True}})
    with pytest.raises(ValueError, match="twirling"):
        BatchExperiment([on(LEFT)]).run(sampler=sampler, shots=5)
    with pytest.raises(ValueError, match="baseline is needed"):
        BatchExperiment([on(LEFT, ChangePointMonitor)]).run(backend, shots=5)
    with pytest.warns(UserWarning, match=r"set_run_options\(shots=\d+\)"):
        BatchExperiment([on(LEFT)], backend)._finalize()
