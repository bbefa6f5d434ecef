"""What is known of one server's agent, and the order of the calls to it."""

from collections import Counter
from collections.abc import Awaitable, Callable

from netmodel.agents import Ending, InstanceStatus
from netmodel.network import Server
from netmodel.placement import Instance
from ryu_apps.core.loop import Future, Loop, Semaphore, first

_CALLS_PER_LANE, _SLOW_CALLS = 4, 32


class Site:
    """A server, as its agent last reported it."""

    def __init__(self, loop: Loop, server: Server) -> None:
        self._loop, self.server = loop, server
        #: By instance number, what runs and why some have died.
        self.running: dict[int, InstanceStatus] = {}
        self.endings: dict[int, Ending] = {}
        #: Whether the agent is of a release that takes no definitions, and keeps no logs.
        self.takes_names_only = False
        #: The functions that it cannot run as the network file has them, each with the reason.
        self.refusals: dict[str, str] = {}
        self.answering = False
        #: False once the network file has dropped the server or moved it, and it is empty.
        self.watched = True
        #: Done once the agent has been silent for longer than `GRACE_S`.
        self.given_up: Future[None] = Future()
        self.missed: Counter[int] = Counter()
        #: The latest call about each instance number.
        self.calls: dict[int, Future[str | None]] = {}
        #: Instances changed by a call since the last poll began; its reply may be stale for them.
        self.changed: set[int] = set()
        self.lanes = Semaphore(_CALLS_PER_LANE), Semaphore(_CALLS_PER_LANE)
        self._slow_lane = Semaphore(_SLOW_CALLS)

    def status(self, instance: Instance) -> InstanceStatus | None:
        """What the agent says of an instance, if it answers and the instance runs."""
        status = self.running.get(instance.number) if self.answering else None
        return status if status and status["function"] == instance.function else None

    def call(
        self, number: int, action: Callable[[], Awaitable[str | None]], slow: bool = False
    ) -> Future[str | None]:
        """Act on an instance after the earlier calls about it. A `slow` one holds no others up."""
        earlier = self.calls.get(number)

        async def in_turn() -> str | None:
            if earlier:
                await first(earlier)
            try:
                async with self._slow_lane if slow else self.lanes[self._loop.bulk]:
                    return await action()
            finally:
                self.changed.add(number)
                if self.calls[number] is call:
                    del self.calls[number]

        call = self.calls[number] = self._loop.spawn(in_turn())
        return call
