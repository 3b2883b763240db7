"""What the command answers before it imports Qiskit."""

import contextlib
import math
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_hamcert import wording
from qiskit_hamcert.cli import quantities
from qiskit_hamcert.cli.arguments import parse

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        ([], "drift_hz", 5e3),
        (["--epsilon", "5 kHz"], "drift_hz", 5e3),
        (["--epsilon", "2.5khz"], "drift_hz", 2500),
        (["--epsilon", "2", "kHz"], "drift_hz", 2e3),
        (["--epsilon=2e3", "Hz"], "drift_hz", 2e3),
        (["--epsilon", ".1\N{NO-BREAK SPACE}MHz"], "drift_hz", 1e5),
        (["--all", "--epsilon", "2kHz", "--epsilon", "4mrad"], "drift_hz", 2e3),
        (["--all", "--epsilon", "4mrad", "--epsilon", "2kHz"], "drift_rad", 4e-3),
        (["--gates"], "drift_rad", 0.01),
        (["--epsilon", "20 mrad/gate", "--gates"], "drift_rad", 0.02),
        (["--gates", "--epsilon", "0.03rad"], "drift_rad", 0.03),
        (["--every", "10min"], "every", 600),
        (["--every", "1h 30min"], "every", 5400),
        (["--every", "1h", "30min", "--yes"], "every", 5400),
        (["--every=1", "h", "30", "min"], "every", 5400),
        (["--every", "500\N{MICRO SIGN}s"], "every", 5e-4),
        (["--budget", "500", "\N{GREEK SMALL LETTER MU}s"], "budget", 5e-4),
        (["--gates", "--epsilon", "20", "mrad", "a", "gate"], "drift_rad", 0.02),
        (["--qubits", "0", "1,", "4", "-", "5", "--blocks", "3"], "qubits", (0, 1, 4, 5)),
        (["--qubits", "[1,", "2]"], "qubits", (1, 2)),
        (["--qubits", "7", "--qubits=0-2"], "qubits", (0, 1, 2, 7)),
        (["--every", "2", "Days"], "every", 172800),
        (["--budget", "90 s"], "budget", 90),
        (["--budget", "None"], "budget", math.inf),
        (["--qubits", "0-20,33"], "qubits", (*range(21), 33)),
        (["--qubits", "7, 2 - 4 3,"], "qubits", (2, 3, 4, 7)),
        ([], "folder", Path("hamcert-fake_fez")),
        (["--all"], "folder", Path("hamcert-fake_fez-all")),
        (["--gates"], "folder", Path("hamcert-fake_fez-gates")),
    ],
)
def test_quantities_are_taken_as_people_type_them(words, name, value, capsys):
    assert getattr(parse(["watch", "Fake_Fez", *words]), name) == value
    assert getattr(parse(["watch", *words, "FakeFez"]), name) == value
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("option", "name", "values"),
    [
        ("--budget", "budget", ["1min", "2min"]),
        ("--blocks", "blocks", ["0", "2"]),
        ("--epsilon", "drift_hz", ["1kHz", "2kHz"]),
        ("--folder", "folder", ["a", "b"]),
    ],
)
def test_of_an_option_that_comes_twice_the_last_counts_and_that_is_said(
    option, name, values, capsys
):
    first, last = ([option, value] for value in values)
    both, alone = (parse(["watch", "fake_fez", *words]) for words in (first + last, last))
    assert getattr(both, name) == getattr(alone, name)
    assert capsys.readouterr().err.count(f"{option} is given twice") == 1


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--epsilon 5000", "no unit"),
        ("--epsilon 5min", "kHz"),
        ("--epsilon 10mrad", "add --gates"),
        ("--epsilon 5kHz --gates", "mrad"),
        ("--all --gates", "not allowed"),
        ("--on-alarm no-such-program", "full path"),
        ("--on-alarm 'echo drift >> ~/alarms.log'", "sh -c 'echo drift >> ~/alarms.log'"),
        ("--on-alarm 'cat | tee log'", "| would be passed on as plain text"),
        ("--on-alarm 'cat 2>&1'", "no shell runs"),
        ("--on-alarm 'date; cat'", "no shell runs"),
        ("--on-alarm 'tee $HOME/log'", "$HOME/log would"),
        ("--on-alarm 'echo `date`'", "no shell runs"),
        ("--on-alarm 'echo \"a'", "quotation"),
        ("--epsilon 0kHz", "from 100 Hz"),
        ("--epsilon 5mHz", "to 1 MHz"),
        ("--epsilon=-5kHz", "kHz"),
        ("--epsilon nankHz", "kHz"),
        ("--epsilon 2,5kHz", "kHz"),
        ("--epsilon ''", "kHz"),
        ("--every 10", "no unit"),
        ("--every 5kHz", "min"),
        ("--every 1h30", "min"),
        ("--every 1s1h", "min"),
        ("--budget 1e999s", "a year"),
        ("--qubits 5-2", "2-5"),
        ("--qubits 1,,2", "0-20,33"),
        ("--qubits 0-99999999999", "0-20,33"),
        ("--qubits ''", "0-20,33"),
        ("--blocks -1", "whole number"),
        ("--blocks 2.5", "whole number"),
        ("--folder ''", "empty"),
        ("--account mine", "simulated"),
    ],
)
def test_a_bad_option_is_refused_by_name(hamcert, options, said):
    outcome = hamcert(f"watch fake_fez {options}")
    assert outcome.refuses(said, f"argument {options.split()[0].split('=')[0]}")
    assert not outcome.out


@pytest.mark.parametrize(
    ("typed", "warns"),
    [
        ("""sh -c 'cat >> "$HOME/a b"; date | tee'""", False),
        ('sh -c "read line; echo $line > log"', False),
        (r"""echo '>' \| "a;b" '$HOME' "5 \$US" '~/x' "" 100$""", False),
        ("echo https://example.org/?a=1&b=2", False),
        ('echo "Drift on $HOSTNAME"', True),
        ("echo drift>>log", True),
    ],
)
def test_an_alarm_command_keeps_what_is_quoted_and_warns_of_what_is_unclear(typed, warns, capsys):
    assert parse(["watch", "fake_fez", "--on-alarm", typed]).on_alarm == shlex.split(typed)
    assert ("plain text" in capsys.readouterr().err) == warns


@pytest.mark.skipif(sys.platform == "win32", reason="Scripts are started otherwise there.")
def test_a_script_that_could_not_start_is_refused_and_the_home_is_known(hamcert, home):
    script = home / "tell me"
    for text, mode, cause in (
        (b"#!/bin/sh\ncat\n", 0o644, "chmod"),
        (b"cat\n", 0o755, "#!/bin/sh"),
        (b"#!/usr/bin/env sh\r\ncat\r\n", 0o755, "Windows line ends"),
        (b"#! /old/venv/python -u\n", 0o755, "/old/venv/python, which is missing"),
    ):
        script.write_bytes(text)
        script.chmod(mode)
        assert hamcert("""watch fake_fez --on-alarm "~/'tell me'" """).refuses(cause)
    script.write_text("#!/bin/sh\ncat\n")
    options = parse(["watch", "fake_fez", "--on-alarm", r"~/tell\ me ~/log", "--folder=~/w"])
    assert (options.on_alarm, options.folder) == ([str(script), str(home / "log")], home / "w")


def test_a_word_that_is_no_name_is_not_shown(hamcert):
    outcome = hamcert(f"watch {'k' * 44}")
    assert outcome.refuses("BACKEND")
    assert "kkk" not in outcome.err


@given(st.sets(st.integers(0, 200), min_size=1))
def test_qubits_are_read_as_they_are_shown(numbers):
    assert quantities.qubits(wording.show_qubits(numbers)) == tuple(sorted(numbers))


@given(st.floats(100, 1e6))
def test_a_frequency_is_read_as_it_is_shown(hertz):
    assert quantities.frequency(wording.show_epsilon(hertz, False)) == pytest.approx(hertz)


@given(st.text("0123456789.e+- hzkmsrad", max_size=9))
def test_any_text_gives_a_usable_number_or_a_refusal(text):
    for read in quantities.frequency, quantities.angle, quantities.duration:
        with contextlib.suppress(ValueError):
            assert 0 <= read(text) < math.inf


@pytest.mark.parametrize(("words", "code"), [("--help", 0), ("watch fake_fez --every 5", 2)])
def test_help_and_mistakes_do_not_wait_for_qiskit(words, code):
    command = [sys.executable, "-X", "importtime", "-m", "qiskit_hamcert.cli", *words.split()]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    imported = {line.rsplit("|")[-1].strip() for line in ended.stderr.splitlines()}
    assert ended.returncode == code
    assert "qiskit_hamcert.cli.arguments" in imported
    assert not imported & {"qiskit", "numpy"}


def test_the_manual_lists_every_option(hamcert):
    page = (ROOT / "docs" / "reference" / "command.rst").read_text(encoding="utf-8")
    words = (
        hamcert("watch --help").out + hamcert("report --help").out + hamcert("check --help").out
    ).split()
    options = {word.strip(",;)]") for word in words if word.startswith("--")} - {"--help"}
    assert len(options) > 10
    assert [option for option in options if f"``{option}" not in page] == []
