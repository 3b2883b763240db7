---
prelude: |
    One command now watches a whole chip: try ``hamcert watch fake_fez --blocks 5``. It learns the chip's
    Hamiltonian, checks it with a new measurement that needs no baseline and ignores wandering noise,
    says what moved and by how much, and keeps an HTML page current. It watches two-qubit gates too. The
    :doc:`/tutorial/command` shows the way.

    The names and defaults of release 0.1.0 stay, and its files open. Seeded runs give other counts, and
    some inputs that gave wrong results are now refused; see the upgrade notes. All of it has been run
    on simulated devices only.
