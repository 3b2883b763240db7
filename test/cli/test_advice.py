"""A refusal names the file, has the exit code 2, and gives advice that works."""

import shutil
from pathlib import Path

import pytest

from qiskit_hamcert.cli.arguments import parse

RELEASED = Path(__file__).parents[1] / "data" / "release-1bba210" / "idle"


@pytest.fixture
def folder(tmp_path):
    path = shutil.copytree(RELEASED, tmp_path / "own")
    (path / "report.html").write_text("")
    return path


@pytest.mark.parametrize("name", ["report.html", "idle.json.history"])
def test_any_file_of_a_watch_stands_for_it(hamcert, folder, name):
    outcome = hamcert(f"report own/{name} -o page.html")
    assert (outcome.code, outcome.out[:11]) == (0, "What to do:")
    assert Path("page.html").stat().st_size > 10_000


def test_a_lost_checkpoint_is_named_by_every_command(hamcert, folder):
    (folder / "idle.json").unlink()
    for line in "report own", "check own some-job":
        assert hamcert(line).refuses("idle.json is missing. Restore it")


def test_a_damaged_folder_is_named_with_a_way_on(hamcert, folder):
    (folder / "settings.json").write_text("")
    assert hamcert("watch fake_manila --folder own").refuses("settings.json", "Another --folder")


def test_another_kind_of_file_is_not_taken_for_a_newer_qpy(hamcert, folder):
    Path("circuit.qasm").write_text("OPENQASM 3;")
    outcome = hamcert("check own circuit.qasm")
    assert outcome.refuses("circuit.qasm is not a QPY file")
    assert "upgrade" not in outcome.err


def test_a_value_with_spaces_that_cannot_be_joined_is_told_to_be_quoted(hamcert):
    assert hamcert("watch fake_fez --folder my watch").refuses("watch. Quote a value")


def test_a_time_and_a_backend_are_taken_as_the_command_prints_them():
    time = parse(["check", "--at", "2026-03-01", "14:30:05", "UTC", "own", "a.qpy"]).at
    assert time.isoformat() == "2026-03-01T14:30:05+00:00"
    assert parse(["watch", "simulated_fake_fez"]).backend == "fake_fez"
