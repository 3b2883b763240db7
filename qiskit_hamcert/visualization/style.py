"""Colours that readers with any colour vision can tell apart."""

GOOD = "#0072b2"
BAD = "#d55e00"
NEUTRAL = "#6b6b6b"
TARGETS = "#009e73"
REFERENCES = "#cc79a7"
