---
features:
  - |
    The command ``hamcert watch BACKEND`` picks a chip's usable qubits, learns their Hamiltonian,
    and watches it with tracking. With ``--gates`` it watches the two-qubit gates, layer by layer.
    ``hamcert watch fake_fez --blocks 5`` tries it on a simulated chip. ``hamcert report FOLDER``
    writes a watch's page. See :doc:`/reference/command`.
upgrade:
  - |
    ``import qiskit_hamcert`` no longer imports Qiskit; the first use of one of its names does. To
    reach a module that the API reference does not list, import it by its full name. Several of those
    internal modules have moved.
