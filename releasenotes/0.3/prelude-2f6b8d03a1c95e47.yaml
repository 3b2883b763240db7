---
prelude: |
    One command now watches a whole chip: try ``hamcert watch fake_fez --blocks 5``. It learns the chip's
    Hamiltonian, checks it with a new measurement that needs no baseline and ignores wandering noise,
    says what moved and by how much, and keeps an HTML page current. It watches two-qubit gates too, and
    learns how far each qubit usually wanders. ``ChipWatch`` does the same in Python. See
    :doc:`/tutorial/command`.

    What a watch measures can be put to use. ``hamcert check`` says whether drift hurt a job, and a
    ``ChipModel`` chooses qubits and takes the measured phases out of a circuit. The paper's test can stop
    at its first verdict.

    Earlier names and defaults stay, and earlier files open. But a new folder of the command allows each term
    its usual range, seeded runs give other counts, and some inputs that gave wrong results are now
    refused; see the upgrade notes. All of it has been run on simulated devices only.
