"""A watch gives one verdict on a job: in its history, its lines, its page, and from ``check``."""

import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime import SamplerV2

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake


def excited():
    circuit = QuantumCircuit(2, 1)
    circuit.x(1)
    circuit.delay(45008, 1)  # 10 µs
    circuit.measure(1, 0)
    return circuit


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A watch of two twirled jobs, in the second of which T1 had collapsed."""
    device = SimulatedDevice.from_backend(fake("ManilaV2"), [1], hc.idle_hamiltonian([1]), seed=1)
    sent, lines = {}, []

    def send(name):
        if name == "bad":
            device.lifetimes = {1: (25e-6, 45e-6)}
        sampler = SamplerV2(device, {"twirling": {"enable_gates": True}})
        return sent.setdefault(name, sampler.run([excited()], shots=128))

    jobs = {name: lambda name=name: send(name) for name in ("good", "bad")}
    folder = tmp_path_factory.mktemp("watch")
    return (
        hc.ChipWatch(device, folder, qubits=[1], jobs=jobs, progress=lines.append).run(),
        sent,
        lines,
    )


def test_a_collapsed_t1_hurts_and_everything_says_so(watched):
    watch, sent, lines = watched
    rows = watch.history.set_index("job")
    good, bad = (watch.check(sent[name]) for name in ("good", "bad"))
    assert [good.hurt, bad.hurt] == [rows.hurt["good"], rows.hurt["bad"]] == [False, True]
    assert (bad.note, bad.noise_impact) == (rows.impact_note["bad"], rows.noise_impact["bad"])
    assert bad.noise_impact == pytest.approx(0.27, abs=0.07)
    assert str(bad).startswith("Hurt on qubit 1 by a change (qubit 1: T1 down")
    (line,) = [each for each in lines if each.startswith("  Job bad was hurt on qubit")]
    assert f"{bad.noise_impact:.1%} to worse noise" in line
    assert bad.note in watch.report().read_text(encoding="utf-8")


def test_reading_a_job_leaves_its_result_to_the_user(watched):
    watch, sent, _ = watched
    watch.check(sent["good"])
    assert sent["good"].result()[0].data.c.num_shots == 128


def test_circuits_are_judged_at_a_time_and_other_things_refused(watched):
    watch, sent, _ = watched
    assert watch.check(excited()).hurt
    assert (
        watch.check([excited()], at=watch.history.set_index("job").finished["good"]).hurt is False
    )
    assert "before the watch" in watch.check(excited(), at="2001-01-01").note
    for wrong in 3, [], [sent["good"]]:
        with pytest.raises(TypeError, match="job must be a job, its id"):
            watch.check(wrong)
    with pytest.raises(ValueError, match="end with their program"):
        watch.check("no-such-id")
    with pytest.raises(ValueError, match="at is for circuits"):
        watch.check(sent["good"], at="2001-01-01")
