"""What a chip's watch prints as it runs."""

import re
from datetime import datetime, timezone

import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.history.rows import BlockRow
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.watch.events import BlockCounted
from qiskit_hamcert.watch.lines import ChipLines
from test.support import fake

QUBITS = [0, 1, 2]


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    """Qubits 0 and 1 jump, and 0 comes back. Qubit 2 is blind in every other block."""
    device = SimulatedDevice.from_backend(fake(), QUBITS, hc.idle_hamiltonian(QUBITS), seed=1)
    course, lines = iter([{0: 20e3, 1: -15e3}] * 2 + [{1: -15e3}] * 3), []

    def after(line):
        lines.append(line)
        if block := re.match(r"Block (\d)", line):
            device.hamiltonian = hc.idle_hamiltonian(QUBITS, detunings=next(course))
            device.readout_error = {2: 0.49 if int(block[1]) % 2 else 0.01}

    folder = tmp_path_factory.mktemp("lines")
    hc.ChipWatch(device, folder, qubits=QUBITS, tolerance=None, progress=after).run(5)
    return lines


def test_a_block_has_one_short_line_and_a_moved_term_one_more(lines):
    blocks = [line for line in lines if line.startswith("Block")]
    assert ["ALARM" in line for line in blocks] == [False, True, False, True, False]
    assert max(map(len, lines)) <= 100
    assert not re.search(r"[\[\]\n]", " ".join(lines))
    terms = [line for line in lines if re.match(r"  Qubit \d: detuning", line)]
    assert sorted(line[8] for line in terms[:2]) == ["0", "1"]
    assert re.match(
        r"  Qubit 0: detuning moved by -\d\d\.\d ± .* back near its first value\.", terms[2]
    )
    assert [("back" in line) for line in terms] == [False, False, True]


def test_a_caveat_comes_once_but_no_block_hides_that_it_was_blind(lines):
    blind = ["1 blind" in line for line in lines if line.startswith("Block")]
    assert blind == [False, True, False, True, False]
    for caveat in "would not show", "Blind: qubit 2.", "The device is not changed.":
        assert sum(caveat in line for line in lines) == 1


def test_a_run_ends_with_what_to_do(lines):
    start = next(index for index, line in enumerate(lines) if line.startswith("What to do:"))
    assert lines[start].lower().endswith("compensate qubit 1.")
    assert any("ChipWatch.guard does it" in line for line in lines[start:])
    assert not any(line.startswith("Block") for line in lines[start:])


def test_a_block_that_is_only_a_reading_does_not_claim_that_all_was_quiet():
    now, of = datetime.now(timezone.utc), ChipLines()
    cost = {"started": now, "finished": now, "qpu_seconds": 1.0, "note": "H0 moved meanwhile."}
    row = BlockRow(**cost, cusum=0.0, threshold=9.0, alarm=False, is_reading_only=True)
    event = BlockCounted(row, None, (), 5.0, 2, None, None, [], [], None, None)
    (line, caveat), again = list(of(event)), list(of(event))
    assert "only a reading" in line
    assert (caveat, again) == ("  H0 moved meanwhile.", [line])
