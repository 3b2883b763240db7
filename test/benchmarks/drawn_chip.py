"""A monitor of all of FakeFez whose counts are drawn from their exact rates, without circuits.

Leaks are left out, though the test allows for them.
"""

import copy
import dataclasses

import numpy as np

import qiskit_hamcert as hc
from qiskit_hamcert.experiments.design import MONITOR, Design
from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.experiments.state import state_after
from qiskit_hamcert.probes.rotation.diagonal.forecast import DiagonalForecast
from qiskit_hamcert.probes.rotation.diagonal.shared_noise import scatter_sums
from qiskit_hamcert.probes.rotation.diagonal.turns import AXES, TurnOutcome, TurnTally
from qiskit_hamcert.terms import Term
from qiskit_hamcert.watch.resting import WIDE
from qiskit_hamcert.watch.tracking import without_learning
from test.support import IDLE, fake

SHOT_SECONDS, KEPT = 270e-6, 0.9


class DrawnChip:
    """Arrays have an entry for each of ``qubits``, in hertz. H0 follows, if ranges are learned."""

    def __init__(self, seed=0, tolerance="learned"):
        chip, self.rng = hc.idle_chip(fake(), zz_rates=5e3), np.random.default_rng(seed)
        self.qubits, self.state = chip.physical_qubits, None
        self.monitor = hc.ChangePointMonitor.for_idle(
            self.qubits, chip.hamiltonian, fake(), time=IDLE, tolerance=tolerance
        )
        probe = self.monitor._probe
        schedules = probe._schedule, probe._strained_schedule
        self._forecasts = [DiagonalForecast(probe.compiler, each) for each in schedules]
        self._orders = [each.settings for each in schedules]
        self.scorer, self.h0 = probe._scorer, np.zeros(len(self.qubits))

    @property
    def is_strained(self):
        return bool(self.state and self.state.is_strained)

    @property
    def shots(self):
        return self.monitor.shots * (1 + self.is_strained)

    @property
    def forecast(self):
        return self._forecasts[self.is_strained]

    def random_signs(self):
        return self.rng.choice([-1.0, 1.0], len(self.qubits))

    def fork(self):
        return copy.copy(self)

    def tally(self, detunings, beats=0.0, pulse_phase=0.0, shots=None, zz_rates=None):
        shots, layout = shots or self.shots, self.scorer.layout
        angles = 2 * np.pi * self.scorer.times[:, None]

        def by_cell(hertz):
            return (hertz + 0 * self.h0)[:, None, None, None] * angles

        offsets = pulse_phase * (1 + layout.neighbour_bits.sum(axis=-1) / 2)[..., None, None]
        if zz_rates:
            by_pair = np.array([*(zz_rates.get(pair, 0.0) for pair in layout.pairs), 0.0])
            shifts = np.einsum("qn,qpn->qp", by_pair[layout.links], layout.neighbour_bits)
            offsets = offsets - shifts[..., None, None] * angles
        means = np.cos(by_cell(beats)) * np.cos(by_cell(detunings - self.h0) + offsets - AXES)
        rates = (1 - self.forecast.contrast[:, None, :, None] * means) / 2
        tally = self.forecast.tally(shots, None, self.rng)
        ones = self.rng.binomial(tally.kept.astype(int), rates)
        return dataclasses.replace(tally, ones=ones.astype(float))

    def block(self, *arguments, dwell=0.0, **keywords):
        """Count a block with the arguments of ``tally``, and tell which qubits its alarm names."""
        followed = [Term("Z", (index,), np.pi * hertz) for index, hertz in enumerate(self.h0)]
        scorer = dataclasses.replace(self.scorer, h0=(*self.scorer.h0, *followed))
        options = self.monitor._design_options()
        options["state"] = self.state and self.state.__json_encode__()
        design = Design(MONITOR, self.monitor.subject.conditions, scorer, None, "", 0, options)
        record, tally = Record(design, []), self.tally(*arguments, **keywords)
        scatter = None
        if dwell:
            outcomes = self._with_slow_beats(keywords["beats"], dwell)
            drawn = TurnTally.of(outcomes, scorer.layout, len(scorer.times))
            tally = dataclasses.replace(tally, kept=drawn.kept, ones=drawn.ones)
            scatter = scatter_sums(outcomes, tally, scorer.layout)
        budget = self.monitor._error_budget
        vars(record)["assessment"] = scorer.assess_tally(tally, budget, design.past, scatter)
        state = self.state.counted(record) if self.state else state_after(record)
        was_wide = [each.width > WIDE * 5e3 for each in self.state.ranges] if self.state else []
        self.state, self.fit = state.restarted(), record.fit()
        self.h0 = self.h0.copy()
        for index, each in enumerate(state.ranges[: len(self.qubits)] if was_wide else ()):
            if was_wide[index] and not (each.restless or each.low <= each.centre <= each.high):
                self.h0[index] = each.centre
        if state.alarm and state.ranges:
            self._follow(state)
        return np.isin(self.qubits, state.drifted_qubits)

    def _follow(self, state):
        fit = state.estimate.fit
        for index in (each for each in fit.moved if each < len(self.qubits)):
            move = without_learning(fit.quantities[index], state.ranges[index])
            if move.settled:
                self.h0[index] = move.value

    def _with_slow_beats(self, beats, dwell):
        """Draw every shot in IBM's order, while H is H0 but for the beats. Return the outcomes."""
        settings, layout = self._orders[self.is_strained], self.scorer.layout
        size, (_, _, times, axes) = len(self.qubits), np.transpose(settings)
        flip = (1 - np.exp(-2 * SHOT_SECONDS / dwell)) / 2
        steps = self.rng.random((size, self.shots * len(settings))) < flip
        signs = self.random_signs()[:, None] * (1 - 2 * (np.cumsum(steps, axis=1) & 1))
        hertz = beats * signs.reshape(size, self.shots, -1) - self.h0[:, None, None]
        turns = 2 * np.pi * hertz * self.scorer.times[times] - np.take(AXES, axes)
        rates = (1 - self.forecast.contrast[:, None, times] * np.cos(turns)) / 2
        is_kept = self.rng.random(rates.shape) < KEPT
        kept, ones = is_kept.sum(axis=1), (is_kept & (self.rng.random(rates.shape) < rates)).sum(1)
        return [
            TurnOutcome(each, self.shots, kept[[*layout.groups[each.group]], index], ones[:, index])
            for index, each in enumerate(settings)
        ]
