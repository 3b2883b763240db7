from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qiskit_hamcert.protocol.settings import balanced_panel, fresh_settings

GROUPS = [(0,), (1,), (2,)]


@given(st.integers(1, 60), st.integers(0, 999))
def test_targets_are_balanced(count, seed):
    for make in fresh_settings, balanced_panel:
        settings = make(3, GROUPS, count, np.random.default_rng(seed))
        sizes = [sum(setting.targets == group for setting in settings) for group in GROUPS]
        assert sum(sizes) == count
        assert max(sizes) - min(sizes) <= 1


def test_single_fresh_settings_are_uniform():
    rng = np.random.default_rng(0)
    seen = Counter(fresh_settings(2, GROUPS[:2], 1, rng)[0] for _ in range(3000))
    assert len(seen) == 72
    assert stats.chisquare(list(seen.values())).pvalue > 1e-3


@given(st.integers(0, 999))
def test_a_panel_varies_every_neighbour_within_every_basis(seed):
    panel = balanced_panel(3, [(0, 2), (1,)], 72, np.random.default_rng(seed))
    for target, neighbour in (0, 1), (2, 1), (1, 0), (1, 2):
        own = [setting.states for setting in panel if target in setting.targets]
        assert len({(states[target], states[neighbour]) for states in own}) == 36
        assert Counter(states[target] for states in own[:18]) == dict.fromkeys(range(6), 3)
