"""Probes: how a target is measured, how counts become evidence, and how many shots that takes.

``fidelity`` is the paper's probe, which counts how often a target is not where H0 predicts.
``rotation`` measures the angle by which it has turned, which noise does not change. Each has three
parts: a ``Probe`` chooses the circuits and the shots, its ``Scorer`` travels with the counts, and
that makes an ``Assessment`` of them.

Two kinds of constant occur. Those that an error rate rests on say so. The others, such as the
weights of a mixture, may take any value without raising a promised error rate, and only decide how
many shots a drift takes, or how it is described.
"""
