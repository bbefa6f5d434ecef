"""A network file, as if all of it had been discovered."""

from collections.abc import Iterable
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
        self._down: frozenset[Part] = frozenset()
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

    def set_down(self, parts: frozenset[Part]) -> None:
        """Have just these links, switches and servers be down. A switch takes its ports with it."""
        was_down, dark = self._down, self._ports_of(parts)
        self._down = parts
        for name in sorted(self.switches.keys() & (parts ^ was_down)):
            self.switches[name].up = name not in parts
            self.changed()
        for port in sorted(dark):
            self.set_port(*port, _DOWN)
        back = self._ports_of(was_down) - dark
        for port in sorted(back):
            self.set_port(*port, _UP)
        for arc, number in list(self.wiring.ports.items()):
            if (arc[0], number) in back:
                self._connect(arc)

    def _ports_of(self, parts: frozenset[Part]) -> set[tuple[str, int]]:
        ports = set[tuple[str, int]]()
        for arc in self.wiring.ports:
            if arc in parts or arc[0] in parts:
                ports.update(self._ends(arc))
        for name in self.switches.keys() & parts:
            ports.update((name, number) for number in self.switches[name].ports)
        for server in self.declared.servers:
            if server.name in parts:
                ports.add((server.switch, self.wiring.servers[server.name]))
        return ports
