"""A part's snapshots, from made-up readings whose truth is known."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_hamcert.execution.played import played_in
from qiskit_hamcert.history.pooling import block_snapshot, snapshot_of
from qiskit_hamcert.history.rows import BlockDetails, BlockRow, TermReading
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.measured.snapshot import (
    BEAT,
    READOUT_ERROR,
    T1,
    T2_ENVELOPE,
    T2_STAR,
    ChipSnapshot,
    Reading,
    TermKey,
)
from qiskit_hamcert.watch.judge import JobJudge
from test.history.made_up import ERROR, HEALTHY, PAUSE, START
from test.support import fake


def part_of(values, errors=ERROR, health=lambda block: {}, **details):
    """Return the series of detunings given by block and qubit. Over 2 kHz is not settled."""
    part, values = PartSeries(), np.array(values, float)
    for block, row in enumerate(zip(values, np.broadcast_to(errors, values.shape), strict=True)):
        readings = enumerate(zip(*row, strict=True))
        terms = tuple(TermReading("detuning", (q,), x, x, s, s <= 2e3) for q, (x, s) in readings)
        columns = {
            column: np.broadcast_to(np.array(pair[index], float), len(terms)).tolist()
            for name, pair in {**HEALTHY, **health(block)}.items()
            for index, column in enumerate((name, f"{name}_error"))
        }
        times = {"started": START + block * PAUSE, "finished": START + (block + 1) * PAUSE}
        found = BlockDetails(terms=terms, health=columns, **details)
        part.add(BlockRow(**times, cusum=0.0, threshold=10.0, alarm=False, details=found))
    return part


def test_a_block_snapshot_has_that_blocks_own_values_even_of_a_restless_term():
    values = [[30e3 * (block % 3 == 0), 100.0 * block] for block in range(12)]
    errors = np.full((12, 2), ERROR)
    errors[10, 1] = 9e3
    part = part_of(values, errors, restless=(0,), ranges=((-5e4, 5e4), (-1e3, 1e3)))
    spike, after = block_snapshot(part, 9).detunings, block_snapshot(part, -2).detunings
    assert spike[0][:4] == (30e3, ERROR, START + 10 * PAUSE, "restless")
    assert spike[1][:2] == (900.0, ERROR)
    assert (spike[0].wander > 10e3, spike[0].usual_range) == (True, 5e4)
    assert (after[0].value, after[1][:2], after[1].status) == (0.0, (1e3, 9e3), "unsettled")


def test_a_block_snapshot_pools_noise_but_shows_a_collapse_at_once():
    part = part_of(np.zeros((8, 1)), health=lambda block: {T1: (40e-6, 4e-6)} if block > 6 else {})
    before, after = (block_snapshot(part, block).by_qubit(T1)[0] for block in (6, 7))
    assert before.value == pytest.approx(200e-6)
    assert before.error < 12e-6
    assert after[:2] == pytest.approx((40e-6, 4e-6))


def test_a_restless_terms_value_is_the_level_that_it_is_on():
    part = part_of([[x] for x in [0, 0, 0, 30e3, 30e3] * 3 + [0] * 3], restless=(0,))
    found = snapshot_of(part).detunings[0]
    assert (found.value, found.status, found.wander > 10e3) == (0, "restless", True)


@pytest.mark.parametrize("course", [[0] * 6 + [30e3] * 6 + [0] * 8, [30e3, 0, 0] * 5 + [0] * 20])
def test_jumps_that_are_over_leave_neither_a_value_nor_a_wander(course):
    found = snapshot_of(part_of([[x] for x in course])).detunings[0]
    assert (found.value, found.wander) == (0, 0)


@pytest.mark.parametrize("snapshot", [snapshot_of, lambda part: block_snapshot(part, -1)])
@pytest.mark.parametrize(("walk", "white"), [(0, 0), (500, 0), (0, 1500), (300, 700)])
def test_the_error_and_the_wander_cover_the_next_reading(snapshot, walk, white):
    steps, scatter, noise = np.random.default_rng(1).normal(size=(3, 26, 300))
    values = np.cumsum(walk * steps, axis=0) + white * scatter + ERROR * noise
    found = snapshot(part_of(values[:-1])).detunings.values()
    value, error, wander = np.array([(x.value, x.error, x.wander) for x in found]).T
    pulls = (values[-1] - value) / np.sqrt(error**2 + wander**2 + ERROR**2)
    assert 0.8 < np.sqrt(np.mean(pulls**2)) < 1.15
    assert walk or white or np.mean(wander > 0) < 0.2


def test_readings_before_a_long_pause_do_not_count():
    part = part_of([[0], [0], [0], [600]])
    assert snapshot_of(part).detunings[0].value < 400
    part.runs[-1] = replace(part.runs[-1], time=START + timedelta(hours=3))
    assert snapshot_of(part).detunings[0][:2] == pytest.approx((600, ERROR))


def test_small_readout_errors_average_without_bias():
    def counted(block):
        flips = np.random.default_rng(block).binomial(200, 0.01, 1000)
        return {READOUT_ERROR: (flips / 200, np.sqrt(flips + 0.5) / 200)}

    found = snapshot_of(part_of(np.zeros((6, 1000)), health=counted)).by_qubit(READOUT_ERROR)
    assert np.mean([each.value for each in found.values()]) == pytest.approx(0.01, rel=0.06)


def test_a_lifetime_that_is_long_again_does_not_keep_its_collapse():
    def health(block):
        return {T2_STAR: (10e-6, 1e-6) if block < 3 else (2e-3, 8e-3)}

    found = snapshot_of(part_of(np.zeros((5, 1)), health=health)).by_qubit(T2_STAR)[0]
    assert (found.value, found.status) == (pytest.approx(2e-3), "unsettled")


def test_a_qubit_that_has_shown_a_beat_keeps_it_and_its_t2_star_is_the_envelope():
    def health(block):
        beat = [9e3, 1e3], [400 if block == 0 else 3e3, 3e3]
        return {BEAT: beat, T2_ENVELOPE: (150e-6, 30e-6), T2_STAR: (25e-6, 2e-6)}

    found = block_snapshot(part_of(np.zeros((4, 2)), health=health), -1)
    assert {q: each.value for q, each in found.by_qubit(BEAT).items()} == {0: pytest.approx(9e3)}
    lifetimes = [each.value for _, each in sorted(found.by_qubit(T2_STAR).items())]
    assert (lifetimes, found.by_qubit(T2_ENVELOPE)) == (pytest.approx([150e-6, 25e-6]), {})


def test_a_beat_that_the_next_block_confirms_is_no_collapse_of_t2_star():
    def health(block):
        beat, plain = ((9e3, 1e3), (20e-6, 2e-6)) if block > 2 else ((0, 4e3), (100e-6, 10e-6))
        return {BEAT: beat, T2_ENVELOPE: (100e-6, 50e-6), T2_STAR: plain}

    circuit = QuantumCircuit(1, 1)
    circuit.sx(0)
    circuit.delay(400, 0)
    circuit.sx(0)
    circuit.measure(0, 0)
    judge = JobJudge([part_of(np.zeros((5, 1)), health=health)], fake())
    between_those_two = START + 4.5 * PAUSE
    assert judge.verdict(played_in([circuit]), between_those_two, between_those_two).hurt is False


def test_a_collapse_is_not_hidden_by_the_wide_errors_of_a_fit_with_a_beat():
    def health(block):
        plain, envelope = (12e-6, 50e-6) if block == 5 else (25e-6, 150e-6)
        envelope_error = 8e3 * envelope**2
        return {BEAT: (9e3, 800), T2_ENVELOPE: (envelope, envelope_error), T2_STAR: (plain, 1e-6)}

    found = block_snapshot(part_of(np.zeros((6, 1)), health=health), -1)
    assert found.by_qubit(T2_STAR)[0].value == pytest.approx(50e-6)


def test_merging_keeps_a_beat_only_with_its_own_t2_star():
    beat, lifetime = TermKey(BEAT, (0,)), TermKey(T2_STAR, (0,))
    beating = ChipSnapshot({beat: Reading(9e3, 500, START), lifetime: Reading(1e-4, 1e-5, START)})
    for time, is_kept in (START - PAUSE, True), (START + PAUSE, False):
        plain = ChipSnapshot({lifetime: Reading(25e-6, 2e-6, time)})
        assert (beat in ChipSnapshot.merged([plain, beating]).readings) == is_kept
