"""The probes, by the name that users give. A new probe is one more entry here."""

from __future__ import annotations

from qiskit_hamcert import _checks
from qiskit_hamcert.probes.fidelity.probe import FidelityProbe
from qiskit_hamcert.probes.probe import Probe
from qiskit_hamcert.probes.rotation.diagonal.probe import DiagonalProbe
from qiskit_hamcert.probes.rotation.general.probe import GeneralProbe
from qiskit_hamcert.probes.scorer import Scorer
from qiskit_hamcert.probes.spec import DriftSpec

DEFAULT_PROBE = "fidelity"

#: For each name, the first of its probes that accepts a spec serves it.
PROBES: dict[str, tuple[type[Probe], ...]] = {
    "fidelity": (FidelityProbe,),
    "rotation": (DiagonalProbe, GeneralProbe),
}

_SCORERS = {each.scorer_type.key: each.scorer_type for row in PROBES.values() for each in row}


def scorer_type(key: str) -> type[Scorer]:
    """Return the scorer that a saved file names."""
    return _SCORERS[_checks.one_of("probe", key, _SCORERS)]


def probe_for(name: str, spec: DriftSpec) -> type[Probe]:
    """Return the probe of that name for a spec, or refuse with the last one's reason."""
    refusal = None
    for probe in PROBES[_checks.one_of("probe", name, PROBES)]:
        refusal = probe.refusal(spec)
        if refusal is None:
            return probe
    raise ValueError(refusal)
