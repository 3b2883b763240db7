"""What the user is told to do, from made-up histories. Epsilon is 5 kHz."""

import re

import pytest

import qiskit_hamcert as hc
from qiskit_hamcert.history.rows import RepairCheck
from qiskit_hamcert.report.findings import Action
from qiskit_hamcert.report.page import PageWriter
from qiskit_hamcert.simulation import SimulatedDevice
from qiskit_hamcert.watch.lines import advice_lines
from test.history.made_up import MadeUp
from test.report.reader import WIDE, text_of

JUMP = {2: 15e3}
NEAR = {2: 2.3e3}
ALL_CLEAR = "Use the 5 watched qubits"


def checked(left=0.0, outcome="worked"):
    """What a block says of the repair of JUMP."""
    return {"repairs": (RepairCheck("detuning", (2,), 15e3, left, 400.0, outcome),)}


def advice_of(checkpoint):
    writer = PageWriter({"idle": checkpoint}, checkpoint.with_name("page.html"))
    writer.write()
    return writer.advice


def printed(advice):
    return " ".join(" ".join(advice_lines(advice)).split())


@pytest.mark.parametrize(
    ("story", "headline"),
    [
        (lambda h: h.track(JUMP), "Compensate qubit 2"),
        (lambda h: h.track(JUMP).block(JUMP, blind=[4]), "Avoid qubit 4; compensate qubit 2"),
        (lambda h: h.track(JUMP).block(JUMP, blind=[2]), "Avoid qubit 2"),
        (lambda h: h.track(JUMP).block(alarm=[2]).track({2: 0.0}), ALL_CLEAR),
        (lambda h: h.track(JUMP).block(NEAR, alarm=[2]).track(NEAR).block(NEAR), ALL_CLEAR),
        (lambda h: h.ignore().block(JUMP), "Compensate qubit 2"),
        (lambda h: h.ignore().block(JUMP, errors={2: 9e3}), "Recalibrate qubit 2"),
        (lambda h: h.ignore().block(), ALL_CLEAR),
        (lambda h: h.track(JUMP).block({2: 4.5e3}, alarm=[2]), "Compensate qubit 2"),
        (lambda h: h.hook(JUMP), "Cannot tell for qubit 2"),
        (lambda h: h.hook(JUMP).block(**checked()), ALL_CLEAR),
        (lambda h: h.hook(JUMP).block(JUMP), "Recalibrate qubit 2; compensate qubit 2"),
        (lambda h: h.hook(JUMP).block(errors={0: 9e3}, **checked()), "Cannot tell for qubit 0"),
    ],
)
def test_the_headline_is_no_kinder_than_the_facts(tmp_path, story, headline):
    advice = advice_of(story(MadeUp(tmp_path).block().block(JUMP, alarm=[2])).done())
    assert advice.headline == headline
    assert (2 in advice.fine) is (headline in (ALL_CLEAR, "Cannot tell for qubit 0"))
    # Even with every qubit back, nobody has judged the jobs that ran meanwhile.
    assert advice.level != "good"


def test_every_qubit_gets_its_own_advice_on_the_page_and_in_the_terminal(tmp_path):
    history, deaf = MadeUp(tmp_path), {"readout_error": (0.2, 0.01)}
    history.h0[3] = -22e3
    for swing in 4e3, -4e3, 4e3, -2e3:
        history.block({1: swing, 3: -22e3, 4: 3e3}, noise=deaf, **WIDE)
    history.job("ghz", 0.47, "Hurt.").block({**JUMP, 3: -22e3}, alarm=[2], noise=deaf, **WIDE)
    advice = advice_of(history.track(JUMP).done())
    assert advice.qubits(Action.AVOID) == list(hc.ChipModel.load(history.path).qubits_to_avoid)
    assert (advice.fine, advice.level) == ([4], "bad")
    # The drift comes first, though the detuning that was always there is larger.
    assert printed(advice) == (
        "What to do: Avoid qubit 0; compensate qubits 2 and 3; run 1 job again. "
        "Avoid: Qubit 0: it is misread in 20% of shots. "
        "Compensate: Qubit 2: detuning is +15 kHz, moved by +15 kHz. "
        "Qubit 3: detuning is -22 kHz. "
        "ChipWatch.guard does it for your jobs, and ChipModel.compensation for a circuit. "
        "Use with care: Qubit 1: restless detuning, usual range ±9 kHz. "
        "The rest: The other qubit was fine at the latest check. Gates are not watched. "
        "Your jobs: Hurt, so run again: ghz. "
        "Beware: The check of 2026-03-01 00:12 UTC is too old to rely on."
    )
    first_screen = text_of(tmp_path / "page.html").split("What moved")[0]
    for sentence in printed(advice).split(". ")[:-1]:
        assert sentence.split(": ")[-1] in first_screen


def test_a_detuning_that_the_user_put_in_h0_needs_no_compensation(tmp_path):
    history = MadeUp(tmp_path, part=None)
    history.h0[3] = 40e3
    advice = advice_of(history.block({3: 40e3}).block({3: 40e3}).done())
    assert (advice.headline, advice.level) == (ALL_CLEAR, "good")


@pytest.mark.parametrize(
    ("story", "words"),
    [
        (lambda h: h.block().job("a", 0.001, "").block(), None),
        (lambda h: h.block().block({1: 20e3}, **WIDE), "detuning is +20 kHz"),
        (lambda h: h.block(**WIDE), "restless detuning"),
        (lambda h: h.block(**WIDE).block().block(), "Qubit 1: detuning was restless a few blocks"),
        (lambda h: h.block().job("a", 0.47, "Hurt.").block(), "Hurt, so run again: a."),
        (lambda h: h.block().job("a", None, "Unknown.").block(), "Perhaps hurt, so run again: a."),
        (lambda h: h.block().job("a", 0.001, ""), "No block has followed yet: a."),
        (lambda h: h.block(errors={3: 9e3}), "Qubit 3: detuning not settled"),
        (lambda h: h.block(cusum=7.5), "showed nothing at the latest check. The evidence"),
        (lambda h: h, "No block has finished"),
    ],
)
def test_there_is_no_tick_while_anything_is_open(tmp_path, story, words):
    advice = advice_of(story(MadeUp(tmp_path)).done())
    assert ("✓" in text_of(tmp_path / "page.html")) is (words is None)
    assert (words or "No job needs to run again.") in printed(advice)


def test_a_qubit_that_was_restless_is_fine_again_after_ten_steady_blocks(tmp_path):
    history = MadeUp(tmp_path).block(**WIDE)
    for _ in range(9):
        history.block()
    assert advice_of(history.done()).headline == "Use qubit 1 with care"
    assert advice_of(history.block().done()).headline == ALL_CLEAR


def test_drifts_do_not_push_the_largest_term_out_of_sight(tmp_path, monkeypatch):
    monkeypatch.setattr("qiskit_hamcert.report.advice._MOST_SPELLED_OUT", 2)
    history, moves = MadeUp(tmp_path), {0: 14e3, 1: 13e3, 2: 12e3, 4: 11e3}
    history.h0[3] = -34e3
    history.block({3: -34e3}).block({**moves, 3: -34e3}, alarm=list(moves)).track(moves)
    words = printed(advice_of(history.done()))
    assert "moved by +14 kHz. Qubit 3: detuning is -34 kHz. Also qubits 1-2, 4." in words


def test_a_noisier_qubit_needs_care_until_it_has_recovered(tmp_path):
    history = MadeUp(tmp_path)
    for noise in [{}] * 20 + [{"readout_error": (0.07, 0.005)}] * 4:
        history.block(noise=noise)
    advice = advice_of(history.done())
    assert advice.headline == "Use qubit 0 with care"
    assert "readout error has risen from 1% to 7%" in printed(advice)
    assert advice_of(history.block().block().block().done()).headline == ALL_CLEAR


def test_a_job_that_is_not_hurt_is_not_run_again_for_being_suspect(tmp_path):
    history = MadeUp(tmp_path).block().job("spared", 2e-4, "").block(JUMP, alarm=[2]).track(JUMP)
    advice = advice_of(history.done())
    assert advice.reruns == []
    assert "suspect" not in (printed(advice) + text_of(tmp_path / "page.html")).lower()


@pytest.mark.parametrize(
    ("kind", "words"),
    [(dict, "Never started: b; c."), (iter, "before your generator of jobs had come to its end")],
)
def test_jobs_that_never_started_are_named_until_they_have_run(tmp_path, kind, words):
    def run(**limit):
        device = SimulatedDevice({"Z": 1.0}, seed=1)
        monitor = hc.ChangePointMonitor([0], {"Z": 1.0}, 0.1, 4.0, device, num_samples=6, seed=1)
        jobs = kind([(name, lambda: None) for name in "abc"])
        hc.Watch(monitor, jobs, checkpoint=tmp_path / "w.json", progress=False, **limit).run()
        return advice_of(tmp_path / "w.json")

    advice = run(max_blocks=2)
    assert (words in printed(advice), advice.level) == (True, "warn")
    assert words in text_of(tmp_path / "page.html")
    assert run().level == "good"


@pytest.mark.parametrize(
    ("left", "outcome", "headline"),
    [
        (0.0, "worked", ALL_CLEAR),
        (9e3, "fell short", "Recalibrate qubit 2; compensate qubit 2"),
        (0.0, "is not known", "Cannot tell for qubit 2"),
    ],
)
def test_a_repair_counts_once_a_block_has_shown_that_it_worked(
    read, tmp_path, left, outcome, headline
):
    history = MadeUp(tmp_path).block().block(JUMP, alarm=[2]).hook(JUMP)
    assert advice_of(history.done()).headline == "Cannot tell for qubit 2"
    history.block({2: left}, **checked(left, outcome))
    assert advice_of(history.done()).headline == headline
    reader = read(tmp_path / "page.html")
    assert reader.text(".headline") == headline
    alarms = reader.text("#alarms")
    assert re.search(
        rf"detuning moved by \+15.0 ± 0.4 kHz; [a-z ]*the repair[a-z ]* {outcome}", alarms
    )


def test_a_job_that_has_run_again_is_not_asked_for_once_more(read, tmp_path):
    history = MadeUp(tmp_path).block().job("ghz", 0.4, "Hurt.").block(JUMP, alarm=[2])
    history.hook(JUMP).block(**checked()).job("ghz", 0.001, "", rerun_of=0).block()
    advice = advice_of(history.done())
    assert advice.about_jobs == ["No job needs to run again.", "Ran again after a repair: ghz."]
    (jobs,) = read(tmp_path / "page.html").texts("#jobs")
    assert re.search("ghz attempt 2 .* ghz has run again", " ".join(jobs.split()))
    assert advice.level == "good"


def test_a_watch_that_stopped_at_its_budget_promises_no_further_block(tmp_path):
    history = MadeUp(tmp_path, qpu_budget=10.0).block().block()
    advice_of(history.done())
    assert "buy about 1 more block" in text_of(tmp_path / "page.html")
    history.journal.stop("qpu_budget", "going on could take 7 s more.")
    advice_of(history.path)
    assert "4.0 s left are too little to go on" in text_of(tmp_path / "page.html")
