"""What all figures share. Readers with any colour vision can tell the colours apart."""

GOOD = "#0072b2"
BAD = "#d55e00"
NEUTRAL = "#6b6b6b"
TARGETS = "#009e73"
REFERENCES = "#cc79a7"

#: Up to this many qubits or terms each get a label of their own.
MAX_LABELLED = 16
