"""The books as a user's policy gets them: it can read them, and has no way to write to them.

It gets arrays as copies, because NumPy's read-only flag does not stop every write: `np.add.at`
ignores it. A copy that comes back changed is reported, and has done no harm.
"""

import copy
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn, cast

import numpy as np

from algorithms.books import Books
from algorithms.graph import Graph
from algorithms.ledger import Ledger
from algorithms.outlook import Outlook
from algorithms.queues.strict import StrictQueues
from algorithms.shared_entries import Tries
from netmodel.network import Network

#: What a policy may not have of a ledger's graph and tries, and what it may have of the ledger.
_WRITERS = frozenset({"count"})
_READERS = frozenset({*vars(Books), "entries"}) - {"numbering", "packed"}
_ADVICE = "a policy only reads the books, but it may change a ledger.copy()"


class _Handout(NamedTuple):
    path: str
    #: Held so that no other object gets its id meanwhile.
    owner: object
    original: Any
    given: Any


class _Handouts:
    """What the call under way has been handed, by the id of its owner and its name."""

    def __init__(self) -> None:
        self.open: dict[tuple[int, str], _Handout] | None = None


class ReadOnly:
    """Stands for a ledger, or for its graph or its tries. It stays read-only if it is kept."""

    __slots__ = ("_handouts", "_path", "_target")
    _handouts: _Handouts
    _path: str
    _target: Any

    #: As `Ledger.trusted`.
    trusted = False

    def __init__(
        self, target: object, path: str = "ledger", handouts: _Handouts | None = None
    ) -> None:
        object.__setattr__(self, "_target", target)
        object.__setattr__(self, "_path", path)
        object.__setattr__(self, "_handouts", handouts or _Handouts())

    def __getattr__(self, name: str) -> Any:
        target, handouts = self._target, self._handouts
        if handouts.open and (handout := handouts.open.get((id(target), name))):
            return handout.given
        original, path = getattr(target, name), f"{self._path}.{name}"
        allowed = name in _READERS if isinstance(target, Ledger) else name not in _WRITERS
        if name.startswith("_") or not allowed:
            raise AttributeError(f"{path} is not for policies: {_ADVICE}")
        if name == "used":  # a new array each time
            return original
        given = self._guard(original, path)
        if handouts.open is not None:
            handouts.open[id(target), name] = _Handout(path, target, original, given)
        return given

    def _guard(self, value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray):
            value = value.copy()
            value.flags.writeable = False
            return value
        if isinstance(value, Ledger | Graph | Tries):
            return ReadOnly(value, path, self._handouts)
        if isinstance(value, StrictQueues):
            return value.detached()
        if isinstance(value, Outlook):
            return copy.deepcopy(value)
        if isinstance(value, Network):
            return _without_caches(value)
        if path.endswith((".instances", ".stays")):
            return MappingProxyType({key: self._guard(item, "") for key, item in value.items()})
        if isinstance(value, dict):
            return MappingProxyType(value)
        if isinstance(value, list | set):
            return tuple(value) if isinstance(value, list) else frozenset(value)
        if path.endswith((".room_for", ".idle", ".towards")):  # their results are not new
            return partial(self._guard_result, value)
        return value

    def _guard_result(self, method: Any, *arguments: Any, **named: Any) -> Any:
        return self._guard(method(*arguments, **named), self._path)

    def copy(self, about: Collection[str] | None = None) -> Any:
        """One of the caller's own, which it may change."""
        if not isinstance(self._target, Ledger):
            return self._target.copy()
        twin = self._target.detached(about)
        twin.network = _without_caches(twin.network)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return copy.copy, (self.copy(),)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{self._path}.{name} cannot be set: {_ADVICE}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{self._path}.{name} cannot be deleted: {_ADVICE}")


def behind(ledger: Books) -> Books:
    """The ledger that a view stands for, or else the ledger itself.

    Sluice's own code takes it before it calls a kernel, which numba would otherwise compile again
    for read-only arrays.
    """
    return ledger._target if type(ledger) is ReadOnly else ledger


@contextmanager
def handing_out(view: ReadOnly) -> Iterator[Books]:
    """Hand a view out for one call. Raises `ValueError` afterwards if an array was written to."""
    handouts = view._handouts
    handed: dict[tuple[int, str], _Handout] = {}
    handouts.open = handed
    try:
        yield cast(Books, view)
    finally:
        handouts.open = None
    for path, _, original, given in handed.values():
        if isinstance(original, np.ndarray) and original.tobytes() != given.tobytes():
            raise ValueError(f"{path} was written to: {_ADVICE}")


def _without_caches(network: Network) -> Network:
    """An equal network. Its fields cannot change, but the dictionaries that it caches could."""
    fields = {name: getattr(network, name) for name in Network.model_fields}
    return Network.model_construct(network.model_fields_set.copy(), **fields)
