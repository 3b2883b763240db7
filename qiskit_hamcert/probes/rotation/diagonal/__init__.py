"""The rotation probe for Z and ZZ terms: idle qubits, and layers of CZ gates.

It is a Ramsey experiment on half of the chip at once. The *targets* start in ``|+⟩``, and all other
qubits in 0 or 1. With its neighbours' bits ``b_j`` fixed, the drift ``H - H0`` acts on a target as
``h Z``, and turns it about +Z from where H0 predicts it::

    h = π (Δδ - Σ_j b_j Δf_j),        φ = 2ht

Here Δδ is the change of its detuning and Δf of a ZZ rate, in hertz, and the *field* h is in rad/s.
For gates, time counts the repetitions. A *cell* is one target, pattern of bits and time.

- ``patterns`` and ``schedule`` choose the circuits, and ``turns`` reduces their counts to cells.
- ``wedge`` is the test of one cell. ``cones`` builds the evidence for a drift from it, and
  ``exclusion`` the evidence against one.
- ``search`` and ``phases`` estimate the fields, and ``idle_terms`` solves for Δδ and Δf.
- ``leak``, ``pulse_phases``, ``shared_noise`` and ``reversal`` deal with what else turns a target.
"""
