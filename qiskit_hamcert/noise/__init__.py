"""The noise model: what a backend's reported noise does to a measurement plan."""
