"""False alarms of the rotation probe: under measured noise, and with a drift at the tolerance."""

import numpy as np

import qiskit_hamcert as hc
from qiskit_hamcert.probes.rotation.diagonal.forecast import DiagonalForecast
from qiskit_hamcert.statistics.cusum import Charts
from qiskit_hamcert.statistics.verdict import REJECT, decide
from test.benchmarks.chips import BLOCKS, ROTATION, IdleChip, measured, run, run_parts
from test.support import noisy

BLOCKS_A_ROUND, DRAWS = 4, 3000


class Vigil:
    """Runs a monitor block by block, starts it again after an alarm, and keeps count."""

    def __init__(self, monitor):
        self._monitor, self.alarms, self.charts, self.blind = monitor, 0, [], []

    def step(self):
        self._monitor = self._monitor.after(run(self._monitor))
        state = self._monitor.state
        self.alarms, self._threshold = self.alarms + state.alarm, state.threshold
        self.charts.append(state.cusum)
        self.blind.append(set(state.blind_qubits))
        if state.alarm:
            self._monitor = self._monitor.with_state(None)

    def changes(self, every=1):
        """How often a qubit entered or left the blind ones, but for the start of each round."""
        steps = (i for i in range(1, len(self.blind)) if every == 1 or i % every)
        return sum(len(self.blind[i] ^ self.blind[i - 1]) for i in steps)

    def __str__(self):
        return (
            f"{self.alarms} alarms in {len(self.charts)} blocks, highest chart "
            f"{max(self.charts):.1f} of {self._threshold:.1f}; "
            f"{np.mean(list(map(len, self.blind))):.1f} blind qubits, {self.changes()} changes"
        )


def fez():
    if (noise := measured("fez_noise")) is None:
        return
    rates = {(a, b): hertz for a, b, hertz in measured("fez_zz").dropna().itertuples(index=False)}
    for hertz in BLOCKS:
        chip = IdleChip(zz_rates=rates)
        vigil = Vigil(chip.monitor(hertz))
        for _, rows in noise[noise.qubit.isin(chip.qubits)].groupby("time"):
            chip.device.lifetimes = {
                row.qubit: (row.t1_us * 1e-6, row.t2_us * 1e-6) for row in rows.itertuples()
            }
            read = rows.dropna(subset=["p1_given_0", "p0_given_1"]).itertuples()
            chip.device.readout_error = {r.qubit: (r.p1_given_0, r.p0_given_1) for r in read}
            for _ in range(BLOCKS_A_ROUND):
                vigil.step()
        within = vigil.changes(BLOCKS_A_ROUND)
        print(f"ibm_fez's rounds, {hertz:.0f} Hz: {vigil}, {within} within a round.", flush=True)


def algiers():
    chip = IdleChip("Algiers")
    if chip.beat_as_algiers():
        vigil = Vigil(chip.monitor())
        for _ in range(200):
            vigil.step()
        print(f"ibm_algiers' beats on {len(chip.qubits)} qubits: {vigil}.", flush=True)


def chip_at_tolerance():
    chip, rng = IdleChip(), np.random.default_rng(0)
    chip.drift({(qubit,): rng.choice([-1250.0, 1250.0]) for qubit in chip.qubits})
    vigil = Vigil(chip.monitor(false_alarm_interval=2))
    for _ in range(60):
        vigil.step()
    print(f"Every qubit at the tolerance, an interval of 2: {vigil}.", flush=True)


def drawn_at_tolerance():
    """Counts are drawn from the forecast's rates, since this takes thousands of runs."""
    rng = np.random.default_rng(0)
    for qubits, shots in ((1,), 2), ((1,), 32), ((0, 1, 2), 32):
        arguments = noisy(qubits)
        probe = hc.HamiltonianCertification(*arguments, delta=0.25, **ROTATION)._probe
        monitor = hc.ChangePointMonitor(*arguments, false_alarm_interval=4, **ROTATION)._probe
        forecast, scorer = DiagonalForecast(probe.compiler, probe._schedule), probe._scorer
        fields = np.full(scorer.layout.neighbour_bits.shape[:2], scorer.tolerance)
        tally = forecast.tally(shots)
        once, watching = scorer.cones(probe.error_budget), scorer.cones(monitor.error_budget)
        spent, series = (
            scorer.assess_tally(tally, each.error_budget).evidence for each in (probe, monitor)
        )
        rejections, alarms, charts = 0, 0, Charts.zero(series.series)
        for _ in range(DRAWS):
            tally = forecast.tally(shots, fields, rng)
            rejections += decide(spent._replace(scores=once.scores(tally)), 0.25).value == REJECT
            charts = charts.step(series._replace(scores=watching.scores(tally)))
            if (series.series.mix(charts.sums) >= series.series.alarm_thresholds(4)).any():
                alarms, charts = alarms + 1, Charts.zero(series.series)
        print(
            f"{len(qubits)} qubits at the tolerance, {shots} shots a circuit, {DRAWS // 4} allowed "
            f"in {DRAWS} draws: {rejections} rejections, {alarms} alarms.",
            flush=True,
        )


def main():
    run_parts(fez, algiers, chip_at_tolerance, drawn_at_tolerance)


if __name__ == "__main__":
    main()
