"""The engine's two halves, with the test's own jobs between them."""

import itertools

import pytest
from qiskit.providers.fake_provider import GenericBackendV2

import qiskit_hamcert as hc
from qiskit_hamcert.chip.folder import WatchFolder
from qiskit_hamcert.chip.settings import WatchScope
from qiskit_hamcert.execution import clock
from qiskit_hamcert.experiments.record import one_record
from qiskit_hamcert.history.rows import Row
from qiskit_hamcert.report.page import PageWriter
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.watch import events
from qiskit_hamcert.watch.chip_engine import ChipEngine
from qiskit_hamcert.watch.step import FinishedRun

QUBITS = [0, 1]


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(PageWriter, "write", lambda self: None)
    heron = GenericBackendV2(2, ["cz", "rz", "sx", "x"], seed=1)
    return SimulatedDevice.from_backend(heron, QUBITS, hc.idle_hamiltonian(QUBITS), seed=1)


def engine_of(device, folder, parts, seen):
    drift_rad = 0.01 if parts == "all" else None
    name = device.name.removeprefix("simulated_")
    scope = WatchScope(name, parts, 5e3, drift_rad, tuple(QUBITS), None, None)
    return ChipEngine(device, WatchFolder(folder), scope, [seen.append])


def carried(experiment):
    data = experiment.copy().run(backend_run=True)
    cost = Row(started=clock.now(), finished=clock.now(), qpu_seconds=1.0)
    return FinishedRun(data, one_record(data, None, None), cost)


def take_in(engine, part, run):
    def work(_):
        engine.take_in(part, "block", run)
        if engine.part(part).history.is_alarm_open:
            yield from engine.answer_alarm(engine.part(part), lambda event: None)

    list(engine.locked(lambda: engine.limits(0), work))


def test_blocks_in_flight_together_each_count_once_and_a_late_one_only_as_a_reading(
    device, tmp_path
):
    seen = []
    engine = engine_of(device, tmp_path, "idle", seen)
    engine.watch(1)
    planned = engine.plan().experiment
    quiet = carried(planned)
    device.hamiltonian = hc.idle_hamiltonian(QUBITS, detunings={1: 20e3})
    for run in quiet, carried(planned), carried(planned):
        take_in(engine, "idle", run)
    device.hamiltonian = hc.idle_hamiltonian(QUBITS, detunings={0: -20e3, 1: 20e3})
    watch = hc.ChipWatch(device, tmp_path, qubits=QUBITS, progress=False).run(1)

    blocks = [each for each in seen if isinstance(each, events.BlockCounted)]
    assert [(each.block, each.row.is_reading_only) for each in blocks][1:] == [
        (2, False),
        (3, False),
        (4, True),
    ]
    # The charts have not seen block 4, so for them the second change came after block 3.
    found = [(each.block, each.changepoint, each.drifted_qubits) for each in watch.alarms]
    assert found == [(3, 2, [1]), (5, 3, [0])]
    moved = watch.movement().query("term == 'detuning'")
    assert list(moved.h0) == pytest.approx([-20e3, 20e3], abs=2e3)


def test_parts_that_were_carried_out_of_turn_keep_their_numbers_and_then_take_turns(
    device, tmp_path
):
    engine = engine_of(device, tmp_path, "all", [])
    engine.watch(2)
    for _ in range(2):
        take_in(engine, "idle", carried(engine.part("idle").monitor))
    jobs = {"mine": itertools.count}
    watch = hc.ChipWatch(device, tmp_path, qubits=QUBITS, parts="all", jobs=jobs, progress=False)
    steps = watch.run().history.query("kind != 'experiment'")
    order = ["idle", "layer 1", "idle", "idle", "layer 1", None, "idle", "layer 1"]
    assert list(steps.part) == order
    assert list(steps.block) == [1, 2, 3, 4, 5, 5, 6, 7]
    assert steps.finished.is_monotonic_increasing
