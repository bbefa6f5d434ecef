"""Where a request's traffic goes, and what that takes from the network."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from netmodel.bursts import DEFAULT_BURST_MS
from netmodel.queues import Queue
from netmodel.sharing import SharedEntry, Trie, shared_entries
from netmodel.transfer import Phase

#: One direction of a link: (from switch, to switch).
Arc = tuple[str, str]

#: What can be drained or avoided: a server or a switch by its name, or a link by `link_between`.
Part = str | Arc

#: ("link", from, to), ("uplink", host) and ("downlink", host) in kbit/s; ("table", switch)
#: in entries, and so are ("meters", switch) and ("groups", switch); ("server", name) in MHz.
Resource = tuple[str, ...]
Footprint = dict[Resource, int]

#: Route versions wrap round at this number, because a label has 8 bits for the version.
VERSIONS = 256


def link_between(a: str, b: str) -> Arc:
    """A link's key: its two switches in sorted order, so that it is the same both ways."""
    return (a, b) if a < b else (b, a)


def spell_part(part: Part) -> str:
    """A part's name for a message: `s1`, or `link s1 - s2`."""
    return part if isinstance(part, str) else f"link {part[0]} - {part[1]}"


class Endpoint(NamedTuple):
    """A host on a switch or, in the simulator, the switch itself."""

    name: str
    switch: str


class Instance(NamedTuple):
    """A function running on a server, for as long as some placement passes through it."""

    number: int
    function: str
    server: str
    switch: str
    mhz: int
    max_kbps: int | None = None
    shared: bool = False

    @property
    def name(self) -> str:
        """Its id, as users see it."""
        return f"{self.function}-{self.number}"


#: Where a leg begins or ends.
Stop = Endpoint | Instance


class Leg(NamedTuple):
    """A tree of links that carries traffic under one label; a path is the case of one target.

    `links` lists each link after the link that leads to it. `stage` counts the functions between
    the leg and the source. After a balancer each backend has a leg that `selects` its packets.
    A protected path has a `backup` between the same switches, which shares no link with it.
    A path with a `trie` owns only its ingress entry, and shares the rest (`netmodel.sharing`).
    """

    origin: Stop
    targets: tuple[Stop, ...]
    links: tuple[Arc, ...]
    kbps: int
    reverse: bool = False
    stage: int = 0
    selects: bool = False
    backup: tuple[Arc, ...] = ()
    trie: Trie | None = None
    burst_ms: float = DEFAULT_BURST_MS
    queue: Queue = Queue.RESERVED
    #: How many entries its ingress takes. A range of ports needs several.
    ingress_entries: int = 1

    @property
    def shared(self) -> list[SharedEntry]:
        """The shared entries along it, from the last switch backwards."""
        return shared_entries(self.links, self.targets[0].name, self.trie) if self.trie else []

    @property
    def crankback(self) -> tuple[Arc, ...]:
        """The way back to the start of the backup, for a packet that finds the last link down."""
        return tuple((head, tail) for tail, head in self.links[-2::-1]) if self.backup else ()

    @property
    def shared_switches(self) -> list[str]:
        """The switches between its ends that both its path and its backup pass."""
        passed = {head for _, head in self.backup}
        return [head for _, head in self.links[:-1] if head in passed]

    def detour(self, crossed: int) -> tuple[Arc, ...]:
        """The whole way of a packet that finds the path down after it has crossed some links."""
        there = self.links[:crossed]
        return there + tuple((head, tail) for tail, head in there[::-1]) + self.backup

    @property
    def longest_detour(self) -> tuple[Arc, ...]:
        """The whole way of a packet that finds the last link down."""
        return self.detour(len(self.links) - 1)

    @property
    def arcs(self) -> tuple[Arc, ...]:
        """Every arc that its packets may take. Each needs `kbps`, and an entry at its head."""
        return self.links + self.crankback + self.backup if self.backup else self.links

    @property
    def forks(self) -> list[str]:
        """The switches that need an OpenFlow group: to branch, or to fail over to the backup."""
        ways = Counter([tail for tail, _ in self.links] + [t.switch for t in self.targets])
        if self.backup:
            return [tail for tail, _ in self.links]
        return [switch for switch, count in ways.items() if count > 1]

    @property
    def ingress(self) -> Hashable:
        """A key for its first flow entry. Legs of different routes with equal keys share it."""
        return self.origin, self.reverse, self.stage, self.selects and self.targets


class Bound(NamedTuple):
    """What a strict request is promised on one route."""

    #: The most that a packet waits in all its queues together, and the most that it takes in all.
    wait_us: int
    worst_us: int
    #: What its functions may add to the wait, and the largest packet that its meter must pass.
    processing_us: int
    mtu: int


class Route(NamedTuple):
    """One complete way to carry a request. Its `version` keeps its labels apart from others'."""

    legs: tuple[Leg, ...]
    delay_us: int
    version: int = 0
    instances: tuple[Instance, ...] = ()
    bound: Bound | None = None
    #: For a transfer, its rates until its deadline. The legs have the first of them.
    phases: tuple[Phase, ...] = ()

    def at_rate(self, kbps: int) -> "Route":
        """This route, which passes no function, with one steady rate forwards."""
        legs = tuple(leg if leg.reverse else leg._replace(kbps=kbps) for leg in self.legs)
        return self._replace(legs=legs, phases=())

    def in_phases(self, phases: tuple[Phase, ...]) -> "Route":
        """This route, which passes no function, with rates that vary."""
        return self.at_rate(phases[0].kbps)._replace(phases=phases)

    def arcs(self) -> list[Arc]:
        """Every arc that the route needs, in both directions, backups included."""
        return [arc for leg in self.legs for arc in leg.arcs]

    def switches(self) -> set[str]:
        """Every switch that the route needs, backups included."""
        return {leg.origin.switch for leg in self.legs} | {head for _, head in self.arcs()}

    def hosts(self) -> list[Endpoint]:
        """Where its traffic begins and ends."""
        stops = (
            stop for leg in self.legs if not leg.reverse for stop in (leg.origin, *leg.targets)
        )
        return [stop for stop in stops if isinstance(stop, Endpoint)]

    def through(self, instances: Sequence[Instance]) -> "Route":
        """This route, with other instances on the same switches in place of its own."""
        swap: dict[Stop, Stop] = dict(zip(self.instances, instances, strict=True))
        legs = tuple(
            leg._replace(
                origin=swap.get(leg.origin, leg.origin),
                targets=tuple(swap.get(target, target) for target in leg.targets),
            )
            for leg in self.legs
        )
        return self._replace(legs=legs, instances=tuple(instances))

    def bandwidth(self) -> Footprint:
        """The kbit/s that this route puts on each link and host link."""
        load: Footprint = {}
        for leg in self.legs:
            resources: list[Resource] = [("link", tail, head) for tail, head in leg.arcs]
            if _is_host(leg.origin):
                resources.append(("uplink", leg.origin.name))
            resources += [("downlink", t.name) for t in leg.targets if _is_host(t)]
            for resource in resources:
                load[resource] = load.get(resource, 0) + leg.kbps
        return load

    def loads(self) -> dict[Instance, int]:
        """The kbit/s that enter each instance, in its busier direction."""
        inflow: dict[tuple[Instance, bool], int] = {}
        for leg in self.legs:
            if isinstance(target := leg.targets[0], Instance):
                inflow[target, leg.reverse] = inflow.get((target, leg.reverse), 0) + leg.kbps
        return {i: max(inflow.get((i, False), 0), inflow.get((i, True), 0)) for i in self.instances}


def _is_host(stop: Stop) -> bool:
    return isinstance(stop, Endpoint) and stop.name != stop.switch


@dataclass(frozen=True, slots=True)
class Placement:
    """The routes that a request holds. The first carries the traffic; any others stand ready.

    Only one route carries at a time, so a link is charged the most that any route puts on it.
    All are installed, so entries add up, apart from an ingress that routes have in common.
    """

    routes: tuple[Route, ...]
    #: For replicas, one to a route: the probability that at least one of them works.
    reliability: float | None = None
    # These two are worked out at most once. They stay unset until then, which costs nothing.
    _footprint: Footprint = field(init=False, repr=False, compare=False)
    _charge: object = field(init=False, repr=False, compare=False)

    def __reduce__(self) -> tuple[object, ...]:
        return Placement, (self.routes, self.reliability)

    def remember(self, charge: object) -> None:
        """For a ledger: keep its own account of what this placement takes."""
        object.__setattr__(self, "_charge", charge)

    @property
    def footprint(self) -> Mapping[Resource, int]:
        """What the routes take from each resource, apart from `shared` entries.

        A table in which the routes have only shared entries is listed with 0.
        """
        if not hasattr(self, "_footprint"):
            object.__setattr__(self, "_footprint", self._add_up())
        return MappingProxyType(self._footprint)

    def _add_up(self) -> Footprint:
        footprint = self.routes[0].bandwidth()
        for route in self.routes[1:]:
            for resource, kbps in route.bandwidth().items():
                footprint[resource] = max(kbps, footprint.get(resource, 0))
        entries: dict[Hashable, tuple[str, int]] = {}
        for route in self.routes:
            for number, leg in enumerate(route.legs):
                # A route that is changing in place is here twice, under the same labels.
                for arc in leg.arcs:
                    if leg.trie:
                        footprint["table", arc[1]] = 0
                    else:
                        entries[route.version, route.instances, number, arc] = arc[1], 1
                entries[leg.ingress] = leg.origin.switch, leg.ingress_entries
        for switch, count in entries.values():
            table = ("table", switch)
            footprint[table] = footprint.get(table, 0) + count
        return footprint

    @property
    def has_commons(self) -> bool:
        """Whether it passes an instance, or is on a trie of shared entries."""
        for route in self.routes:
            if route.instances:
                return True
            for leg in route.legs:
                if leg.trie:
                    return True
        return False

    @property
    def burst_ms(self) -> float:
        """The longest burst that its meters allow; 0 if it carries nothing."""
        longest = 0.0
        for route in self.routes:
            if route.legs and route.legs[0].burst_ms > longest:
                longest = route.legs[0].burst_ms
        return longest

    @property
    def worst_us(self) -> int | None:
        """The longest that a packet can take, if it is a strict request's."""
        worst_us = None
        for route in self.routes:
            if route.bound and route.legs:
                worst_us = max(worst_us or 0, route.bound.worst_us)
        return worst_us

    @property
    def shared(self) -> dict[SharedEntry, None]:
        """Its shared entries as an ordered set, each after the one that it forwards to."""
        return {e: None for r in self.routes for leg in r.legs if leg.trie for e in leg.shared}

    @property
    def meters_and_groups(self) -> Footprint:
        """The number of meters and of groups that it needs on each switch."""
        taken: dict[Hashable, Resource] = {}
        for route in self.routes:
            for number, leg in enumerate(route.legs):
                if isinstance(leg.origin, Endpoint):
                    taken[leg.reverse, leg.origin.switch] = "meters", leg.origin.switch
                for switch in leg.forks:
                    taken[route.version, route.instances, number, switch] = "groups", switch
        return Counter(taken.values())

    @property
    def loads(self) -> dict[Instance, int]:
        """Each instance that it holds, with the most kbit/s that any route sends through it."""
        loads: dict[Instance, int] = {}
        for route in self.routes:
            if route.instances:
                for instance, kbps in route.loads().items():
                    loads[instance] = max(kbps, loads.get(instance, 0))
        return loads

    def after(self, held: "Placement") -> "Placement":
        """This placement, with route versions that let it be installed beside `held`.

        A route that `held` has too keeps its version, and so its rules.
        """
        kept = {route._replace(version=0): route.version for route in held.routes}
        newest = max(kept.values())
        ahead = ((newest + step) % VERSIONS for step in range(1, VERSIONS))
        free = (version for version in ahead if version not in kept.values())
        versions = (kept.get(route._replace(version=0)) for route in self.routes)
        routes = tuple(
            route._replace(version=next(free) if version is None else version)
            for route, version in zip(self.routes, versions, strict=True)
        )
        return Placement(routes, self.reliability)

    def overlap(self, new: "Placement") -> "Placement":
        """What a request holds while it changes from this placement to `new`."""
        return self.beside(new.after(self))

    def beside(self, other: "Placement") -> "Placement":
        """These routes, plus any of `other` that are not among them. No version changes."""
        added = tuple(route for route in other.routes if route not in self.routes)
        return Placement(self.routes + added, self.reliability) if added else self

    @property
    def route(self) -> Route:
        """The route that carries the traffic."""
        return self.routes[0]

    @property
    def links(self) -> list[Arc]:
        """The links that the active route crosses forwards, once for each crossing."""
        return [arc for leg in self.route.legs if not leg.reverse for arc in leg.links]

    @property
    def reverse_links(self) -> list[Arc]:
        """The same for its way back."""
        return [arc for leg in self.route.legs if leg.reverse for arc in leg.links]

    def crossed(self) -> set[Arc]:
        """Every link that it may cross, by `link_between`."""
        return {link_between(*arc) for route in self.routes for arc in route.arcs()}

    def parts(self) -> set[Part]:
        """Every link, switch and server that it passes."""
        parts: set[Part] = {instance.server for instance in self.loads}
        for kind, *names in self.footprint:
            if kind in ("link", "table"):
                parts.add(link_between(*names) if kind == "link" else names[0])
        return parts

    @property
    def entries(self) -> dict[str, int]:
        """The table entries that are its own, on each switch that it passes."""
        return {r[1]: amount for r, amount in self.footprint.items() if r[0] == "table"}
