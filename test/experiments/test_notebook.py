"""What a notebook shows: reprs, result rows and figures."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from qiskit_ibm_runtime.fake_provider import FakeFez

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice

QUBITS = [3, 1, 2]
H0 = hc.idle_hamiltonian(QUBITS, detunings={1: 4e3}, zz_rates={(1, 2): 6e3})


@pytest.fixture(scope="module")
def device():
    drift = hc.idle_hamiltonian(QUBITS, detunings={1: 12e3})
    return SimulatedDevice.from_backend(FakeFez(), QUBITS, H0 + drift, seed=1)


def test_an_experiment_says_what_it_tests(device):
    assert repr(hc.HamiltonianCertification([4], {"Z": 1.0}, 0.1, 2.0)) == (
        "<HamiltonianCertification of qubits [4], strategy='adaptive', probe='fidelity', time=0.1, "
        "epsilon=2, on no backend>"
    )
    assert "probe='rotation'" in repr(hc.ChangePointMonitor.for_idle(QUBITS, H0, device))
    assert repr(hc.HamiltonianLearning(range(9), FakeFez())) == (
        "<HamiltonianLearning of 9 qubits, idle for up to 6.4e-05 s, on fake_fez>"
    )


@pytest.mark.parametrize("kind", [hc.ChangePointMonitor, hc.HamiltonianCertification])
def test_each_qubit_and_pair_has_a_row_and_only_the_moved_one_is_bad(device, kind):
    data = kind.for_idle(QUBITS, H0, device, tolerance=1e3).run(backend_run=True)
    table = data.analysis_results(dataframe=True)
    rows = table[table.name.isin(["detuning", "zz_rate"])].itertuples()
    found = {tuple(each.index for each in row.components): row for row in rows}
    truth = {(1,): 16e3, (2,): 0, (3,): 0, (1, 2): 6e3, (2, 3): 0}
    assert {key: row.value.n for key, row in found.items()} == pytest.approx(truth, abs=2.5e3)
    assert [key for key, row in found.items() if row.quality != "good"] == [(1,)]
    assert [key for key, row in found.items() if row.moved] == [(1,)]

    figure = data.figure(0).figure
    if kind is hc.ChangePointMonitor:
        FigureCanvasAgg(figure).draw()
        (star,) = (line for line in figure.axes[0].lines if line.get_label() == "alarm")
        assert not star.get_window_extent().overlaps(
            figure.axes[0].get_legend().get_window_extent()
        )


def test_learning_shows_its_points_beside_the_fit(device):
    data = hc.HamiltonianLearning(QUBITS, device).run(backend_run=True).block_for_results()
    decay, misfit = data.figure(0).figure.axes[2:]
    times, contrast = decay.lines[1].get_data()
    assert contrast == pytest.approx(np.exp(-times * 1e-6 / device.lifetimes[1][1]), abs=0.15)
    residuals = misfit.lines[0].get_ydata()
    assert len(residuals) >= 2 * len(QUBITS) * len(times)
    assert 0.7 < float(misfit.get_title().split()[2]) < 1.3
    assert hc.HamiltonianEstimate.from_data(data)._repr_html_().count("<tr>") == 5
