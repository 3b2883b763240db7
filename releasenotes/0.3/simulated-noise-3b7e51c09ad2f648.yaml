---
features:
  - |
    ``SimulatedDevice.lifetimes`` and ``SimulatedDevice.beats`` change a qubit's T1 and T2, and give
    it a detuning whose sign is drawn for each shot. With them a chip's measured noise can be
    replayed while the target's report stays as it was. ``SimulatedDevice.gate_errors`` does the same
    for two-qubit gates, and ``miscalibrate`` takes ``None`` for all pairs.
  - |
    ``SimulatedDevice`` samples a whole chip's idle circuits, and repeated layers of two-qubit gates,
    on all qubits at once.
  - |
    ``gate_layers`` sorts a backend's working two-qubit gates into layers of disjoint pairs, each with
    its circuit and Hamiltonian.
upgrade:
  - |
    A seeded ``SimulatedDevice`` gives other shots than before. Its two-qubit gates now relax their
    qubits while they last, and depolarise them by only the rest of the reported error.
fixes:
  - |
    ``SimulatedDevice`` took a condition as false if the ``if`` did not list the condition's clbits, or
    if it cast a register to a truth value. It failed on an empty branch, a global
    phase, ``reset_2``, and on ``~`` and indexing in a condition. These now run.
  - |
    ``SimulatedDevice`` refuses angles and delays that are not finite, delays on qubits that it lacks,
    comparisons of more than 63 bits, ``shots=0`` and a noise model set in its options. It used to
    return counts for them.
