"""Wraps a primitive, so that each job is compensated and carries its own check of the chip."""
