"""A part's snapshots, from made-up readings whose truth is known."""

import numpy as np
import pytest

from qiskit_hamcert.history.pooling import block_snapshot
from qiskit_hamcert.history.rows import BlockDetails, BlockRow, TermReading
from qiskit_hamcert.history.series import PartSeries
from qiskit_hamcert.measured.snapshot import T1
from test.history.made_up import ERROR, HEALTHY, PAUSE, START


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
