"""Does a tracking watch keep H0 true through real drift, and stay quiet when nothing moves?"""

import numpy as np

import qiskit_hamcert as hc
from qiskit_hamcert.simulation import SimulatedDevice
from test.benchmarks.chips import measured, run_parts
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


def whole_chip():
    """Every detuning jumps at once. A second alarm could come from the estimate's error."""
    chip, rng, rounds = Tracked("Fez", seed=2), np.random.default_rng(3), 6
    print(f"FakeFez, {len(chip.qubits)} qubits, 20 blocks after learning: {chip.run(20)} alarms.")
    first = later = relearned = 0
    for _ in range(rounds):
        for qubit in chip.qubits:
            chip.detunings[qubit] += rng.choice([-1, 1]) * rng.uniform(6e3, 30e3)
        first += chip.run(1)
        relearned += chip.relearned()
        later += chip.run(8)
    print(
        f"{rounds} jumps of all detunings by 6 to 30 kHz: {first} alarms at once, {relearned} with "
        f"learning; {later} in the 8 blocks after each. Worst term {chip.worst_miss():.0f} Hz."
    )


def main():
    run_parts(manila, whole_chip)


if __name__ == "__main__":
    main()
