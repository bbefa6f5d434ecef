"""The files of a user's policy: its modules, and the data that it reads as it loads."""

import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

from algorithms.engine import find_policy
from algorithms.routing.policy import PolicyError
from algorithms.settings import Settings
from algorithms.user_code import is_library
from netmodel.errors import InputError
from sluice.experiments.supplies import Supplies, digest

#: While a policy is loading, the files that are opened for reading.
_opened: list[set[Path]] = []


def add_policy(supplies: Supplies, settings: Settings) -> str:
    """Add a user's policy files to the supplies, and return their digest ("" if built in)."""
    module = settings.policy.partition(":")[0]
    if module == settings.policy:
        find_policy(module)
        return ""
    _listen()
    known = set(sys.modules)
    _opened.append(set())
    try:
        find_policy(settings.policy)(settings)
    except PolicyError as error:
        raise InputError.at("policy", str(error)) from None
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
