import copy

import numpy as np
import pytest
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_experiments.framework import BatchExperiment
from qiskit_experiments.library import RamseyXY, ZZRamsey

from qiskit_hamcert import idle_chip, idle_hamiltonian, idle_hamiltonian_from_data
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.backends import verdicts
from test.support import fake, value

QUBITS = [3, 1, 2]
# Written by hand in rad/s, so that no sign or factor comes from the code under test.
TRUTH = {"IIZ": 9e4, "IZI": -5e4, "ZII": 2e4, "ZIZ": 3e4, "ZZI": -2e4}


@pytest.fixture(scope="module")
def calibrations():
    device = SimulatedDevice.from_backend(fake(), QUBITS, TRUTH, seed=1)
    delays = np.linspace(0, 60e-6, 41)
    ramseys = [RamseyXY([q], delays=delays, osc_freq=1e5 + 1e4 * q) for q in QUBITS]
    pairs = [ZZRamsey(pair, max_delay=100e-6, num_delays=40) for pair in ((3, 2), (1, 2))]
    runs = BatchExperiment(ramseys), BatchExperiment(pairs[:1], flatten_results=False), pairs[1]
    return [run.run(device, shots=600, backend_run=True) for run in runs]


def test_stock_ramsey_results_give_back_the_true_hamiltonian(calibrations):
    found = dict(idle_hamiltonian_from_data(QUBITS, calibrations).to_list())
    assert found == pytest.approx(TRUTH, abs=700)


def test_hertz_mean_what_the_stock_experiments_report():
    h0 = idle_hamiltonian([1, 2], detunings={1: -20e3, 2: 7e3}, zz_rates={(1, 2): 15e3})
    device = SimulatedDevice.from_backend(fake(), [1, 2], h0, seed=1)
    ramsey = RamseyXY([1], device, np.linspace(0, 60e-6, 31), osc_freq=1e5).run(shots=400)
    zz = ZZRamsey((1, 2), device, max_delay=100e-6, num_delays=30).run(shots=400)
    assert (value(ramsey, "freq").n - 1e5, value(zz, "zz").n) == pytest.approx(
        (-20e3, 15e3), abs=300
    )


def test_unusable_results_are_refused(calibrations):
    with pytest.raises(ValueError, match="twice"):
        idle_hamiltonian_from_data(QUBITS, calibrations * 2)
    with pytest.raises(ValueError, match="no RamseyXY"):
        idle_hamiltonian_from_data([40], calibrations)
    loaded = calibrations[0].block_for_results().copy()
    loaded._experiment = None
    with pytest.raises(ValueError, match="osc_freq must be given"):
        idle_hamiltonian_from_data([1], loaded)
    field = idle_hamiltonian_from_data([1], loaded, osc_freq=1.1e5).coeffs[0]
    assert field == pytest.approx(TRUTH["IZI"] + TRUTH["ZZI"], abs=700)
    loaded.add_analysis_results(
        name="freq",
        value=value(loaded, "freq"),
        quality="bad",
        experiment="RamseyXY",
        components=loaded.metadata["device_components"][:1],
    )
    with pytest.raises(ValueError, match="bad fit"):
        idle_hamiltonian_from_data([3], loaded, osc_freq=0)


def test_a_chip_leaves_out_and_names_its_hopeless_qubits():
    backend = fake("Kingston")
    chip, target = idle_chip(backend, zz_rates=4e3, detunings={0: 1e3}), backend.target
    assert sorted([*chip.physical_qubits, *chip.excluded]) == list(range(156))
    assert "readout error is 0.17" in chip.excluded[1]
    assert all(q in chip.excluded for q in range(156) if target["sx"][q,].error == 1)
    assert all(target.qubit_properties[q].t2 >= 20e-6 for q in chip.physical_qubits)
    couplings = {
        frozenset(chip.physical_qubits[i] for i in qubits): strength
        for letters, qubits, strength in chip.hamiltonian.to_sparse_list()
        if letters == "ZZ"
    }
    edges = {
        frozenset(edge) for edge in backend.coupling_map if chip.excluded.keys().isdisjoint(edge)
    }
    assert couplings == pytest.approx(dict.fromkeys(edges, np.pi / 2 * 4e3))


def test_a_qubit_missing_from_the_target_is_faulty():
    backend = type(fake())()
    backend._target = copy.deepcopy(backend.target)
    del backend.target["measure"][7,]
    rebuilt = type(backend.target)(num_qubits=156, qubit_properties=backend.target.qubit_properties)
    for name in "sx", "measure", "cz":
        rebuilt.add_instruction(
            backend.target.operation_from_name(name), dict(backend.target[name])
        )
    backend._target = rebuilt
    assert idle_chip(backend, zz_rates=0).excluded[7] == "reported as faulty"


def test_a_chip_needs_no_rates_but_says_that_it_has_none(recwarn):
    chip, with_rates = idle_chip(fake()), idle_chip(fake(), zz_rates=0)
    assert chip.physical_qubits == with_rates.physical_qubits
    assert str(chip.physical_qubits) in repr(chip)
    assert not with_rates.hamiltonian.coeffs.any()
    assert not recwarn
    with pytest.warns(UserWarning, match="no zz_rates"):
        assert chip.hamiltonian == with_rates.hamiltonian


def test_a_coupler_with_a_dead_gate_still_couples():
    chip = idle_chip(fake())
    dead = {pair for pair, known in fake().target["cz"].items() if known.error == 1}
    assert dead & set(chip.pairs)
    assert all(a < b and {a, b} <= set(chip.physical_qubits) for a, b in chip.pairs)


@pytest.mark.parametrize("basis", [["r", "cz"], ["u", "cx"], ["rx", "rz", "cz"]])
def test_a_basis_without_sx_is_not_a_fault(basis):
    backend = GenericBackendV2(3, basis_gates=basis, seed=1)
    assert idle_chip(backend).physical_qubits == (0, 1, 2)
    backend.target[basis[0]][1,].error = 1.0
    assert idle_chip(backend).excluded == {1: f"its {basis[0]} error is 1"}


def test_a_backend_that_cannot_turn_a_qubit_says_so():
    with pytest.raises(ValueError, match="no known gate that turns it"):
        idle_chip(GenericBackendV2(2, basis_gates=["rz", "cz"], seed=1))


@pytest.mark.parametrize("figure", [None, float("nan"), -1e-4])
def test_a_qubit_with_an_impossible_or_missing_figure_is_left_out(figure):
    backend = GenericBackendV2(5, seed=1)
    backend.target.qubit_properties = [
        QubitProperties(t1=1e-4, t2=figure if qubit == 1 else 1e-4) for qubit in range(5)
    ]
    for name, qubit in ("measure", 2), ("sx", 3):
        backend.target.update_instruction_properties(
            name, (qubit,), InstructionProperties(error=figure)
        )
    said = "not reported" if figure is None else f"reported as {figure}"
    assert idle_chip(backend).excluded == {
        1: f"its T2 is {said}",
        2: f"its readout error is {said}",
        3: f"its pulse error is {said}",
    }
    assert list(idle_chip(backend, min_t2=0, max_readout_error=1).excluded) == [3]


def test_a_backend_that_reports_no_noise_keeps_every_qubit():
    assert not idle_chip(GenericBackendV2(3, noise_info=False)).excluded


# No clock and no sx; a dt of 3.6e-18 s; one qubit; two kinds of two-qubit gate.
@pytest.mark.parametrize("name", ["LondonV2", "PoughkeepsieV2", "ArmonkV2", "CairoV2"])
def test_both_probes_certify_on_odd_backends(name):
    assert verdicts(fake(name)) == ["accept", "accept", "reject", "reject"]
