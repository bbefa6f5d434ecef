"""Where a request's traffic goes, and what that takes from the network."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

#: One direction of a link: (from switch, to switch).
Arc = tuple[str, str]

#: ("link", from, to), ("uplink", host) and ("downlink", host) in kbit/s; ("table", switch)
#: in entries.
Resource = tuple[str, ...]
Footprint = dict[Resource, int]

#: Route versions wrap round at this number, the room that a label has for them.
VERSIONS = 256


class Endpoint(NamedTuple):
    """A host on a switch or, in the simulator, the switch itself."""

    name: str
    switch: str


class Leg(NamedTuple):
    """A tree of links that carries traffic under one label; a path is the case of one target.

    `links` lists each link after the link that leads to it.
    """

    origin: Endpoint
    targets: tuple[Endpoint, ...]
    links: tuple[Arc, ...]
    kbps: int
    reverse: bool = False

    @property
    def ingress(self) -> Hashable:
        """Equal for the legs of different routes that begin at one and the same table entry."""
        return self.origin, self.reverse


class Route(NamedTuple):
    """One complete way to carry a request. Its `version` keeps its labels apart from others'."""

    legs: tuple[Leg, ...]
    delay_us: int
    version: int = 0

    def bandwidth(self) -> Footprint:
        """The kbit/s that this route puts on each link and host link."""
        load: Footprint = {}
        for leg in self.legs:
            resources: list[Resource] = [("link", tail, head) for tail, head in leg.links]
            if leg.origin.name != leg.origin.switch:
                resources.append(("uplink", leg.origin.name))
            resources += [("downlink", t.name) for t in leg.targets if t.name != t.switch]
            for resource in resources:
                load[resource] = load.get(resource, 0) + leg.kbps
        return load


@dataclass(frozen=True, slots=True)
class Placement:
    """The routes that a request holds. The first carries the traffic; any others stand ready.

    Only one route carries at a time, so a link is charged the most that any route puts on it.
    All are installed, so entries add up, apart from an ingress that routes have in common.
    """

    routes: tuple[Route, ...]
    _footprint: Footprint = field(init=False, repr=False, compare=False, default_factory=dict)

    @property
    def footprint(self) -> Footprint:
        """What the routes take from each resource. Worked out when it is first asked for."""
        if not self._footprint:
            self._footprint.update(self._add_up())
        return self._footprint

    def _add_up(self) -> Footprint:
        footprint = self.routes[0].bandwidth()
        for route in self.routes[1:]:
            for resource, kbps in route.bandwidth().items():
                footprint[resource] = max(kbps, footprint.get(resource, 0))
        ingresses = set()
        for route in self.routes:
            for leg in route.legs:
                switches = [head for _, head in leg.links]
                if (ingress := leg.ingress) not in ingresses:
                    ingresses.add(ingress)
                    switches.append(leg.origin.switch)
                for switch in switches:
                    table = ("table", switch)
                    footprint[table] = footprint.get(table, 0) + 1
        return footprint

    @property
    def route(self) -> Route:
        """The route that carries the traffic."""
        return self.routes[0]

    @property
    def links(self) -> list[Arc]:
        """Each forward traversal of a link."""
        return [arc for leg in self.route.legs if not leg.reverse for arc in leg.links]

    @property
    def entries(self) -> dict[str, int]:
        """Table entries per switch."""
        return {r[1]: amount for r, amount in self.footprint.items() if r[0] == "table"}
