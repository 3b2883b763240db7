"""What is known of a chip: its usable qubits, its gate layers, and the model of its terms."""
