"""The page of a watch. The tests that take ``read`` open it in headless Chromium."""

import os
import shutil
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.history.header import Header
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.journal_files import JournalFiles
from qiskit_hamcert.simulation import SimulatedDevice
from test.history import made_up
from test.report.reader import MARKUP, ROTATION, text_of
from test.support import fake, noisy

RELEASED = Path(__file__).parents[1] / "data" / "version1" / "watch.json"


def details(checkpoint):
    return [
        row.to_dict()["details"] for row in JournalFiles(checkpoint).rows() if row.kind == "block"
    ]


def measured(checkpoint, *qubits):
    """A term's values and errors in each block that settled it, straight from the history."""
    terms = [t for each in details(checkpoint) for t in each["terms"] if t[1] == list(qubits)]
    return np.array([(term[2], term[4]) for term in terms if term[5]]).T


def replayed(tracked, folder, rows, **header):
    """The checkpoint as it stood after some rows. A job's row ends it, as those need no state."""
    source, journal = JournalFiles(tracked.checkpoint), Journal(folder / "replayed.json")
    journal.start(None, replace(source.head().header, **header))
    everything = list(source.rows())
    for row in [*everything[:rows], everything[1]][: rows and rows + 1]:
        journal.commit(row, None)
    return journal.path


def test_the_page_answers_the_four_questions(read, tracked):
    reader, watch = read(tracked.page), tracked.watch
    history = watch.history
    assert reader.texts("h2") == [
        "What should I do?",
        "What moved, and when?",
        "Where?",
        "What did it cost?",
    ]
    assert "ε = 5 kHz" in reader.text("header")
    assert reader.text("#simulated").startswith("Simulated")
    assert reader.text(".headline") == "Avoid qubit 5; compensate qubits 1, 2 and 3"
    assert sorted(reader.texts("#compensate .pill")) == ["Coupler 1–2", "Qubit 3"]
    assert reader.text("#rest dd") == "The other qubit was fine at the latest check."
    assert reader.text("#stopped").endswith("It had run all your jobs.")
    assert reader.text("#checked time") == f"{history.finished.iloc[-1]:%Y-%m-%d %H:%M:%S}"

    assert reader.texts("#alarms .pill") == ["Coupler 1–2", "Qubit 3"]
    for alarm, row in zip(watch.alarms[::-1], reader.texts("#alarms tbody tr"), strict=True):
        assert alarm.estimate.changes()[0].split(": ")[1] in row.replace(" moved by", "")
        assert " moved by " in row
        assert f"{alarm.time:%Y-%m-%d %H:%M:%S}" in row
    names = reader.texts("#jobs .typed")
    assert sorted(names) == sorted(tracked.ids)
    assert reader.texts("#jobs code") == [tracked.ids[name] for name in names]
    # The alarms mark two jobs as suspect, but a bare measurement feels no phase.
    assert reader.texts("#jobs .verdict") == ["Not hurt"] * 3
    assert reader.text("#again dd") == "No job needs to run again."

    assert float(reader.text("#spent")[:-2]) == pytest.approx(watch.qpu_seconds, abs=0.05)
    assert reader.text("#budget") == "90.0 s"
    assert reader.text("#left b") == f"{90 - watch.qpu_seconds:.1f} s"
    assert reader.text("#shots") == f"{history.shots.sum():,}"


def test_a_click_or_a_key_shows_the_right_qubit(read, tracked):
    reader = read(tracked.page)
    # Purple has less green than blue, orange less blue than green, and no drift is pale.
    assert reader.colour(3)[1] < reader.colour(3)[2] < 180
    assert reader.colour(1, 2)[2] < reader.colour(1, 2)[1] < 180
    assert min(*reader.colour(1), *reader.colour(2, 3)) > 180

    for where, name, title, first, last in (
        ((4,), "Qubit 4", "Detuning", -25, -25),
        ((1, 2), "Coupler 1–2", "ZZ rate", 5, 19),
        ((3,), "Qubit 3", "Detuning", 40, 28),
    ):
        reader.click(*where)
        assert reader.text("#chosen") == name
        ((values, errors),) = reader.plotted(title)
        assert [values[0], values[-1]] == pytest.approx([first, last], abs=2.5)
        assert np.allclose([values, errors], measured(tracked.checkpoint, *where) / 1e3, atol=0.01)

    reader.part(3).focus()
    for name in "Coupler 3–4", "Qubit 4":
        reader.page.keyboard.press("ArrowRight")
        assert reader.text("#chosen") == name
    health = [each["health"] for each in details(tracked.checkpoint)]
    for title, name, scale in (
        ("T1", "t1", 1e6),
        ("T2*", "t2_star", 1e6),
        ("Readout", "readout_error", 100),
    ):
        # Qubit 4 is the first of the physical qubits.
        pairs = [(each[name][0], each[f"{name}_error"][0]) for each in health]
        expected = [scale * x for x, error in pairs if x and (x > 3 * error or scale == 100)]
        assert reader.plotted(title)[0][0] == pytest.approx(expected, rel=0.01)
    assert np.mean(reader.plotted("Readout")[0][0]) == pytest.approx(8, abs=2)

    reader.page.click("#avoid .pill")
    assert "Qubit 5 is blind" in reader.text("#remarks")
    reader.page.select_option("#choice", label="Coupler 2–3")
    reader.page.reload()
    reader.wait()
    assert reader.text("#chosen") == "Coupler 2–3"
    assert len(reader.plotted("T1")) == 2


def test_names_stay_text_in_the_page_the_charts_and_the_files(read, tracked):
    reader = read(tracked.page)
    assert MARKUP in reader.texts("#jobs .typed")
    assert not reader.page.locator("img").count()
    hover = "c => Plotly.Fx.hover(c, [{curveNumber: c.data.length - 2, pointNumber: 0}], 'xy2')"
    reader.page.locator("#timeline").evaluate(hover)
    assert reader.page.locator("#timeline .hovertext tspan.line").first.text_content() == MARKUP

    saved, history = reader.saved("history"), tracked.watch.history
    assert list(saved[0]) == ["watch", *history.columns, "drifted_gates"]
    assert [row["kind"] for row in saved] == list(history.kind)
    jobs = [(row["job"], row["suspect"], row["job_ids"]) for row in saved if row["job"]]
    names, suspects, ids = zip(*jobs, strict=True)
    assert names == (MARKUP, "'=1+2", "fine")
    assert (suspects, ids) == (("true", "true", "false"), tuple(tracked.ids.values()))

    rows = [row for row in reader.saved("measurements") if row["quantity"] == "detuning"]
    columns = "value", "error", "h0", "drift"
    found = np.array([[float(row[c]) for c in columns] for row in rows if row["qubit"] == "3"]).T
    assert np.allclose(found[:2], measured(tracked.checkpoint, 3), atol=1)
    term = next(t for t in tracked.watch.movement().itertuples() if t.qubits == (3,))
    assert found[2:, -1] == pytest.approx([term.h0, term.moved], abs=1)
    assert found[2, 0] == pytest.approx(40e3, abs=1)

    formulas = ["+1", "-1", "@SUM(A1)", "\t=1", " =1", "＝1", '=",\n"']
    lines = reader.page.evaluate("all => csv.history(all.map(label => ({label})), [])", formulas)
    assert [line.lstrip('"')[0] for line in lines[1:]] == ["'"] * len(formulas)


def test_layers_of_gates_share_a_map_and_a_budget(read, layers, tmp_path):
    named = dict(zip(["=first", MARKUP], layers.paths, strict=True))
    reader = read(hc.write_report(named, tmp_path / "page.html"))
    assert reader.text(".headline") == "Compensate qubits {} and {}".format(*layers.pair)
    assert "does not know your jobs" in reader.text("#again")
    assert reader.texts("#timeline .legendtext")[:2] == list(named)
    assert reader.text("#chosen") == "Coupler {}–{}".format(*layers.pair)
    (((phase,), (error,)),) = reader.plotted(f"ZZ phase, {MARKUP}")
    assert 0 < error < 3
    assert phase == pytest.approx(20, abs=4 * error)
    reader.click(1)
    titles = sorted(title.split(", ", 1) for title in reader.texts("#terms b"))
    assert [title for title, _ in titles] == ["Z phase in gate 0–1", "Z phase in gate 1–2"]
    assert {name for _, name in titles} == set(named)
    assert {row["watch"] for row in reader.saved("measurements")} == {"'=first", MARKUP}

    spent = f"{sum(watch.qpu_seconds for watch in layers.watches):.1f} s"
    assert (reader.text("#spent"), reader.text("#budget")) == (spent, "100 s")
    alone = text_of(layers.watches[0].report(tmp_path / "alone.html"))
    assert f"{spent} of QPU time" in alone
    assert "Other watches on this budget" in alone


def test_a_coupler_shows_its_gates_measured_error(read, tmp_path):
    device = SimulatedDevice.from_backend(fake(), [2, 3], hc.idle_hamiltonian([2, 3]), seed=1)
    device.gate_errors = {(2, 3): 0.01}
    watch = hc.ChipWatch(device, tmp_path, qubits=[2, 3], parts="gates", progress=False).run(1)
    reader = read(watch.folder / "report.html")
    reader.click(2, 3)
    (((percent,), (error,)),) = reader.plotted("CZ error")
    assert 0 < error < 0.2
    assert percent == pytest.approx(1, abs=0.3)


def test_idle_qubits_and_gates_get_a_map_each_and_fit_a_phone(read, tracked, layers, tmp_path):
    page = hc.write_report([tracked.checkpoint, *layers.paths], tmp_path / "page.html")
    reader = read(page, width=360, has_touch=True, is_mobile=True)
    reader.page.click("text=All your jobs")
    reader.page.click("button:text('Gate phase')")
    # A finger finds a coupler between its qubits, and the numbers can be read.
    left, right = (reader.part(each).locator(".fill").bounding_box() for each in (0, 1))
    assert right["x"] - left["x"] - left["width"] >= 23
    assert reader.part(0).locator("text").bounding_box()["height"] >= 14
    reader.part(0, 1).locator(".halo").scroll_into_view_if_needed()
    x, y = reader.centre(0, 1)
    reader.page.touchscreen.tap(x + 8, y + 12)
    assert reader.text("#chosen") == "Coupler 0–1"
    reader.part(0).tap()
    assert reader.texts("#terms b")[0].startswith("Z phase in gate 0–1, layer-")
    reader.page.click("#alarms .pill:text('Qubit 3')")
    assert reader.texts("#terms b") == ["Detuning"]
    assert 0 <= reader.page.locator("#chosen").bounding_box()["y"] < 400
    assert reader.page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.parametrize("pause", [1.3, 120])
def test_no_times_on_an_axis_overlap_on_a_phone(read, tmp_path, monkeypatch, pause):
    monkeypatch.setattr(made_up, "PAUSE", timedelta(seconds=pause))
    history = made_up.MadeUp(tmp_path)
    for _ in range(60):
        history.block()
    reader = read(hc.write_report(history.done(), tmp_path / "page.html"), width=360)
    edges = """labels => labels.map(each => each.getBoundingClientRect())
        .flatMap(box => box.width ? [box.left, box.right] : [])"""
    axes = [
        chart.locator(".xtick tspan.line:first-child, .xtick text:not(:has(*))").evaluate_all(edges)
        for chart in reader.page.locator(".chart").all()
    ]
    assert len(axes) >= 3
    assert all(axis and axis == sorted(axis) for axis in axes), axes


def test_any_hamiltonian_without_a_coupling_map_or_a_checkpoint(read, tmp_path):
    h0 = {"ZZ": 1.0, "IX": 0.5}
    device = SimulatedDevice({**h0, "YI": 1.5}, seed=1)
    monitor = hc.ChangePointMonitor([0, 1], h0, 0.2, 1.0, device, probe="rotation", seed=1)
    watch = hc.Watch(monitor, max_blocks=1, progress=False).run()
    reader = read(watch.report(tmp_path / "page.html"))
    assert reader.text("#chosen") == "Qubit 1"
    assert reader.texts("#terms b")[0] == "Y term"
    assert reader.plotted("Y term")[0][0] == pytest.approx([1.5], rel=0.3)
    reader.click(0, 1)
    assert len(reader.texts("#terms b")) == 9
    assert "No budget was set." in reader.text("#cost")


def test_the_papers_probe_shows_rejection_rates(read, tmp_path):
    h0 = {"ZI": 1.0, "IZ": 0.5}
    device = SimulatedDevice(h0, seed=1)
    options = {"strategy": "static", "drifts": "diagonal", "seed": 1}
    monitor = hc.ChangePointMonitor([0, 1], h0, 0.1, 2.0, device, **options)

    def drift():
        device.hamiltonian = {**h0, "ZI": 11.0}

    watch = hc.Watch(monitor, [drift], progress=False).run()
    reader = read(watch.report(tmp_path / "page.html"))
    assert reader.text(".headline") == "Recalibrate qubit 1; run 1 job again"
    assert reader.text("#chosen") == "Qubit 1"
    ((rates, _),) = reader.plotted("Rejection rate")
    assert rates[1] > rates[0] + 10
    assert min(reader.colour(1)) < min(reader.colour(0))


def test_a_watch_with_no_block_yet(read, tmp_path):
    monitor = hc.ChangePointMonitor(*noisy(), strategy="static", drifts="diagonal")
    watch = hc.Watch(monitor, checkpoint=tmp_path / "watch.json", qpu_budget=60)
    reader = read(watch.report(tmp_path / "page.html"))
    assert reader.text(".headline") == "Not checked yet"
    assert reader.texts(".qubit text") == ["0", "1", "2"]
    assert reader.saved("measurements") == reader.saved("history") == []
    assert os.listdir(tmp_path) == ["page.html"]


def test_a_checkpoint_of_the_release_and_an_old_check(read, tmp_path):
    for path in RELEASED.parent.glob("watch.json*"):
        shutil.copy(path, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    page = hc.write_report(tmp_path / "watch.json", tmp_path / "page.html")
    assert {path: path.read_bytes() for path in tmp_path.iterdir() if path != page} == before
    reader = read(page, timezone_id="Asia/Tokyo")
    assert reader.texts("#suspects .typed") == ["drift"]
    assert reader.text("#chosen") == "Qubit 1"
    assert "recorded no shots" in reader.text("#cost")
    assert "13:07:5" in reader.texts("#timeline .xtick text")[0]
    checked = list(JournalFiles(RELEASED).rows())[-1].finished.isoformat()
    for later, age, is_old in (5, "5 minutes ago", False), (3 * 24 * 60, "3 days ago", True):
        reader.page.clock.set_fixed_time(datetime.fromisoformat(checked) + timedelta(minutes=later))
        reader.page.reload()
        reader.wait()
        assert (reader.text("#age"), reader.page.is_visible("#old")) == (age, is_old)


def test_a_checkpoint_alone_gives_the_page_of_its_watch(tracked, tmp_path):
    pages = tracked.page, hc.write_report(tracked.checkpoint, tmp_path / "page.html")
    own, alone = (text_of(page).split("Written")[0] for page in pages)
    assert own == alone
    assert "Qubit 3: detuning -1" in own


def test_hardware_is_not_called_simulated_and_left_out_qubits_are_named(tracked, tmp_path):
    about = {"backend": "ibm_fez", "qpu_budget": 1}
    about["left_out"] = (7, "faulty"), (9, "faulty"), (12, "deaf"), (100, "faulty")
    text = text_of(hc.write_report(replayed(tracked, tmp_path, 1, **about), tmp_path / "p.html"))
    assert "imulated" not in text
    assert "Nothing was billed" not in text
    assert "Qubits 7, 9, 12, 100 Qubit 7 Qubit 9 Qubit 100 faulty Qubit 12 deaf" in text
    assert "over the budget" in text


def test_a_layer_that_has_not_begun_is_not_vouched_for(tracked, tmp_path):
    Journal(tmp_path / "next.json").start(None, Header())
    begun = replayed(tracked, tmp_path, 1)
    page = hc.write_report([begun, tmp_path / "next.json"], tmp_path / "page.html")
    assert "were fine" not in text_of(page)
    assert "No block yet: next." in text_of(page)
    assert "Not checked yet" in text_of(hc.write_report(tmp_path / "next.json", page))
    Journal(tmp_path / "lost.json").start(
        None, Header(physical_qubits=(9,), left_out=((9, "unsettled"),))
    )
    text = text_of(hc.write_report([begun, tmp_path / "lost.json"], page))
    assert "Not watched, since learning did not settle it: lost." in text
    assert "Qubit 9 unsettled" in text


def test_a_failed_write_leaves_the_old_page(tracked, tmp_path, monkeypatch):
    def fill_the_disk(_):
        raise OSError("No space left on device")

    page = tracked.watch.report(tmp_path / "page.html")
    old = page.read_bytes() + b"<!-- old -->"
    page.write_bytes(old)
    monkeypatch.setattr(os, "fsync", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        tracked.watch.report(page)
    assert (page.read_bytes(), os.listdir(tmp_path)) == (old, ["page.html"])


def test_mistakes_are_refused_by_name(tracked, tmp_path):
    own, page = tracked.checkpoint, tmp_path / "page.html"
    other = replayed(tracked, tmp_path, 1, backend="ibm_torino")
    for checkpoints, path, error, words in (
        (tmp_path / "none.json", page, FileNotFoundError, "no checkpoint"),
        (tracked.page, page, hc.FormatError, "watch.html"),
        ([], page, ValueError, "checkpoints is empty"),
        (tracked.watch, page, TypeError, "call its report"),
        ([own, own], page, ValueError, "twice"),
        ([own, other], page, ValueError, "one device"),
        (own, None, TypeError, "path must be"),
        (own, tmp_path, IsADirectoryError, "is a folder"),
        (own, tmp_path / "none" / "page.html", FileNotFoundError, "create the folder"),
        (own, own, ValueError, "watch's own files"),
        (own, f"{own}.history", ValueError, "watch's own files"),
        (own, own.with_name("settings.json"), ValueError, "watch's own files"),
    ):
        with pytest.raises(error, match=words):
            hc.write_report(checkpoints, path)
    assert not page.exists()


def test_a_figure_does_not_read_a_name_as_mathematics(tracked):
    *arguments, device = noisy((0, 1))
    device.name = MARKUP
    monitor = hc.ChangePointMonitor(*arguments, device, **ROTATION)
    monitor.analysis.set_options(plot=False)
    figure = hc.plot_chip(monitor.run(backend_run=True))
    figure.draw_without_rendering()
    assert figure.axes[0].get_title().startswith(MARKUP)
    tracked.watch.plot().draw_without_rendering()
