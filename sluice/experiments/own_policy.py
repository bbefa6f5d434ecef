"""The files of a user's policy: its modules, and the data that it reads as it loads."""

import os
import site
import sys
import traceback
from functools import cache
from pathlib import Path
from typing import Any

from algorithms.engine import find_policy
from algorithms.settings import Settings
from netmodel.errors import InputError
from sluice.experiments.supplies import Supplies, digest

_OURS = ("algorithms", "flowrules", "mininet_topos", "netmodel", "ryu_apps", "sluice")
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
    except InputError:
        raise
    except Exception as error:
        raise InputError.at("policy", f"{settings.policy} raised {explain(error)}") from None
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


def explain(error: Exception) -> str:
    """An exception in a user's code, with the last place in it that is not in a library."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [f for f in frames if not _is_library(Path(f.filename))] or frames
    where = f"{Path(theirs[-1].filename).name}, line {theirs[-1].lineno}"
    return f"{type(error).__name__}: {error} ({where})"


def _is_users(path: Path, root: Path) -> bool:
    return path.is_relative_to(root) and path.is_file() and not _is_library(path)


def _is_library(path: Path) -> bool:
    here = Path(__file__).parents[2]
    folders = [Path(os.__file__).parent, *(here / name for name in _OURS)]
    folders += map(Path, (*site.getsitepackages(), site.getusersitepackages()))
    return any(map(path.is_relative_to, folders))


@cache
def _listen() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if _opened and event == "open":
            path, _, flags = arguments
            if not isinstance(path, int) and flags & os.O_ACCMODE == os.O_RDONLY:
                _opened[-1].add(Path(os.path.abspath(os.fsdecode(path))))  # noqa: PTH100

    sys.addaudithook(note)
