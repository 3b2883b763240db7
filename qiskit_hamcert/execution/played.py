"""What a job really played, as far as its inputs tell. They are read, and never changed.

The client has two kinds of primitive. Those that run in the client send an Executor's program, in
which twirling, decoupling and folding are already done. The server-side ones send their pubs, and
options that the service acts on out of our sight.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import samplomatic
from qiskit.circuit import QuantumCircuit
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.primitives.containers.sampler_pub import SamplerPub
from samplomatic.exceptions import BuildError

#: In a program's ``passthrough_data``, the note of a guard. It says how many items are the user's.
GUARD_KEY = "hamcert"
#: Enough draws of a template to show whether its gates are twirled.
TWIRL_DRAWS = 8
#: A random one-qubit gate has three angles.
_ANGLES = 3


@dataclass(frozen=True)
class Item:
    """One circuit of a job, with all the settings that it was played in.

    Attributes:
        circuit: The circuit, or the template of a twirled one.
        metadata: The metadata of the user's circuit.
        settings: Each distinct set of parameter values, or of arguments to ``samplex``. It is
            empty if the values are not known.
        samplex: What draws a twirled template's angles.
        observed: For an Estimator, the qubits that its observables act on.
        mitigates_readout: Whether the job measures its own readout errors, and takes them out.
    """

    circuit: QuantumCircuit
    metadata: Mapping[str, Any]
    settings: Sequence[Any]
    samplex: Any = None
    observed: frozenset[int] | None = None
    mitigates_readout: bool = False

    def circuits(self, setting: int, draws: int) -> list[QuantumCircuit]:
        """Return a setting's circuit, or seeded draws of it if its gates are twirled."""
        if self.samplex is None:
            rows = [self.settings[setting]]
        else:
            drawn = self.samplex.sample(self.settings[setting], draws, rng=setting, max_workers=1)
            rows = drawn["parameter_values"].astype(float)
            # They come in single precision, in which no qubit would be exactly at a pole.
            quarters = np.round(rows / (np.pi / 2)) * (np.pi / 2)
            rows = np.where(np.abs(rows - quarters) < 1e-6, quarters, rows)
            rows = rows if self._twirls_gates(rows) else rows[:1]
        return [self.circuit.assign_parameters(row) if len(row) else self.circuit for row in rows]

    def _twirls_gates(self, rows: np.ndarray) -> bool:
        """Tell whether some qubit has more random angles than its readout's twirl needs."""
        varies = zip(self.circuit.parameters, np.ptp(rows, axis=0), strict=True)
        random = {parameter for parameter, spread in varies if spread}
        qubits = [
            self.circuit.find_bit(each.qubits[0]).index
            for each in self.circuit.data
            if each.name == "rz" and each.params[0] in random
        ]
        return bool(np.bincount(qubits, minlength=1).max() > _ANGLES)


@dataclass(frozen=True)
class Played:
    """What a job played.

    Attributes:
        items: The user's circuits.
        gap: Why those are not all, if they are not.
        carries_block: Whether a guard added circuits of the watch.
    """

    items: tuple[Item, ...] = ()
    gap: str = ""
    carries_block: bool = False

    @classmethod
    def joined(cls, jobs: Iterable[Played]) -> Played:
        """Take several jobs as one."""
        jobs = list(jobs)
        gap = next((job.gap for job in jobs if job.gap), "")
        return cls(
            tuple(item for job in jobs for item in job.items),
            gap,
            any(job.carries_block for job in jobs),
        )


def played_in(inputs: Any) -> Played:
    """Read ``job.inputs``, a ``QuantumProgram``, or a list of circuits."""
    program = inputs.get("quantum_program") if isinstance(inputs, Mapping) else inputs
    try:
        if isinstance(getattr(program, "items", None), list):
            played = _from_program(program)
        elif isinstance(inputs, Mapping):
            played = _from_pubs(inputs)
        else:
            played = Played(tuple(_item(circuit, None) for circuit in inputs or ()))
    except BuildError as error:
        return Played(gap=f"the boxes of a circuit cannot be built ({error})")
    return played if played.items or played.gap else Played(gap="it does not keep its circuits")


def _item(circuit: QuantumCircuit, values: np.ndarray | None) -> Item:
    metadata, size = circuit.metadata or {}, circuit.num_parameters
    if not size:
        settings = np.zeros((1, 0))
    elif values is None or values.shape[-1:] != (size,):
        settings = np.zeros((0, size))
    else:
        settings = np.unique(values.reshape(-1, size), axis=0)
    boxes = circuit.get_instructions("box") if "box" in circuit.count_ops() else []
    if not any(box.operation.annotations for box in boxes):
        return Item(circuit, metadata, list(settings))
    template, samplex = samplomatic.build(circuit)
    given = [samplex.inputs().bind(**{"parameter_values": row} if size else {}) for row in settings]
    return Item(template, metadata, [each for each in given if each.fully_bound], samplex)


def _from_program(program: Any) -> Played:
    passed = program.passthrough_data if isinstance(program.passthrough_data, Mapping) else {}
    users = program.items[: (passed.get(GUARD_KEY) or {}).get("items")]
    # An Estimator has a task for each pub, which takes the items up to the next task's first.
    tasks = {int(task["program_item_index"]): task for task in passed.get("qiskit_mitigation", ())}
    # The client moves each circuit's metadata out of it.
    moved = (passed.get("post_processor") or {}).get("circuits_metadata") or ()
    items, task = [], None
    for index, sent in enumerate(users):
        task = tasks.get(index, task)
        if task is not None and task["mitigation"] == "trex":
            continue  # It calibrates the readout, and is no part of the computation.
        if hasattr(sent, "samplex"):
            sent.samplex.finalize()  # One that came back from the service is not.
            settings = _distinct(sent.samplex_arguments, ignores_bases=task is not None)
            item = Item(sent.circuit, sent.circuit.metadata or {}, settings, sent.samplex)
        else:
            item = _item(sent.circuit, sent.circuit_arguments)
        pub = sum(first <= index for first in tasks) - 1 if tasks else index
        own = moved[pub] if pub < len(moved) else None
        item = dataclasses.replace(item, metadata={**(own or {}), **item.metadata})
        if task is not None:
            item = _estimating(item, task["observables"], bool(task.get("trex_calibration")))
        items.append(item)
    return Played(tuple(items), carries_block=len(users) < len(program.items))


def _distinct(arguments: Any, *, ignores_bases: bool) -> list[Any]:
    """Return each distinct set of a samplex's arguments. An Estimator's bases come last of all."""
    found: dict[tuple[bytes, ...], Any] = {}
    for index in np.ndindex(arguments.shape):
        own = arguments[index] if index else arguments
        key = tuple(
            np.asarray(value).tobytes()
            for name, value in own.items()
            if name == "parameter_values" or (name.startswith("basis") and not ignores_bases)
        )
        found.setdefault(key, own)
    return list(found.values())


def _estimating(item: Item, observables: Any, mitigates_readout: bool) -> Item:
    sums = ObservablesArray.coerce(observables).ravel().tolist()
    labels = {label for each in sums for label in each}
    observed = (at for label in labels for at, pauli in enumerate(label[::-1]) if pauli != "I")
    return dataclasses.replace(
        item, observed=frozenset(observed), mitigates_readout=mitigates_readout
    )


def _from_pubs(inputs: Mapping[str, Any]) -> Played:
    options, level = inputs.get("options") or {}, inputs.get("resilience_level")
    twirling, resilience = (options.get(name) or {} for name in ("twirling", "resilience"))
    level = 1 if level is None else level
    added = {
        "dynamical decoupling": (options.get("dynamical_decoupling") or {}).get("enable"),
        "noise extrapolation": resilience.get("zne_mitigation", level >= 2),
        "error cancellation": resilience.get("pec_mitigation"),
        "gate twirling": twirling.get("enable_gates", level >= 2),
    }
    if name := next((name for name, is_on in added.items() if is_on), None):
        return Played(
            gap=f"the service added pulses for {name}, and does not say which. The jobs of "
            "qiskit_ibm_runtime's own Sampler and Estimator do say"
        )
    mitigates = bool(resilience.get("measure_mitigation", level >= 1))
    items = [_from_pub(pub, mitigates) for pub in inputs.get("pubs") or ()]
    if None in items:
        return Played(gap="it has a circuit that was not sent as a QuantumCircuit")
    return Played(tuple(filter(None, items)))


def _from_pub(pub: Any, mitigates_readout: bool) -> Item | None:
    if isinstance(pub, (SamplerPub, EstimatorPub)):
        circuit, observables = pub.circuit, getattr(pub, "observables", None)
        values = pub.parameter_values.as_array(circuit.parameters)
    else:
        # The service keeps a Sampler's pub as three fields, and an Estimator's as four.
        circuit, *rest = pub if isinstance(pub, (list, tuple)) else [pub]
        observables = rest.pop(0) if len(rest) == 3 else None
        values = rest[0] if rest and isinstance(rest[0], np.ndarray) else None
    if not isinstance(circuit, QuantumCircuit):
        return None
    item = _item(circuit, values)
    return item if observables is None else _estimating(item, observables, mitigates_readout)
