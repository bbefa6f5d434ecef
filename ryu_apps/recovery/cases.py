"""Which requests recovery has to look at, and when."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from netmodel.decision import Reason
from ryu_apps.core.loop import Future, Loop


@dataclass(slots=True)
class Case:
    """All that recovery notes about a request. None of it is needed to find what is wrong."""

    #: Its rules may be out of date.
    rewired: bool = False
    #: It is to be looked at once its change has landed.
    deferred: bool = False
    #: It lacks something, and waits for the room or the network to change.
    short: bool = False
    #: It waits only for its turn among those that are short.
    in_line: bool = False
    searching: bool = False
    #: Another search was called for during this one, which may not have seen why.
    search_again: bool = False
    #: When its timer goes off.
    wake_at: float = math.inf
    #: Until when a degraded chain keeps its instances.
    parked_until: float | None = None
    #: The last two failures of its repair, and whether each was urgent.
    failures: list[tuple[bool, Reason]] = field(default_factory=list)
    #: Since when its traffic has been stopped with nothing said, or looking at it has failed.
    owed_since: float | None = None


_CLOSED = Case()


class Cases:
    """A case for each request that has something to note, and a queue of those that are due."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self.open: dict[str, Case] = {}
        #: A request leaves the queue only once it has been dealt with.
        self.due: dict[str, None] = {}
        #: Done when there may be something to do.
        self.woken: Future[None] = Future()
        self.timers = 0

    def __getitem__(self, request_id: str) -> Case:
        if request_id not in self.open:
            self.open[request_id] = Case()
        return self.open[request_id]

    def wake(self) -> None:
        """Have a round begin."""
        self.woken.set(None)

    def look_at(self, request_ids: Iterable[str], rewired: bool = False) -> None:
        """Have requests looked at in the next round; with `rewired`, their rules too."""
        for request_id in request_ids:
            self.due[request_id] = None
            if rewired:
                self[request_id].rewired = True
        if self.due:
            self.wake()

    def look_later(self, request_id: str, wait_s: float) -> None:
        """Have a request looked at after a while, or sooner if its timer is set for that."""
        case, at = self[request_id], self._loop.now + wait_s

        def ring() -> None:
            self.timers -= 1
            if case.wake_at == at and self.open.get(request_id) is case:
                case.wake_at = math.inf
                self.look_at([request_id], rewired=bool(case.failures))

        if at < case.wake_at:
            case.wake_at = at
            self.timers += 1
            self._loop.sleep(wait_s).then(ring)

    def tidy(self, request_id: str) -> None:
        """Close a case that has nothing left to note."""
        if self.open.get(request_id) == _CLOSED:
            del self.open[request_id]

    def forget(self, request_id: str) -> None:
        """A request has ended."""
        self.open.pop(request_id, None)
        self.due.pop(request_id, None)
