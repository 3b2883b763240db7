"""Notices of worse qubits, from watches of a simulated device."""

from datetime import datetime, timezone

import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeFez

import qiskit_hamcert as hc
from qiskit_hamcert.history import rows
from qiskit_hamcert.history.history import History
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.statistics.fit import Fit, Quantity

QUBITS = [3, 1, 2]


@pytest.mark.parametrize(
    ("change", "qubit", "quantity", "after", "words"),
    [
        ({"readout_error": {3: 0.13}}, 3, "readout_error", 0.13, "readout error has risen"),
        ({"lifetimes": {1: (None, 8e-6)}}, 1, "t2_star", 8e-6, "T2* has fallen"),
        ({"lifetimes": {2: (25e-6, None)}}, 2, "t1", 25e-6, "T1 has fallen"),
    ],
)
def test_a_worse_qubit_is_told_once_and_is_no_alarm(
    tmp_path, change, qubit, quantity, after, words
):
    h0 = hc.idle_hamiltonian(QUBITS)
    device = SimulatedDevice.from_backend(FakeFez(), QUBITS, h0, seed=1)
    device.lifetimes = (150e-6, 50e-6)
    monitor = hc.ChangePointMonitor(
        QUBITS,
        h0,
        20e-6,
        np.pi * 5e3,
        device,
        strategy="static",
        drifts="diagonal",
        probe="rotation",
    )
    monitor.set_run_options(shots=4 * monitor.shots)
    lines, path = [], tmp_path / "watch.json"
    watch = hc.Watch(monitor, checkpoint=path, max_blocks=5, progress=lines.append)
    for report in watch:
        if report.block == 2:
            for name, value in change.items():
                setattr(device, name, value)

    (notice,) = watch.notices
    assert (notice.qubit, notice.quantity, watch.alarms) == (qubit, quantity, [])
    assert notice.block > 2
    assert notice.after == pytest.approx(after, rel=0.3)
    assert [line for line in lines if words in line] == [f"  {notice}"]
    assert watch.history.notices.sum() == [str(notice)]
    assert hc.Watch(monitor, checkpoint=path).notices == [notice]


def test_a_later_learning_does_not_swallow_a_doubling():
    times = dict.fromkeys(["started", "finished"], datetime(2026, 1, 1, tzinfo=timezone.utc))
    good, bad = ({"readout_error": [x], "readout_error_error": [0.001]} for x in (0.01, 0.1))
    history = History()
    fit = Fit((3,), (), (Quantity("detuning", (3,), 0.0, 0.0, 1.0),))
    for health in good, bad:
        details = rows.LearningDetails(rows.LearnedPart(health, None))
        estimate = hc.HamiltonianEstimate(fit).__json_encode__()
        history.add(rows.LearningRow(**times, estimate=estimate, details=details))
    term = rows.TermReading("detuning", (3,), *[0.0] * (len(rows.TermReading._fields) - 2))
    details = rows.BlockDetails(terms=(term,), health=bad)
    block = rows.BlockRow(**times, cusum=0.0, threshold=9.0, alarm=False, details=details)
    history.add(block)
    (notice,) = history.notices
    assert (notice.qubit, notice.before, notice.after) == pytest.approx((3, 0.01, 0.1))


def test_a_qubit_that_recovers_is_told_so():
    times = dict.fromkeys(["started", "finished"], datetime(2026, 1, 1, tzinfo=timezone.utc))
    term, history = rows.TermReading("detuning", (3,), 0, 0, 1, True), History()
    for t1 in [200e-6] * 3 + [40e-6] * 3 + [190e-6] * 3:
        details = rows.BlockDetails(terms=(term,), health={"t1": [t1], "t1_error": [t1 / 10]})
        row = rows.BlockRow(**times, cusum=0.0, threshold=9.0, alarm=False, details=details)
        history.add(row)
    assert [(each.block, each.recovered, str(each)) for each in history.notices] == [
        (4, False, "Qubit 3: T1 has fallen from 200 µs to 40 µs."),
        (7, True, "Qubit 3: T1 has recovered from 40 µs to 190 µs."),
    ]


def test_a_worse_cz_gives_a_notice_and_shows_in_the_model_and_on_the_page(tmp_path):
    device = SimulatedDevice.from_backend(FakeFez(), [1, 2], hc.idle_hamiltonian([1, 2]), seed=1)
    watch = hc.ChipWatch(device, tmp_path, qubits=[1, 2], parts="gates", progress=False)
    assert not watch.run(blocks=1).notices
    device.gate_errors = 0.03
    (notice,) = watch.run(blocks=1).notices
    assert (notice.gate, notice.after) == ((1, 2), pytest.approx(0.03, rel=0.3))
    assert str(notice).startswith("Qubits 1, 2: CZ error has risen from 0.")
    assert watch.model().gate_errors[1, 2].n == pytest.approx(0.03, rel=0.3)
    assert notice.change in (tmp_path / "report.html").read_text(encoding="utf-8")
