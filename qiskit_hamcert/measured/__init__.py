"""What was measured of a chip, as plain values that need no experiment and no backend."""
