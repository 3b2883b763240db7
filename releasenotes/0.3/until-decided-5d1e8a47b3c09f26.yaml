---
features:
  - |
    ``HamiltonianCertification.run_until_decided`` runs in growing rounds, and stops at the first verdict
    or at a budget of shots or QPU seconds.
  - |
    ``for_idle`` and ``for_layer`` make a monitor or a certification from hertz or radians, and choose the
    rest. ``HamiltonianLearning.for_layer`` learns a layer of CZ gates.
  - |
    ``plan_monitor`` takes an ``evolution``, or a ``qpu_budget`` in place of ``epsilon``. Its plan has
    ``certification()`` and ``monitor()``.
  - |
    Dynamic circuits are built, costed and simulated much faster, and long work shows its progress.
upgrade:
  - |
    ``probe="rotation"`` warns if only the default ``strategy`` or ``drifts`` makes a Hamiltonian of Z terms
    take dynamic circuits. A seeded ``SimulatedDevice`` gives other shots for dynamic circuits than before.
fixes:
  - |
    A plan for a backend without a clock no longer counts the evolution's time as QPU seconds.
