"""``python -m qiskit_hamcert.cli``, for where the ``hamcert`` script is not on the path."""

import sys

from qiskit_hamcert.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
