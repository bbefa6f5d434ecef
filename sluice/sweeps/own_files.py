"""The files of a user's policy or metric: its modules, and the data that it reads as it loads."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from algorithms.engine import routing_policy
from algorithms.own.finding import find_own, own_policies
from algorithms.settings import Settings
from algorithms.user_code import PolicyError, blaming, is_library, load, params_for
from netmodel.errors import InputError
from sluice.trials.supplies import Supplies, digest

#: While a user's code is loading, the files that are opened for reading.
_opened: list[set[Path]] = []


def add_policies(supplies: Supplies, settings: Settings) -> str:
    """Add the files of a user's policies to the supplies, and return their digest."""
    return "".join(
        _add(supplies, settings.name_of(setting), partial(_construct, settings, setting))
        for setting in own_policies(settings)
    )


def add_metric(supplies: Supplies, name: str) -> str:
    """Add the files of a user's metric to the supplies, and return their digest."""
    if not callable(load("metric", name)):
        raise InputError.at("metric", f"{name} is not a function from a Simulation to a number")
    return _add(supplies, name, partial(load, "metric", name))


def _construct(settings: Settings, setting: str) -> None:
    policy, name = find_own(settings, setting), settings.name_of(setting)
    try:
        if setting == "policy":
            routing_policy(settings)(settings)
        elif isinstance(policy, type):
            with blaming(name, name.partition(":")[0]):
                policy(**params_for(policy, settings.params))
    except PolicyError as error:
        raise InputError.at(setting, str(error)) from None


def _add(supplies: Supplies, name: str, load_again: Callable[[], object]) -> str:
    """Watch what `MODULE:NAME`, which has been imported, needs when it is loaded from nothing."""
    module = name.partition(":")[0]
    file = getattr(sys.modules[module], "__file__", None)
    if file is None:  # it is built into Python
        return ""
    own = Path(file).absolute()
    packages = module.count(".") + (1 if own.stem == "__init__" else 0)
    root = own.parents[packages]  # the folder that it is imported from
    with _unimported(root), _noting_reads() as read:
        load_again()
        imported = set(_users_modules(root).values())
    used = {path for path in read | imported if _is_users(path, root) and path.is_file()}
    files = {own, *(path for path in used if path.suffix != ".pyc")}
    contents = {str(path.relative_to(root)): path.read_bytes() for path in sorted(files)}
    if _is_users(own, root):
        supplies.files |= contents
    return digest(*contents.values())


@contextmanager
def _unimported(root: Path) -> Iterator[None]:
    """Set the user's modules aside, since importing one that Python has already reads nothing."""
    aside = {name: sys.modules.pop(name) for name in _users_modules(root)}
    try:
        yield
    finally:
        for name in _users_modules(root):
            del sys.modules[name]
        sys.modules.update(aside)


def _users_modules(root: Path) -> dict[str, Path]:
    """The file of each imported module under `root`, or its folder if it has no file."""
    found = {}
    for name, module in list(sys.modules.items()):
        fields = getattr(module, "__dict__", {})
        place = fields.get("__file__") or next(iter(fields.get("__path__") or ()), None)
        if name != "__main__" and isinstance(place, str) and _is_users(place, root):
            found[name] = Path(place)
    return found


@cache
def _is_users(path: str | Path, root: Path) -> bool:
    return Path(path).is_relative_to(root) and not is_library(Path(path))


@contextmanager
def _noting_reads() -> Iterator[set[Path]]:
    _listen()
    _opened.append(set())
    try:
        yield _opened[-1]
    finally:
        _opened.pop()


@cache
def _listen() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if _opened and event == "open":
            path, _, flags = arguments
            if not isinstance(path, int) and flags & os.O_ACCMODE == os.O_RDONLY:
                _opened[-1].add(Path(os.path.abspath(os.fsdecode(path))))  # noqa: PTH100

    sys.addaudithook(note)
