"""Network namespace calls, which `os` has only from Python 3.12."""

import ctypes
import os

_CLONE_NEWNET = 0x40000000


def unshare_network() -> None:
    """Move this thread, and all that it starts from now on, to a new network namespace."""
    _call("unshare", _CLONE_NEWNET)


def enter_network(descriptor: int) -> None:
    """Move this thread to the network namespace that `descriptor` is open on."""
    _call("setns", descriptor, _CLONE_NEWNET)


def _call(function: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments) != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
