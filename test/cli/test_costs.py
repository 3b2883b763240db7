"""What a watch will cost is said before it is spent, and the pause between shots can be set."""

import warnings

import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.cli.stand_in import DETUNINGS, truth
from test.service import Service
from test.support import fake

WATCH = "watch ibm_manila --qubits 0 --json --folder w"


def delays_of(service):
    return {job["options"]["rep_delay"] for job in service.jobs.values()}


def test_the_pause_reaches_the_plan_the_budget_and_every_job(hamcert, service):
    (usual,) = hamcert(f"{WATCH} --blocks 1 --dry-run").lines("plan")
    (quick,) = hamcert(f"{WATCH} --blocks 1 --dry-run --rep-delay 50 µs").lines("plan")
    assert (usual["rep_delay"], quick["rep_delay"]) == pytest.approx((250e-6, 50e-6))
    saved = usual["block_qpu_seconds"] - quick["block_qpu_seconds"]
    assert saved == pytest.approx(200e-6 * usual["parts"][0]["block_shots"])

    outcome = hamcert(f"{WATCH} --blocks 1 --rep-delay 50us")
    assert outcome.code == 0, outcome.err
    assert service.bill == pytest.approx(quick["qpu_seconds"], rel=0.05)
    # So far a jump is learned again, in a job of its own.
    service.device.hamiltonian = truth({0: DETUNINGS[0] + 1.37e6})
    assert hamcert(f"{WATCH} --blocks 2 --rep-delay 50us").code == 0
    assert (len(service.jobs), delays_of(service)) == (5, {50e-6})

    budget = f"{WATCH} --dry-run --budget 1h"
    few, many = (hamcert(f"{budget} --rep-delay {x}").lines("plan")[0] for x in ("500us", "50us"))
    assert few["blocks_in_budget"] < 0.95 * many["blocks_in_budget"]


def test_a_pause_that_the_backend_would_refuse_is_refused_at_once(hamcert, service, tmp_path):
    assert hamcert(f"{WATCH} --rep-delay 4ms").refuses("--rep-delay: it must be from 0 to 0.0005")
    assert hamcert(f"{WATCH} --rep-delay 250").refuses("--rep-delay", "no unit", "250us")
    assert hamcert(f"{WATCH} --rep-delay 1m").refuses("--rep-delay", "at most a second")
    for delay, error in (250, ValueError), (-1e-6, ValueError), ("250us", TypeError):
        with pytest.raises(error, match="rep_delay"):
            hc.ChipWatch(service.backend, "w", qubits=[0], rep_delay=delay)
    assert not service.jobs
    assert not (tmp_path / "w").exists()
    hc.ChipWatch(service.backend, "w", qubits=[0], rep_delay=1e-4, progress=False).run(blocks=0)
    assert delays_of(service) == {1e-4}


def test_a_long_pause_of_the_backends_own_is_pointed_out(hamcert, monkeypatch):
    service = Service("miami", [0], hc.idle_hamiltonian([0]))
    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", lambda: service.account)
    text = hamcert("watch ibm_miami --qubits 0 --dry-run").out
    assert "4 ms apart" in text
    assert "--rep-delay" in text


def test_a_dear_layer_is_named_with_its_cost_before_anything_is_spent(hamcert, service):
    outcome = hamcert("watch ibm_manila --gates --qubits 0-1 --dry-run --json")
    cost = f"learning them takes {outcome.lines('plan')[0]['learning_qpu_seconds']:,.0f} s"
    assert all(words in outcome.err for words in ("layer 1 (cx)", cost, "drop --gates"))
    with pytest.warns(UserWarning, match=rf"layer 1 \(cx\).*{cost}.*parts='idle'"):
        hc.ChipWatch(service.backend, "w", qubits=[0, 1], parts="all")
    assert not service.jobs

    heron = SimulatedDevice.from_backend(fake("Torino"), [0, 1], hc.idle_hamiltonian([0, 1]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        hc.ChipWatch(heron, "w", qubits=[0, 1], parts="gates")
