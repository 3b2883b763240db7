"""Whatever is wrong with saved data, loading gives all of it or raises FormatError."""

import copy
import json
import warnings
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_hamcert import (
    Baseline,
    ChangePointMonitor,
    FormatError,
    HamiltonianCertification,
    HamiltonianEstimate,
    HamiltonianLearning,
    MonitorState,
)
from qiskit_hamcert.experiments.design import Design
from qiskit_hamcert.experiments.record import Record, one_record
from qiskit_hamcert.experiments.state import state_after
from test.experiments.test_saving import VERSION_1, decoded, encoded
from test.support import EPSILON, noisy

STATIC = {"strategy": "static", "drifts": "diagonal", "seed": 1}
FILES = ["baseline", "predicted", "state", "rotation state", "linear state", "estimate"]
RECORDS = ["recording", "block", "rotation block", "linear block", "learning"]
OLD = ["baseline.json", "monitor-state.json"]
MISSING = object()
DAMAGES = [MISSING, None, "n/a", True, -1, 0.5, 10**30, [], {}, [[1]]]


def run(experiment):
    experiment.analysis.set_options(plot=False)
    return experiment.run(backend_run=True).block_for_results()


def options_of(prefix, baseline):
    if not prefix:
        return {**STATIC, "baseline": baseline}
    return {**STATIC, "probe": "rotation", "strategy": "local" if "linear" in prefix else "static"}


@cache
def saved():
    """One of everything, the states during an alarm."""
    *arguments, device = noisy([1, 2])
    recording = run(HamiltonianCertification(*arguments, device, **STATIC))
    items = {
        "recording": one_record(recording, None, None),
        "baseline": Baseline.from_data(recording),
        "predicted": Baseline.from_backend(device, *arguments[:3], 2 * EPSILON, **STATIC),
    }
    learning = run(HamiltonianLearning([1, 2], device))
    items["learning"] = one_record(learning, None, None)
    items["estimate"] = HamiltonianEstimate.from_data(learning)
    device.hamiltonian = {"IZ": 5e4}
    for name in "", "rotation ", "linear ":
        own = options_of(name, items["baseline"])
        monitor = ChangePointMonitor(*arguments, device, **own)
        monitor = monitor.after(run(monitor))
        assert monitor.state.alarm
        items[f"{name}state"] = monitor.state
        items[f"{name}block"] = one_record(run(monitor), None, None)
        items[f"{name}monitor"] = ChangePointMonitor(*arguments, **own, state=monitor.state)
    items.update({f"{name} design": items[name].design for name in RECORDS})
    items[OLD[0]] = Baseline.load(VERSION_1 / OLD[0])
    items[OLD[1]] = MonitorState.load(VERSION_1 / OLD[1])
    return items


def document_of(name):
    """A document without a checksum, as the first release wrote them."""
    if name in OLD:
        return json.loads((VERSION_1 / name).read_text())
    document = json.loads(json.dumps(saved()[name].__json_encode__()))
    document.pop("checksum", None)
    return document


def paths(node, path=()):
    """Yield the path of every field, and of the last entry of every list."""
    keys = (
        node if isinstance(node, dict) else range(len(node))[-1:] if isinstance(node, list) else ()
    )
    for key in keys:
        yield (*path, key)
        yield from paths(node[key], (*path, key))


def damaged(document, path, damage):
    node = document = dict(document)
    for key in path[:-1]:
        node[key] = copy.copy(node[key])
        node = node[key]
    if damage is MISSING:
        del node[path[-1]]
    else:
        node[path[-1]] = damage
    return document


#: How a refusal begins, and the fields whose damage can be a reason for it.
REFUSALS = {
    "baseline was made for ": {"conditions"},
    "epsilon cannot be resolved above the baseline's floor.": {"outcomes", "margin", "slopes"},
    "state comes from another experiment, with ": {
        *("conditions", "epsilon", "drifts", "baseline", "probe", "tolerance")
    },
}


def use(item, field=None):
    """Do what a program does next. Only a refusal that the damaged field explains may stop it."""
    repr(item)
    if isinstance(item, HamiltonianEstimate):
        return item.table(), item.hamiltonian
    if isinstance(item, Design):
        item = Record(item, [])
    if isinstance(item, Record):
        return state_after(item) if "state" in item.design.options else item.assessment.blind()
    arguments = noisy([1, 2])[:4]
    try:
        if isinstance(item, Baseline):
            size = EPSILON if item.margin is None else 2 * EPSILON
            return ChangePointMonitor(*arguments[:3], size, baseline=item, **STATIC).shots
        is_static = item.subject.conditions.strategy == "static"
        prefix = "" if item.subject.baseline else "rotation " if is_static else "linear "
        block = saved()[f"{prefix}block"]
        ChangePointMonitor(*arguments, state=item, **options_of(prefix, saved()["baseline"]))
    except ValueError as error:
        if any(str(error).startswith(start) and field in own for start, own in REFUSALS.items()):
            return None
        raise
    return item.counted(block).__json_encode__()


def check_damage(name, path, damage):
    kind, document = type(saved()[name]), damaged(document_of(name), path, damage)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            item = kind.__json_decode__(document)
            use(item, path[0])
        except FormatError:
            return
    assert kind.__json_decode__(json.loads(json.dumps(item.__json_encode__()))) == item


@pytest.mark.parametrize("name", FILES)
def test_an_undamaged_file_meets_no_refusal(name):
    assert use(type(saved()[name]).__json_decode__(document_of(name)))


@pytest.mark.parametrize("name", [*FILES, *OLD, *RECORDS, "block design", "learning design"])
@settings(max_examples=15)
@given(data=st.data())
def test_a_damaged_field_without_a_checksum_is_refused_or_still_works(name, data):
    path = data.draw(st.sampled_from(list(paths(document_of(name)))))
    check_damage(name, path, data.draw(st.sampled_from(DAMAGES)))


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=15)
@given(data=st.data())
def test_a_damaged_file_is_refused_and_kept_or_else_is_the_same(name, data, tmp_path_factory):
    item, path = saved()[name], tmp_path_factory.mktemp("damaged") / "file.json"
    item.save(path)
    text = path.read_bytes()
    start = data.draw(st.integers(0, len(text) - 1))
    end = data.draw(st.sampled_from([start, start + 1, start + 40, len(text)]))
    content = (
        text[:start] + data.draw(st.sampled_from([b"", b"7", b"-", b"\0", b"\xff"])) + text[end:]
    )
    path.write_bytes(content)
    try:
        assert type(item).load(path) == item
    except FormatError as error:
        assert str(path) in str(error)  # noqa: PT017
    assert path.read_bytes() == content


def test_a_changed_count_in_a_record_is_refused():
    document = json.loads(json.dumps(saved()["recording"].__json_encode__()))
    document["outcomes"][3]["mismatches"][0] += 1
    with pytest.raises(FormatError, match="checksum"):
        Record.__json_decode__(document)


SPELLINGS = {
    "1 for 1.0": {"parse_float": lambda text: int(x) if (x := float(text)).is_integer() else x},
    "1.0 for 1": {"parse_int": float},
    "15 digits": {"parse_float": lambda text: float(f"{float(text):.15g}")},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("name", [*FILES, *OLD])
def test_a_file_that_went_through_another_tool_opens_and_fits(name, spelling, tmp_path):
    item, path = saved()[name], tmp_path / "file.json"
    item.save(path)
    text = (VERSION_1 / name if name in OLD else path).read_text()
    path.write_text(json.dumps(json.loads(text, **SPELLINGS[spelling]), sort_keys=True, indent=1))
    again = type(item).load(path)
    assert again == item or spelling == "15 digits"
    if isinstance(item, Baseline):
        assert json.dumps(again.counts.to_dict()) == json.dumps(item.counts.to_dict())
    if isinstance(item, MonitorState):
        assert not list(again.subject.differences(item.subject))
        assert again.descends_from(item)


@pytest.mark.parametrize("name", ["monitor", "rotation monitor", "analysis"])
@pytest.mark.parametrize("field", ["format", "version", "config"])
@pytest.mark.parametrize("damage", [MISSING, None, "n/a", -1, [], {"cls": None}])
def test_damage_to_an_encoded_experiment_or_analysis_is_named(name, field, damage):
    item = saved()["monitor"].analysis if name == "analysis" else saved()[name]
    with pytest.raises(FormatError):
        type(item).__json_decode__(damaged(item.__json_encode__(), [field], damage))


def test_the_stock_decoder_never_hands_back_a_monitor_with_a_changed_baseline():
    text = encoded(saved()["monitor"])
    assert decoded(text).baseline == saved()["baseline"]
    # It turns every error into a warning, and returns what it could not read as a dict.
    with pytest.warns(UserWarning, match="(?s)deserialize"):
        assert isinstance(decoded(text.replace('"forbidden": 0', '"forbidden": 1', 1)), dict)
