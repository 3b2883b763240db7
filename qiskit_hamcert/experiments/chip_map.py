"""From a run's results to a map of the chip."""

from __future__ import annotations

from matplotlib.figure import Figure
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert.calibration import check_on_backend
from qiskit_hamcert.experiments.record import check_data
from qiskit_hamcert.visualization.chip import chip_figure


def plot_chip(data: ExperimentData, backend: BackendV2 | None = None) -> Figure:
    """Draw a chip, with each tested qubit shaded by its rejection rate and the drifted ones marked.

    Args:
        data: An analysed certification or monitor block, or a composite of them.
        backend: The chip, if ``data`` does not hold its backend.
    """
    check_data(data)
    backend = backend or data.backend
    check_on_backend((), backend)
    rates, drifted = _findings(data.block_for_results())
    if not rates:
        raise ValueError("data must hold the analysis of a certification or a monitor block.")
    check_on_backend(list(rates), backend)
    return chip_figure(backend, rates, "Rejection rate", drifted)


def _findings(data: ExperimentData) -> tuple[dict[int, float], list[int]]:
    rates: dict[int, float] = {}
    drifted: set[int] = set()
    for row in data.analysis_results(dataframe=True).itertuples():
        if row.name == "qubit_rejection_rate":
            rates[row.components[0].index] = row.value.nominal_value
        elif row.name == "drifted_qubits":
            drifted.update(row.value)
    for child_rates, child_drifted in map(_findings, data.child_data()):
        rates.update(child_rates)
        drifted.update(child_drifted)
    return rates, sorted(drifted)
