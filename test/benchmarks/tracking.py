"""Does a tracking watch keep H0 true through real drift, and stay quiet when nothing moves?"""

from collections import Counter

import numpy as np

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.chips import IdleChip, measured, run_parts
from test.probes.rotation.diagonal.support import ROTATION
from test.support import EPSILON, IDLE, fake

BLOCKS_A_DAY = 4


class Tracked:
    """A simulated chip whose H0 is learned, and then watched with the default shots."""

    def __init__(self, name, seed):
        chip, rng = hc.idle_chip(fake(name)), np.random.default_rng(seed)
        self.qubits = list(chip.physical_qubits)
        self.rates = {pair: rng.uniform(3e3, 13e3) for pair in chip.pairs}
        self.detunings = dict.fromkeys(self.qubits, 0.0)
        self.device = SimulatedDevice.from_backend(fake(name), self.qubits, self.truth(), seed=seed)
        learned = hc.HamiltonianLearning(self.qubits, self.device).run(analysis=None)
        h0 = hc.HamiltonianEstimate.from_data(learned).hamiltonian
        monitor = hc.ChangePointMonitor(self.qubits, h0, IDLE, EPSILON, self.device, **ROTATION)
        self.shots = monitor.shots * monitor.num_samples
        self.watch = hc.Watch(monitor, recalibrate="track", progress=False)

    def truth(self):
        return hc.idle_hamiltonian(self.qubits, detunings=self.detunings, zz_rates=self.rates)

    def run(self, blocks):
        """Run some more blocks, and follow an alarm in the last. Return how many alarmed."""
        self.device.hamiltonian, before = self.truth(), self.watch
        self.watch = hc.Watch(
            before.monitor, recalibrate="track", max_blocks=blocks, progress=False
        )
        return len(self.watch.run().alarms)

    def relearned(self):
        return sum(map(bool, self.watch.history.query("kind == 'restart'").job_ids))

    def worst_miss(self):
        """The largest error of a detuning or ZZ rate in H0, in hertz."""
        detunings, rates = np.zeros(len(self.qubits)), [0.0]
        for _, where, coefficient in (
            (self.watch.monitor.hamiltonian - self.truth()).simplify().to_sparse_list()
        ):
            detunings[where] += coefficient.real / np.pi
            rates += [2 * coefficient.real / np.pi] * (len(where) == 2)
        return max(np.abs(detunings).max(), np.abs(rates).max())


def manila():
    days = measured("manila_frequency")
    if days is None:
        return
    chip, alarms, relearned, misses = Tracked("ManilaV2", seed=1), [], 0, []
    for day in days.itertuples():
        chip.detunings = {qubit: getattr(day, f"qubit_{qubit}_hz") for qubit in chip.qubits}
        alarms.append(chip.run(BLOCKS_A_DAY))
        relearned += chip.relearned()
        misses.append(chip.worst_miss())
    print(
        f"ibmq_manila, {len(days)} days of {BLOCKS_A_DAY} blocks of {chip.shots} shots on "
        f"{len(chip.qubits)} qubits: every term within 5 kHz on "
        f"{np.mean(np.less(misses, 5e3)):.1%} of the days (worst {max(misses):.0f} Hz); "
        f"{np.mean(alarms):.2f} alarms a day, at most {max(alarms)}; {relearned} learning jobs."
    )
    print(f"Then 200 blocks in which nothing moves: {chip.run(200)} alarms.")


def far_jumps(rounds=1):
    """Every detuning jumps beyond a block's reach. Does an alarm, or H0, take an alias for it?"""
    for name, beat in ("no beats", 0.0), ("beats up to 30 kHz", 30e3):
        chip, rng, counts = IdleChip(), np.random.default_rng(3), Counter()
        for _ in range(rounds):
            jumps = {(q,): rng.choice([-1, 1]) * rng.uniform(0.4e6, 3.5e6) for q in chip.qubits}
            chip.drift(jumps)
            chip.device.beats = {qubit: beat * rng.random() for qubit in chip.qubits}
            monitor = hc.ChangePointMonitor.for_idle(
                chip.qubits, chip.h0, chip.device, tolerance=None
            )
            monitor.set_run_options(backend_run=True)
            watch = hc.Watch(monitor, recalibrate="track", max_blocks=1, progress=False).run()
            told = watch.alarms[0].estimate.table().query("term == 'detuning'")
            h0 = watch.movement().query("term == 'detuning'").h0.to_numpy()
            is_right = np.abs(h0 - list(jumps.values())) < 5e3
            counts.update(
                jumps=len(jumps),
                named=int(told.moved.sum()),
                told_precisely=int((told.moved & told.settled).sum()),
                h0_right=int(is_right.sum()),
                h0_wrong=int((~is_right & (np.abs(h0) > 1)).sum()),
            )
        print(f"FakeFez, jumps of 0.4 to 3.5 MHz, {name}: {dict(counts)}", flush=True)


def main():
    run_parts(far_jumps, manila)


if __name__ == "__main__":
    main()
