---
features:
  - |
    ``Watch.report(path)`` writes one HTML page that needs no network: whether the device is as
    calibrated, what moved and which jobs to run again, a map of the chip's drift with each qubit's
    charts, and the cost. Its numbers can be saved as CSV. ``write_report`` writes the same page from
    one or several checkpoints alone, those of release 0.1 included.
upgrade:
  - |
    The package now depends on Jinja2, Plotly and pydantic, which pip installs with it. It also needs requests
    2.32.4 and python-dateutil 2.9.0 or later, as IBM's client does.
fixes:
  - |
    ``plot_chip`` shows a backend's name as typed, even if it holds dollar signs.
