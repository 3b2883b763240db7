"""The ``hamcert`` command. Nothing here is part of the Python interface."""
