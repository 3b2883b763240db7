---
features:
  - |
    ``ChipWatch`` takes ``recalibrate``. ``Alarm.moved`` lists the terms to repair, and the next block says
    whether that worked. With ``rerun=True``, either watch runs spoiled jobs again. Circuits that a job's
    function returns beside its job are judged. See :doc:`/how-to/lab`.
  - |
    ``ChipWatch.experiment()`` and ``record()`` let your own composite carry the learning and the blocks.
    ``ChipWatch`` also has ``movement()`` and ``plot()``.
upgrade:
  - |
    The next run of a watch writes its folder or checkpoint anew. A long history is then read far faster, but
    earlier releases refuse it, so upgrade every computer that shares it.
  - |
    An ``async`` function as a hook or a job, which never ran, is now refused.
fixes:
  - |
    A token that an error quotes no longer reaches a folder or a page from Python. Two threads cannot run one
    watch. An alarm's estimate has its time and backend. A full disk gives exit code 1, and names the file.
