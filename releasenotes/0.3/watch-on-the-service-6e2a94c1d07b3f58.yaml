---
features:
  - |
    ``Watch`` saves each job's id before it waits, and picks the job up after Ctrl-C, a kill or a
    restart. It takes ``interval`` and ``qpu_budget``, and ``session`` may be a function that opens
    one. It follows new calibrations and faulty qubits. Your functions may return several jobs.
  - |
    ``Watch.history`` has each row's ``job_ids``, ``qpu_seconds``, ``shots``, times on the device and
    a ``note``. ``Watch.qpu_seconds``, ``Watch.stop_reason`` and ``Watch.session()`` are new.
  - |
    Experiments and the watch try failed submissions, polls and downloads again, and split jobs by
    their duration. ``job_tags`` and ``max_execution_time`` are run options.
upgrade:
  - |
    A watch rewrites its checkpoint and history in the new format when it next runs, and release 0.1.0
    cannot read them after that. It also keeps a ``.pending`` file beside them; move all three
    together. Blocks of release 0.1.0 do not count towards ``qpu_budget``.
  - |
    A run option that would never have reached the job, such as a misspelt one, is now refused. So are
    IBM's Sampler and sessions on another vendor's backend.
fixes:
  - |
    A backend of another vendor was replaced by a simulation of it, which could then be certified.
    It is now really run.
  - |
    ``rep_delay`` and ``seed_simulator`` were dropped when a session or a Sampler was given.
  - |
    A checkpoint whose last row was a restart accepted any monitor, an edited history loaded without
    complaint, and a forked worker could keep a dead watch's lock.
