"""From counts to decisions whose error rates hold.

Every decision rests on *e-values*: statistics E ≥ 0 whose mean is at most 1 if the hypothesis under
test is true. A likelihood ratio is one. A *score* is ``log E``, in nats. Three facts do the work:

- By Markov's inequality, ``P(E ≥ 1/δ) ≤ δ``.
- A weighted average of e-values is an e-value, however they are correlated. So one test can cover
  many qubits and many sizes of drift.
- A product of e-values from successive runs is one too, and by Ville's inequality it *ever* reaches
  ``1/δ`` with probability at most δ. So evidence can be added up, and looked at any time.

A probe turns counts into scores (``evidence``). ``verdict`` judges one run, and ``cusum`` a
sequence of blocks.
"""

from qiskit_hamcert.statistics.run_length import average_run_length, threshold_for_run_length

__all__ = ["average_run_length", "threshold_for_run_length"]
