import pytest
from qiskit.providers import JobError
from qiskit.quantum_info import SparsePauliOp

from qiskit_hamcert import (
    ChangePointAnalysis,
    ChangePointMonitor,
    HamiltonianCertification,
    MonitorState,
    rydberg_chain,
)
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.simulation import device as device_module
from test.support import rows, value, with_counts

H0 = rydberg_chain(3)
ARGUMENTS = {"physical_qubits": [0, 1, 2], "hamiltonian": H0, "time": 0.1, "epsilon": 2.0}


def monitor_on(truth, **keywords):
    return ChangePointMonitor(
        **ARGUMENTS, backend=SimulatedDevice(truth, seed=1), seed=1, **keywords
    )


@pytest.fixture(scope="module")
def block():
    monitor = monitor_on(H0 + SparsePauliOp("IIZ", 3.5), num_samples=24)
    return monitor, monitor.run().block_for_results()


def test_a_step_alarms_and_is_named_and_placed():
    monitor, seen = monitor_on(H0), []
    for number in 1, 2, 3:
        if number == 3:
            monitor.backend.hamiltonian = H0 + SparsePauliOp("IXI", 4.0)
        data = monitor.run()
        seen.append(
            [value(data, name) for name in ("alarm", "changepoint", "drifted_qubits", "cause")]
        )
        monitor = monitor.after(data)
    assert seen == [[False, None, [], None]] * 2 + [[True, 2, [1], "evolution"]]
    assert value(data, "alarm") is True
    assert rows(data, "alarm").iloc[0].quality == "bad"
    assert data.figure(0).figure.get_suptitle() == "Alarm at block 3: qubit 1"
    assert data.artifacts("monitor_state").data == monitor.state == MonitorState.from_data(data)


def test_the_next_block_has_fresh_settings_and_the_old_monitor_is_unchanged(block):
    monitor, data = block
    before, following = monitor.circuits(), monitor.after(data)
    assert (monitor.state, following.state.blocks) == (None, 1)
    assert monitor.circuits() == before != following.circuits()
    assert ChangePointMonitor.from_config(following.config()).circuits() == following.circuits()
    assert value(following.run(), "cusum") > value(data, "cusum") > 0


def test_a_block_is_never_counted_twice(block):
    monitor, data = block
    again = ChangePointAnalysis().run(data)
    assert monitor.after(data).after(data).after(again).state == MonitorState.from_data(data)


def test_a_block_can_be_judged_with_another_interval(block):
    _, data = block
    eager = ChangePointAnalysis().run(data, false_alarm_interval=1.01)
    assert (value(data, "alarm"), value(eager, "alarm")) == (False, True)


def test_a_block_needs_no_analysis_to_be_carried_on(block):
    monitor, data = block
    assert MonitorState.from_data(with_counts(monitor, data.data())) == MonitorState.from_data(data)


@pytest.mark.filterwarnings("ignore:Counts are missing")
def test_a_partial_block_leaves_the_state_alone(block):
    monitor, data = block
    following = monitor.after(data)
    partial = with_counts(following, following.run().block_for_results().data()[1:])
    analysed = ChangePointAnalysis().run(partial)
    assert rows(analysed, "alarm").iloc[0].quality == "unknown"
    assert analysed.artifacts("monitor_state").data == following.state
    with pytest.raises(JobError, match="23 of 24 circuits"):
        following.after(analysed)


@pytest.mark.parametrize("backend_run", [False, True])
def test_a_failed_job_gives_its_real_error(block, monkeypatch, backend_run):
    def overheat(*_):
        raise RuntimeError("the fridge is warm")

    monkeypatch.setattr(device_module, "sample", overheat)
    with pytest.raises(JobError, match="the fridge is warm"):
        block[0].after(block[0].copy().run(backend_run=backend_run))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"physical_qubits": [2, 1, 0]}, "physical_qubits"),
        ({"hamiltonian": 1.01 * H0}, "another hamiltonian"),
        ({"time": 0.11}, "time=0.1,"),
        ({"epsilon": 2.5}, "epsilon=2,"),
        ({"strategy": "local"}, "strategy='adaptive'"),
        ({"drifts": "diagonal"}, "drifts="),
    ],
)
def test_a_state_from_another_experiment_is_refused(block, change, message):
    with pytest.raises(ValueError, match=f"state comes from another experiment.*{message}"):
        ChangePointMonitor(**{**ARGUMENTS, **change}, state=MonitorState.from_data(block[1]))
    with pytest.raises(ValueError, match=message):
        ChangePointMonitor(**{**ARGUMENTS, **change}).after(block[1])


def test_other_misuse(block):
    monitor, data = block
    certified = HamiltonianCertification(**ARGUMENTS, num_samples=3).run(monitor.backend)
    with pytest.raises(ValueError, match="must come from a ChangePointMonitor"):
        monitor.after(certified)
    with pytest.raises(TypeError, match="MonitorState.from_data"):
        ChangePointMonitor(**ARGUMENTS, state=data)
    with pytest.raises(ValueError, match="false_alarm_interval must be greater than 1"):
        ChangePointMonitor(**ARGUMENTS, false_alarm_interval=0.001)


@pytest.fixture
def alarmed():
    """A monitor that has alarmed in its first block, and the one that it came from."""
    device = SimulatedDevice({"Z": 9.0}, seed=1)
    first = ChangePointMonitor([0], {"Z": 1.0}, 0.1, 2.0, device, seed=1, num_samples=12)
    first.analysis.set_options(plot=False)
    monitor = first.after(first.copy().run())
    assert monitor.state.alarm
    device.hamiltonian = {"Z": 1.0}
    return first, monitor


def test_a_block_from_elsewhere_cannot_erase_an_alarm(alarmed):
    other, monitor = alarmed
    for _ in range(3):
        data = other.run()
        with pytest.raises(ValueError, match="repeat or another monitor's.* its alarm"):
            monitor.after(data)
        other = other.after(data)


def test_a_later_block_of_the_same_line_is_taken(alarmed):
    _, monitor = alarmed
    third = monitor.after(monitor.run()).run()
    assert monitor.after(third).state == MonitorState.from_data(third)


def test_an_alarm_does_not_end_in_silence(alarmed):
    _, monitor = alarmed
    monitor.set_experiment_options(num_samples=200)
    with pytest.warns(UserWarning, match=r"alarm at block 1, on qubits \[0\], is off at block 2"):
        assert not monitor.after(monitor.run()).state.alarm
