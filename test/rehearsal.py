"""Many runs of ``run_until_decided``, with its own schedule and analysis but without circuits."""

import dataclasses
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import expm
from scipy.optimize import brentq

from qiskit_hamcert.experiments.analysis import conclusion
from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.experiments.rounds import Rounds
from qiskit_hamcert.noise.prediction import draw
from qiskit_hamcert.protocol.bases import product_states
from qiskit_hamcert.protocol.settings import fresh_settings
from qiskit_hamcert.protocol.tree import build_trees, rejection_probabilities
from qiskit_hamcert.statistics.tally import Outcome
from test.support import ExactRates, design_of, two_qubit_paulis


class Cost(NamedTuple):
    shots: int
    jobs: int
    seconds: float


class Rehearsal:
    """A source is given the looks, and yields the outcomes of all rounds so far at each."""

    def __init__(self, experiment):
        self.whole, self.looks = experiment.copy(), []
        schedule = self.whole._schedule(has_budget=False)
        while look := schedule.next_look(lambda look: True):
            self.looks.append(look)
        design = design_of(self.whole)
        self._designs = [
            design.after(Rounds(tuple(self.looks[:count]), "size", 0.0))
            for count in range(1, len(self.looks) + 1)
        ]

    def run(self, source):
        """Return the verdict, and the number of rounds."""
        rounds = zip(self._designs, source(self.looks), strict=False)
        for count, (design, outcomes) in enumerate(rounds, 1):
            record = Record(design, outcomes)
            # Only an acceptance can still be withdrawn, and asking takes most of the time.
            verdict = record.verdict.value
            verdict = conclusion(record).verdict.value if verdict == "accept" else verdict
            if verdict != "inconclusive" or count == len(self.looks):
                return verdict, count
        raise AssertionError("The source ran dry.")

    def cost(self, rounds):
        settings, done = self.whole._settings(), self.looks[:rounds]
        parts = [self.whole._part(done[:k], look, "", settings) for k, look in enumerate(done)]
        jobs = sum(part.job_info()["Total number of jobs"] for part in parts)
        return Cost(done[-1].total, jobs, sum(part.qpu_seconds() for part in parts))


def fresh_source(rates_of, size, rng):
    """New random settings in each round, which reject at the rates of ``rates_of(settings)``."""

    def source(looks):
        outcomes, groups = [], [(qubit,) for qubit in range(size)]
        for count, shots, _ in looks:
            settings = fresh_settings(size, groups, count - len(outcomes), rng)
            counts = rng.binomial(shots, rates_of(settings)).tolist()
            outcomes += [Outcome(s, shots, (c,)) for s, c in zip(settings, counts, strict=True)]
            yield list(outcomes)

    return source


def exact_rates(h0, h, time):
    """The adaptive measurement's rate for any settings, without noise."""
    wanted, real = (expm(-1j * time * each.to_matrix()).T for each in (h0, h))

    def rates_of(settings):
        states = product_states(np.array([each.states for each in settings]))
        targets, rates = np.array([each.targets[0] for each in settings]), np.zeros(len(settings))
        for target in set(targets.tolist()):
            own = states[targets == target]
            trees = build_trees(own @ wanted, target)
            rates[targets == target] = rejection_probabilities(trees, own @ real)
        return rates.clip(0, 1)

    return rates_of


def tabled_rates(h0, h, time):
    exact = ExactRates(h0, h, time)
    return lambda settings: [
        exact.table[s.targets[0], exact.index[s.preparation]] for s in settings
    ]


def random_drift(size, norm, rng):
    """A drift of this norm, in a random direction among the terms on one and two qubits."""
    terms = list(two_qubit_paulis(size))
    weights = rng.normal(size=len(terms))
    weights *= norm / np.linalg.norm(weights)
    rows = [(*term, weight) for term, weight in zip(terms, weights, strict=True)]
    return SparsePauliOp.from_sparse_list(rows, size)


def scaled_to_rate(h0, drift, time, rate):
    """The device's Hamiltonian when the drift is just large enough for this mean rate."""
    scale = brentq(lambda x: ExactRates(h0, h0 + x * drift, time).table.mean() - rate, 0, 3)
    return h0 + scale * drift


def panel_source(chances, rng):
    """More shots of a baseline's panel in each round, at predicted rates."""

    def source(looks):
        before, totals = 0, None
        for look in looks:
            new = draw(chances, look.shots - before, rng)
            before, totals = look.shots, new if totals is None else list(map(_added, totals, new))
            yield totals

    return source


def _added(one, other):
    mismatches = tuple(np.add(one.mismatches, other.mismatches).tolist())
    shots, forbidden = one.shots + other.shots, one.forbidden + other.forbidden
    return Outcome(one.setting, shots, mismatches, forbidden)


@dataclasses.dataclass
class Resampler:
    """More shots of any fixed circuits in each round, at the frequencies of one long run."""

    experiment: object
    shots: int

    def __post_init__(self):
        data = self.experiment.run(shots=self.shots, analysis=None, backend_run=True)
        self._entries = sorted(
            data.block_for_results().data(), key=lambda e: e["metadata"]["index"]
        )
        self._scorer = design_of(self.experiment).scorer
        self._keys = sorted({key for each in self._entries for key in each["counts"]})
        table = [[each["counts"].get(key, 0) for key in self._keys] for each in self._entries]
        self._chances = np.array(table) / self.shots

    def source(self, rng):
        def source(looks):
            before, totals = 0, 0
            for look in looks:
                totals = totals + rng.multinomial(look.shots - before, self._chances)
                before = look.shots
                yield [
                    self._scorer.decode(each["metadata"], dict(zip(self._keys, row, strict=True)))
                    for each, row in zip(self._entries, totals.tolist(), strict=True)
                ]

        return source
