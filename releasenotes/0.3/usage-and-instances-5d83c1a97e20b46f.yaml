---
features:
  - |
    ``Watch.history`` has the columns ``provisional`` and ``calibrated``, and ``Alarm.recalibrated``
    tells of a calibration by IBM that coincides with the alarm. ``qpu_seconds()`` takes a Sampler.
  - |
    ``hardware_violations`` checks the angle of ``rzz``, a job's instructions and duration, and a
    circuit's gates.
upgrade:
  - |
    Forecasts of QPU time follow IBM's formula, and are about a quarter lower. A watch rewrites its
    history as version 3 when it next runs, and refuses to go on under another ``calibration_id``.
fixes:
  - |
    Usage that was pending, missing or given in resource units counted as nothing for your jobs, and
    a Sampler's own ``rep_delay`` was not forecast. Either could take a watch far past its budget.
  - |
    A failed request for the list of backends ended a watch. With several instances, a job, a search
    or a quota check could go to the wrong one.
  - |
    A watch could not get past a block whose result was gone, as a private job's is once read.
