"""A network file, with the hosts and the failures that a record tells of."""

from collections.abc import Sequence

from flowrules.wiring import Attachment
from netmodel.network import Link, Network
from netmodel.placement import Part, link_between
from ryu_apps.paper.network import PaperNetwork


class RecordedNetwork(PaperNetwork):
    """Hosts have their addresses, so matches can overlap. Parts that it lacks are passed over."""

    def __init__(self, network: Network) -> None:
        super().__init__(network, ())
        #: The port on paper for each real one, so that hosts which share a port do so here too.
        self._host_ports: dict[tuple[str, int], int] = {}
        self._places: dict[str, tuple[str, int | None, int | None]] = {}
        for host in network.hosts:
            self.place_host(host.name, host.switch, host.port, host.vlan)

    def _as_cabled(self, link: Link) -> Link:
        """As in the controller, one of several parallel cables carries the link."""
        return link

    def place_host(self, name: str, switch: str, port: int | None, vlan: int | None) -> None:
        """Put a host, which is declared or goes by its address, on a switch."""
        if switch not in self.switches or self._places.get(name) == (switch, port, vlan):
            return
        self._places[name] = switch, port, vlan
        number = self._host_ports.get((switch, port or 0)) or self._new_port(switch)
        if port:
            self._host_ports[switch, port] = number
        address = self.declared.addresses.get(name, name)
        self.attach(name, Attachment(switch, number, address, "", vlan))

    def part(self, kind: str, names: Sequence[str]) -> Part | None:
        """The link, switch or server that an event is about, if this network has it."""
        if kind == "link":
            return link_between(*names) if tuple(names) in self.wiring.ports else None
        known = self.switches if kind == "switch" else self.wiring.servers
        return names[0] if kind != "host" and names[0] in known else None

    def set_up(self, kind: str, names: Sequence[str], up: bool, silent: bool = False) -> None:
        """Have a part be up or down. A `silent` server has only lost its agent."""
        part = self.part(kind, names)
        if kind == "host":
            self._set_host(self.host_name(names[0]), up)
        elif isinstance(part, tuple):
            for end in self._ends(part):
                self.set_carrier(*end, up)
            if up:
                self._connect(part)
        elif part and kind == "server":
            switch = next(s.switch for s in self.declared.servers if s.name == part)
            self.set_carrier(switch, self.wiring.servers[part], up or silent)
            self.set_server(part, None if silent else self.wiring.servers[part])
        elif part:
            self.switches[part].up = up
            self.changed()

    def _set_host(self, name: str, up: bool) -> None:
        place = self.wiring.hosts.get(name)
        if place and up:
            self.attach(name, place)
        elif place:
            self.hosts_at((place.switch, place.port)).discard(name)
            self.changed()
