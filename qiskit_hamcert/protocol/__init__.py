"""The measurement protocol: from a Hamiltonian and a setting to a measurement plan."""
