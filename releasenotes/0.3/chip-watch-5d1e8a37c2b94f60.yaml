---
features:
  - |
    :class:`~qiskit_hamcert.ChipWatch` is the command's watch in Python. With ``parts="all"`` or ``--all`` it
    watches idle qubits and gates in one folder.
  - |
    A watch's history gives each job's ``impact``, and ``hamcert check`` does so for other jobs.
  - |
    ``--fail-on-alarm`` and ``--on-alarm`` serve :doc:`a nightly check </how-to/service>`.
upgrade:
  - |
    A new folder allows each term its usual range, unless ``--strict`` is given. Old ones keep their tolerance.
fixes:
  - |
    One qubit's alarm no longer resets another's evidence, or cuts short its suspect jobs.
  - |
    The command tells an alarm again if printing it failed, and names the gate that moved.
