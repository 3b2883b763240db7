---
features:
  - |
    ``ChipWatch.guard`` wraps the runtime's Sampler, Estimator or Executor. Each job is compensated after
    twirling and decoupling, and carries a block that gives it a ``verdict()``. See
    :doc:`/how-to/better-results`.
  - |
    ``SimulatedDevice`` runs twirled jobs and parameter sweeps many times as fast.
upgrade:
  - |
    qiskit-ibm-runtime must be of version 0.52, since a guard relies on how that prepares its jobs.
fixes:
  - |
    Compensation no longer deletes an ``rz`` of your own that is labelled ``"compensation"``, compensates
    a circuit twice after ``inverse()`` or OpenQASM, or adds a ``delay`` that the backend lacks.
