---
features:
  - |
    ``ChipModel.assess`` says what a chip's measured terms do to a circuit, ``ChipModel.compensation``
    cancels them with ``rz`` gates, and ``ChipModel.target`` steers Qiskit's layout away from bad
    qubits. See :doc:`/how-to/better-results`.
