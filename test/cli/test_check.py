"""``hamcert check``, on jobs that the watch never saw."""

import gzip
import io
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, qpy
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.accounts import AccountNotFoundError

import qiskit_hamcert as hc
from test.cli.stand_in import DETUNINGS, truth
from test.history.made_up import MadeUp
from test.scenarios import ramsey, ramsey_infidelity

WATCH = "watch ibm_manila --qubits 0 --json --folder w --blocks 1"


def test_jobs_and_files_are_judged_by_the_blocks_around_them(hamcert, service):
    def send(qubit=0):
        job = SamplerV2(service.backend).run([ramsey(qubit)], shots=10)
        job.result()
        return job.job_id()

    too_early = send()
    assert hamcert(WATCH).code == 0
    healthy = send()
    assert hamcert(WATCH).code == 0
    service.device.hamiltonian = truth({0: DETUNINGS[0] + 25e3})
    service.wait(1200)
    hurt, unwatched = send(), send(2)
    assert hamcert(f"{WATCH} --every 1h").code == 0
    idle, seconds = QuantumCircuit(1), QuantumCircuit(1)
    idle.x(0)
    seconds.delay(1e-6, 0, "s")
    for name, circuit in ("mine", ramsey(0)), ("idle", idle), ("seconds", seconds):
        with Path(f"{name}.qpy").open("wb") as file:
            qpy.dump(circuit, file)

    sent = len(service.jobs)
    outcome = hamcert(f"check w {too_early} {healthy} {hurt} {unwatched} mine.qpy --json")
    lines = outcome.lines("check")
    assert (outcome.code, len(service.jobs)) == (0, sent), outcome.err
    assert [line["hurt"] for line in lines] == [None, False, True, None, True]
    assert lines[2]["impact"] == pytest.approx(ramsey_infidelity(25e3), rel=0.15)
    assert (lines[2]["qubits"], lines[2]["noise_impact"]) == ([0], 0)
    assert 0 < lines[2]["error"] < 0.05
    assert hamcert("check w --json --since 2000-01-01").lines("check") == lines[:4]
    assert hamcert(f"check w --json {hurt}").lines("check") == [lines[2]]
    verdict = hc.ChipWatch(service.backend, "w", qubits=[0]).check(hurt)
    assert (verdict.impact, verdict.note) == (pytest.approx(lines[2]["impact"]), lines[2]["note"])
    assert lines[2]["seconds_since_block"] == pytest.approx(1200, abs=300)
    assert lines[2]["seconds_to_block"] == pytest.approx(2400, abs=300)
    assert "before the watch" in lines[0]["note"]
    assert "nobody watched qubit 2" in lines[3]["note"]
    assert "qubit 0" in hamcert("check w mine.qpy").out
    assert hamcert("check w mine.qpy").out.endswith("none after.\n")
    (then,) = hamcert(f"check w mine.qpy --json --at {lines[1]['time']}").lines()
    assert then["impact"] == pytest.approx(lines[1]["impact"])
    (late,) = hamcert("check w idle.qpy --json --at 2099-03-01T14:30+02:00").lines()
    assert (late["hurt"], late["time"][:19]) == (None, "2099-03-01T12:30:00")
    assert "hours from" in late["note"]
    assert hamcert("check w seconds.qpy").code == 0

    Path("text.qpy").write_text("OPENQASM 3;")
    assert hamcert("check w text.qpy").refuses("text.qpy", "qpy.dump")
    assert hamcert("check w gone.qpy").refuses("gone.qpy")
    assert hamcert("check w job999").refuses("no job 'job999'")
    assert hamcert(f"check w {hurt} --at 2026-01-01").refuses("--at")
    assert hamcert("check nowhere mine.qpy").refuses("no folder")
    assert hamcert("check w").refuses("--since")


def dumped(*circuits, **options):
    file = io.BytesIO()
    qpy.dump(list(circuits), file, **options)
    return file.getvalue()


def test_a_file_is_read_whole_or_refused_and_needs_no_account(hamcert, service, monkeypatch):
    assert hamcert(WATCH).code == 0
    service.device.hamiltonian = truth({0: DETUNINGS[0] + 25e3})
    assert hamcert(WATCH).code == 0

    def no_account(**_):
        raise AccountNotFoundError("None is saved.")

    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", no_account)
    harmless = QuantumCircuit(1)
    harmless.x(0)
    first, twice = dumped(harmless), dumped(harmless, version=13) + dumped(harmless, ramsey(0))
    files = {"a.qpy": first, "b.qpy": twice, "c.QPY.gz": gzip.compress(twice)}
    # The count of qubits follows the file's header, its table, and five bytes of the circuit's.
    damaged = {
        "not a whole QPY": twice[:-9],
        "not a whole gzip": gzip.compress(twice)[:-9],
        "claims a circuit of 2,130,706,433 bits": first[:33] + b"\x7f" + first[34:],
        "more than 100 MB": gzip.compress(first + bytes(10**6), 1) * 101,
        "has no circuit": dumped(),
        "not a QPY file": b"",
    }
    for name, contents in files.items():
        Path(name).write_bytes(contents)
    outcome = hamcert(f"check w {' '.join(files)} --json")
    assert [line["hurt"] for line in outcome.lines("check")] == [False, True, True]
    assert "fake_manila" in outcome.out + outcome.err
    assert hamcert("check w a.qpy job1").refuses("No IBM account")
    for words, contents in damaged.items():
        Path("bad.qpy").write_bytes(contents)
        assert hamcert("check w bad.qpy").refuses("bad.qpy", words)


def test_a_labs_own_backend_is_not_looked_for_at_ibm(hamcert, tmp_path, monkeypatch):
    monkeypatch.setattr("qiskit_hamcert.cli.devices.connect", lambda *_: pytest.fail("asked IBM"))
    checkpoint = MadeUp(tmp_path, backend="our_fridge").block().done()
    with Path("mine.qpy").open("wb") as file:
        qpy.dump(ramsey(0), file)
    outcome = hamcert(f"check {checkpoint} mine.qpy")
    assert outcome.code == 2
    assert "ran on our_fridge" in outcome.err
    assert "ChipWatch.check" in outcome.err
