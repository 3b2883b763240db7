---
features:
  - |
    ``Certificate.from_data(data)`` gives a certification's verdict, error rate and cost as one value
    that prints in sentences.
  - |
    ``HamiltonianLearning`` warns where the counts show more than Z and ZZ terms.
  - |
    ``ChipWatch(rep_delay=...)`` and ``--rep-delay`` set the pause between shots.
  - |
    A chip's watch warns, before anything is spent, of what layers of gates other than CZ will cost.
upgrade:
  - |
    ``--on-alarm`` refuses at the start what only a shell can read, such as ``>>`` or ``$HOME``, and a
    script that cannot start. Wrap such a command in ``sh -c '...'``. ``~`` now works in every word.
  - |
    A time whose day and month could be either way round, or that has an abbreviation other than UTC or
    GMT for its zone, is refused. Write it as ``2026-03-01T14:30+02:00``.
fixes:
  - |
    ``ChipModel.save`` could replace a watch's own files, and a page or a figure could replace a file of
    any kind. Every path may now start with ``~``.
  - |
    An estimate from a composite's part, or from saved counts, had no time.
  - |
    A cost could be worked out from the durations of an earlier backend of the same name.
