"""The noise model: what a backend's reported noise does to a measurement plan.

It has relaxation with T1 and T2 towards ``|0⟩``, depolarising errors of gates and pulses, and
readout errors that may differ for 0 and 1. Qubits suffer these independently. It has no leakage and
no crosstalk, since a backend reports neither.
"""
