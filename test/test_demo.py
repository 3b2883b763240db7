import re

import pytest
from matplotlib.image import imread
from qiskit_ibm_runtime.fake_provider import FakeHanoiV2

from qiskit_hamcert import demo
from qiskit_hamcert.__main__ import main


def pictures(folder):
    assert all(imread(path).std() > 0 for path in folder.iterdir())
    return sorted(path.name for path in folder.iterdir())


def test_the_demo_accepts_rejects_and_alarms(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main([])
    good, drifted, monitored = capsys.readouterr().out.split("\n\n")[1:]
    assert "Verdict: accept" in good
    assert "Verdict: reject" in drifted
    assert "drifted qubits: [2]" in drifted
    assert "qubits [1] changed after block 4" in monitored
    assert pictures(tmp_path / "hamcert-demo") == [
        "certification-drifted.png",
        "certification-good.png",
        "monitor.png",
    ]


def test_the_chip_demo_ignores_noise_and_names_two_drifts(tmp_path, monkeypatch, capsys):
    # 27 qubits keep it quick. The tests of the rotation probe run all of FakeFez.
    monkeypatch.setattr(demo, "FakeFez", FakeHanoiV2)
    main(["chip", "--output", str(tmp_path)])
    quiet, drifted = capsys.readouterr().out.split("3/3")
    assert "Block 5" in quiet
    assert "Alarm" not in quiet
    qubit, first, second = re.search(r"Qubit (\d+) .* \((\d+), (\d+)\)", drifted).groups()
    assert f"qubits {sorted(map(int, [qubit, first, second]))} changed after block 5" in drifted
    detuning = re.search(rf"qubit {qubit}: detuning (\S+) ±", drifted)[1]
    rate = re.search(rf"qubits {first}, {second}: ZZ rate (\S+) ±", drifted)[1]
    assert (float(detuning), float(rate)) == pytest.approx((-5.2, 6), abs=1.5)
    assert pictures(tmp_path) == ["chip-map.png", "chip-monitor.png"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--seed", "-1"], "--seed must be 0 or more"),
        (["--output", __file__], "--output must be a folder"),
        (["figures"], "invalid choice"),
    ],
)
def test_bad_arguments_are_refused(arguments, message, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("mode", "name"),
    [
        ("paper", "figure3.png"),
        ("paper", "figure2.csv"),
        ("paper", "claims.txt"),
        ("demo", "certification-good.png"),
    ],
)
def test_a_file_of_the_users_own_is_kept(mode, name, tmp_path, monkeypatch, capsys):
    for variable in "HOME", "USERPROFILE":
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / name).write_text("mine")
    with pytest.raises(SystemExit):
        main([mode, "--output=~"])
    assert f"{name} is not" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}
