"""The rotation probe for any H0: a linear fit of every one-qubit and two-qubit term."""
