"""Probes: how a target is measured, how counts become evidence, and how many shots that takes."""
