"""Hamiltonians and noise for the rotation probe with any H0, and runs drawn from exact chances."""

import itertools

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from scipy.linalg import expm

from qiskit_hamcert import HamiltonianCertification, HamiltonianEstimate, rydberg_chain
from qiskit_hamcert.calibration import Calibration
from qiskit_hamcert.probes.rotation.general.branches import BranchPredictor
from qiskit_hamcert.probes.rotation.general.forecast import drawn
from qiskit_hamcert.probes.rotation.general.patches import frame_plans, measured_axes
from qiskit_hamcert.probes.spec import ErrorBudget
from qiskit_hamcert.protocol.bases import basis_bras
from qiskit_hamcert.statistics.verdict import decide
from test.support import design_of, exact_evolution

_FIELDS = [("XII", 0.8), ("IXI", 0.8), ("IIX", 0.8)]
_EXCHANGE = [(label, 1.0) for label in ("XXI", "YYI", "ZZI", "IXX", "IYY", "IZZ")]
#: Three-qubit chains whose terms do not commute, each with its time.
MODELS = {
    "Rydberg": (rydberg_chain(3), 0.1),
    "Ising": (SparsePauliOp.from_list([("ZZI", 1.0), ("IZZ", 1.0), *_FIELDS]), 0.4),
    "Heisenberg": (SparsePauliOp.from_list([*_EXCHANGE, ("IIZ", 0.5)]), 0.25),
}
STRATEGIES = ("adaptive", "local")
ANGLE = 0.3
#: Physical qubits, out of order, each with P(1|0) and P(0|1).
LOPSIDED = {2: (0.01, 0.06), 0: (0.02, 0.05), 1: (0.06, 0.01)}
QUBITS = list(LOPSIDED)


def lopsided_aer():
    model = NoiseModel()
    for qubit, (up, down) in LOPSIDED.items():
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    return AerSimulator(noise_model=model)


def certification(model, strategy, drift=None, backend=None, angle=ANGLE, **options):
    """A certification whose evolution is an exact gate, with a drift added."""
    h0, time = MODELS[model]
    evolution = exact_evolution(h0 if drift is None else h0 + drift, time)
    arguments = QUBITS, h0, time, angle / time, backend
    experiment = HamiltonianCertification(
        *arguments, evolution=evolution, strategy=strategy, probe="rotation", **options
    )
    experiment.analysis.set_options(plot=False)
    return experiment


class Noise(Calibration):
    """Lifetimes and readout errors by qubit of the Hamiltonian, and nothing else."""

    def __init__(self, lifetimes=None, readout=None):
        super().__init__(AerSimulator().target)
        self._lifetimes, self._readout = lifetimes or {}, readout or {}

    def lifetimes(self, qubit):
        return self._lifetimes.get(qubit, (np.inf, np.inf))

    def readout_errors(self, name, qubit):
        return self._readout.get(qubit, (0.0, 0.0))


def noise_of(time, decay):
    """The lopsided readout, and a time of ``decay`` times T1 and 1.5 ``decay`` times T2."""
    lifetimes = dict.fromkeys(range(3), (time / decay, time / decay / 1.5)) if decay else None
    return Noise(lifetimes, dict(enumerate(LOPSIDED.values())))


class Exact:
    """An experiment's scorer, fed with counts that are drawn from exact chances."""

    def __init__(self, experiment, noise, qubits=None):
        design = design_of(experiment)
        self.scorer, self.goal = design.scorer, ErrorBudget.of(design.options)
        self.panel, self.shots = self.scorer.panel, experiment.shots
        qubits = qubits or range(len(self.scorer.qubits))
        self._predictor = BranchPredictor(self.panel.strategy, noise, qubits)

    def chances(self, drift=()):
        return [self._predictor.chances(patch, drift) for patch in self.panel.patches]

    def means(self, drift=()):
        return self.panel.estimator.moments([1e6 * each for each in self.chances(drift)], 1e6)

    def run(self, chances, rng, shots=None):
        shots = shots or self.shots
        return self.scorer.assess_tables(drawn(chances, shots, rng), shots, self.goal)

    def verdict(self, assessment):
        value = decide(assessment.evidence, self.goal.delta).value
        return "inconclusive" if value == "accept" and assessment.blind() else value


def largest_term(estimate):
    """The letters, qubits and coefficient of an estimate's largest drift."""
    if not isinstance(estimate, HamiltonianEstimate):
        estimate = HamiltonianEstimate(estimate)
    letters, qubits, size = max(estimate.drift.to_sparse_list(), key=lambda term: abs(term[2]))
    return letters, tuple(qubits), size.real


def whole_state_counts(panel, hamiltonian, shots, flips=0.0):
    """Each target's mean counts, by plain projection of the whole state.

    The only noise is that each qubit starts in the opposite state with the chance ``flips``.
    """
    unitary, tables = expm(-1j * panel.strategy.time * hamiltonian.to_matrix()), {}
    for targets, plans in zip(panel.layout["groups"], panel.plans, strict=True):
        for target in targets:
            branches = 2 ** len(panel.layout["windows"][target])
            tables[target] = np.zeros((len(plans), 3, branches, 2))
        for row, plan in enumerate(plans):
            for weight, start in _starts(plan.setting.preparation, flips):
                state = unitary @ start
                for axis in np.flatnonzero(measured_axes(len(plans))[row]):
                    chances = (
                        weight * np.abs(_in_measured_bases(state, frame_plans(plan)[axis, 1])) ** 2
                    )
                    for target in targets:
                        read = [target, *panel.layout["windows"][target]]
                        indices = np.arange(len(state))
                        cells = sum((indices >> q & 1) << i for i, q in enumerate(read))
                        tables[target][row, axis] += np.bincount(cells, chances).reshape(-1, 2)
    return [2 * shots * tables[qubit] for qubit in sorted(tables)]


def _starts(letters, flips):
    opposite = dict(zip("01+-rl", "10-+lr", strict=True))
    choices = [[(1 - flips, x), (flips, opposite[x])] if flips else [(1, x)] for x in letters]
    for choice in itertools.product(*choices):
        chances, label = zip(*choice, strict=True)
        yield np.prod(chances), Statevector.from_label("".join(label)[::-1]).data


def _in_measured_bases(state, plan):
    indices = np.arange(len(state))
    for qubit, controls, axes in plan.measurements:
        branch = sum(((indices >> q & 1) << i for i, q in enumerate(controls)), 0 * indices)
        bras = basis_bras(axes)[branch, indices >> qubit & 1]
        state = (
            bras[:, 0] * state[indices & ~(1 << qubit)] + bras[:, 1] * state[indices | 1 << qubit]
        )
    return state
