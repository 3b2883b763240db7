---
features:
  - |
    ``ChipModel`` holds a chip's detunings, ZZ rates, gate phases, T1, T2* and readout errors, each
    with its error, wander and age. It comes from a watch's folder or checkpoint, at any time, or
    from estimates, which now carry their run's noise, time and backend.
  - |
    The page shows restless qubits, usual ranges, notices, jobs by impact, the budget left and why
    the watch stopped. It refreshes itself and has a dark theme.
fixes:
  - |
    The page names the gate that moved, numbers blocks as the command does, and no longer says "Yes"
    after a drift or an unanswered alarm. Its charts keep bad readings in view.
