"""``ChipModel.target``, judged by where Qiskit's own layout passes put a circuit."""

from functools import cache

import pytest
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_hamcert import ChipModel
from qiskit_hamcert.measured.snapshot import Reading, TermKey
from test.support import fake
from test.transpiler.circuits import exact, ghz
from test.transpiler.reference import Truth


def target_with(changed):
    pairs = {tuple(sorted(pair)) for pair in fake().target["cz"]}
    still = Truth(dict.fromkeys(range(156), 0.0), {}, dict.fromkeys(pairs, (0.0, 0.0, 0.0)))
    return ChipModel(exact(still, changed=changed)).target(fake())


def layout(target):
    circuit = ghz(4, idle=0)
    circuit.measure_all()
    manager = generate_preset_pass_manager(target=target, seed_transpiler=1)
    return manager.run(circuit).layout.final_index_layout()


@cache
def favourite():
    return layout(fake().target)


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("t1", Reading(15e-6, 1e-6)),
        ("t2_star", Reading(10e-6, 1e-6)),
        ("readout_error", Reading(0.1, 0.005)),
        ("detuning", Reading(0, 100, status="restless", wander=10e3)),
        ("detuning", Reading(0, 100, status="blind")),
        ("detuning", Reading(0, 50e3, status="unsettled")),
    ],
)
def test_a_bad_qubit_is_avoided(name, reading):
    qubit = favourite()[1]
    assert qubit not in layout(target_with({TermKey(name, (qubit,)): reading}))


def test_a_bad_gate_is_avoided():
    pair = tuple(sorted(favourite()[1:3]))
    chosen = layout(target_with({TermKey("zz_phase", pair, pair): Reading(0.08, 1e-3)}))
    assert not set(pair) <= set(chosen)


def test_a_steady_detuning_or_a_vague_lifetime_moves_nothing():
    qubit = (favourite()[1],)
    changed = {
        TermKey("detuning", qubit): Reading(4e4, 100),
        TermKey("t1", qubit): Reading(1e-5, 1),
    }
    assert layout(target_with(changed)) == favourite()


def test_it_is_a_copy_with_the_measured_figures():
    reported = fake().target
    before = reported["measure"][3,].error, reported.qubit_properties[3].t1
    changed = {
        TermKey("t1", (3,)): Reading(2e-5, 1e-6),
        TermKey("readout_error", (3,)): Reading(0.2, 0.01),
    }
    target = target_with(changed)
    assert (target["measure"][3,].error, target.qubit_properties[3].t1) == (0.2, 2e-5)
    assert target.qubit_properties[3].t2 <= 4e-5
    assert (reported["measure"][3,].error, reported.qubit_properties[3].t1) == before
    for name in "cz", "sx", "measure":
        assert all(target[name][q].duration == each.duration for q, each in reported[name].items())
    assert all(target["cz"][q].error >= each.error for q, each in reported["cz"].items())


def test_a_qubit_that_nobody_measured_looks_no_better_than_the_usual_one():
    readings = {TermKey("detuning", (q,)): Reading(0, 1, wander=1e3 * q) for q in (1, 2, 3, 4)}
    waits = ChipModel(exact(Truth(), changed=readings)).target(fake())["delay"]
    assert waits[1,].error < waits[99,].error == waits[2,].error < waits[3,].error
