"""A watch's files give their whole content or a FormatError, and survive being saved again."""

import json
import shutil
import tempfile
from datetime import datetime, timezone
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qiskit_hamcert import FormatError
from qiskit_hamcert.history.journal import Journal
from qiskit_hamcert.history.journal_files import JournalFiles
from qiskit_hamcert.history.rows import LearningRow
from test.scenarios import DRIFTED, quiet, small_monitor

RELEASED = Path(__file__).parents[1] / "data" / "release-watches"
NAMES = "w", "w.history", "w.pending"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The text of each file of a watch with jobs, an alarm and a new H0."""
    folder, monitor = tmp_path_factory.mktemp("saved"), small_monitor()
    jobs = {"a {": list, 'é"\u2028': lambda: setattr(monitor.backend, "hamiltonian", DRIFTED)}
    quiet(monitor, jobs, checkpoint=folder / "w", recalibrate=lambda alarm: DRIFTED).run()
    return {name: (folder / name).read_text() for name in NAMES}


def opened(files):
    """Return all that a watch makes of some files. They must be left alone, whatever happens."""
    with tempfile.TemporaryDirectory() as folder:
        raw = {
            k: v.encode() if isinstance(v, str) else v for k, v in files.items() if v is not None
        }
        for name, content in raw.items():
            Path(folder, name).write_bytes(content)
        try:
            watch = quiet(small_monitor(), checkpoint=Path(folder, "w"))
        finally:
            assert {path.name: path.read_bytes() for path in Path(folder).iterdir()} == raw
    monitor = watch.monitor
    return watch.history.to_csv(), watch.alarms, monitor.state, monitor.terms, watch.qpu_seconds


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("w", lambda text: text[:40], "truncated"),
        ("w", lambda text: "", "truncated"),
        ("w", lambda text: '{"mine": 1}', "did not write it"),
        ("w", lambda text: text.replace('"version": 3', '"version": 9', 1), "newer release"),
        ("w", lambda text: text.replace('"version": 3', '"version": 1', 1), "checksum"),
        ("w", lambda text: text.replace('"checksum"', '"sum"'), "'checksum' is missing"),
        ("w", lambda text: None, "missing or older"),
        ("w.history", lambda text: text[:-20], "Row 7 .* truncated"),
        ("w.history", lambda text: None, "truncated or missing"),
        ("w.history", lambda text: text.replace('"kind"', '"sort"'), "Row 1 .* damaged"),
        ("w.history", lambda text: text.replace('"a {"', '"b"'), "Row 2 .* edited"),
        (
            "w.history",
            lambda text: text.replace('"version": 4', '"version": 1', 1),
            "older version",
        ),
        ("w.history", lambda text: (RELEASED / "quiet.json.history").read_text(), "older version"),
        ("w.pending", lambda text: text.replace('"reported": 3', '"reported": 2'), "edited"),
    ],
)
def test_damage_is_named(saved, name, spoil, message):
    with pytest.raises(FormatError, match=message):
        opened({**saved, name: spoil(saved[name])})


def rearranged(text):
    """Yield a history with each row dropped, repeated, and swapped with each other one."""
    header, *rows = text.splitlines(keepends=True)
    for i in range(len(rows)):
        yield "".join([header, *rows[:i], *rows[i + 1 :]])
        yield "".join([header, *rows[: i + 1], *rows[i:]])
        for j in range(i):
            swapped = list(rows)
            swapped[i], swapped[j] = rows[j], rows[i]
            yield "".join([header, *swapped])


def test_rows_that_are_dropped_repeated_or_moved_are_noticed(saved):
    for text in rearranged(saved["w.history"]):
        with pytest.raises(FormatError):
            opened({**saved, "w.history": text})


def test_in_the_releases_files_too():
    files = {name: (RELEASED / name.replace("w", "quiet.json")).read_text() for name in NAMES[:2]}
    edits = [('"alarm": false', '"alarm": true'), ('"cusum": 0.0', '"cusum": 1.0'), ("+00:00", "")]
    edited = [files["w.history"].replace(*edit) for edit in edits]
    for text in *rearranged(files["w.history"]), *edited:
        with pytest.raises(FormatError):
            opened({**files, "w.history": text})


@given(st.sampled_from(NAMES), st.randoms(use_true_random=True), st.binary(max_size=3))
def test_any_change_of_bytes_gives_the_whole_content_or_an_error(saved, name, chance, new):
    raw = saved[name].encode()
    start = chance.randrange(len(raw))
    spoiled = raw[:start] + new + raw[start + chance.choice([0, 1, 1, 5, 200, len(raw)]) :]
    try:
        found = opened({**saved, name: spoiled})
    except FormatError:
        return
    assert found == opened(saved)


def leaves(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], (dict, list)):
            yield from leaves(node[key])


@given(
    st.sampled_from(NAMES),
    st.randoms(use_true_random=True),
    st.sampled_from([None, True, -1, 0.123, 10**30, "x", [], {}, [[1]], "delete"]),
)
def test_any_edit_of_a_value_is_refused(saved, name, chance, new):
    documents = [json.loads(line) for line in saved[name].splitlines()]
    holder, key = chance.choice(list(leaves(chance.choice(documents))))
    if holder[key] != new:
        holder.pop(key) if new == "delete" else holder.__setitem__(key, new)
        with pytest.raises(FormatError):
            opened({**saved, name: "".join(json.dumps(each) + "\n" for each in documents)})


def saved_again(text, encoding, newline, indent, sort_keys, numbers):
    read = {
        "floats": {"parse_int": float},
        "short": {"parse_float": lambda x: float(f"{float(x):.15g}")},
    }
    documents = [json.loads(line, **read.get(numbers, {})) for line in text.splitlines()]
    style = {"indent": indent, "sort_keys": sort_keys, "ensure_ascii": False}
    return (
        "\n".join(json.dumps(each, **style) for each in documents)
        .replace("\n", newline)
        .encode(encoding)
    )


STYLES = st.tuples(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([None, 0, 2, "\t"]),
    st.booleans(),
    st.sampled_from(["same", "floats"]),
)


@given(STYLES)
def test_files_that_were_only_saved_again_open(saved, style):
    assert opened({name: saved_again(text, *style) for name, text in saved.items()}) == opened(
        saved
    )


@pytest.mark.parametrize(
    "style", [("utf-16", "\r\n", 2, True, "floats"), ("utf-8", "\n", None, False, "short")]
)
def test_and_carry_on(saved, tmp_path, style):
    for name, text in saved.items():
        (tmp_path / name).write_bytes(saved_again(text, *style))
    keywords = {"checkpoint": tmp_path / "w", "max_blocks": 5}
    quiet(small_monitor(truth=DRIFTED), **keywords).run()
    assert list(quiet(small_monitor(), **keywords).history.block) == [1, 1, 2, 2, 3, 3, 4, 5]


def test_a_torn_row_is_dropped(saved, tmp_path):
    for name, text in saved.items():
        (tmp_path / name).write_text(text + '{"kind": "blo' * (name == "w.history") * 500)
    quiet(small_monitor(truth=DRIFTED), checkpoint=tmp_path / "w", max_blocks=5).run()
    assert len(list(JournalFiles(tmp_path / "w").rows())) == 8


def test_a_reader_sees_whole_rows_while_the_watch_goes_on(tmp_path):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    reader, journal = JournalFiles(tmp_path / "alarm.json"), Journal(tmp_path / "alarm.json")
    journal.lock()
    journal.load()
    journal.start(journal.head.state, journal.header)
    earlier = reader.head()
    now = datetime.now(timezone.utc)
    row = LearningRow(started=now, finished=now, note="0.5" * 9)
    for _ in range(3):
        journal.commit(row, journal.head.state)
    journal.unlock()
    assert len(list(reader.rows(earlier))) == 1
    assert list(reader.rows())[1:] == [row] * 3
    assert journal.history.is_alarm_open
