"""The idle Hamiltonian of a backend, from stock experiments or for a whole chip."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
from qiskit.providers import BackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_experiments.framework import ExperimentData

from qiskit_hamcert import _checks
from qiskit_hamcert.calibration import Calibration, couplers
from qiskit_hamcert.chip.fringes import RAMSEY_XY, ZZ_RAMSEY, DoubtfulFitError, Fringe
from qiskit_hamcert.chip.ramsey_fits import fringes, side_by_side
from qiskit_hamcert.execution.backend_status import load_and_check
from qiskit_hamcert.experiments.record import raise_job_error
from qiskit_hamcert.models import idle_hamiltonian

# An error of this size is as large as the drifts that one watches for.
_VAGUE_HERTZ = 5e3
# Backends mark a gate that failed its calibration with an error of 1.
_MAX_PULSE_ERROR = 0.05
# A min_t2 above this was probably meant in other units.
_LONGEST_T2 = 0.01


def idle_hamiltonian_from_data(
    physical_qubits: Sequence[int],
    data: ExperimentData | Iterable[ExperimentData],
    *,
    osc_freq: float | None = None,
) -> SparsePauliOp:
    """Return the idle Hamiltonian, in rad/s, that ``RamseyXY`` and ``ZZRamsey`` measured.

    A ``RamseyXY`` must have run with its qubit's coupled neighbours in the ground state, so batch
    them. Qubits and pairs that were not measured get zero, with a warning if others were. Results
    elsewhere are ignored. The quality flags err both ways, so each fit is checked against its
    points:

    - A ``RamseyXY`` is used if it is flagged bad only for a frequency near or below zero, or for a
      misfit under a fifth of the fringe. An alias is unfolded to the smallest detuning, unless two
      values are plausible.
    - A fit is refused if it failed, shows no fringe or misses its points, or ran in parallel with a
      neighbour whose ZZ rate was measured. So is a ``ZZRamsey`` whose fringes do not lie either
      side of its virtual frequency.
    - An error above 5 kHz and half the value gives a warning, and so does any other neighbour in
      parallel.

    Args:
        physical_qubits: Qubit ``i`` of the result is ``physical_qubits[i]``.
        data: Runs of the two experiments, alone or in composites. This waits for them.
        osc_freq: The ``osc_freq`` of the ``RamseyXY`` runs, for data that was loaded without its
            experiment, or whose experiment's option has been changed since.

    Raises:
        ValueError: If a fit failed or is doubtful, and ``data`` has no good one in its place.
    """
    qubits = _checks.qubit_indices("physical_qubits", physical_qubits)
    osc_freq = None if osc_freq is None else _checks.real("osc_freq", osc_freq)
    runs = list(data) if isinstance(data, Iterable) and not isinstance(data, str) else [data]
    for run in runs:
        if not isinstance(run, ExperimentData):
            raise TypeError(f"data must be ExperimentData, or a list of it, got {run!r}.")
        raise_job_error(run.block_for_results())
    found = _frequencies(
        [each for run in runs for each in fringes(run) if set(each.qubits) <= set(qubits)], osc_freq
    )
    if not found:
        raise ValueError(f"data has no RamseyXY or ZZRamsey result on qubits {list(qubits)}.")
    coupled = {pair for run in runs for pair in _couplers(run)}
    for run in runs:
        _check_neighbours(run, found, coupled)
    _warn_of_gaps(qubits, found, coupled)
    return idle_hamiltonian(
        qubits,
        detunings={where[0]: rate.hertz for where, rate in found.items() if len(where) == 1},
        zz_rates={(w[0], w[1]): rate.hertz for w, rate in found.items() if len(w) == 2},
    )


class _Rate(NamedTuple):
    hertz: float
    error: float


_Rates = dict[tuple[int, ...], _Rate]


def _frequencies(measured: Sequence[Fringe], osc_freq: float | None) -> _Rates:
    found: _Rates = {}
    doubts = {}
    has_loaded = any(each.kind == RAMSEY_XY and each.experiment is None for each in measured)
    for fringe in measured:
        # Among loaded runs and live ones, osc_freq is meant for those that lack their own.
        given = None if has_loaded and fringe.experiment is not None else osc_freq
        try:
            hertz, error = fringe.fitted()
            if fringe.runs == 1 and fringe.kind == RAMSEY_XY:
                hertz = fringe.detuning(hertz, _offset(fringe, given))
            elif fringe.runs == 1:
                hertz = fringe.zz_rate(hertz)
        except DoubtfulFitError as doubt:
            doubts[fringe.qubits] = f"{fringe.label}: {doubt}."
            continue
        if fringe.qubits in found or fringe.runs > 1:
            raise ValueError(f"data has {fringe.label} twice. Pass only the run to use.")
        found[fringe.qubits] = _Rate(hertz, error)
    if unsettled := [doubt for where, doubt in doubts.items() if where not in found]:
        raise ValueError(
            f"data has a bad fit for {' And for '.join(unsettled)} Run it again, or leave those "
            "qubits out."
        )
    vague = [
        f"{list(where)} ({hertz:.0f} ± {error:.0f} Hz)"
        for where, (hertz, error) in found.items()
        if error > max(_VAGUE_HERTZ, abs(hertz) / 2)
    ]
    if vague:
        warnings.warn(
            f"The RamseyXY or ZZRamsey fit is mostly noise on qubits {', '.join(vague)}. Use "
            "longer delays, or more shots.",
            stacklevel=3,
        )
    return found


def _offset(fringe: Fringe, osc_freq: float | None) -> float:
    """Return the ``osc_freq`` of a run. Its data hold only the experiment, as that is now."""
    own = None if fringe.experiment is None else fringe.experiment.experiment_options.osc_freq
    if osc_freq is None and own is None:
        raise ValueError(f"osc_freq must be given: data does not hold that of {fringe.label}.")
    if osc_freq is None:
        return _checks.real("osc_freq", own)
    if own is not None and not math.isclose(own, osc_freq):
        warnings.warn(
            f"osc_freq={osc_freq:g} is taken for {fringe.label}, though that experiment's option "
            f"is now {own:g}. Leave osc_freq out if the option has not changed since the run.",
            stacklevel=4,
        )
    return osc_freq


def _couplers(run: ExperimentData) -> Iterable[tuple[int, ...]]:
    if not isinstance(run.backend, BackendV2):
        return ()
    return couplers(run.backend, range(run.backend.num_qubits or 0)) or ()


def _check_neighbours(run: ExperimentData, found: _Rates, coupled: set[tuple[int, ...]]) -> None:
    """Refuse a fit that a busy neighbour's ZZ rate has shifted, or warn if that is unknown."""
    suspects = set()
    for fringe, others in side_by_side(run.experiment):
        if tuple(sorted(fringe.qubits)) not in found:
            continue
        for other in others:
            pair = tuple(sorted((fringe.qubits[0], other)))
            if pair in found and abs(found[pair].hertz) > 3 * found[pair].error:
                raise ValueError(
                    f"data has a bad fit for {fringe.label}: it ran in parallel with qubit "
                    f"{other}, whose ZZ rate shifts it. Put them in a BatchExperiment."
                )
            if pair in coupled and pair not in found:
                suspects.add(pair)
    if suspects:
        warnings.warn(
            f"RamseyXY or ZZRamsey ran in parallel on the coupled qubits {sorted(suspects)}, so "
            "their ZZ rate shifts the result. Put them in a BatchExperiment.",
            stacklevel=3,
        )


def _warn_of_gaps(qubits: Sequence[int], found: _Rates, coupled: set[tuple[int, ...]]) -> None:
    wanted: dict[str, set[tuple[int, ...]]] = {
        RAMSEY_XY: {(qubit,) for qubit in qubits},
        ZZ_RAMSEY: {pair for pair in coupled if set(pair) <= set(qubits)},
    }
    for kind, places in wanted.items():
        if places & found.keys() and (gaps := sorted(places - found.keys())):
            warnings.warn(
                f"data has no {kind} on qubits {', '.join(str(list(gap)) for gap in gaps)}, so "
                "the hamiltonian has zero there. Measure them too, or leave them out.",
                stacklevel=3,
            )


@dataclass(frozen=True)
class Chip:
    """The usable qubits of a backend, and their idle Hamiltonian.

    Attributes:
        physical_qubits: The qubits to watch.
        hamiltonian: Their Hamiltonian, in rad/s. If :func:`idle_chip` was given no ``zz_rates``,
            it has no couplings, which is true of no chip, so reading it warns.
        excluded: The other qubits, each with the reason for leaving it out.
        pairs: The coupled pairs among the usable qubits. A coupler whose gate is out of order
            counts, for it still couples idle qubits.
    """

    physical_qubits: tuple[int, ...]
    hamiltonian: SparsePauliOp
    excluded: dict[int, str]
    pairs: tuple[tuple[int, int], ...] = ()


class _UnmeasuredChip(Chip):
    """A chip whose ZZ rates nobody gave."""

    def __getattribute__(self, name: str) -> Any:
        if name == "hamiltonian":
            warnings.warn(
                "idle_chip was given no zz_rates, so this hamiltonian takes every ZZ rate as zero, "
                "and every detuning that was not given. Measure them with HamiltonianLearning, or "
                "pass zz_rates=0 if that is meant.",
                stacklevel=2,
            )
        return super().__getattribute__(name)

    def __repr__(self) -> str:
        return f"Chip(physical_qubits={self.physical_qubits}, excluded={self.excluded})"


def idle_chip(
    backend: BackendV2,
    *,
    zz_rates: float | Mapping[tuple[int, int], float] | None = None,
    detunings: Mapping[int, float] | None = None,
    min_t2: float = 20e-6,
    max_readout_error: float = 0.15,
) -> Chip:
    """Return a backend's usable qubits, and the idle Hamiltonian on its coupling map.

    Frequencies are in hertz, as in :func:`idle_hamiltonian`. A qubit that is left out stays in the
    ground state, so its couplings drop out. A qubit is also left out if its pulses are out of
    order, or if a figure that decides its use is negative, NaN, or reported for the others only.

    Args:
        backend: The backend.
        zz_rates: One rate for every coupled pair, or a rate for each pair. Leave it out if you
            want only the qubits.
        detunings: The detuning of each qubit that has one.
        min_t2: Leave out qubits with a shorter T2. About the idle time is a good choice.
        max_readout_error: Leave out qubits with a larger readout error.
    """
    load_and_check(backend)
    min_t2 = _checks.real("min_t2", min_t2)
    if not 0 <= _checks.real("max_readout_error", max_readout_error) <= 1:
        raise ValueError(
            f"max_readout_error must be a probability, got {max_readout_error!r}. Write 5% as 0.05."
        )
    detunings = _checks.keyed_by_qubits("detunings", detunings)
    calibration, everyone = Calibration(backend.target), range(backend.num_qubits or 0)
    if not everyone:
        raise ValueError(f"backend {backend.name} must say how many qubits it has, but does not.")
    excluded = {
        qubit: reason
        for qubit in everyone
        if (reason := _why_hopeless(calibration, qubit, min_t2, max_readout_error))
    }
    usable = tuple(qubit for qubit in everyone if qubit not in excluded)
    if not usable:
        reasons = "; ".join(f"qubit {qubit}: {excluded[qubit]}" for qubit in everyone[:3])
        hint = " min_t2 is in seconds." if min_t2 > _LONGEST_T2 else ""
        raise ValueError(f"No qubit of {backend.name} is usable; {reasons}.{hint}")
    pairs = couplers(backend, usable)
    rates: Mapping[tuple[int, int], float] = {}
    if isinstance(zz_rates, (Mapping, pd.Series)):
        rates = {
            pair: hertz
            for pair, hertz in zz_rates.items()
            if excluded.keys().isdisjoint(_checks.qubit_indices("A zz_rates key", pair))
        }
    elif zz_rates is not None and (hertz := _checks.real("zz_rates", zz_rates)):
        if pairs is None:
            raise ValueError(
                f"zz_rates must be a dict of pairs: {backend.name} has no coupling map."
            )
        rates = dict.fromkeys(pairs, hertz)
    hamiltonian = idle_hamiltonian(
        usable,
        detunings={q: hertz for q, hertz in detunings.items() if q not in excluded},
        zz_rates=rates,
    )
    kind = _UnmeasuredChip if zz_rates is None else Chip
    return kind(usable, hamiltonian, excluded, pairs or ())


def _why_hopeless(
    calibration: Calibration, qubit: int, min_t2: float, max_readout_error: float
) -> str | None:
    target, pulse = calibration.target, calibration.pulse_name(qubit)
    if "measure" not in target:
        return "the backend has no 'measure'"
    if pulse is None and not any(map(calibration.pulse_name, range(target.num_qubits))):
        return "the backend has no known gate that turns it, such as 'sx', 'rx', 'r' or 'u'"
    if pulse is None or not target.instruction_supported("measure", (qubit,)):
        return "reported as faulty"
    if calibration.error(pulse, (qubit,)) > _MAX_PULSE_ERROR:
        return f"its {pulse} error is {calibration.error(pulse, (qubit,)):.2g}"
    if calibration.error("measure", (qubit,)) > max_readout_error:
        return f"its readout error is {calibration.error('measure', (qubit,)):.2g}"
    t2 = calibration.lifetimes(qubit)[1]
    if t2 < min_t2:
        return f"its T2 is {t2 * 1e6:.1f} µs"
    decides = {"T2": min_t2 > 0, "readout error": max_readout_error < 1, "pulse error": True}
    doubts = calibration.doubts(qubit)
    return next((doubts[name] for name in decides if decides[name] and name in doubts), None)
