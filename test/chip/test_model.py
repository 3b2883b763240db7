"""``ChipModel``, against the truth of simulated devices and against made-up histories."""

import json
import pickle
import shutil
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

import qiskit_hamcert as hc
from qiskit_hamcert.history.pooling import snapshot_of
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.statistics.fit import Fit, Quantity
from test.history.made_up import ERROR, FROZEN, PAUSE, START, MadeUp
from test.support import fake, value

QUBITS, DETUNINGS, RATES = [2, 1, 0], {0: 3e3, 1: -8e3, 2: 20e3}, {(0, 1): 4e3, (1, 2): 6e3}
PHASES = 0.03, -0.02, 0.05


def is_near(found, truth):
    return abs(found.n - truth) < 4 * found.s


def row_of(model, term, *qubits):
    (row,) = (r for r in model.table().itertuples() if (r.term, r.qubits) == (term, qubits))
    return row


@pytest.fixture(scope="module")
def device():
    h = hc.idle_hamiltonian(QUBITS, detunings=DETUNINGS, zz_rates=RATES)
    device = SimulatedDevice.from_backend(fake(), QUBITS, h, seed=1)
    device.lifetimes, device.readout_error = {1: (80e-6, 40e-6)}, {1: 0.06}
    error = QuantumCircuit(2)
    error.rz(PHASES[0], 0)
    error.rz(PHASES[1], 1)
    error.cp(-PHASES[2], 0, 1)
    device.miscalibrate("cz", (0, 1), error)
    return device


@pytest.fixture(scope="module")
def learned(device):
    layers = [hc.HamiltonianLearning.for_layer(x, device) for x in hc.gate_layers(device, QUBITS)]
    experiments = [hc.HamiltonianLearning(QUBITS, device), *layers]
    for experiment in experiments:
        experiment.analysis.set_options(plot=False)
    return [experiment.run().block_for_results() for experiment in experiments]


@pytest.fixture(scope="module")
def model(learned):
    return hc.ChipModel.from_estimates(*map(hc.HamiltonianEstimate.from_data, learned))


def test_estimates_give_every_figure_of_the_device(model, device):
    assert all(is_near(model.detunings[q], truth) for q, truth in DETUNINGS.items())
    assert all(is_near(model.zz_rates[pair], truth) for pair, truth in RATES.items())
    assert all(map(is_near, model.gate_phases[0, 1], PHASES))
    assert all(is_near(phase, 0) and phase.s < 2e-3 for phase in model.gate_phases[1, 2])
    for term, truth in ("t1", 80e-6), ("t2_star", 40e-6), ("readout_error", 0.06):
        row = row_of(model, term, 1)
        assert abs(row.value - truth) < 4 * row.error < truth / 2
    assert (model.physical_qubits, model.backend_name) == ([0, 1, 2], device.name)
    assert model.table().age.between(timedelta(0), timedelta(minutes=30)).all()
    assert repr(model).endswith("3 qubits, 2 gates; terms 11 steady>")
    assert "table() has all 22 rows" in model._repr_html_()


def test_an_estimate_keeps_its_noise_and_its_time_by_every_route(learned, tmp_path):
    estimate = hc.HamiltonianEstimate.from_data(learned[0])
    estimate.save(tmp_path / "estimate.json")
    model = hc.ChipModel.from_estimates(estimate)
    assert model.detunings[1].n == pytest.approx(estimate.detunings[1].n)
    assert row_of(model, "t1", 1).value == pytest.approx(hc.qubit_health(learned[0]).t1[1], 1e-3)
    assert model == hc.ChipModel.from_estimates(value(learned[0], "estimate"))
    assert model == hc.ChipModel.load(tmp_path / "estimate.json")


def test_the_newer_estimate_counts_and_two_backends_are_refused():
    def estimate(hertz, time, backend=None):
        fit = Fit((0,), (), (Quantity("detuning", (0,), hertz, hertz, 10.0),))
        return hc.HamiltonianEstimate(fit, time, backend)

    old, new = estimate(1e3, START, "a"), estimate(2e3, START + PAUSE)
    for pair in (old, new), (new, old), (estimate(1e3, None), estimate(2e3, None)):
        assert hc.ChipModel.from_estimates(*pair).detunings[0].n == 2e3
    with pytest.raises(ValueError, match="one backend"):
        hc.ChipModel.from_estimates(old, estimate(1e3, START, "b"))


def test_pauli_terms_give_the_detunings_of_their_estimate():
    terms = [("Z", (0,), 5.0), ("Z", (1,), -2.0), ("ZZ", (0, 1), 3.0), ("X", (0,), 1.0)]
    quantities = tuple(Quantity(kind, qubits, x, x, 0.1) for kind, qubits, x in terms)
    estimate = hc.HamiltonianEstimate(Fit((0, 1), (), quantities))
    model = hc.ChipModel.from_estimates(estimate)
    for name in "detunings", "zz_rates":
        found, expected = (
            {k: (x.n, x.s) for k, x in getattr(o, name).items()} for o in (model, estimate)
        )
        assert found == {key: pytest.approx(pair) for key, pair in expected.items()}


def test_a_model_saves_and_loads(model, tmp_path):
    model.save(path := tmp_path / "model.json")
    encoded = json.dumps(model, cls=ExperimentEncoder)
    twins = hc.ChipModel.load(path), pickle.loads(pickle.dumps(model))
    for twin in *twins, json.loads(encoded, cls=ExperimentDecoder):
        assert twin.table().drop(columns="age").equals(model.table().drop(columns="age"))
    assert hc.ChipModel.load(path, at=datetime.now(timezone.utc)) == model
    text = path.read_text()
    for old, new, words in ('"steady"', '"moved"', "checksum"), ('n": 2', 'n": 99', "newer"):
        path.write_text(text.replace(old, new, 1))
        with pytest.raises(hc.FormatError, match=words):
            hc.ChipModel.load(path)


def test_folders_of_the_release_give_models_at_any_time(tmp_path):
    lines = list(map(json.loads, (FROZEN / "gates.jsonl").read_text().splitlines()))
    alarm = next(line for line in lines if line.get("alarm"))
    folder = shutil.copytree(FROZEN / "gates", tmp_path / "gates")
    files = {path: path.read_bytes() for path in folder.iterdir()}
    before, after = hc.ChipModel.load(folder, at=alarm["change_time"]), hc.ChipModel.load(folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == files
    assert sorted(after.gate_phases) == [(0, 1), (1, 2), (2, 3)]
    jump = after.gate_phases[2, 3].z_b - before.gate_phases[2, 3].z_b
    assert jump.n == pytest.approx(alarm["changes"][0]["change"], abs=2e-3)
    assert before.time.isoformat() == alarm["change_time"]
    assert set(before.table().status) == {"steady"}
    moved = after.table().query("status == 'moved'")
    assert (list(moved.qubits), list(moved.gate)) == ([(3,)], [(2, 3)])
    assert list(hc.ChipModel.load(folder / "layer-2.json").gate_phases) == [(1, 2)]
    # Under gates a lifetime is counted in gates, which is no T1.
    assert "t1" not in set(after.table().term)
    assert {"t1", "t2_star"} < set(hc.ChipModel.load(FROZEN / "idle").table().term)
    assert set(hc.ChipModel.load(FROZEN / "ecr").table().gate) == {(0, 1)}


def test_a_model_is_read_while_the_watch_runs_and_agrees_with_movement(device, tmp_path):
    path, seen = tmp_path / "watch.json", []
    monitor = hc.ChangePointMonitor.for_idle(QUBITS, device.hamiltonian, device, seed=1)
    jobs = [lambda: seen.append(hc.ChipModel.load(path))]
    watch = hc.Watch(monitor, jobs, checkpoint=path, progress=False)
    first = next(watch.movement() for _ in watch)
    watch.run()
    for term in first.itertuples():
        row = row_of(seen[0], term.term, *term.qubits)
        assert (row.value, row.error) == pytest.approx((term.measured, term.error))
    assert hc.ChipModel.load(path, at=seen[0].time) == seen[0] != hc.ChipModel.load(path)


@pytest.mark.parametrize("jump", [100e3, 1e6, -3.3e6])
def test_a_jump_beyond_a_blocks_reach_is_never_a_precise_value(jump, tmp_path):
    still = hc.idle_hamiltonian([0, 1], zz_rates={(0, 1): 5e3})
    device = SimulatedDevice.from_backend(fake(), [0, 1], still, seed=1)

    def drift():
        device.hamiltonian = still + hc.idle_hamiltonian([0, 1], detunings={1: jump})

    monitor = hc.ChangePointMonitor.for_idle([0, 1], still, device, seed=1)
    hc.Watch(monitor, [drift], checkpoint=tmp_path / "watch.json", progress=False).run()
    row = row_of(hc.ChipModel.load(tmp_path), "detuning", 1)
    if abs(jump) < 300e3:
        assert (row.status, row.value) == ("moved", pytest.approx(jump, abs=4 * row.error))
    else:
        assert (row.status, row.settled, row.error > 100e3) == ("blind", False, True)


def test_a_jump_is_followed_at_once_and_each_term_has_its_status(tmp_path):
    history = MadeUp(tmp_path)
    for _ in range(8):
        history.block({4: 1e3})
    history.block({0: 9e3, 1: 250e3, 3: 2e3}, errors={1: 90e3, 2: 50e3}, alarm=[0, 1], blind=[2, 3])
    model = hc.ChipModel.load(history.done())
    table = model.table().query("term == 'detuning'")
    assert list(table.status) == ["moved", "blind", "blind", "blind", "steady"]
    assert list(table.settled) == [True, False, False, True, True]
    assert (model.detunings[0].n, model.detunings[0].s) == pytest.approx((9e3, ERROR))
    assert model.detunings[1].s > 250e3
    assert set(table.time) == {START + 9 * PAUSE}


def test_learning_again_gives_the_value_that_a_block_could_not(tmp_path):
    history = MadeUp(tmp_path).block().block({0: 250e3}, errors={0: 90e3}, alarm=[0])
    model = hc.ChipModel.load(history.track({0: 1e6}, shots=1000).done())
    assert (model.detunings[0].n, row_of(model, "detuning", 0).status) == (1e6, "moved")


def test_a_lifetime_that_blocks_do_not_show_keeps_its_last_reading_and_its_age(tmp_path):
    history = MadeUp(tmp_path).block()
    for _ in range(8):
        history.block(noise={"t1": (8490e-6, 0.237), "t2_star": (None, None)})
    model = hc.ChipModel.load(history.done())
    for term, seconds in ("t1", 200e-6), ("t2_star", 100e-6):
        row = row_of(model, term, 0)
        assert (row.value, row.time) == (pytest.approx(seconds, abs=2 * row.error), START + PAUSE)
        assert row.error < seconds / 5


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 12), st.sampled_from([0, 3e3, -5e3, 40e3]))
def test_errors_cover_the_truth_before_and_after_a_jump(seed, blocks, jump):
    rng, part, size = np.random.default_rng(seed), PartSeries(), 300
    for block in range(12):
        values = jump * (block >= 12 - blocks) + rng.normal(0, ERROR, size)
        terms = tuple(Quantity("detuning", (q,), x, x, ERROR) for q, x in enumerate(values))
        part.add_fit(Fit(tuple(range(size)), (), terms), START + block * PAUSE)
    found, errors = np.array([each[:2] for each in snapshot_of(part).detunings.values()]).T
    assert np.sqrt(np.mean(((found - jump) / errors) ** 2)) < 1.3
    weights = np.arange(1, 1 + (blocks if jump else 12)) ** -1.5
    assert np.median(errors) == pytest.approx(ERROR * np.linalg.norm(weights) / weights.sum())


def test_mistakes_are_refused_by_name(model, learned, tmp_path):
    model.save(saved := tmp_path / "model.json")
    (empty := tmp_path / "empty").mkdir()
    for arguments, error, words in (
        ([tmp_path / "none"], FileNotFoundError, "no folder or file"),
        ([model], TypeError, "from_estimates"),
        ([empty], ValueError, "holds no"),
        ([FROZEN / "baseline.json"], hc.FormatError, "it is a qiskit-hamcert/baseline"),
        ([FROZEN.parent / "version1" / "watch.json"], ValueError, "probe='rotation'"),
        ([FROZEN / "idle", "2020-01-01"], ValueError, "later at"),
        ([FROZEN / "idle", "teatime"], ValueError, "at must be"),
        ([FROZEN / "idle", 3], TypeError, "at must be"),
        ([saved, "2020-01-01"], ValueError, "only its latest"),
    ):
        with pytest.raises(error, match=words):
            hc.ChipModel.load(*arguments)
    with pytest.raises(TypeError, match="from_data"):
        hc.ChipModel.from_estimates(learned[0])
    with pytest.raises(ValueError, match="at least one"):
        hc.ChipModel.from_estimates()
    checkpoint = shutil.copy(FROZEN / "watch.json", tmp_path)
    with pytest.raises(hc.FormatError, match="not overwritten"):
        model.save(checkpoint)
