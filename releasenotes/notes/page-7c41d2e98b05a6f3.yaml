---
features:
  - |
    ``Watch.report(path)`` writes one HTML page that needs no network: whether the device is as
    calibrated, what moved and which jobs to run again, a map of the chip's drift with each qubit's
    charts, and the cost. Its numbers can be saved as CSV. ``write_report`` writes the same page from
    one or several checkpoints alone, those of release 0.1 included.
upgrade:
  - |
    The package now depends on Jinja2 and Plotly, which pip installs with it.
fixes:
  - |
    ``plot_chip`` shows a backend's name as typed, even if it holds dollar signs.
