"""A disk that is full or failing, which is no mistake of the user's. This imports no Qiskit."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

_FAULTS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO


def is_disk_fault(error: BaseException) -> bool:
    """Tell whether other arguments would not have mended an error."""
    return isinstance(error, OSError) and error.errno in _FAULTS


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in a disk's error. That of a failed write names none, or a temporary one."""
    try:
        yield
    except OSError as error:
        if is_disk_fault(error):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
