"""A user's code: how it is found, which parameters it takes, and where in it something failed."""

import inspect
import os
import pkgutil
import site
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from netmodel.errors import InputError, SluiceError

_OURS = ("algorithms", "flowrules", "mininet_topos", "netmodel", "ryu_apps", "sluice")


class PolicyError(SluiceError):
    """A policy has raised an exception, or has given or done something that it may not."""


def load(setting: str, policy: object) -> Any:
    """What `MODULE:NAME` stands for. Anything else than a name stands for itself."""
    if not isinstance(policy, str):
        return policy
    try:
        return pkgutil.resolve_name(policy)
    except (Exception, SystemExit) as error:  # whatever the user's module raises as it loads
        raise InputError.at(setting, f"cannot load {policy}: {one_line(error)}") from None


def parameters_of(policy: Any) -> list[inspect.Parameter]:
    """What a function or a class takes by name, beyond the problem or the settings."""
    try:
        parameters = list(inspect.signature(policy).parameters.values())
    except (TypeError, ValueError):  # it cannot be called, or is not written in Python
        return []
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    gets_parameters_alone = isinstance(policy, type) and not hasattr(policy, "router")
    given = [] if gets_parameters_alone else positional[:1]
    return [p for p in parameters if p not in given and p.kind is not p.VAR_POSITIONAL]


def params_for(policy: Any, params: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the parameters that a function or a class takes."""
    if not params:
        return {}
    taken = parameters_of(policy)
    if any(p.kind is p.VAR_KEYWORD for p in taken):
        return dict(params)
    return {p.name: params[p.name] for p in taken if p.name in params}


@contextmanager
def blaming(call: str, module: str) -> Iterator[None]:
    """Whatever goes wrong in a call of a user's code comes out as a `PolicyError`."""
    try:
        yield
    except (Exception, SystemExit) as error:
        fault = f" raised {type(error).__name__}: {one_line(error)}".removesuffix(": ")
        if isinstance(error, PolicyError):
            fault = f": {one_line(error)}"
        raise PolicyError(f"{call}(){fault}{whereabouts(error, module)}") from error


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
