"""Paths and times as people give them."""

import os
import shutil
import time
from datetime import date, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qiskit_hamcert as hc
from qiskit_hamcert.cli.main import main
from qiskit_hamcert.inputs import as_path, as_time
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake

MOMENT = datetime(2026, 3, 1, 14, 30, tzinfo=timezone.utc)
FROZEN = Path(__file__).parent / "data" / "release-1bba210"


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    return tmp_path / "home"


@pytest.fixture
def in_chicago(monkeypatch):
    if not hasattr(time, "tzset"):
        pytest.skip("The time zone cannot be changed here.")
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CST6CDT")
        time.tzset()
        yield
    time.tzset()


def test_a_path_is_absolute_and_expanded(home, tmp_path):
    assert as_path("path", "~/a b/é.json") == home / "a b" / "é.json"
    assert as_path("path", Path("~")) == home
    assert as_path("path", "chip") == tmp_path / "chip"
    assert as_path("path", "./~/chip") == tmp_path / "~" / "chip"


@pytest.mark.parametrize(
    ("value", "error"),
    [(None, TypeError), (3, TypeError), (b"a", TypeError), (" ", ValueError), ("a\0", ValueError)],
)
def test_what_is_no_path_is_refused_by_name(value, error):
    with pytest.raises(error, match=r"^folder must"):
        as_path("folder", value)


@pytest.mark.parametrize(
    "value",
    [
        "2026-03-01T14:30",
        " 2026-03-01 14:30:00 UTC\n",
        "2026-03-01t14:30:00.000000000Z",
        "2026-03-01T16:30+02:00",
        "2026-03-01 16:30 UTC+2",
        "2026/03/01 09:30 -0500",
        "20260301T1430",
        "1 March 2026, 2:30 pm",
        "Sun Mar  1 14:30:00 UTC 2026",
        MOMENT.replace(tzinfo=None),
        pd.Timestamp("2026-03-01 23:30", tz="Asia/Tokyo"),
        np.datetime64("2026-03-01T14:30", "ns"),
    ],
)
def test_a_time_means_the_same_in_any_form_and_place(value, in_chicago):
    found = as_time("at", value)
    assert (found, found.tzinfo, type(found)) == (MOMENT, timezone.utc, datetime)


def test_a_day_is_its_midnight_and_now_is_now(in_chicago):
    midnight = MOMENT.replace(hour=0, minute=0)
    assert as_time("at", date(2026, 3, 1)) == as_time("at", "2026-03-01") == midnight
    assert abs(as_time("at", "now").timestamp() - time.time()) < 60


@given(st.datetimes(datetime(1971, 1, 1), datetime(2999, 1, 1)), st.integers(-48, 56))
def test_a_printed_time_is_read_back(moment, quarters):
    moment = moment.replace(tzinfo=timezone(timedelta(minutes=15 * quarters)))
    assert as_time("at", str(moment)) == as_time("at", moment) == moment


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("03/01/2026 14:30", "either way round"),
        ("14:30", "year, month and day"),
        ("2026-03-01 08:30 CST", "offset"),
        ("2026-13-45", "such as"),
        ("", "such as"),
        ("9" * 30, "such as"),
        (pd.NaT, "such as"),
    ],
)
def test_an_unclear_time_is_refused_with_its_cause(value, cause, in_chicago):
    with pytest.raises(ValueError, match=f"^since must be .*{cause}"):
        as_time("since", value)


@pytest.fixture(scope="module")
def savable():
    return {
        "baseline.json": hc.Baseline.load(FROZEN / "baseline.json"),
        "layer-monitor-state.json": hc.MonitorState.load(FROZEN / "layer-monitor-state.json"),
        "estimate.json": hc.HamiltonianEstimate.load(FROZEN / "estimate.json"),
        "model.json": hc.ChipModel.load(FROZEN / "idle"),
    }


def test_every_save_and_load_knows_the_home(savable, home):
    for name, value in savable.items():
        for _ in range(2):
            value.save(f"~/{name}")
        assert type(value).load(f"~/{name}") == type(value).load(home / name) == value


def test_no_save_replaces_a_file_of_another_kind(savable, tmp_path):
    folder = shutil.copytree(FROZEN / "idle", tmp_path / "idle")
    (folder / "report.html").write_text("<!DOCTYPE html>")
    (folder / "notes.json").write_text('{"mine": 1}')
    for name, value in savable.items():
        value.save(folder / name)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for name, value in savable.items():
        for path in set(before) - {folder / name}:
            with pytest.raises(hc.FormatError, match="not overwritten"):
                value.save(path)
        with pytest.raises(IsADirectoryError, match="path must be a file"):
            value.save(folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="It needs named pipes.")
def test_no_save_replaces_a_pipe(savable, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="ordinary file"):
        savable["model.json"].save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_a_page_replaces_only_a_page(home, capsys):
    folder = shutil.copytree(FROZEN / "idle", home / "idle")
    (home / "index.html").write_text("<!DOCTYPE html><p>My own page on qiskit-hamcert")
    shutil.copy(FROZEN / "estimate.json", home)

    def own_files():
        return [*folder.iterdir(), home / "index.html", home / "estimate.json"]

    before = {path: path.read_bytes() for path in own_files()}
    for path in before:
        with pytest.raises(ValueError, match=r"not overwritten|own files"):
            hc.write_report(folder / "idle.json", path)
    assert main(["report", "~/idle", "--output", "~/index.html"]) == 2
    assert "index.html is not a page" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in own_files()} == before
    for _ in range(2):
        assert hc.write_report("~/idle/idle.json", "~/page.html") == home / "page.html"


def test_a_watch_keeps_to_its_files_after_a_change_of_folder(home, tmp_path, monkeypatch):
    h0 = hc.idle_hamiltonian([1])
    device = SimulatedDevice.from_backend(fake("ManilaV2"), [1], h0, seed=1)
    chip = hc.ChipWatch(device, "chip", qubits=[1], progress=False)
    monitor = hc.ChangePointMonitor.for_idle([1], h0, device)
    watch = hc.Watch(monitor, checkpoint="~/watch.json", max_blocks=1, progress=False)
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(elsewhere)
    assert chip.run(blocks=0).model() == hc.ChipModel.load(tmp_path / "chip")
    assert watch.run().report("~/watch.html") == home / "watch.html"
    assert hc.ChipModel.load(home / "watch.json").physical_qubits == [1]
    assert not list(elsewhere.iterdir())
