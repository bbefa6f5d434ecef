"""A network file, as if all of it had been discovered."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count

from flowrules.wiring import Attachment
from netmodel.network import Link, Network
from netmodel.placement import Arc, Endpoint, Part
from ryu_apps.core.topology import Features, PortState, Topology

_UP, _DOWN = PortState(True, ""), PortState(False, "")


class PaperNetwork(Topology):
    """Each endpoint is a host, even if it is named for its switch. Parallel cables count as one."""

    def __init__(self, network: Network, hosts: Iterable[Endpoint]) -> None:
        links = tuple(map(self._as_cabled, network.links))
        super().__init__(network.model_copy(update={"links": links}))
        self._numbers = {switch.name: count(1) for switch in network.switches}
        port_of = self._new_port
        for name, dpid in network.dpids.items():
            self.switch_up(name, dpid, Features(sorts_by_label=True), {})
        for link in links:
            self.wiring.ports[link.a, link.b] = port_of(link.a)
            self.wiring.ports[link.b, link.a] = port_of(link.b)
            self._connect((link.a, link.b))
        for name, switch in filter(all, hosts):  # replicas without traffic are nowhere
            self.attach(name, Attachment(switch, port_of(switch), "", ""))
        for server in network.servers:
            self.set_server(server.name, port_of(server.switch))

    def _as_cabled(self, link: Link) -> Link:
        return link.model_copy(update={"cables": ()})

    def _new_port(self, switch: str) -> int:
        self.set_port(switch, number := next(self._numbers[switch]), _UP)
        return number

    def set_carrier(self, switch: str, number: int, up: bool) -> None:
        """Give a port its carrier, or take that away."""
        self.set_port(switch, number, _UP if up else _DOWN)

    def _ends(self, link: Arc) -> list[tuple[str, int]]:
        return [(a, self.wiring.ports[a, b]) for a, b in (link, link[::-1])]

    def _connect(self, link: Arc) -> None:
        one, other = self._ends(link)
        self.hear(one, other)
        self.hear(other, one)

    @contextmanager
    def without(self, part: Part) -> Iterator[None]:
        """A link is cut, or a switch is dead with all that is plugged into it."""
        links = [arc for arc in self.wiring.ports if part in (arc, arc[0])]
        ports = [end for link in links for end in self._ends(link)]
        if isinstance(part, str):
            ports += ((part, number) for number in self.switches[part].ports)
            self.lose_switch(part)
        for port in ports:
            self.set_port(*port, _DOWN)
        yield
        self.listeners.clear()
        if isinstance(part, str):
            self.switches[part].up = True
        for port in ports:
            self.set_port(*port, _UP)
        for link in links:
            self._connect(link)
