"""The page tells bad news, and serves a chip that never stands still. Histories are made up."""

import json
import re
import shutil
from datetime import timedelta

import numpy as np
import pytest
from qiskit.circuit.library import CPhaseGate

import qiskit_hamcert as hc
from qiskit_hamcert.cli.main import main
from qiskit_hamcert.simulation import SimulatedDevice
from test.history.made_up import FROZEN, START, MadeUp
from test.report.reader import WIDE, text_of
from test.support import fake

JUMP = {2: 15e3}


def page_of(history):
    return hc.write_report(history.done(), history.path.with_name("page.html"))


def test_a_gate_is_named_and_coloured_and_blocks_are_numbered_as_the_command_did(read, tmp_path):
    lines = list(map(json.loads, (FROZEN / "gates.jsonl").read_text().splitlines()))
    blocks = [(str(x["block"]), f"layer {x['layer']}") for x in lines if x["kind"] == "block"]
    folder = shutil.copytree(FROZEN / "gates", tmp_path / "gates")
    assert main(["report", str(folder)]) == 0
    reader = read(folder / "report.html")
    assert "Block 5, layer 1" in reader.text("#alarms")
    assert "Gate 2–3 qubit 3: Z phase moved by +22.4 ± 0.5 mrad a gate" in reader.text("#alarms")
    assert reader.text("#chosen") == "Coupler 2–3"
    assert reader.colour(2, 3)[2] < 100 < 180 < min(reader.colour(0, 1))
    assert reader.texts("#terms b")[0] == "Z phase of qubit 3, layer 1"
    assert len(reader.texts("#terms b")) == 3
    assert len(reader.marks("Z phase of qubit 3")[0]["Alarm"]) == 1

    history = [row for row in reader.saved("history") if row["kind"] == "block"]
    assert [(row["block"], row["watch"]) for row in history] == blocks
    assert [row["changepoint"] for row in history if row["alarm"] == "true"] == ["3"]
    assert [row["drifted_gates"] for row in history if row["drifted_gates"]] == ["2 3"]
    assert re.search(
        r"Gate 2–3 Z phase of qubit 3 is \+2\d mrad a gate, moved", reader.text("#compensate")
    )
    saved = reader.saved("measurements")
    assert {(row["block"], row["watch"]) for row in saved} == set(blocks)
    moved = [row for row in saved if row["drift"] and float(row["drift"]) > 0.01]
    assert {(row["block"], row["gate"], row["qubit"]) for row in moved} == {
        ("5", "2 3", "3"),
        ("7", "2 3", "3"),
    }


def test_charts_show_what_got_worse_and_what_was_not_measured(read, tmp_path):
    history = MadeUp(tmp_path)
    for _ in range(20):
        history.block()
    worse = {"readout_error": (0.13, 0.01), "t2_star": (None, None), "t1": (8490e-6, 0.237)}
    drifts = {2: 9e3, 3: 900e3}
    history.block({0: 250e3}, errors={0: 90e3}, noise=worse)
    history.block(drifts, errors={0: 90e3}, noise=worse, blind=[4])
    reader = read(page_of(history))
    assert "not settled" in reader.part(0).get_attribute("aria-label")
    assert "hatch" in reader.part(0).locator(".fill").evaluate("e => getComputedStyle(e).fill")
    table = hc.ChipModel.load(history.path).table().query("status == 'blind'")
    assert reader.texts(".qubit.blind text") == ["0", "4"]
    assert {qubit for qubits in table.qubits for qubit in qubits} == {0, 4}
    # An outlier leaves a drift of nearly twice epsilon its deep colour.
    assert reader.colour(2)[2] < 60 < 200 < reader.colour(1)[2]
    reader.click(0)
    assert "△ at least this" in " ".join(reader.text("#marks").split())
    assert "not measured" in reader.text("#marks")

    marks, (_, top) = reader.marks("Readout")
    assert max(marks[""]) == 13 < top
    assert "could not measure it" in reader.caption("T2*")
    assert "Block 20 gave 100 ± 10 µs" in reader.caption("T2*")
    assert "Latest" not in reader.caption("T2*")
    assert len(reader.marks("T2*")[0]["Not measured"]) == 2
    marks, (_, top) = reader.marks("T1")
    assert reader.caption("T1").endswith("Latest: over 150 µs")
    assert (round(max(marks[""])), len(marks["At least"]), top < 300) == (200, 2, True)
    assert "could not settle it" in reader.caption("Detuning")
    assert "Drift" not in reader.caption("Detuning")
    assert len(reader.marks("Detuning")[0]["Not settled"]) == 2
    saved = [
        r["settled"] for r in reader.saved("measurements") if r["quantity"] + r["qubit"] == "t10"
    ]
    assert saved == ["true"] * 20 + ["false"] * 2

    assert "Qubit 0 readout error has risen from 1% to 13%" in reader.text("#notices")
    assert "Qubit 0 it is misread in 13% of shots" in reader.text("#avoid")
    assert reader.texts(".qubit:has(.cross) text") == ["0", "4"]


def test_a_restless_qubit_is_marked_and_keeps_its_recent_mean(read, tmp_path):
    history, swings = MadeUp(tmp_path), np.tile([4e3, -2e3, -2e3, 4e3], 5)
    for swing in swings[:-1]:
        history.block({1: swing}, ranges=((-1250, 1250),) * 5)
    history.block({1: swings[-1]}, **WIDE)
    reader = read(page_of(history))
    assert reader.text(".headline") == "Use qubit 1 with care"
    assert reader.text(".sign") == "!"
    assert reader.texts("#care .pill") == ["Qubit 1"]
    assert reader.texts(".qubit:has(.wave) text") == ["1"]
    reader.page.click("#care .pill")
    assert "Drift since the start +4.0" in reader.caption("Detuning")
    assert "usual range ±9 kHz" in reader.caption("Detuning")
    # The band ends in the range of the caption, which the latest block has only just learned.
    assert reader.marks("Detuning")[0]["Usual range"][-3:] == [1.25, 9, 9]

    model = hc.ChipModel.load(history.path)
    row = model.table().iloc[1]
    assert (model.restless_qubits, row.status, row.usual_range) == ([1], "restless", 9e3)
    assert row.value == pytest.approx(np.average(swings[::-1], weights=np.arange(1, 21) ** -1.5))
    assert swings.std() < row.wander < np.diff(swings).std() * 1.1
    model.save(tmp_path / "model.json")
    assert hc.ChipModel.load(tmp_path / "model.json").restless_qubits == [1]


def test_two_folders_on_one_page_keep_their_own_numbers(tmp_path):
    checkpoints = FROZEN / "idle" / "idle.json", FROZEN / "gates" / "layer-1.json"
    text = text_of(hc.write_report(checkpoints, tmp_path / "page.html"))
    assert "Block 3, idle" in text
    assert "Block 3, layer-1" in text


def test_a_folder_of_all_parts_has_two_maps_and_one_numbering(read, tmp_path):
    qubits = [0, 1]
    device = SimulatedDevice.from_backend(fake(), qubits, hc.idle_hamiltonian(qubits), seed=1)

    def drift():
        device.miscalibrate("cz", (0, 1), CPhaseGate(-0.04))
        device.hamiltonian = hc.idle_hamiltonian(qubits, detunings={1: 20e3})

    watch = hc.ChipWatch(device, tmp_path, qubits=qubits, parts="all", jobs=[drift], progress=False)
    assert [alarm.block for alarm in watch.run(4).alarms] == [3, 4]
    reader = read(tmp_path / "report.html")
    assert reader.text("#stopped").endswith("It had run the blocks that were asked for.")
    assert sorted(reader.texts("#compensate .pill")) == ["Gate 0–1", "Qubit 1"]
    assert re.findall(r"Block \d, \w+", reader.text("#alarms")) == [
        "Block 4, layer",
        "Block 3, idle",
    ]
    assert reader.texts("#suspects .verdict") == ["Cannot be judged"]
    for pill, title in ("Gate 0–1", "ZZ phase"), ("Qubit 1", "Detuning"):
        reader.page.click(f"#alarms .pill:text('{pill}')")
        assert reader.texts("#terms b")[0] == title
    # A link's address opens the map that the link does, in a window that knows nothing yet.
    address = reader.page.get_attribute("#alarms .pill:text('Gate 0–1')", "href")
    reader.page.goto("about:blank")
    reader.page.goto(reader.url + address)
    reader.wait()
    assert (reader.text("#chosen"), reader.texts("#terms b")[0]) == ("Coupler 0–1", "ZZ phase")
    saved = [(row["kind"], int(row["block"])) for row in reader.saved("history")]
    assert saved == list(zip(watch.history.kind, watch.history.block, strict=True))
    assert watch.model().gate_phases[0, 1].zz.n == pytest.approx(0.04, abs=0.005)


def test_many_alarms_are_summed_up_by_qubit(read, tmp_path):
    history = MadeUp(tmp_path).block()
    for number in range(40):
        qubit = 0 if number < 10 else 3 if number % 5 else 4
        moved = {qubit: 9e3 * (number + 1) * (number < 39)}
        history.block({**history.h0, **moved}, alarm=[qubit]).track(moved)
    reader = read(page_of(history))
    assert reader.page.locator("#alarms tbody tr:visible").count() == 3
    assert reader.texts("#places .pill") == ["Qubit 3", "Qubit 0", "Qubit 4"]
    assert reader.texts("#places [data-label=Alarms]") == ["24", "10", "6"]
    # The last alarm found qubit 3 where it began, which is no new drift.
    assert reader.texts(".qubit.alarmed text") == ["4"]
    told = ["back near its first value" in row for row in reader.texts("#alarms tbody tr")]
    assert told == [True] + [False] * 39
    reader.click(3)
    assert "back near its first value" in reader.text("#remarks")
    marks, _ = reader.marks("Detuning")
    assert (marks["Back"], len(marks["Alarm"]), marks["H0"][-1]) == ([0], 23, 0)
    qubits = reader.page.locator("#timeline").evaluate("chart => chart.data[0].y")
    assert np.bincount(qubits).tolist() == [10, 0, 0, 24, 6]


def test_jobs_are_ranked_by_impact_and_only_the_doubtful_run_again(read, tmp_path):
    history = MadeUp(tmp_path).block().job("quiet").block().job("elsewhere", None, "Unwatched.")
    history.block().job("on blind").block(blind=[4]).block().job("grazed", 0.03, "By qubit 1.")
    history.block().job("suspect").block(JUMP, alarm=[2]).track(JUMP).block(JUMP)
    history.job("ruined", 0.6, "By qubit 2.").block(JUMP).job("later").block(JUMP)
    history.job("spared", 2e-4, "").block({2: 30e3}, alarm=[2]).ignore().block().job("last")
    reader = read(page_of(history))
    again = ["ruined", "grazed", "later", "suspect", "on blind", "elsewhere"]
    assert reader.texts("#suspects .typed") == again
    assert reader.texts("#jobs .typed") == [*again, "last", "spared", "quiet"]
    assert reader.texts("#suspects .impact")[:3] == ["60.0%", "3.0%", "–"]
    assert [reason.split(".")[0] for reason in reader.texts("#suspects .reason")] == [
        "By qubit 2",
        "By qubit 1",
        "It ran after the change that block 7 found",
        "It ran before the alarm in block 7",
        "The watch was blind to qubit 4",
        "Unwatched",
    ]
    assert reader.text(".headline").endswith("run 6 jobs again")
    assert reader.texts("#again li")[0] == "Hurt, so run again: ruined; grazed."


def test_a_job_that_raised_is_listed_until_it_has_run(tmp_path):
    def watch(function):
        device = SimulatedDevice({"Z": 1.0}, seed=1)
        monitor = hc.ChangePointMonitor([0], {"Z": 1.0}, 0.1, 4.0, device, num_samples=6, seed=1)
        return hc.Watch(monitor, {"sum": function}, checkpoint=path, progress=False)

    path, page = tmp_path / "watch.json", tmp_path / "page.html"
    with pytest.raises(ZeroDivisionError):
        watch(lambda: 1 / 0).run()
    text = text_of(hc.write_report(path, page))
    assert re.search("Run this job again .* sum .* FailedIt raised ZeroDivisionError", text)
    assert "An error ended it: ZeroDivisionError." in text
    assert "Run this job again" not in text_of(watch(lambda: None).run().report(page))


def test_an_open_page_follows_the_watch_and_keeps_the_readers_place(read, tmp_path):
    history = MadeUp(tmp_path, interval=1800.0, qpu_budget=15.0).block().job("first").block()
    reader = read(page_of(history))
    page = reader.page
    page.clock.install(time=START + timedelta(minutes=10))
    page.reload()
    reader.wait()
    # The latest block began four minutes after the start.
    assert reader.text("#due time") == "2026-03-01 00:34:00"
    assert (reader.text(".sign"), page.is_visible("#warning")) == ("✓", False)
    page.click("text=All your jobs")
    reader.click(2)
    page.keyboard.press("ArrowRight")
    place = reader.centre(3)

    # The watch is killed, and so writes nothing.
    with page.expect_navigation():
        page.clock.fast_forward("30:00")
    reader.wait()
    assert reader.text("#warning").startswith("The next block was due at Mar 01 00:34.")
    assert reader.text(".sign") == "?"
    assert (reader.text("#chosen"), page.is_visible("#jobs")) == ("Qubit 3", True)
    assert reader.centre(3) == pytest.approx(place, abs=2)
    assert page.evaluate("scrollY") > 0
    page.keyboard.press("ArrowRight")
    assert reader.text("#chosen") == "Qubit 4"

    history.journal.stop("qpu_budget", "the next job needs 3 s.", ("second", "third"))
    page_of(history)
    reader.refresh()
    assert reader.text("#stopped").endswith("The budget ran out: the next job needs 3 s.")
    assert not page.is_visible("#warning")
    assert reader.text("#again dd") == "Never started: second; third."
    assert "left are too little to go on" in reader.text("#cost")

    # A guard takes the folder over. Its blocks are never due, and so never late.
    history.block(JUMP, alarm=[2]).journal.stop("carried")
    page_of(history)
    reader.refresh()
    assert reader.text(".headline") == "Compensate qubit 2"
    assert reader.text("#carried b") == "With your next job"
    assert (page.is_visible("#warning"), page.is_visible("#stopped")) == (False, False)


def test_the_page_follows_the_readers_theme(read, tracked):
    def lightness(selector, style):
        colour = reader.page.locator(selector).first.evaluate(f"e => getComputedStyle(e).{style}")
        return np.mean(list(map(int, re.findall(r"\d+", colour)[:3])))

    reader = read(tracked.page, color_scheme="dark")
    grounds = ("body", "backgroundColor"), ("#timeline svg", "backgroundColor")
    inks = ("body", "color"), ("#terms .xtick text", "fill"), ("[data-part='1'] text", "fill")
    assert max(*(lightness(*each) for each in grounds), *reader.colour(1)) < 90
    assert min(lightness(*each) for each in inks) > 160
    assert max(reader.colour(3)) > 200
    reader.page.emulate_media(color_scheme="light")
    reader.page.wait_for_function("() => timeline.layout.paper_bgcolor === '#ffffff'")
    assert min(*(lightness(*each) for each in grounds), *reader.colour(1)) > 180
    assert max(lightness(*each) for each in inks) < 110
