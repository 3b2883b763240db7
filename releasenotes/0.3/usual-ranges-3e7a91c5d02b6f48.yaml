features:
  - |
    ``tolerance="learned"`` gives each term its usual range, and lists ``restless_qubits``.
    ``MonitorState.restarted()`` goes on after an alarm, and other qubits keep their evidence.
  - |
    The rotation probe's default block on idle qubits takes about a third fewer shots. Pulse phases are
    taken out, and the list of blind qubits is steadier.
fixes:
  - |
    A beat whose sign lasted for many shots raised false alarms. A monitor now discounts that qubit's
    evidence, and may list it as blind. A dwell of 30 ms or more still alarms at first.
  - |
    ``write_report`` no longer overwrites a folder's ``settings.json``.
upgrade:
  - |
    The rotation probe's circuits have other times and another order. Earlier runs are analysed as
    before, but a job that is under way during the upgrade is sent again.
