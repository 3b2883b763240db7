"""Layouts on any graph, and the least squares on them against a plain dense solution."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.transpiler import CouplingMap

from qiskit_hamcert.calibration import coupled_pairs
from qiskit_hamcert.probes.rotation.diagonal.idle_terms import solve
from qiskit_hamcert.probes.rotation.diagonal.patterns import Layout
from test.support import fake

graphs = st.integers(1, 9).flatmap(
    lambda size: st.tuples(
        st.just(size),
        st.sets(st.tuples(*[st.integers(0, size - 1)] * 2).filter(lambda pair: pair[0] < pair[1]))
        if size > 1
        else st.just(set()),
    )
)


def design_matrix(layout):
    matrix = np.zeros((layout.size, layout.patterns, layout.size + len(layout.pairs)))
    for group, targets in enumerate(layout.groups):
        for target in targets:
            matrix[target, :, target] = np.pi
            for index, pair in enumerate(layout.pairs):
                if target in pair:
                    other = sum(pair) - target
                    matrix[target, :, layout.size + index] = -np.pi * layout.bits[group, :, other]
    return matrix


@given(graphs)
def test_every_term_of_any_graph_is_recovered(graph):
    layout = Layout.of(*graph)
    assert Layout.from_dict(layout.to_dict(), layout.size).to_dict() == layout.to_dict()
    assert not any(set(pair) <= set(group) for pair in layout.pairs for group in layout.groups)
    matrix = design_matrix(layout)
    truth = np.random.default_rng(0).normal(size=matrix.shape[-1])
    found = solve(layout, matrix @ truth, np.full(matrix.shape[:2], 1e-2), widest=1e3)
    assert found.changes == pytest.approx(truth, abs=1e-6)


def test_the_errors_are_true_and_nearly_the_least_possible():
    layout, rng = Layout.of(6, [(0, 1), (1, 2), (1, 3), (3, 4), (4, 5)]), np.random.default_rng(0)
    errors = rng.uniform(1, 3, (6, layout.patterns))
    weighted = (design_matrix(layout) / errors[..., None]).reshape(errors.size, -1)
    least = np.sqrt(np.diag(np.linalg.inv(weighted.T @ weighted)))
    runs = [solve(layout, rng.normal(0, errors), errors, widest=1e4) for _ in range(1500)]
    assert np.std([run.changes for run in runs], axis=0) == pytest.approx(runs[0].errors, rel=0.07)
    assert runs[0].errors == pytest.approx(least, rel=0.05)


def test_ends_that_disagree_widen_the_error_bar():
    layout = Layout.of(2, [(0, 1)])
    fields = np.array([[0.0, -100.0], [0.0, 0.0]])
    assert solve(layout, fields, np.ones((2, 2)), widest=1e4).errors.min() > 50 / np.pi


@pytest.mark.parametrize(("name", "patterns"), [("Fez", 4), ("Torino", 4), ("Miami", 8)])
def test_chips_need_two_groups_and_the_fewest_patterns(name, patterns):
    size = fake(name).num_qubits
    layout = Layout.of(size, coupled_pairs(fake(name).target, range(size)))
    assert (len(layout.groups), layout.patterns) == (2, patterns)


@pytest.mark.parametrize("distance", [19, 23, 27])
def test_large_heavy_hex_maps_need_no_more_patterns_than_small_ones(distance):
    edges = CouplingMap.from_heavy_hex(distance)
    layout = Layout.of(edges.size(), edges.get_edges())
    assert Layout.from_dict(layout.to_dict(), layout.size).patterns == 4
