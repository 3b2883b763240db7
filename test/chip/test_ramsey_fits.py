"""A usable stock fit is used, a doubtful one is refused by name, and none becomes zero unsaid."""

import dataclasses

import numpy as np
import pytest
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import RamseyXY, ZZRamsey
from uncertainties import ufloat

from qiskit_hamcert import idle_hamiltonian, idle_hamiltonian_from_data
from qiskit_hamcert.chip.ramsey_fits import fringes
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake, rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning:test")
DELAYS = np.linspace(0, 60e-6, 21)


def device(detuning=7e3, zz=0.0):
    h0 = idle_hamiltonian([0, 1], detunings={0: detuning, 1: 9e3}, zz_rates={(0, 1): zz})
    return SimulatedDevice.from_backend(fake("Algiers"), [0, 1], h0, seed=2)


def ramsey(qubit=0, osc_freq=5e4, delays=DELAYS, kind=RamseyXY, **analysis):
    experiment = kind([qubit], delays=delays, osc_freq=osc_freq)
    experiment.analysis.set_options(plot=False, **analysis)
    return experiment


def zz_ramsey(**options):
    experiment = ZZRamsey((0, 1), **{"max_delay": 60e-6, "num_delays": 24, **options})
    experiment.analysis.set_options(plot=False)
    return experiment


def run(experiment, backend, shots=500, **options):
    return experiment.run(backend, shots=shots, backend_run=True, **options).block_for_results()


def detuning(data):
    return idle_hamiltonian_from_data([0], data).coeffs[0].real / np.pi


class MyRamsey(RamseyXY):
    pass


USABLE = {
    "aliased": ramsey(osc_freq=2.06e6),
    "aliased the other way": ramsey(osc_freq=-7e5),
    "renamed result": ramsey(result_parameters=["tau"]),
    "subclass": ramsey(kind=MyRamsey),
}


@pytest.mark.parametrize("name", USABLE)
def test_a_usable_fit_gives_the_true_detuning(name):
    assert detuning(run(USABLE[name], device())) == pytest.approx(7e3, abs=300)


@pytest.mark.parametrize("hertz", [-100.0, -40e3])
def test_a_frequency_near_or_below_zero_is_used_although_its_flag_is_bad(hertz):
    data = run(ramsey(osc_freq=0), device(hertz), shots=2000)
    assert rows(data, "freq").iloc[0].quality == "bad"
    assert detuning(data) == pytest.approx(hertz, abs=400)


def test_a_slow_beat_that_fails_chi_squared_is_used():
    beating = device()
    beating.beats = {0: 3e3}
    data = run(ramsey(), beating, shots=8000)
    assert rows(data, "freq").iloc[0].quality == "bad"
    assert detuning(data) == pytest.approx(7e3, abs=300)


def changed(**attributes):
    backend = device()
    for name, value in attributes.items():
        setattr(backend, name, value)
    return backend


DOUBTFUL = {
    "analysis failed": lambda: run(ramsey(p0={"freq": np.nan}), device()),
    "was not run": lambda: run(ramsey(), device(), analysis=None),
    "no fringe": lambda: run(ramsey(), changed(readout_error=0.5)),
    "miss the curve": lambda: run(ramsey(), changed(beats={0: 15e3})),
    "miss the curve|no fringe": lambda: run(ramsey(fixed_parameters={"freq": 5e4}), device()),
    "too far apart": lambda: run(ramsey(osc_freq=1e5), device(1.3e5)),
}


@pytest.mark.parametrize("message", DOUBTFUL)
def test_a_doubtful_ramsey_is_refused_by_name(message):
    with pytest.raises(ValueError, match=rf"RamseyXY on qubits \[0\]: .*({message})"):
        detuning(DOUBTFUL[message]())


@pytest.mark.parametrize("flatten", [True, False])
def test_a_failed_fit_in_a_batch_is_refused_until_it_is_run_again(flatten):
    parts = [ramsey(0), ramsey(1, p0={"freq": np.nan})]
    data = run(BatchExperiment(parts, flatten_results=flatten), device())
    with pytest.raises(ValueError, match=r"RamseyXY on qubits \[1\]"):
        idle_hamiltonian_from_data([0, 1], data)
    h0 = idle_hamiltonian_from_data([0, 1], [data, run(ramsey(1), device())])
    assert dict((h0 / np.pi).to_list()) == pytest.approx({"IZ": 7e3, "ZI": 9e3}, abs=300)


@pytest.mark.parametrize(
    ("zz", "options"),
    [(20e3, {"num_rotations": -5}), (20e3, {"num_rotations": 18}), (150e3, {"num_rotations": 2})],
)
def test_a_mirrored_zz_fringe_is_refused_although_its_flag_is_good(zz, options):
    data = run(zz_ramsey(**options), device(zz=zz))
    row = rows(data, "zz").iloc[0]
    assert row.quality == "good"
    assert abs(row.value.n - zz) > 20e3
    with pytest.raises(ValueError, match=r"ZZRamsey on qubits \[0, 1\]: .* aliased or mirrored"):
        idle_hamiltonian_from_data([0, 1], data)


def test_neighbours_in_parallel_are_suspected_and_then_convicted():
    backend = device(zz=8e3)
    data = run(
        ParallelExperiment([ramsey(0, delays=DELAYS / 2), ramsey(1, delays=DELAYS / 2)]), backend
    )
    with pytest.warns(UserWarning, match=r"in parallel on the coupled qubits \[\(0, 1\)\]"):
        idle_hamiltonian_from_data([0, 1], data)
    with pytest.raises(ValueError, match="in parallel with qubit 1"):
        idle_hamiltonian_from_data([0, 1], [data, run(zz_ramsey(), backend)])


def test_a_gap_and_a_vague_fit_are_named():
    with pytest.warns(UserWarning, match=r"no RamseyXY on qubits \[1\]"):
        idle_hamiltonian_from_data([0, 1], run(ramsey(), device()))
    with pytest.warns(UserWarning, match=r"mostly noise on qubits \[0\]"):
        detuning(run(ramsey(osc_freq=2e6, delays=DELAYS / 100), device(0.0), shots=30))


def test_a_fit_without_errors_gets_one_from_its_points():
    (fringe,) = fringes(run(ramsey(), device()))
    hertz, error = fringe.fitted()
    row = fringe.row._replace(value=ufloat(hertz, np.nan))
    assert dataclasses.replace(fringe, row=row).fitted()[1] == pytest.approx(error, rel=0.3)


def test_an_explicit_osc_freq_wins_over_an_option_that_changed_after_the_run():
    data = run(ramsey(), device())
    same = idle_hamiltonian_from_data([0], data, osc_freq=5e4)
    data.experiment.set_experiment_options(osc_freq=2e5)
    with pytest.warns(UserWarning, match="osc_freq=50000 is taken .* now 200000"):
        assert idle_hamiltonian_from_data([0], data, osc_freq=5e4) == same
    assert same.coeffs[0].real / np.pi == pytest.approx(7e3, abs=300)
