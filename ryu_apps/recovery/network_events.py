"""Notes in the history each time that a part of the network goes down or comes back."""

from collections.abc import Iterator

from netmodel.api import EventKind
from ryu_apps.core.core import Core
from ryu_apps.core.history import NETWORK
from ryu_apps.core.loop import Future

#: After a look at the whole network, the next waits this many times as long as it took.
_REST = 20

#: A part's name, whether it is up, the kinds of its events and its message when it is not up.
_Status = tuple[str, bool, tuple[EventKind, EventKind], str]


class NetworkEvents:
    """A part that has no history is taken to have been up, so finding it is no event."""

    def __init__(self, core: Core) -> None:
        self._core, self._topology = core, core.topology
        self._changed: Future[None] = Future()
        core.topology.listeners.append(lambda: self._changed.set(None))
        core.loop.every(0, self._look)

    async def _look(self) -> None:
        core, history = self._core, self._core.history
        await core.settled
        await self._changed
        self._changed, began = Future(), core.loop.steady()
        for name, up, (rise, fall), trouble in self._statuses():
            story = history.stories.get(subject := NETWORK + name)
            if up != (story is None or story.events[-1].kind == rise):
                history.add(subject, rise if up else fall, f"{name} {'is up' if up else trouble}")
        await core.loop.sleep(_REST * (core.loop.steady() - began))

    def _statuses(self) -> Iterator[_Status]:
        topology = self._topology
        for name, switch in topology.switches.items():
            yield f"switch {name}", switch.up, ("switch_up", "switch_down"), "has disconnected"
        for a, b in topology.wiring.ports:
            if a < b and (a, b) not in topology.forgotten:
                up = topology.cable_is_up((a, b))
                yield f"link {a} - {b}", up, ("link_up", "link_down"), "is down"
        for name in topology.wiring.hosts:
            yield f"host {name}", topology.host_is_up(name), ("host_up", "host_down"), "is down"
        for server in topology.declared.servers:
            if server.name in topology.wiring.servers and server.switch in topology.switches:
                up, down = topology.server_is_up(server), topology.server_is_down(server)
                if up or down or server.name in topology.probed:
                    trouble = "is down" if down else "does not answer"
                    yield f"server {server.name}", up, ("server_up", "server_down"), trouble
