"""The experiments, their analyses, and what they save."""
