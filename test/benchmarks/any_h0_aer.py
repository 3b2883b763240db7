"""The rotation probe on plain Aer with lopsided readout: every term, sign and strategy."""

import itertools
from collections import Counter

import numpy as np

from qiskit_hamcert import HamiltonianEstimate
from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.statistics.verdict import decide
from test.probes.rotation.general.support import (
    ANGLE,
    MODELS,
    STRATEGIES,
    certification,
    largest_term,
    lopsided_aer,
)
from test.support import design_of, pauli, two_qubit_paulis, value

HEALTHY_RUNS = 10


def healthy(model, strategy):
    """Aer's cost is in compiling, so one job's shots are dealt out to all the runs."""
    backend = lopsided_aer()
    experiment = certification(model, strategy, backend=backend)
    design, circuits, shots = design_of(experiment), experiment.native_circuits(), experiment.shots
    job = backend.run(circuits, shots=shots * HEALTHY_RUNS, memory=True, seed_simulator=1)
    memories = list(map(job.result().get_memory, range(len(circuits))))
    verdicts, pulls = Counter(), []
    for run in range(HEALTHY_RUNS):
        data = [
            {"metadata": circuit.metadata, "counts": Counter(memory[run::HEALTHY_RUNS])}
            for circuit, memory in zip(circuits, memories, strict=True)
        ]
        assessment = Record.from_counts(design, data).assessment
        verdicts[decide(assessment.evidence, 0.01).value] += 1
        pulls += [each.change / each.error for each in assessment.fit().quantities]
    print(
        f"{model}, {strategy}: {shots} shots on {len(circuits)} circuits; {dict(verdicts)}; "
        f"errors over error bars spread by {np.std(pulls):.2f}.",
        flush=True,
    )


def drifted():
    """Every term with both signs and both strategies, while the Hamiltonians take turns."""
    terms, models = list(enumerate(two_qubit_paulis(3))), list(MODELS)
    rejected, named, ratios = 0, 0, []
    for turn, (way, strategy), (index, (letters, qubits)) in itertools.product(
        range(2), enumerate(STRATEGIES), terms
    ):
        model = models[(index + index // 3 + 2 * turn + way) % 3]
        size = (-1) ** (index + turn + way) * ANGLE / MODELS[model][1]
        experiment = certification(model, strategy, pauli(letters, qubits, size, 3), lopsided_aer())
        data = experiment.run(backend_run=True, seed_simulator=10**6 * len(ratios))
        rejected += value(data, "verdict") == "reject"
        *term, found = largest_term(HamiltonianEstimate.from_data(data))
        named += term == [letters, qubits]
        ratios.append(found / size)
        if len(ratios) % 12 == 0:
            print(
                f"{len(ratios)} drifts: {rejected} rejected, {named} the largest term, at "
                f"{min(ratios):.2f} to {max(ratios):.2f} of the truth.",
                flush=True,
            )


def main():
    for model, strategy in itertools.product(MODELS, STRATEGIES):
        healthy(model, strategy)
    drifted()
