"""Tells a user's code from Sluice's and the libraries', to say where in it something failed."""

import os
import site
import traceback
from pathlib import Path

_OURS = ("algorithms", "flowrules", "mininet_topos", "netmodel", "ryu_apps", "sluice")


def is_library(path: Path) -> bool:
    """Whether a file belongs to Python, to an installed package or to Sluice."""
    here = Path(__file__).parents[1]
    folders = [Path(os.__file__).parent, *(here / name for name in _OURS)]
    folders += map(Path, (*site.getsitepackages(), site.getusersitepackages()))
    return any(map(path.is_relative_to, folders))


def whereabouts(error: BaseException, module: str) -> str:
    """The last place in a user's code that an exception passed, in brackets, or "" if none.

    The code of `module` is the user's even if it is installed as a package.
    """
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        path = Path(frame.f_code.co_filename)
        # Generated code, such as a named tuple's, has a name in angle brackets and no file.
        theirs = not (is_library(path) or path.name.startswith("<"))
        if theirs or frame.f_globals.get("__name__") == module:
            place = f" ({path.name}, line {line}, in {frame.f_code.co_name})"
    return place


def one_line(error: BaseException) -> str:
    """An exception's message, without line breaks."""
    return " ".join(str(error).split())
