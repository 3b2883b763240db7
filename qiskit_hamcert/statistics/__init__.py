"""From rejections to evidence: rates, scores, charts and run lengths."""

from qiskit_hamcert.statistics.run_length import average_run_length, threshold_for_run_length

__all__ = ["average_run_length", "threshold_for_run_length"]
