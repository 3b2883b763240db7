"""The watch loop: running blocks and jobs, within a budget, and following alarms."""
