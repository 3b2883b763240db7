"""Whole simulated chips for the rotation probe's benchmarks, and the measured data they replay.

The measured files, whose sources docs/reference/benchmarks-rotation.rst names, have these columns:

- fez_noise.csv: time, qubit, t1_us, t2_us, p1_given_0, p0_given_1; 24 rounds, 13 to 16 May 2026.
- fez_zz.csv: first, second, zz_hz; each pair's median reported rate in that week.
- fez_cz.csv: time, first, second, error; each CZ in five calibrations.
- algiers_fits.csv: decay_us, beat_khz. They are dealt to a chip's qubits in turn.
- frequency_minutes.csv and cusco_days.csv: chip, qubit, time_s, detuning_hz, error_hz, beat_hz.
  The second has runs on several days.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import qiskit_hamcert as hc
from qiskit_hamcert.experiments.record import one_record
from qiskit_hamcert.experiments.state import alarm_thresholds
from qiskit_hamcert.simulation import SimulatedDevice
from test.support import fake

ROTATION = {"strategy": "static", "drifts": "diagonal", "probe": "rotation"}
#: For each epsilon in hertz, the idle time and the shots of a block.
BLOCKS = {5e3: (20e-6, 8192), 2e3: (35e-6, 19_968)}


def measured(name):
    """A table of measured data, or None if its folder is not given."""
    if "HAMCERT_DATA" not in os.environ:
        print(f"Skipped: set HAMCERT_DATA to the folder that holds {name}.csv.")
        return None
    return pd.read_csv(Path(os.environ["HAMCERT_DATA"], f"{name}.csv"))


def run_parts(*parts):
    """Run a module's parts, or those that ``python -m test.benchmarks.MODULE PART`` names."""
    named = [part for part in parts if part.__name__ in sys.argv[1:]]
    for part in named or parts:
        part()


class IdleChip:
    """A fake backend's usable qubits, with its noise and the given ZZ rates."""

    def __init__(self, name="Fez", zz_rates=5e3, seed=1):
        chip = hc.idle_chip(fake(name), zz_rates=zz_rates)
        self.qubits, self.pairs, self.h0 = chip.physical_qubits, chip.pairs, chip.hamiltonian
        self.device = SimulatedDevice.from_backend(fake(name), self.qubits, self.h0, seed)

    def drift(self, changes):
        """Move H from H0 by hertz, keyed by ``(qubit,)`` for a detuning and by pair for a rate."""
        self.device.hamiltonian = self.h0 + hc.idle_hamiltonian(
            self.qubits,
            detunings={key[0]: hertz for key, hertz in changes.items() if len(key) == 1},
            zz_rates={key: hertz for key, hertz in changes.items() if len(key) == 2},
        )

    def monitor(self, hertz=5e3, **options):
        time, shots = BLOCKS[hertz]
        arguments = self.qubits, self.h0, time, np.pi * hertz, self.device
        return with_shots(hc.ChangePointMonitor(*arguments, **ROTATION, **options), shots)

    @property
    def terms(self):
        return [*((qubit,) for qubit in self.qubits), *self.pairs]

    def beat_as_algiers(self):
        """Deal ibm_algiers' fitted decays and beats to the qubits in turn, if they are given."""
        if (fits := measured("algiers_fits")) is None:
            return False
        for index, qubit in enumerate(self.qubits):
            row = fits.iloc[index % len(fits)]
            self.device.lifetimes = {qubit: (None, row.decay_us * 1e-6)}
            self.device.beats = {qubit: row.beat_khz * 1e3}
        return True


def with_shots(experiment, total):
    experiment.set_run_options(shots=total // len(experiment._transpiled_circuits()))
    return experiment


def total_shots(data):
    return sum(entry["shots"] for entry in data.data())


def run(experiment):
    """One job's data, without the analysis' tables and figure."""
    return experiment.copy().run(backend_run=True, analysis=None).block_for_results()


def alarming(data):
    """The physical qubits of each series that this block alone lifts to its threshold.

    A series reads only its own qubits' cells, so one block tries drifts on many qubits at once.
    """
    record = one_record(data, None, None)
    evidence, scorer = record.assessment.evidence, record.design.scorer
    levels = evidence.series.mix(np.maximum(evidence.scores, 0))
    supports = [*((index,) for index in range(len(scorer.qubits))), *scorer.layout.pairs]
    return {
        tuple(sorted(scorer.qubits[index] for index in supports[series]))
        for series in np.flatnonzero(levels >= alarm_thresholds(record))
    }


def is_found(term, alarms):
    """Whether a term's own series alarms, or that of one of its qubits."""
    return term in alarms or any((qubit,) in alarms for qubit in term)


def matchings(pairs):
    """Split pairs into sets that share no qubit."""
    sets = []
    for pair in pairs:
        free = (each for each in sets if not any(set(pair) & set(other) for other in each))
        if (chosen := next(free, None)) is None:
            sets.append(chosen := [])
        chosen.append(pair)
    return sets


def misses(estimate, truth):
    """An estimate's table, with each term's ``miss`` from its true change, and its ``pull``."""
    table = estimate.table()
    table["miss"] = table.change - [truth.get(key, 0.0) for key in table.qubits]
    table["pull"] = table.miss / table.error
    return table


def honesty(pulls):
    pulls = np.asarray(pulls, dtype=float)
    return (
        f"spread {np.sqrt(np.mean(pulls**2)):.2f}, {np.mean(np.abs(pulls) <= 1):.0%} within one "
        f"error, {np.sum(np.abs(pulls) > 4)} of {pulls.size:,} beyond four"
    )
