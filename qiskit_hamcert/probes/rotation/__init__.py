"""The rotation probe: which way has the target turned? Here is what its two kinds share."""
