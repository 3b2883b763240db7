---
features:
  - |
    A watch gives a :ref:`notice <notices>` when a qubit's T1, T2* or readout error has become twice as bad.
  - |
    Monitors and certifications with the rotation probe have a result row for each term. On a whole chip
    those take a second, which the monitor's analysis option ``term_results=False`` saves. The figure of
    a learning shows its points beside the fit.
