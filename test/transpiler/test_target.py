"""``ChipModel.target``, judged by where Qiskit's own layout passes put a circuit."""

from datetime import timedelta
from functools import cache

import pytest
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_hamcert import ChipModel
from qiskit_hamcert.execution import clock
from qiskit_hamcert.measured.snapshot import Reading, TermKey
from test.support import fake
from test.transpiler.circuits import exact, ghz
from test.transpiler.reference import Truth


def target_with(changed, **options):
    pairs = {tuple(sorted(pair)) for pair in fake().target["cz"]}
    still = Truth(dict.fromkeys(range(156), 0.0), {}, dict.fromkeys(pairs, (0.0, 0.0, 0.0)))
    return ChipModel(exact(still, changed=changed)).target(fake(), **options)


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
        ("beat", Reading(20e3, 1e3)),
        ("detuning", Reading(0, 50e3, status="unsettled")),
    ],
)
def test_a_bad_qubit_is_avoided(name, reading):
    qubit = favourite()[1]
    assert qubit not in layout(target_with({TermKey(name, (qubit,)): reading}, compensated=True))


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("zz_phase", Reading(0.08, 1e-3)),
        ("zz_rate", Reading(100e3, 100)),
        ("gate_error", Reading(0.02, 2e-3)),
    ],
)
def test_a_bad_pair_is_avoided(name, reading):
    pair = tuple(sorted(favourite()[1:3]))
    key = TermKey(name, pair, () if name == "zz_rate" else pair)
    assert not set(pair) <= set(layout(target_with({key: reading}, compensated=True)))


def test_what_an_rz_takes_out_counts_unless_it_is_compensated():
    qubit, pair = (favourite()[1],), tuple(sorted(favourite()[1:3]))
    for changed in (
        {TermKey("detuning", qubit): Reading(1e5, 100)},
        {TermKey("z_phase", qubit, pair): Reading(0.1, 1e-3)},
    ):
        assert not set(pair) <= set(layout(target_with(changed)))
        assert layout(target_with(changed, compensated=True)) == favourite()


@pytest.mark.parametrize(
    ("ratio", "relative_error", "days", "low", "high"),
    [
        (8, 0.1, 0, 7, 8.1),
        (8, 3, 0, 1, 1.1),
        (1.2, 0.15, 0, 1.03, 1.15),
        (0.3, 0.1, 0, 0.29, 0.33),
        (2, 0.05, 0, 1.9, 2),
        (2, 0.05, 30, 1, 1.1),
    ],
)
def test_a_reading_counts_as_far_as_it_is_clear_and_fresh(ratio, relative_error, days, low, high):
    pair, time = (1, 2), clock.now() - timedelta(days=days)
    reported = fake().target["cz"][pair].error
    reading = Reading(ratio * reported, relative_error * ratio * reported, time)
    target = target_with({TermKey("gate_error", pair, pair): reading})
    assert low < target["cz"][2, 1].error / reported < high


def test_a_factor_common_to_all_gates_is_taken_out_and_a_dead_gate_stays_dead():
    gates = {pair: each.error for pair, each in fake().target["cz"].items() if pair[0] < pair[1]}
    readings = {TermKey("gate_error", p, p): Reading(1.5 * e, e / 20) for p, e in gates.items()}
    target = target_with(readings | {TermKey("gate_error", *[(27, 28)] * 2): Reading(0.003, 1e-4)})
    assert {pair: target["cz"][pair].error for pair in gates} == pytest.approx(gates, rel=0.01)
    assert gates[27, 28] == 1


def test_it_is_a_copy_with_the_measured_figures():
    reported = fake().target
    before = reported["measure"][3,].error, reported.qubit_properties[3].t1
    changed = {
        TermKey("t1", (3,)): Reading(2e-5, 1e-6),
        TermKey("readout_error", (3,)): Reading(0.2, 0.01),
    }
    target = target_with(changed)
    found = target["measure"][3,].error, target.qubit_properties[3].t1
    assert found == pytest.approx((0.2, 2e-5), rel=0.02)
    assert target.qubit_properties[3].t2 <= 2 * found[1]
    assert (reported["measure"][3,].error, reported.qubit_properties[3].t1) == before
    for name in "cz", "sx", "measure":
        assert all(target[name][q].duration == each.duration for q, each in reported[name].items())
    assert all(target["cz"][q].error >= each.error for q, each in reported["cz"].items())


def test_a_qubit_that_nobody_measured_looks_no_better_than_the_usual_one():
    readings = {TermKey("detuning", (q,)): Reading(0, 1, wander=1e3 * q) for q in (1, 2, 3, 4)}
    waits = ChipModel(exact(Truth(), changed=readings)).target(fake())["delay"]
    assert waits[1,].error < waits[99,].error == waits[2,].error < waits[3,].error
