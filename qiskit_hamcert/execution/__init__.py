"""Submitting, waiting and retrying. The experiments and the watch both go through here."""
