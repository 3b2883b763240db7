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


def test_the_chip_demo_names_the_detuned_qubit(tmp_path, monkeypatch, capsys):
    # 27 qubits keep it quick. test_baseline.py runs all of FakeFez.
    monkeypatch.setattr(demo, "FakeFez", FakeHanoiV2)
    main(["chip", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    detuned = printed.split("detuning on qubit ")[1].split()[0]
    assert f"qubits [{detuned}] changed after block 2" in printed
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
