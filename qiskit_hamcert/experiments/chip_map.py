"""From a run's results to a map of the chip."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator

from matplotlib.figure import Figure
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.execution.backend_status import load_and_check
from qiskit_hamcert.experiments import record as records
from qiskit_hamcert.experiments.design import LEARNING, MONITOR
from qiskit_hamcert.experiments.record import Record
from qiskit_hamcert.experiments.state import state_after
from qiskit_hamcert.measured.units import READABLE, display
from qiskit_hamcert.visualization.chip import chip_figure


def plot_chip(
    data: ExperimentData, backend: BackendV2 | None = None, *, index: int | None = None
) -> Figure:
    """Draw a chip, with the drifted and the blind qubits marked.

    Each tested qubit is shaded by its rejection rate, or with the rotation probe by the largest
    change among its terms. Where several runs test a qubit, the largest value shows.

    Args:
        data: A certification or a monitor's block, or an analysed composite of them. A learning
            shows only if there is neither.
        backend: The chip, if ``data`` does not hold its backend.
        index: Draw only the run at this place among a composite's.
    """
    records.check_data(data)
    backend = backend or data.backend
    load_and_check(backend)
    every = records.complete_records(data, None)
    runs = [each for each in every if each.design.experiment != LEARNING] or every
    if index is not None:
        runs = [records.one_record(data, None, None, index)]
    shades: dict[str, dict[int, float]] = defaultdict(dict)
    drifted, blind = set[int](), set[int]()
    for run in map(records.whole, runs):
        for label, qubit, value in _values(run):
            shades[label][qubit] = max(shades[label].get(qubit, 0.0), value)
        if run.design.experiment == MONITOR:
            state = state_after(run)
            drifted.update(state.drifted_qubits)
            blind.update(state.blind_qubits)
        elif run.design.experiment != LEARNING and run.assessment.obstacle is None:
            drifted.update(run.rejection.qubits if run.rejection else ())
            blind.update(run.assessment.blind())
    label = max(shades, key=lambda each: len(shades[each]))
    if len(shades) > 1:
        warnings.warn(
            f"The runs in data measure different things, and the map is shaded by one: {label}. "
            f"Pass index to choose. {records.choices(every)}",
            stacklevel=2,
        )
    check_on_backend([qubit for run in runs for qubit in run.design.scorer.qubits], backend)
    return chip_figure(backend, shades[label], label, sorted(drifted), sorted(blind - drifted))


def _values(run: Record) -> Iterator[tuple[str, int, float]]:
    """Yield the label of a quantity, a qubit, and a value that it has."""
    if (rates := run.assessment.rates()) is not None:
        for qubit, rate in zip(run.design.scorer.qubits, rates, strict=True):
            yield "Rejection rate", qubit, rate.nominal_value
    if (fit := run.assessment.fit()) is not None:
        for term in fit.quantities:
            _, scale, unit = display(term.kind, fit.step)
            multiple, unit = READABLE[unit]
            label = f"Largest change of a term ({unit})" if unit else "Largest change"
            for qubit in term.qubits:
                yield label, qubit, term.settled * abs(scale * term.change) / multiple
