features:
  - |
    ``JobVerdict`` says whether a job was hurt, on which qubits and by what: drift, or worse T1, T2*, beats,
    readout or CZ gates. ``ChipWatch.check``, ``hamcert check`` and the history's ``hurt`` give it, for Sampler,
    Estimator and Executor jobs of any size, with twirling, decoupling, boxes and feed-forward.
  - |
    ``hamcert check`` takes ``--since``, and needs no account for a file, which may be gzipped.
fixes:
  - |
    Large circuits are estimated by Pauli propagation, where the sum of phases was often far too low, and
    shot noise in the readings no longer counts as drift. ``assess`` counts beats, and warns of gates
    without a duration.
  - |
    A watch no longer uses up the result of a twirled job in local mode. ``hamcert check`` reads every
    circuit of a file that was written to twice.
upgrade:
  - |
    A job is hurt by its loss on one qubit, and no longer by an ``impact`` of 1%. Read ``hurt``. Verdicts that
    are already saved stay as they were.
  - |
    ``CircuitAssessment.method`` is ``"Pauli propagation"`` where it was ``"phase sum"``.
