---
features:
  - |
    The page begins with what to do: which qubits to avoid or compensate, and which jobs to run again.
    ``hamcert watch`` and ``ChipWatch.run`` end with the same advice, and the ``stop`` line has it as
    ``advice``.
  - |
    The page and the terminal say when a term is back near its first value. The page also shows when the
    next block was due, and the jobs that never started. ``history.csv`` gains ``drifted_gates``.
upgrade:
  - |
    A block prints one short line, and each moved term or note an indented one. ``progress`` gets them
    one by one. Programs should read ``--json``, which keeps all its fields.
  - |
    In a new folder a ``fake_`` device has detunings of a few kHz, as real chips do. An older folder goes
    on with the chip that it began with.
fixes:
  - |
    The page could show a tick while a restless qubit was far off, or jobs had been hurt. It stopped
    refreshing for good once the watch had stopped, and its map could not be used on a phone.
