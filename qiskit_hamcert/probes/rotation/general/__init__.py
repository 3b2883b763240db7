"""The rotation probe for any H0, and for drifts of any term on one or two qubits.

The other qubits are prepared and measured as for the paper's probe. Given their outcomes, H0
predicts each target's Bloch vector, and the target is measured on two axes across it and one along
it. To first order, the departures r from the predicted means are linear::

    r = J θ + N ν

θ holds the drift, as the angles ``time * coefficient``, and ν the probabilities of many kinds of
noise. Fitting both together removes the noise from θ at first order, without a baseline.

- ``patches`` and ``panel`` choose the circuits, and ``ladder`` adds a few shorter ones.
- ``response`` computes J and N, and ``weights`` solves the least squares before any shot is taken.
- ``moments`` applies those weights to the counts.
- ``bets`` turns the result into evidence, and ``estimate`` into coefficients with error bars.
"""
