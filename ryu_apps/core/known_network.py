"""What is known of the network: what discovery has found, with capacities from the file."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network
from typing import Any, NamedTuple

from flowrules.wiring import Attachment, Wiring
from netmodel.bursts import JUMBO_MTU
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.errors import unknown
from netmodel.fields import is_host_address
from netmodel.functions import Nat
from netmodel.network import DEFAULT_MTU, Host, Link, Network, Server, Switch
from netmodel.placement import Arc, Endpoint, Route, link_between
from netmodel.queues import Queue
from netmodel.tenants import Tenant
from netmodel.units import to_ms, to_us
from ryu_apps.core.symptoms import Finding, Symptoms

#: How long a switch or an agent may be silent before traffic leaves it, where that does no harm.
GRACE_S = 5.0
#: About the largest probe that an OpenFlow message holds.
MOST_MEASURED_MTU = 65_000

#: (switch, port number)
Port = tuple[str, int]

_ASSUMED_US = to_us(Link.model_fields["delay_ms"].default)


class PortState(NamedTuple):
    """Whether a port has a carrier. A new `mac` means that it is another interface altogether."""

    up: bool
    mac: str


class Features(NamedTuple):
    """What a switch reports: the entries of table 0, its queues, and any other limit."""

    table_size: int | None = None
    #: The queues that `set_queue` reaches. Empty unless it has those for reserved and express.
    queues: frozenset[Queue] = frozenset()
    meters: int | None = None
    groups: int | None = None
    #: Whether it is known to have every queue, and to sort frames into them by their labels.
    sorts_by_label: bool = False


class Measures(NamedTuple):
    """What probes have found of a link. Each is None until it is known."""

    #: The latest estimate of its one-way delay, which is only shown.
    delay_us: int | None = None
    #: Its delay, if that is clearly longer than what the file gives or Sluice assumes.
    longer_us: int | None = None
    mtu: int | None = None


@dataclass
class SwitchState:
    """A switch that has connected at some time."""

    dpid: int
    tcam: int
    up: bool = False
    ports: dict[int, PortState] = field(default_factory=dict)
    features: Features = field(default_factory=Features)


class KnownNetwork:
    """Answers questions, and changes nothing. `revision` counts the changes that `Topology` makes.

    Only the data plane says that something is down. A switch or an agent that cannot be reached
    is unknown: it takes no new traffic, and what was last heard from it stands.

    `wiring` keeps the last known ports of links and hosts that are down, because installed
    rules still refer to them. Of parallel cables between two switches, one is the link and the
    others take over if it fails.
    """

    def __init__(self, declared: Network) -> None:
        self.switches: dict[str, SwitchState] = {}
        self.wiring = Wiring()
        self.symptoms = Symptoms()
        self.revision = 0
        #: How often the file has been changed since the start.
        self.edition = 0
        #: True after a start, while the network is still being found.
        self.settling = False
        #: For each port that LLDP comes in on, the port that sends it.
        self.heard: dict[Port, Port] = {}
        #: The ports that lead to a switch, or last did. They may lack a link, and take no host.
        self.trunks: set[Port] = set()
        #: The most cables that have been seen at once between two switches, where that is several.
        self.cables: dict[Arc, int] = {}
        self._hosts_at: dict[Port, set[str]] = {}
        #: The hosts that the file now has otherwise, or by another name. Rules may refer to them.
        self.former_hosts: set[str] = set()
        self._answering: set[str] = set()
        #: The servers whose instances are known to answer probes.
        self.probed: set[str] = set()
        #: By `link_between`.
        self.measures: dict[Arc, Measures] = {}
        #: Stored links that the file lacks, and whose ports have turned out to be other interfaces.
        self.forgotten: set[Arc] = set()
        #: The links that are up and lose packets, by `link_between`.
        self.lossy: frozenset[Arc] = frozenset()
        self._read(declared)

    def _read(self, declared: Network) -> None:
        """Work out all that follows from the file."""
        self.declared = declared
        self._declared_switches = {switch.name: switch for switch in declared.switches}
        self.declared_links = {frozenset((link.a, link.b)): link for link in declared.links}
        self.declared_hosts: dict[str, Host] = {host.name: host for host in declared.hosts}
        #: The declared hosts by their switches, and their ports and VLANs.
        self.declared_on: dict[str, list[Host]] = {}
        for host in declared.hosts:
            self.declared_on.setdefault(host.switch, []).append(host)
        self.host_ports = {(host.switch, host.port) for host in declared.hosts}
        self.vlans = {None, *(host.vlan for host in declared.hosts)}
        self._host_names = {ip: name for name, ip in declared.addresses.items()}
        self.wiring.booked = {host.name for host in declared.hosts if host.mbps}
        self.wiring.mtu = max(JUMBO_MTU, *(link.mtu or 0 for link in declared.links), 0)
        self.wiring.servers.update({s.name: s.port for s in declared.servers if s.port})
        #: What is routed by: the file's delay or, where it gives none, one that is clearly longer.
        self.delay_us: dict[Arc, int] = defaultdict(lambda: _ASSUMED_US)
        for a, b in (*((link.a, link.b) for link in declared.links), *self.measures):
            self.delay_us[a, b] = self.delay_us[b, a] = to_us(self.link(a, b).delay_ms)
        behaviours = [f.behaviour for f in declared.catalogue.values() if declared.servers]
        self._nat_pools = [IPv4Network(b.address) for b in behaviours if isinstance(b, Nat)]

    def switch_is_up(self, name: str) -> bool:
        """Whether a switch is connected, and has the rules that it should."""
        return name in self.switches and self.switches[name].up

    def port_is_up(self, switch: str, number: int) -> bool:
        """Whether a port had a carrier when its switch last spoke."""
        state = self.switches[switch].ports.get(number) if switch in self.switches else None
        return state is not None and state.up

    def edge_ports(self, switch: str) -> list[int]:
        """The ports that are up and lead to no switch or server."""
        ports = self.switches[switch].ports.items()
        return [number for number, state in ports if state.up and self.is_edge((switch, number))]

    def is_edge(self, port: Port) -> bool:
        """Whether a port may have hosts behind it."""
        return not (port in self.heard or port in self.trunks or self.is_server_port(port))

    def peer(self, port: Port) -> Port | None:
        """The far end of a port's cable, if that has been heard both ways."""
        far = self.heard.get(port)
        return far if far and self.heard.get(far) == port else None

    def cable_is_up(self, arc: Arc) -> bool:
        """Whether the link carries packets, as far as is known."""
        (a, b), ports = arc, self.wiring.ports
        if arc not in ports:
            return False
        near, far = (a, ports[a, b]), (b, ports[b, a])
        return self.heard.get(near) == far and self.heard.get(far) == near

    def link_is_up(self, link: Link) -> bool:
        """Whether new traffic can be routed over the link."""
        connected = self.switches[link.a].up and self.switches[link.b].up
        return connected and self.cable_is_up((link.a, link.b))

    def links(self) -> list[Link]:
        """Every link ever found, once, with the speed of the one cable that is used."""
        return [
            self.link(a, b)
            for a, b in sorted(self.wiring.ports)
            if a < b and (a, b) not in self.forgotten
        ]

    def link(self, a: str, b: str) -> Link:
        """A link as it is routed on: as the file declares it, and as it has been found to be."""
        declared, measures = self.declared_links.get(frozenset((a, b))), self.measures_of(a, b)
        found: dict[str, Any] = {}
        if measures.mtu:
            found["mtu"] = measures.mtu
        if measures.longer_us and not self.gives_delay(a, b):
            found["delay_ms"] = to_ms(measures.longer_us)
        if declared is None:
            return Link(a=a, b=b, **found)
        if declared.cables:
            found |= {"mbps": min(declared.cables), "cables": ()}
        elif (a, b) in self.cables:
            found["mbps"] = declared.mbps / self.cables[a, b]
        return declared.model_copy(update=found) if found else declared

    def measures_of(self, a: str, b: str) -> Measures:
        """What probes have found of a link."""
        return self.measures.get(link_between(a, b)) or Measures()

    def gives_delay(self, a: str, b: str) -> bool:
        """Whether the file gives a link's delay."""
        declared = self.declared_links.get(frozenset((a, b)))
        return declared is not None and "delay_ms" in declared.model_fields_set

    def stated_us(self, a: str, b: str) -> int:
        """The delay that the file gives for a link, or that is assumed."""
        declared = self.declared_links.get(frozenset((a, b)))
        return to_us(declared.delay_ms) if declared else _ASSUMED_US

    def wanted_mtu(self, a: str, b: str) -> int:
        """The MTU that the file gives for a link, or Ethernet's."""
        declared = self.declared_links.get(frozenset((a, b)))
        return declared.mtu if declared and declared.mtu else DEFAULT_MTU

    def has_small_mtu(self, a: str, b: str) -> bool:
        """Whether a link has been found to drop packets of the size that it should pass."""
        mtu = self.measures_of(a, b).mtu
        return mtu is not None and mtu < min(self.wanted_mtu(a, b), MOST_MEASURED_MTU)

    def is_narrow(self, a: str, b: str) -> bool:
        """Whether a link drops packets that hosts may well send, whatever the file admits to."""
        return self.has_small_mtu(a, b) or (self.measures_of(a, b).mtu or DEFAULT_MTU) < DEFAULT_MTU

    def shadowed(self, switch: str) -> Finding | None:
        """Names another application's rule that takes packets from Sluice's on a switch."""
        about = self.symptoms.about
        over_discovery = about("shadowing_rule", (switch, "discovery"))
        return over_discovery or about("shadowing_rule", (switch, "requests"))

    def host_name(self, address: str) -> str:
        """The file's name for the host at an address; a learned host goes by the address."""
        return self._host_names.get(address, address)

    def hosts_of(self, tenant: Tenant) -> set[str] | None:
        """The names of the hosts that a tenant may use; None if it may use any."""
        return None if tenant.hosts is None else set(map(self.host_name, tenant.hosts))

    def parts(self) -> tuple[Collection[str], Collection[Arc]]:
        """Every switch and link that is declared or has been found. A link is there either way."""
        declared = ((link.a, link.b) for link in self.declared.links)
        return self._declared_switches.keys() | self.switches.keys(), {
            *declared,
            *self.wiring.ports,
        }

    def place_of(self, address: str) -> Hashable:
        """Equal for the addresses whose packets come in on the same port."""
        host = self.wiring.hosts.get(self.host_name(address))
        return host.segment if host else address

    def endpoint(self, name: str) -> Endpoint:
        """The host with a name or address. Raises `LookupError` if there is none."""
        name = self.host_name(name)
        if host := self.wiring.hosts.get(name) or self.declared_hosts.get(name):
            return Endpoint(name, host.switch)
        if why := self.why_no_switch():
            raise LookupError(f"host {name} cannot be found, since {why}")
        if is_host_address(name):
            if name in self.declared.gateways:
                raise LookupError(f"{name} is one of the gateways; name the host beyond it")
            if self.in_nat_pool(name):
                raise LookupError(f"{name} is in the pool of a NAT, so no host can have it")
            raise LookupError(f"unknown host {name}: nothing on an edge port answers ARP for it")
        advice = "" if self.declared_hosts else "; with no hosts declared, give its address"
        raise LookupError(unknown("host", name, list(self.declared_hosts)) + advice)

    def agrees_with_file(self, place: Attachment) -> bool:
        """Whether the file allows the host with an address to be where it was found."""
        declared = self.declared_hosts.get(self.host_name(place.ip))
        if declared is None or place.ip in self.declared.floating:
            return True
        return declared.switch == place.switch and all(
            getattr(declared, name) in (None, getattr(place, name))
            for name in ("port", "mac", "vlan")
        )

    def difference(self, host: Host, place: Attachment) -> str | None:
        """Says how a host differs from what the file declares, if it does."""
        for name in () if place.ip in self.declared.floating else ("switch", "port", "mac", "vlan"):
            given, found = getattr(host, name), getattr(place, name)
            if given != found and (given is not None or name == "vlan"):
                return (
                    f"host {host.name} is on port {place.port} of {place.switch}, and its {name} "
                    f"is {found or 'none'}, but the network file gives {given or 'none'}; "
                    "correct one of them"
                )
        return None

    def absent(self, hosts: Iterable[Endpoint]) -> Reason | None:
        """Names the first host that is not up where it is expected."""
        for name, switch in filter(all, hosts):  # simulated replicas may have no hosts
            if not self.host_is_up(name) or self.wiring.hosts[name].switch != switch:
                why = self.why_no_switch() or self.symptoms.about("misplaced_host", name)
                return Reason("unreachable", f"host {name} is not up on {switch}{_and(why)}")
        return None

    def why_no_switch(self) -> str | None:
        """Says that no switch is connected, if that is so, and what is known of the cause."""
        if any(switch.up for switch in self.switches.values()):
            return None
        causes = (f for f in self.symptoms if f.code == "openflow_version")
        return "no switch is connected" + _and(next(causes, "`sluice doctor` says more"))

    def hosts_at(self, port: Port) -> set[str]:
        """The hosts behind a port."""
        return self._hosts_at.get(port, set())

    def host_is_up(self, name: str) -> bool:
        """Whether a host is still on the port where it was found, and the port has a carrier."""
        host = self.wiring.hosts.get(name)
        if host is None:
            return False
        port = host.switch, host.port
        return name in self.hosts_at(port) and self.port_is_up(*port)

    def in_nat_pool(self, address: str) -> bool:
        """Whether an address is a NAT's to give out. A declared host's never is."""
        return address not in self._host_names and any(
            IPv4Address(address) in pool for pool in self._nat_pools
        )

    def is_server_port(self, port: Port) -> bool:
        """Whether a server is, or last was, behind a port."""
        ports = self.wiring.servers
        return any((s.switch, ports.get(s.name)) == port for s in self.declared.servers)

    def server_is_up(self, server: Server) -> bool:
        """Whether a server's agent answers, and its port has a carrier."""
        return server.name in self._answering and self.port_is_up(
            server.switch, self.wiring.servers[server.name]
        )

    def server_is_down(self, server: Server) -> bool:
        """Whether a server's port had no carrier when its switch last spoke."""
        port = self.wiring.servers.get(server.name)
        return port is not None and not self.port_is_up(server.switch, port)

    def replica_servers(self, routes: Iterable[Route]) -> list[Server]:
        """The server of each replica."""
        names = {route.instances[0].server for route in routes}
        return [server for server in self.declared.servers if server.name in names]

    def withdrawn(self, demand: Demand) -> Reason | None:
        """Names a function of a stored request that can no longer be run."""
        for name in (function.name for function in demand.chain):
            if name not in self.declared.catalogue or not self.declared.catalogue[name].behaviour:
                return Reason("compute", f"the network file no longer has the function {name}")
        return None

    def usable(self) -> Network:
        """What new traffic can be routed on, in an order that discovery does not affect."""
        return self._network(
            [name for name, switch in self.switches.items() if switch.up],
            filter(self.link_is_up, self.links()),
            filter(self.server_is_up, self.declared.servers),
        )

    def known(self) -> Network:
        """All that requests may hold, up or not."""
        return self._network(self.switches, self.links(), self.declared.servers)

    def _network(
        self, switches: Iterable[str], links: Iterable[Link], servers: Iterable[Server]
    ) -> Network:
        names = sorted(switches, key=lambda name: self.switches[name].dpid)
        found = {
            "switches": tuple(map(self._switch, names)),
            "links": tuple(links),
            "servers": tuple(servers),
        }
        # Unchecked, since a declared host may be on a switch that is down.
        declared = {name: getattr(self.declared, name) for name in Network.model_fields}
        return Network.model_construct(None, **{**declared, **found})

    def _switch(self, name: str) -> Switch:
        state, limits = self.switches[name], {}
        for kind in ("meters", "groups"):
            given = (
                getattr(s, kind, None) for s in (state.features, self._declared_switches.get(name))
            )
            # Each meter or group needs a flow entry, so a limit above the table size never binds.
            limits[kind] = min((n for n in given if n is not None and n < state.tcam), default=None)
        meters, groups = limits["meters"], limits["groups"]
        queues = self.has_queue(name, Queue.STRICT)
        return Switch(name=name, tcam=state.tcam, meters=meters, groups=groups, queues=queues)

    def has_queue(self, switch: str, queue: Queue) -> bool:
        """Whether a switch has the strict or the borrowing queue, by the file or else by itself."""
        declared, features = self._declared_switches.get(switch), self.switches[switch].features
        if declared and declared.queues is not None:
            return declared.queues
        return features.sorts_by_label or queue in features.queues

    def missing(self) -> list[str]:
        """What the file declares and discovery has not found up."""
        up = {name for name, switch in self.switches.items() if switch.up}
        declared = self.declared
        return [
            *(f"switch {s.name}" for s in declared.switches if s.name not in up),
            *(f"link {k.a} - {k.b}" for k in declared.links if not self.cable_is_up((k.a, k.b))),
            *(f"host {h.name}" for h in declared.hosts if not self.host_is_up(h.name)),
            *(f"server {s.name}" for s in declared.servers if not self.server_is_up(s)),
        ]


def _and(cause: Finding | str | None) -> str:
    return f"; {cause.message if isinstance(cause, Finding) else cause}" if cause else ""
