"""The network as its file declares it: its parts and their capacities."""

import math
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property
from ipaddress import IPv4Address
from itertools import count
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from netmodel.errors import InputError, Location, unknown
from netmodel.fields import (
    HostAddress,
    MacAddress,
    Many,
    Mbps,
    Milliseconds,
    Model,
    Name,
    Probability,
    SwitchPort,
)
from netmodel.functions import KINDS, Cost, Function

#: Entries that every switch spends on top of its `tcam`: on LLDP, ARP, IGMP, three kinds of ICMP
#: error and the table miss.
SYSTEM_ENTRIES = 7
#: What a link's queues hold, as a time at its rate, and its MTU, unless the file says otherwise.
DEFAULT_BUFFER_MS, DEFAULT_MTU = 300, 1500

_Entries = Annotated[int, Field(ge=0, le=1_000_000_000)]


class Switch(Model):
    """An OpenFlow switch."""

    name: Name
    dpid: Annotated[int, Field(ge=1, lt=2**64)] | None = None
    tcam: _Entries = 1000
    #: Where to draw it: (x, y), or (longitude, latitude).
    position: Annotated[Many[float], Field(min_length=2, max_length=2)] | None = None
    #: How many meters and groups it has for requests, if that is a limit.
    meters: _Entries | None = None
    groups: _Entries | None = None
    #: Whether its ports have a strict queue. A controller asks it, and the simulator assumes so.
    queues: bool | None = None


class Link(Model):
    """A link between two switches. If it is several `cables`, `mbps` is their total."""

    a: Name
    b: Name
    mbps: Mbps = 1000
    delay_ms: Milliseconds = 1
    cables: Annotated[Many[Mbps], Field(max_length=1024)] = ()
    buffer_ms: Annotated[float, Field(gt=0, le=10_000)] = DEFAULT_BUFFER_MS
    #: The largest IP packet that it passes, in bytes, if that is known.
    mtu: Annotated[int, Field(ge=68, le=65_535)] | None = None

    @model_validator(mode="after")
    def _total(self) -> Self:
        if self.cables and not math.isclose(self.mbps, total := sum(self.cables), abs_tol=0.001):
            raise InputError.at("mbps", f"must be the total of the cables, which is {total:g}")
        return self


class Host(Model):
    """A host on a switch. Its own link is booked only where `mbps` is given."""

    name: Name
    switch: Name
    ip: HostAddress | None = None
    port: SwitchPort | None = None
    mac: MacAddress | None = None
    mbps: Mbps | None = None
    vlan: Annotated[int, Field(ge=1, le=4094)] | None = None


def _rounded_down(mhz: Any) -> Any:
    return math.floor(mhz) if isinstance(mhz, float) and math.isfinite(mhz) else mhz


class Server(Model):
    """A machine that runs functions. Its link to its switch is not booked, and has no delay.

    `port` and `agent`, the URL of its agent, are for real servers: a lab supplies both.
    """

    name: Name
    switch: Name
    mhz: Annotated[int, Field(ge=0, le=10**12), BeforeValidator(_rounded_down)] = 4000
    failure_probability: Probability = 0
    port: SwitchPort | None = None
    agent: Annotated[str, Field(max_length=512)] | None = None

    @property
    def place(self) -> tuple[str, int | None, str | None]:
        """Where it is plugged in, and where its agent is."""
        return self.switch, self.port, self.agent


class MatrixEntry(Model):
    """An entry of a demand matrix: the traffic from one switch to another, in any one unit."""

    source: Name
    destination: Name
    weight: Annotated[float, Field(gt=0, le=1e18)]


class Network(Model):
    """Switches, links, hosts, servers and functions, checked against each other."""

    duplex: Literal["full", "shared"] = "full"
    switches: Many[Switch] = ()
    links: Many[Link] = ()
    hosts: Many[Host] = ()
    servers: Many[Server] = ()
    functions: Many[Function] = ()
    #: Gateway addresses that no host owns. The controller answers ARP for them.
    gateways: Many[HostAddress] = ()
    #: Addresses that go to whichever host announces them, once their owner is silent.
    floating: Many[HostAddress] = ()
    #: The share of each link that is never booked.
    headroom: Probability = 0
    #: What it costs, in each slot, that a shared chain's traffic crosses one link.
    hop_cost: Cost = 0
    #: The demand matrix, from which a workload with a `load` draws its endpoints.
    matrix: Many[MatrixEntry] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        switches = [switch.name for switch in self.switches]
        known = set(switches)
        for location, name in self._switch_references():
            if name not in known:
                raise InputError.at(location, unknown("switch", str(name), switches))
        for i, link in enumerate(self.links):
            if link.a == link.b:
                raise InputError.at(("links", i, "b"), f"joins {link.a} to itself")
        for i, share in enumerate(self.matrix):
            if share.source == share.destination:
                raise InputError.at(("matrix", i, "destination"), f"{share.source} is the source")
        _refuse_repeats(
            ((("links", i), " - ".join(sorted((k.a, k.b)))) for i, k in enumerate(self.links)),
            "; give parallel links as one, with their total mbps and a list of cables",
        )
        for field in ("dpid", "name"):
            _refuse_repeats(self._column("switches", field))
        for field in ("ip", "mac"):
            _refuse_repeats(self._column("hosts", field))
        _refuse_repeats(self._column("functions", "name"))
        nodes = ("switches", "hosts", "servers")
        _refuse_repeats(item for section in nodes for item in self._column(section, "name"))
        _refuse_repeats(
            ((section, i, "port"), f"port {node.port} of {node.switch}")
            for section in ("hosts", "servers")
            for i, node in enumerate(getattr(self, section))
            if node.port and not getattr(node, "vlan", None)
        )
        owners = (
            {address: name for name, address in self.addresses.items()} if self.gateways else {}
        )
        for i, address in enumerate(self.gateways):
            if address in owners:
                raise InputError.at(("gateways", i), f"{address} is the host {owners[address]}")
        for i, address in enumerate(self.floating):
            if address in self.gateways:
                raise InputError.at(("floating", i), f"{address} is in gateways, so no host has it")
        return self

    def _column(self, section: str, field: str) -> list[tuple[Location, Hashable]]:
        return [
            ((section, i, field), getattr(x, field)) for i, x in enumerate(getattr(self, section))
        ]

    def _switch_references(self) -> list[tuple[Location, Hashable]]:
        columns = ("links", "a"), ("links", "b"), ("hosts", "switch"), ("servers", "switch")
        ends = ("matrix", "source"), ("matrix", "destination")
        return [item for column in columns + ends for item in self._column(*column)]

    @cached_property
    def catalogue(self) -> dict[str, Function]:
        """The functions by name; one of each kind if the file lists none."""
        return {f.name: f for f in self.functions or [Function(name=kind) for kind in KINDS]}

    @cached_property
    def dpids(self) -> dict[str, int]:
        """Each switch's datapath id: its own, the number in its name, or the lowest free one."""
        return _numbered({switch.name: switch.dpid for switch in self.switches}, 2**64)

    @cached_property
    def addresses(self) -> dict[str, str]:
        """Each host's address: its own, or as in Mininet 10.0.0.0 plus the number in its name."""
        base = int(IPv4Address("10.0.0.0"))
        given = {h.name: int(IPv4Address(h.ip)) - base if h.ip else None for h in self.hosts}
        return {name: str(IPv4Address(base + n)) for name, n in _numbered(given, 2**23).items()}

    def edge_mtus(self) -> defaultdict[str, int]:
        """The MTU of the cables to each switch's hosts and servers: the largest of its links'."""
        largest = defaultdict[str, int](lambda: DEFAULT_MTU)
        for link in self.links:
            for switch in (link.a, link.b):
                largest[switch] = max(largest[switch], link.mtu or DEFAULT_MTU)
        return largest

    def with_hosts(self) -> "Network":
        """This network, with a host on each switch if it declares none."""
        if self.hosts:
            return self
        taken = {node.name for node in self.switches} | {node.name for node in self.servers}
        names = (name for n in count(1) if (name := f"h{n}") not in taken)
        hosts = tuple(Host(name=next(names), switch=switch.name) for switch in self.switches)
        fields = {name: getattr(self, name) for name in Network.model_fields}  # not the caches
        return Network(**{**fields, "hosts": hosts})


def _numbered(given: dict[str, int | None], limit: int) -> dict[str, int]:
    numbers = {name: number for name, number in given.items() if number is not None}
    taken = set(numbers.values())
    for name in given:
        digits = re.search(r"[0-9]+", name)
        if name not in numbers and digits and 0 < (n := int(digits[0])) < limit and n not in taken:
            numbers[name] = n
            taken.add(n)
    free = (n for n in count(1) if n not in taken)
    return {name: numbers[name] if name in numbers else next(free) for name in given}


def _refuse_repeats(values: Iterable[tuple[Location, Hashable]], advice: str = "") -> None:
    seen: dict[Hashable, Location] = {}
    for location, value in values:
        if value is not None and (first := seen.setdefault(value, location)) != location:
            raise InputError.at(location, f"{value} is in {first[0]}[{first[1]}] already{advice}")
