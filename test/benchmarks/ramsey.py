"""Shots to catch a drift in one check, 9 times in 10, at one false alarm in 1,000 checks.

The device has FakeFez's noise on qubits 0 to 2 and 5 kHz of ZZ. Every method knows the healthy
device beforehand, and that cost is not counted.
"""

import itertools
import warnings

import numpy as np
from qiskit import QuantumCircuit
from qiskit_experiments.library import RamseyXY, ZZRamsey
from scipy import stats

from qiskit_hamcert import plan_monitor
from qiskit_hamcert.noise.prediction import draw
from qiskit_hamcert.probes.fidelity.budgets import detector_for
from qiskit_hamcert.statistics.tally import Tally
from test.support import EPSILON, Panel, noisy, pauli, predicted, with_counts

FALSE_ALARM, POWER = 1e-3, 0.9
DRIFTS = {
    "Z": pauli("Z", [1], EPSILON, 3),
    "X": pauli("X", [1], EPSILON, 3),
    "ZZ": pauli("ZZ", [1, 2], EPSILON, 3),
}
SURVEY_SHOTS, FIT_SHOTS, FITS = 100_000, 256, 20


def ours(strategy):
    qubits, h0, _, _, device = noisy()
    time = plan_monitor(device, qubits, h0, EPSILON, strategy=strategy).time
    panel, rng = (
        Panel(qubits, h0, time, EPSILON, device, strategy=strategy),
        np.random.default_rng(0),
    )
    detectors = [detector_for(panel.design.scorer.signal, panel.floor(rng)) for _ in range(200)]

    def power(rates, shots):
        return np.mean(
            [
                np.any(
                    each.series.mix(each.scores(Tally(draw(rates, shots, rng), 3)))
                    >= each.series.alarm_thresholds(1 / FALSE_ALARM)
                )
                for each in detectors
            ]
        )

    found = {}
    for name, drift in DRIFTS.items():
        rates = predicted(panel.recording, drift)
        sizes = np.unique(np.geomspace(1, 1000, 70).astype(int))
        found[name] = len(rates) * next(shots for shots in sizes if power(rates, shots) >= POWER)
    return (
        len(panel.healthy),
        found,
        f"{time * 1e6:.0f} us, baseline {panel.shots * len(panel.healthy):,}",
    )


def excitation(circuits, drift):
    """Each circuit's probability of reading 1, surveyed on the device."""
    _, h0, _, _, device = noisy()
    device.hamiltonian = h0 if drift is None else h0 + drift
    result = device.run(circuits, shots=SURVEY_SHOTS).result()
    return np.array([result.get_counts(i).get("1", 0) for i in range(len(circuits))]) / SURVEY_SHOTS


def fit(experiment, circuits, ones, shots):
    entries = [
        {"metadata": circuit.metadata, "shots": shots, "counts": {"0": shots - int(k), "1": int(k)}}
        for circuit, k in zip(circuits, ones, strict=True)
    ]
    data = experiment.analysis.run(with_counts(experiment, entries), plot=False)
    table = data.analysis_results(dataframe=True)
    found = table.value[table.name.isin(["freq", "zz"])]
    return found.iloc[0].nominal_value if len(found) else np.inf


def stock(ramsey_options, zz_options):
    """Alarm when any of five fitted frequencies is too far from its healthy value.

    The scatter of a fit is measured, and scaled as a Gaussian's. The shots are then doubled from
    there until no healthy fit lands beyond the threshold, since fits to few shots can go astray.
    """
    device, rng = noisy()[-1], np.random.default_rng(0)
    experiments = [RamseyXY([qubit], device, **ramsey_options) for qubit in range(3)]
    experiments += [ZZRamsey(pair, device, **zz_options) for pair in ((1, 0), (1, 2))]
    threshold = stats.norm.isf(FALSE_ALARM / 2 / len(experiments))
    surveys, sigmas = [], []
    for experiment in experiments:
        experiment._finalize()
        circuits = experiment._transpiled_circuits()
        rates = [excitation(circuits, drift) for drift in (None, *DRIFTS.values())]
        centres = [fit(experiment, circuits, each * SURVEY_SHOTS, SURVEY_SHOTS) for each in rates]

        def errors(shots, experiment=experiment, circuits=circuits, rates=rates, centres=centres):
            for _ in range(FITS):
                yield fit(experiment, circuits, rng.binomial(shots, rates[0]), shots) - centres[0]

        unit = np.sqrt(np.mean(np.square(list(errors(FIT_SHOTS)))) * FIT_SHOTS)
        surveys.append((len(circuits), errors, unit))
        sigmas.append(np.abs(np.subtract(centres[1:], centres[0])) / unit)

    needed = np.ceil(((threshold + stats.norm.ppf(POWER)) / np.max(sigmas, axis=0)) ** 2)
    reliable = int(needed.min())
    while reliable < FIT_SHOTS and any(
        abs(error) > threshold * unit / np.sqrt(reliable)
        for _, errors, unit in surveys
        for error in errors(reliable)
    ):
        reliable *= 2
    count = sum(size for size, _, _ in surveys)
    return count, dict(zip(DRIFTS, count * np.maximum(needed, reliable), strict=True)), ""


def single_point():
    """The best of a scan of delays and angles on qubit 1, with an exact binomial test."""
    circuits = []
    for microseconds, step, turned in itertools.product(range(10, 130, 10), range(12), (0, 1)):
        circuit = QuantumCircuit(3, 1)
        # From the equator to see Z or ZZ, and from the pole to see X.
        if turned:
            circuit.sx(1)
        circuit.delay(250 * microseconds, 1)
        circuit.rz(turned * step * np.pi / 6, 1)
        if turned:
            circuit.sx(1)
        circuit.measure(1, 0)
        circuits += [circuit] if turned or not step else []
    healthy, found, shots = excitation(circuits, None), {}, np.arange(1, 2000)[:, None]
    for name, drift in DRIFTS.items():
        drifted = excitation(circuits, drift)
        p, q = (np.where(drifted > healthy, each, 1 - each) for each in (healthy, drifted))
        power = stats.binom.sf(stats.binom.isf(FALSE_ALARM, shots, p), shots, q)
        found[name] = shots[(power >= POWER).any(axis=1)].min()
    return 1, found, "one circuit for each known drift"


def main():
    warnings.simplefilter("ignore")
    long = {"delays": np.linspace(0, 60e-6, 51), "osc_freq": 1e5}, {"max_delay": 60e-6}
    methods = {
        **{name: lambda name=name: ours(name) for name in ("adaptive", "local", "static")},
        "stock pair, default delays": lambda: stock({}, {}),
        "stock pair, delays to 60 us": lambda: stock(*long),
        "one tuned Ramsey point": single_point,
    }
    print(f"{'Drifts of epsilon = 5 kHz':28}{'circuits':>9}" + "".join(f"{d:>12}" for d in DRIFTS))
    for name, method in methods.items():
        circuits, shots, note = method()
        row = "".join(f"{each:12,.0f}" for each in shots.values())
        print(f"{name:28}{circuits:9}{row}  {note}", flush=True)
