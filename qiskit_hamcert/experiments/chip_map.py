"""From a run's results to a map of the chip."""

from __future__ import annotations

from collections import defaultdict

from matplotlib.figure import Figure
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.experiments.record import check_data
from qiskit_hamcert.probes.units import READABLE
from qiskit_hamcert.visualization.chip import chip_figure


def plot_chip(data: ExperimentData, backend: BackendV2 | None = None) -> Figure:
    """Draw a chip, with the drifted qubits marked.

    Each tested qubit is shaded by its rejection rate, or with the rotation probe by the largest
    change among its terms.

    Args:
        data: An analysed certification or monitor block, or a composite of them.
        backend: The chip, if ``data`` does not hold its backend.
    """
    check_data(data)
    backend = backend or data.backend
    check_on_backend((), backend)
    shades, drifted = _findings(data.block_for_results())
    if not shades:
        raise ValueError("data must hold the analysis of a certification or a monitor block.")
    # A composite may mix quantities. The map shows the one that most qubits have.
    label = max(shades, key=lambda each: len(shades[each]))
    check_on_backend(list(shades[label]), backend)
    return chip_figure(backend, shades[label], label, sorted(drifted))


def _findings(data: ExperimentData) -> tuple[dict[str, dict[int, float]], set[int]]:
    """Return each qubit's value under the label of its quantity, and the drifted qubits."""
    shades: dict[str, dict[int, float]] = defaultdict(dict)
    drifted: set[int] = set()
    for row in data.analysis_results(dataframe=True).itertuples():
        if row.name == "qubit_rejection_rate":
            shades["Rejection rate"][row.components[0].index] = row.value.nominal_value
        elif row.name == "drifted_qubits":
            drifted.update(row.value)
        elif row.name == "estimate":
            for term in row.value.table().itertuples():
                multiple, unit = READABLE[term.unit]
                own = shades[f"Largest change of a term ({unit})" if unit else "Largest change"]
                for qubit in term.qubits:
                    own[qubit] = max(
                        own.get(qubit, 0.0), term.settled * abs(term.change) / multiple
                    )
    for child_shades, child_drifted in map(_findings, data.child_data()):
        for label, values in child_shades.items():
            shades[label].update(values)
        drifted.update(child_drifted)
    return shades, drifted
