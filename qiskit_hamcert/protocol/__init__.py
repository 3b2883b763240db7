"""The measurement protocol: from a Hamiltonian and a setting to a measurement plan.

One shot prepares a product state ψ, lets the device evolve it under its true Hamiltonian H, and
measures single qubits. H0 predicts the *hypothesis state* ``exp(-i H0 t) ψ``. The qubits that a
shot tests are its *targets*. Once the other qubits are measured, the hypothesis gives each target a
known Bloch vector, and a drift ``H - H0`` shows as a departure from it.

Read ``settings`` for what is prepared, ``tree`` and ``windows`` for the choice of bases, ``plan``
for the result, and ``visibility`` for how large a signal a drift must give.
"""
