"""Figures. They are plain Matplotlib figures, made without pyplot's global state."""
