---
features:
  - |
    ``probe="rotation"`` takes any Hamiltonian with ``strategy="adaptive"`` or ``"local"``, without a
    baseline. Its :class:`~qiskit_hamcert.HamiltonianEstimate` names every one-qubit and two-qubit
    term with its sign. It also watches repeated layers of ECR and CX gates, for the errors that
    commute with the gate. See :doc:`/how-to/any-h0` and :doc:`/explanation/choosing`.
