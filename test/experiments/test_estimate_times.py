"""An estimate knows when and where it was measured, by whichever way it is reached."""

from datetime import datetime, timezone

import pytest
from qiskit_experiments.framework import BatchExperiment, ExperimentData

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake, value


@pytest.mark.parametrize("is_flat", [True, False])
def test_the_part_of_a_batch_and_its_saved_counts_are_dated(is_flat):
    device = SimulatedDevice.from_backend(fake("ManilaV2"), [1], hc.idle_hamiltonian([1]), seed=1)
    learning = hc.HamiltonianLearning([1], device)
    learning.analysis.set_options(plot=False)
    batch = BatchExperiment([learning], device, flatten_results=is_flat)
    batch.set_run_options(shots=learning.shots)
    before = datetime.now(timezone.utc)
    data = batch.run(backend_run=True).block_for_results()
    after = datetime.now(timezone.utc)

    rebuilt = ExperimentData()
    rebuilt.metadata.update(data.metadata if is_flat else data.child_data(0).metadata)
    rebuilt.add_data(data.data() if is_flat else data.child_data(0).data())
    rebuilt = (batch if is_flat else learning).analysis.run(rebuilt).block_for_results()
    own = data if is_flat else data.child_data(0)
    estimates = [hc.HamiltonianEstimate.from_data(each) for each in (data, own, rebuilt)]
    for estimate in *estimates, value(own, "estimate"), value(rebuilt, "estimate"):
        assert before <= estimate.time <= after
        assert estimate.backend_name == device.name
