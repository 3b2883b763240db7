"""What a chip's measured terms do to a circuit, and how to undo or avoid that."""
