"""The files of a user's policy: its modules, and the data that it reads as it loads."""

import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

from algorithms.engine import routing_policy
from algorithms.own.finding import find_own
from algorithms.settings import BUILT_IN, Settings
from algorithms.user_code import PolicyError, is_library
from netmodel.errors import InputError
from sluice.experiments.supplies import Supplies, digest

#: While a policy is loading, the files that are opened for reading.
_opened: list[set[Path]] = []


def add_policy(supplies: Supplies, settings: Settings) -> str:
    """Add the files of a user's policies to the supplies, and return their digest."""
    return "".join(_add(supplies, settings, s) for s in BUILT_IN if settings.is_own(s))


def _add(supplies: Supplies, settings: Settings, setting: str) -> str:
    module = settings.name_of(setting).partition(":")[0]
    _listen()
    known = set(sys.modules)
    _opened.append(set())
    try:
        find_own(settings, setting)
        if setting == "policy":
            routing_policy(settings)(settings)
    except PolicyError as error:
        raise InputError.at(setting, str(error)) from None
    finally:
        read = _opened.pop()
    own = Path(sys.modules[module].__file__ or "").absolute()
    root = own.parents[module.count(".") + (own.stem == "__init__")]
    files = {own, *(path for path in read if _is_users(path, root) and path.suffix != ".pyc")}
    for name in set(sys.modules) - known:
        path = Path(vars(sys.modules[name]).get("__file__") or "/").absolute()
        if _is_users(path, root):
            files.add(path)
            del sys.modules[name]  # so that the next policy's import of it is detected too
    contents = {str(path.relative_to(root)): path.read_bytes() for path in sorted(files)}
    if _is_users(own, root):
        supplies.files |= contents
    return digest(*contents.values())


def _is_users(path: Path, root: Path) -> bool:
    return path.is_relative_to(root) and path.is_file() and not is_library(path)


@cache
def _listen() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if _opened and event == "open":
            path, _, flags = arguments
            if not isinstance(path, int) and flags & os.O_ACCMODE == os.O_RDONLY:
                _opened[-1].add(Path(os.path.abspath(os.fsdecode(path))))  # noqa: PTH100

    sys.addaudithook(note)
