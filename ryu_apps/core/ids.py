"""Each tenant has every name to itself, so it learns nothing from a name that another has taken."""

from collections.abc import Callable, Iterable
from itertools import count
from typing import NamedTuple

from ryu_apps.core.records import Owned


class _Hold(NamedTuple):
    name: str
    tenant: str | None
    calls: int


class Ids:
    """A request's id is its name, unless that is taken. `owner` says who has an id, if anyone."""

    def __init__(self, owner: Callable[[str], Owned | None]) -> None:
        self._stored_owner = owner
        #: By tenant and name, the ids that differ from their names. Some may have lapsed.
        self._aliases: dict[tuple[str | None, str | None], str] = {}
        self._tidy_at = 0
        #: The ids of requests that are being decided.
        self._holds: dict[str, _Hold] = {}
        self._numbers = count(2)

    def recall(self, known: Iterable[tuple[str, Owned]]) -> None:
        """Take up the ids that the store has."""
        for request_id, owned in known:
            if owned.tenant and owned.name != request_id:
                self._aliases[owned.tenant, owned.name] = request_id

    def find(self, name: str, tenant: str | None) -> str | None:
        """The id of the request that a caller knows by a name."""
        if tenant is None:
            return name
        for request_id in self._aliases.get((tenant, name), name), name:
            if self._has(request_id, name, tenant):
                return request_id
        return None

    def hold(self, name: str, tenant: str | None) -> str:
        """The id for a request of some name, which no other gets until the call lets go of it."""
        request_id = self.find(name, tenant) or self._free_id(name, tenant)
        hold = self._holds.get(request_id, _Hold(name, tenant, 0))
        self._holds[request_id] = _Hold(hold.name, hold.tenant, hold.calls + 1)
        return request_id

    def let_go(self, request_id: str) -> None:
        """A call that holds an id is over."""
        hold = self._holds.pop(request_id)
        if hold.calls > 1:
            self._holds[request_id] = hold._replace(calls=hold.calls - 1)

    def _free_id(self, name: str, tenant: str | None) -> str:
        if not self._owner(name):
            return name
        request_id = f"{name}@{tenant}"
        while self._owner(request_id):
            request_id = f"{name}@{tenant}-{next(self._numbers)}"
        if len(self._aliases) >= self._tidy_at:
            aliases = self._aliases.items()
            self._aliases = {(t, n): r for (t, n), r in aliases if self._has(r, n, t)}
            self._tidy_at = 2 * len(self._aliases) + 100
        self._aliases[tenant, name] = request_id
        return request_id

    def _owner(self, request_id: str) -> Owned | None:
        return self._stored_owner(request_id) or self._holds.get(request_id)

    def _has(self, request_id: str, name: str | None, tenant: str | None) -> bool:
        owner = self._owner(request_id)
        return owner is not None and (owner.name, owner.tenant) == (name, tenant)
