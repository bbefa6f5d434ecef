"""A request with its names resolved and its amounts in the ledger's units."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from netmodel.bursts import DEFAULT_BURST_MS
from netmodel.errors import InputError, unknown
from netmodel.functions import Function, LoadBalancer, Nat
from netmodel.network import Network
from netmodel.placement import Arc, Endpoint, Part, link_between, spell_part
from netmodel.ports import Ports, blocks
from netmodel.queues import Queue
from netmodel.request import Arrival, Request
from netmodel.sharing import Entries
from netmodel.transfer import Transfer
from netmodel.units import to_kbps, to_us
from netmodel.window import ALWAYS, TICK_S, Window

#: The placeholder source of a demand that asks only for replicas, and has no traffic.
NOWHERE = Endpoint("", "")

#: More than any link carries, and still safe to add up in 64 bits.
_MOST_KBPS = 10**15
_NOTHING: frozenset[Part] = frozenset()


@dataclass(frozen=True, slots=True)
class Demand:
    """What a policy is asked to place."""

    id: str
    source: Endpoint
    targets: tuple[Endpoint, ...]
    kbps: int
    reverse_kbps: int = 0
    max_delay_us: int | None = None
    payment: float = 1.0
    #: When it arrives in a simulation, and how many slots it stays.
    slot: float = 0
    slots: float | None = None
    chain: tuple[Function, ...] = ()
    #: The hosts that a balancer in the chain sends the traffic to, in place of the target.
    backends: tuple[Endpoint, ...] = ()
    shared: bool = False
    reliability: float | None = None
    replicas: int | None = None
    #: Whether each direction needs a backup path that shares no link with its primary.
    protect: bool = False
    #: How long it stays on a live network.
    duration_s: float | None = None
    #: Forces its own or shared flow entries. None follows the network's setting.
    entries: Entries | None = None
    #: The time for which its resources are booked.
    window: Window = ALWAYS
    priority: int = 0
    #: The links and switches that it must stay off.
    avoid: frozenset[Part] = frozenset()
    #: Whose request it is, unless it is an operator's.
    tenant: str | None = None
    burst_ms: float = DEFAULT_BURST_MS
    #: Whether its delay bound includes the wait in queues.
    strict: bool = False
    #: Every receiver that it asked for, if its `receivers` are only those that can be served.
    invited: tuple[Endpoint, ...] = ()
    #: Up to what rate it may borrow.
    peak_kbps: int | None = None
    #: For a transfer, `kbps` and `duration_s` are the mean rate and the time that are left.
    transfer: Transfer | None = None
    #: The switches that it must follow.
    path: tuple[str, ...] = ()
    #: The ids of the requests with which it must share no link.
    apart_from: tuple[str, ...] = ()
    #: Set for a search that ignores `apart_from`, both its own and that of other requests.
    together: bool = False
    #: Whether its backups must share no switch either, but for its ends.
    protect_switches: bool = False
    #: In a simulation, the mean slots for which its sender is on, and off.
    on_off: tuple[float, float] | None = None
    #: How many blocks its source ports make up, and its destination ports. Only ranges need more.
    port_blocks: tuple[int, int] = (1, 1)

    def ingress_entries(self, reverse: bool) -> int:
        """How many entries it takes to match what a host sends in one direction."""
        sources, destinations = self.port_blocks
        balancers = (f.behaviour for f in self.chain if isinstance(f.behaviour, LoadBalancer))
        if reverse and any(backend.port for each in balancers for backend in each.targets):
            return sources  # a backend replies from its own port, whichever port was asked for
        return sources * destinations

    @property
    def borrows(self) -> bool:
        """Whether it may send more than is booked for it."""
        return self.peak_kbps is not None or self.transfer is not None

    @property
    def fastest_kbps(self) -> int:
        """The most that a transfer may book at once."""
        limit_kbps = _MOST_KBPS
        if self.transfer and self.transfer.most_kbps is not None:
            limit_kbps = self.transfer.most_kbps
        return min(self.peak_kbps or _MOST_KBPS, limit_kbps)

    def transferring(self, transfer: Transfer) -> "Demand":
        """The same demand, with so much left to send by the end of its window."""
        left_s = max(self.window.end - transfer.since, TICK_S)
        kbps = min(math.ceil(transfer.kbit / left_s), _MOST_KBPS)
        return replace(self, transfer=transfer, kbps=kbps, duration_s=left_s)

    @property
    def queue(self) -> Queue:
        """The class of its packets."""
        if self.strict:
            return Queue.STRICT
        if self.peak_kbps is not None or self.transfer is not None:
            return Queue.BORROWING
        return Queue.RESERVED if self.max_delay_us is None else Queue.EXPRESS

    @property
    def may_share(self) -> bool:
        """Whether it is plain unicast, the one kind of request whose entries can be shared."""
        return len(self.targets) == 1 and not (
            self.chain or self.protect or self.strict or self.borrows or self.entries == "own"
        )

    @property
    def duration(self) -> float | None:
        """Its requested lifetime: in slots in a simulation, and otherwise in seconds."""
        return self.slots or self.duration_s

    @property
    def leaves_at(self) -> float:
        """When its `slots` are over. Rounding makes 0.1 + 0.2 the same moment as 0.3."""
        return round(self.slot + self.slots, 9) if self.slots else math.inf

    def unprotected(self) -> "Demand":
        """The same demand without a backup path. One that was protected keeps its own entries."""
        if not self.protect:
            return self
        return replace(self, protect=False, protect_switches=False, entries="own")

    @property
    def replicated(self) -> bool:
        """Whether it asks for replicas, by their number or by a reliability."""
        return bool(self.reliability or self.replicas)

    @property
    def receivers(self) -> tuple[Endpoint, ...]:
        """Where the traffic ends up."""
        return self.backends or self.targets

    @property
    def audience(self) -> tuple[Endpoint, ...]:
        """Every receiver that it asked for."""
        return self.invited or self.receivers

    def serving(self, some: Collection[Endpoint]) -> "Demand":
        """The same demand, for only some of its audience."""
        receivers = tuple(host for host in self.audience if host in some)
        if receivers == self.receivers:
            return self
        invited = () if receivers == self.audience else self.audience
        if self.backends:
            return replace(self, backends=receivers, invited=invited)
        return replace(self, targets=receivers, invited=invited)

    @property
    def hosts(self) -> tuple[Endpoint, ...]:
        """Every host that it names, less the receivers that it goes without."""
        return self.source, *self.targets, *self.backends

    def during(self, window: Window) -> "Demand":
        """The same demand, for another window."""
        return self if window == self.window else replace(self, window=window)

    @property
    def rates(self) -> list[int]:
        """The kbit/s before the first function, and after each."""
        rate, rates = float(self.kbps), [self.kbps]
        for function in self.chain:
            rate *= function.traffic_ratio
            rates.append(max(1, min(round(rate), _MOST_KBPS)))
        return rates

    @property
    def processing_us(self) -> int:
        """The delay that the chain's functions add."""
        return sum(to_us(function.delay_ms) for function in self.chain)

    @property
    def mhz(self) -> int:
        """What one instance of each function in the chain takes."""
        return sum(function.mhz for function in self.chain)


def resolve(
    request_id: str,
    request: Request,
    locate: Callable[[str], Endpoint],
    catalogue: Mapping[str, Function],
) -> Demand:
    """Turn a request into a demand. `locate` raises `LookupError` for a name it does not know."""

    def endpoint(name: str, *location: str | int) -> Endpoint:
        try:
            return locate(name)
        except LookupError as error:
            raise InputError.at(location, error.args[0]) from None

    source = endpoint(request.source, "source") if request.source else NOWHERE
    targets: dict[Endpoint, None] = {}
    for i, name in enumerate(request.destinations):
        target = endpoint(name, "destinations", i)
        if target == source or target in targets:
            role = "the source" if target == source else "listed twice"
            raise InputError.at(("destinations", i), f"{name} is {target.name}, which is {role}")
        targets[target] = None
    backends: dict[Endpoint, None] = {}
    for i, name in enumerate(request.chain):
        if name not in catalogue:
            raise InputError.at(("chain", i), unknown("function", name, list(catalogue)))
        balancer = catalogue[name].behaviour
        rewrites = isinstance(balancer, Nat) or (
            isinstance(balancer, LoadBalancer) and balancer.backends
        )
        if rewrites and (request.match.source_prefix or request.match.destination_prefix):
            raise InputError.at(("chain", i), f"{name} rewrites addresses, so it takes no prefix")
        if isinstance(balancer, LoadBalancer) and balancer.backends and targets:
            if request.multicast or backends:
                raise InputError.at(
                    ("chain", i), "a balancer needs a single destination to stand for"
                )
            hosts = (backend.host or request.destinations[0] for backend in balancer.targets)
            backends = dict.fromkeys(endpoint(host, "chain", i) for host in hosts)
            if source in backends:
                raise InputError.at(("chain", i), f"the source is one of the backends of {name}")
    arrival = request if isinstance(request, Arrival) else None
    return Demand(
        request_id,
        source,
        tuple(targets),
        to_kbps(request.mbps or 0),
        to_kbps(request.reverse_mbps or 0),
        to_us(request.max_delay_ms) if request.max_delay_ms else None,
        request.payment,
        arrival.slot if arrival else 0,
        arrival.slots if arrival else None,
        tuple(catalogue[name] for name in request.chain),
        tuple(backends),
        request.sharing == "shared",
        request.reliability,
        request.replicas,
        duration_s=None if arrival else request.duration_s,
        entries="own" if request.multicast else None,
        transfer=Transfer(round(request.megabytes * 1e6)) if request.megabytes else None,
        apart_from=request.apart_from,
        on_off=_on_off(arrival) if arrival else None,
        **terms_of(request),
    )


def _on_off(arrival: Arrival) -> tuple[float, float] | None:
    on, off = arrival.on_slots, arrival.off_slots
    return (on, off) if on and off else None


def terms_of(request: Request) -> dict[str, Any]:
    """The fields of a demand that follow from its request alone, and that no repair changes."""
    return {
        "priority": request.priority,
        "avoid": _avoided_by(request),
        "burst_ms": request.burst_ms or DEFAULT_BURST_MS,
        "strict": request.strict_delay,
        "protect": bool(request.protect),
        "protect_switches": request.protect == "switches",
        "peak_kbps": to_kbps(request.peak_mbps) if request.peak_mbps else None,
        "path": request.path,
        "port_blocks": (_blocks_in(request.match.src_port), _blocks_in(request.match.dst_port)),
    }


def _blocks_in(ports: Ports | None) -> int:
    return len(blocks(ports)) if isinstance(ports, str) else 1


def _avoided_by(request: Request) -> frozenset[Part]:
    switches, links = request.avoid.switches, request.avoid.links
    if not (switches or links):
        return _NOTHING
    return frozenset((*switches, *(link_between(*ends) for ends in links)))


def check_parts(
    request: Request, demand: Demand, switches: Collection[str], links: Collection[Arc]
) -> None:
    """Raise `InputError` if `avoid` or `path` names what the network lacks, or cannot be met."""
    _check_avoided(request, demand, switches, links)
    if demand.path:
        _check_path(demand, switches, links)


def _check_path(demand: Demand, switches: Collection[str], links: Collection[Arc]) -> None:
    path = demand.path
    for i, name in enumerate(path):
        if name not in switches:
            raise InputError.at(("path", i), unknown("switch", name, list(switches)))
    for i, (a, b) in enumerate(pairwise(path), start=1):
        if (a, b) not in links and (b, a) not in links:
            raise InputError.at(("path", i), f"no link joins {a} and {b}")
        for part in link_between(a, b), b:
            if part in demand.avoid:
                raise InputError.at(("path", i), f"{spell_part(part)} is avoided")
    for verb, end, host in ("begin", path[0], demand.source), ("end", path[-1], demand.targets[0]):
        if end != host.switch:
            raise InputError.at("path", f"must {verb} with {host.switch}, where {host.name} is")


def _check_avoided(
    request: Request, demand: Demand, switches: Collection[str], links: Collection[Arc]
) -> None:
    hosts = {host.switch: host.name for host in demand.hosts}
    for i, name in enumerate(request.avoid.switches):
        if name not in switches:
            raise InputError.at(("avoid", "switches", i), unknown("switch", name, list(switches)))
        if name in hosts:
            raise InputError.at(("avoid", "switches", i), f"the request needs it for {hosts[name]}")
    for i, (a, b) in enumerate(request.avoid.links):
        for end, name in enumerate((a, b)):
            if name not in switches:
                why = unknown("switch", name, list(switches))
                raise InputError.at(("avoid", "links", i, end), why)
        if (a, b) not in links and (b, a) not in links:
            raise InputError.at(("avoid", "links", i), f"no link joins {a} and {b}")


def endpoints_of(network: Network) -> tuple[dict[str, Endpoint], dict[str, Endpoint]]:
    """Each switch and host by its name; and by its address, or with `_` for a space."""
    endpoints = {switch.name: Endpoint(switch.name, switch.name) for switch in network.switches}
    endpoints |= {host.name: Endpoint(host.name, host.switch) for host in network.hosts}
    aliases = {address: endpoints[name] for name, address in network.addresses.items()}
    aliases |= {name.replace(" ", "_"): endpoint for name, endpoint in endpoints.items()}
    return endpoints, aliases
