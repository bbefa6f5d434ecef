"""What every pass that moves requests to other routes needs."""

from collections import deque
from typing import NamedTuple

from ryu_apps.core.gate import Landing
from ryu_apps.core.records import Record
from ryu_apps.core.view import View

_MOST_AT_ONCE = 200


class Moved(NamedTuple):
    """A request before and after."""

    old: Record
    new: Record


class Landings:
    """The moves of one pass that are under way, and those that have been made."""

    def __init__(self) -> None:
        self._under_way: deque[tuple[Moved, Landing]] = deque()
        self._made: list[Moved] = []

    async def add(self, move: Moved, landing: Landing) -> None:
        """A move has begun. Waits if too many are under way."""
        self._under_way.append((move, landing))
        await self.wait(_MOST_AT_ONCE)

    async def wait(self, most_left: int) -> list[Moved]:
        """The moves that have been made, once no more than so many are under way."""
        while len(self._under_way) > most_left:
            move, landing = self._under_way.popleft()
            if not await landing:
                self._made.append(move)
        return self._made


def is_free(view: View, record: Record) -> bool:
    """Whether a request has a route, and nothing else needs to be done for it."""
    has_route = record.placement is not None and bool(record.demand.targets)
    return has_route and view.stands(record) and not record.troubled
