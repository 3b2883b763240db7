"""The page of a watch: one HTML file that needs no network and no server."""

from qiskit_hamcert.report.page import write_page, write_report
from qiskit_hamcert.report.record import WatchRecord

__all__ = ["WatchRecord", "write_page", "write_report"]
