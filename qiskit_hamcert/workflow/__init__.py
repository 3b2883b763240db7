"""Around the experiments: H0 from calibrations, planning, and the watch loop."""
