"""``best_line`` against a list of all chains, and ``qubits_to_avoid``."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_hamcert import ChipModel
from qiskit_hamcert.chip.lines import cheapest_chain
from qiskit_hamcert.measured.snapshot import ChipSnapshot, Reading, TermKey
from test.chip.chains import all_chains, chain_costs
from test.support import fake

# These models are made up, and hold few figures.
pytestmark = pytest.mark.filterwarnings("ignore:This model has not measured")


def model_with(*figures):
    readings = {}
    for name, qubits, reading in figures:
        readings[TermKey(name, qubits, qubits if name == "gate_error" else ())] = reading
    return ChipModel(ChipSnapshot(readings))


@pytest.mark.parametrize(("name", "size"), [("Fez", 1), ("Fez", 14), ("Miami", 6)])
def test_it_is_the_best_of_all_chains_by_the_target(name, size):
    backend, rng = fake(name), np.random.default_rng(size)
    pairs = sorted({tuple(sorted(pair)) for pair in backend.target["cz"]})
    model = model_with(*(("gate_error", p, Reading(rng.uniform(2e-3, 9e-3), 2e-4)) for p in pairs))
    target, line = model.target(backend), model.best_line(size, backend)
    best = chain_costs(target, all_chains(target, size)).min()
    assert chain_costs(target, np.array([line])) == pytest.approx([best])


@pytest.mark.parametrize("name", ["Fez", "Miami"])
def test_a_long_line_is_a_chain_of_working_gates(name):
    line, gates = model_with().best_line(100, fake(name)), fake(name).target["cz"]
    assert len(set(line)) == 100
    assert all((gates.get(p) or gates[p[::-1]]).error < 1 for p in itertools.pairwise(line))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.integers(1, 5))
def test_the_search_counts_neighbours_that_only_touch(seed, size):
    rng, pairs = np.random.default_rng(seed), list(itertools.combinations(range(6), 2))
    qubits, contacts = rng.random(6), {pair: rng.random() for pair in pairs}
    links = {pair: rng.random() for pair in pairs if rng.random() < 0.8 or pair[1] == pair[0] + 1}

    def cost(chain):
        own = {tuple(sorted(pair)) for pair in itertools.pairwise(chain)}
        touching = set(itertools.combinations(sorted(chain), 2)) - own
        of_pairs = [links.get(pair, np.inf) for pair in own] + [contacts[p] for p in touching]
        return qubits[list(chain)].sum() + sum(of_pairs)

    best = min(map(cost, itertools.permutations(range(6), size)))
    assert cost(cheapest_chain(size, qubits, links, contacts, 20)) == pytest.approx(best)


def test_a_detuned_qubit_is_left_out_unless_it_will_be_compensated():
    usual = model_with().best_line(8, fake())
    model = model_with(("detuning", (usual[4],), Reading(100e3, 100)))
    assert usual[4] not in model.best_line(8, fake())
    assert model.best_line(8, fake(), compensated=True) == usual


@pytest.mark.parametrize(
    ("name", "size", "error", "words"),
    [
        ("Fez", 0, ValueError, "size must be"),
        ("Fez", 2.5, TypeError, "size must be"),
        ("Fez", 157, ValueError, "size must be at most 156"),
        ("LimaV2", 5, ValueError, "No chain of 5 qubits .* the longest has 4"),
    ],
)
def test_an_impossible_size_is_refused(name, size, error, words):
    with pytest.raises(error, match=words):
        model_with().best_line(size, fake(name))


@pytest.mark.parametrize(
    ("name", "reading", "reason"),
    [
        ("readout_error", Reading(0.3, 0.01), "it is misread in 30% of shots"),
        ("readout_error", Reading(0.05, 0.01), None),
        ("t1", Reading(5e-6, 1e-7), "its T1 is only 5 µs"),
        ("t1", Reading(5e-6, 1.0, status="unsettled"), None),
        ("t2_star", Reading(8e-6, 1e-7), "its T2* is only 8 µs"),
        ("beat", Reading(20e3, 1e3), "its frequency switches between two values 40 kHz apart"),
        ("detuning", Reading(0, 99, wander=2e4), "its frequency wanders by 20 kHz from one job"),
        ("detuning", Reading(0, 99, status="blind"), "its frequency could not be measured"),
        ("detuning", Reading(0, 1e5, status="unsettled"), "its frequency could not be measured"),
        ("detuning", Reading(100e3, 99, status="moved"), None),
    ],
)
def test_a_qubit_is_avoided_for_what_no_rz_can_help(name, reading, reason):
    found = model_with(("detuning", (4,), Reading(0, 99)), (name, (4,), reading)).qubits_to_avoid
    assert found[4].startswith(reason) if reason else not found


def test_a_bad_pair_costs_only_the_qubit_that_has_no_other():
    good, bad = Reading(0.003, 1e-4), Reading(0.05, 1e-3)
    gates = model_with(("gate_error", (0, 1), good), ("gate_error", (1, 2), bad))
    assert gates.qubits_to_avoid == {
        2: "no good CZ was found on it (the one with qubit 1 has an error of 5.0%)"
    }
    rates = model_with(("zz_rate", (0, 1), Reading(5e3, 99)), ("zz_rate", (1, 2), Reading(1e5, 99)))
    assert rates.qubits_to_avoid == {
        2: "its ZZ rate with qubit 1 is 100 kHz, so use only one of the two"
    }
