"""Long work shows progress to a person, and to nobody else."""

import io
import sys

import pytest

import qiskit_hamcert as hc
from qiskit_hamcert import _progress
from qiskit_hamcert.simulation import SimulatedDevice


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown(stream, monkeypatch, patience=0.0):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "PATIENCE", patience)
    h0 = hc.rydberg_chain(2)
    device = SimulatedDevice(h0, seed=1)
    experiment = hc.HamiltonianCertification([0, 1], h0, 0.1, 1.0, device, num_samples=12, seed=1)
    experiment.run(shots=5, analysis=None).block_for_results()
    return stream.getvalue()


@pytest.mark.parametrize("screen", [Terminal, Notebook])
def test_building_and_simulating_show_a_line_that_is_wiped(screen, monkeypatch):
    text = shown(screen(), monkeypatch)
    assert "\rBuilding circuits: 1 of 12, about" in text
    assert "\rSimulating a job's circuits: 1 of 12, about" in text
    assert "\n" not in text
    *_, last, blank, rest = text.split("\r")
    assert (blank, rest) == (" " * len(last.rstrip()), "")


def test_a_log_quick_work_and_a_user_who_declines_get_nothing(monkeypatch):
    assert not shown(io.StringIO(), monkeypatch)
    assert not shown(Terminal(), monkeypatch, patience=600)
    monkeypatch.setenv("HAMCERT_PROGRESS", "0")
    assert not shown(Terminal(), monkeypatch)
