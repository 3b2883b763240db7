"""All of FakeFez with measured frequencies dealt to its qubits, moving on before every job."""

import numpy as np
import pandas as pd

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import FrequencyTable, SimulatedDevice
from test.benchmarks.chips import measured
from test.support import fake

#: A fit with a larger error, in hertz, says nothing.
_USELESS_ERROR = 1000
_COLUMNS = ["detuning_hz", "beat_hz"]


class WanderingFez:
    """FakeFez's noise, ZZ rates of 2 to 7 kHz, and a table with one row a job for each qubit.

    ``device.clock`` counts the jobs that have run. ``traces[qubit]`` names the measured qubit.
    """

    def __init__(self, table, traces, seed):
        backend, rng = fake("Fez"), np.random.default_rng([seed, 1])
        self.table, self.traces, self.qubits = table, traces, range(backend.num_qubits)
        pairs = sorted({tuple(sorted(edge)) for edge in backend.coupling_map})
        self.zz_rates = {pair: rng.uniform(2e3, 7e3) for pair in pairs}
        self._still = hc.idle_hamiltonian(self.qubits, zz_rates=self.zz_rates)
        self.device = SimulatedDevice.from_backend(backend, self.qubits, self._still, seed)
        self.device.wander, self.device.job_interval = FrequencyTable(table), 1
        self.added = {}

    def drift(self, detunings):
        """Add hertz to some qubits' traces from now on, in place of what was added before."""
        self.added = dict(detunings)
        self.device.hamiltonian = self._still + hc.idle_hamiltonian(
            self.qubits, detunings=self.added
        )

    def detunings(self):
        """The true detunings during the latest job."""
        traced = self.device.wander.at(self.device.clock).detunings
        return {qubit: hertz + self.added.get(qubit, 0.0) for qubit, hertz in traced.items()}


def wandering_fez(seed=1, jobs=400, *, beats=True):
    """Deal the traces of frequency_minutes.csv in turn. Return None without the data.

    Each copy starts at a row of its own, and runs back and forth, so that its end adds no jump.
    """
    if (rows := measured("frequency_minutes")) is None:
        return None
    rows = rows[rows.error_hz <= _USELESS_ERROR].sort_values("time_s")
    groups, rng = list(rows.groupby(["chip", "qubit"])), np.random.default_rng(seed)
    parts, traces = [], {}
    for turn, qubit in enumerate(rng.permutation(fake("Fez").num_qubits).tolist()):
        traces[qubit], trace = groups[turn % len(groups)]
        cycle = [*range(len(trace)), *range(len(trace) - 2, 0, -1)]
        order = np.take(cycle, rng.integers(len(cycle)) + np.arange(jobs), mode="wrap")
        parts.append(trace[_COLUMNS].iloc[order].assign(qubit=qubit, time_s=range(1, jobs + 1)))
    table = pd.concat(parts, ignore_index=True)
    return WanderingFez(table if beats else table.drop(columns="beat_hz"), traces, seed)


def fez_over_days(runs, seed=1):
    """Deal the qubits that all these runs of cusco_days.csv measured. None without the data.

    ``runs`` maps each run's name to the first job that sees it, such as ``{"B": 1, "C": 30}``.
    """
    if (rows := measured("cusco_days")) is None:
        return None
    rows = rows[(rows.error_hz <= _USELESS_ERROR) & rows.run.isin(list(runs))]
    groups = [group for group in rows.groupby("qubit") if len(group[1]) == len(runs)]
    parts, traces = [], {}
    for turn, qubit in enumerate(np.random.default_rng(seed).permutation(fake("Fez").num_qubits)):
        traces[int(qubit)], trace = groups[turn % len(groups)]
        parts.append(trace[_COLUMNS].assign(qubit=qubit, time_s=trace.run.map(runs)))
    return WanderingFez(pd.concat(parts, ignore_index=True), traces, seed)
