---
features:
  - |
    A :class:`~qiskit_hamcert.ChipModel` lists the ``beat`` of a qubit that has two frequencies, and then gives T2*
    without it. :func:`~qiskit_hamcert.qubit_health` has the new columns ``beat`` and ``t2_envelope``.
  - |
    A :class:`~qiskit_hamcert.Notice` with ``recovered=True`` says that a qubit is good again.
upgrade:
  - |
    A program that takes every notice for bad news should skip those with ``recovered``.
fixes:
  - |
    A model's value follows the latest readings, also for a restless term. Its ``wander`` is how far it moves by the
    next block.
  - |
    A move and its return no longer make a qubit restless. Where a restless one comes to rest, tracking moves H0
    without another alarm. One that leaves its range and stays there alarms once.
  - |
    A model's readout errors were about 15% too low, and its T2* too long by about one error bar. A T2* far below
    a block's delay was read up to a third too short, or not at all.
  - |
    After a session in which no job ran, a watch could keep a few seconds on its books that IBM never billed.
