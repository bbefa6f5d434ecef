"""A network namespace call, which `os` has only from Python 3.12."""

import ctypes
import os

_CLONE_NEWNET = 0x40000000


def unshare_network() -> None:
    """Move this thread, and all that it starts from now on, to a new network namespace."""
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
