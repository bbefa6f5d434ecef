"""What has stopped carrying traffic, in the terms of a placement's footprint."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace

from flowrules.wiring import Wiring
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import Arc, Endpoint, Leg, Resource, Route
from ryu_apps.discovery.topology import Topology

#: How long a switch that has lost only its control connection is trusted to go on forwarding.
GRACE_S = 5.0
#: The two ends of a cut link report it one after the other. This is how long the second may take.
_OTHER_END_S = 1.0


class Damage:
    """The state of the network at the last `survey`."""

    def __init__(self, topology: Topology, clock: Callable[[], float] = time.monotonic) -> None:
        self._topology = topology
        self._clock = clock
        self._revision = -1
        self._grace_ends: dict[str, float] = {}
        #: The arcs that are down at their head alone, and until when their tail may still follow.
        self._half_cut: dict[Arc, float] = {}
        self._next_end = float("inf")
        self._followed, self._surveyed = Wiring(), Wiring()
        #: The links, switches and hosts that carry nothing.
        self.down: set[Resource] = set()
        #: Those whose ports or addresses may differ from what installed rules say.
        self.rewired: set[Resource] = set()

    @property
    def outdated(self) -> bool:
        """Whether the topology has changed, or a grace has run out, since the last survey."""
        return self._revision != self._topology.revision or self._next_end <= self._clock()

    def survey(self) -> None:
        """Look at the topology afresh."""
        topology, now = self._topology, self._clock()
        wiring, old = topology.wiring, self._followed
        self._revision = topology.revision
        self._grace_ends = {
            name: self._grace_ends.get(name, now + GRACE_S)
            for name, switch in topology.switches.items()
            if not switch.up
        }
        ends = self._grace_ends
        self._half_cut = {
            (a, b): self._half_cut.get((a, b), now + _OTHER_END_S)
            for (a, b), port in wiring.ports.items()
            if topology.port_is_up(a, port) and not topology.port_is_up(b, wiring.ports[b, a])
        }
        coming = (end for end in (*ends.values(), *self._half_cut.values()) if end > now)
        self._next_end = min(coming, default=float("inf"))
        self.down = {("table", name) for name, end in ends.items() if end <= now}
        self.down |= {("link", *arc) for arc in wiring.ports if not topology.cable_is_up(arc)}
        self.down |= _host_links(name for name in wiring.hosts if not topology.host_is_up(name))
        self.rewired = _host_links(n for n, at in wiring.hosts.items() if old.hosts.get(n) != at)
        for (a, b), port in wiring.ports.items():
            if old.ports.get((a, b)) != port:
                self.rewired |= {("link", a, b), ("link", b, a)}
        self.rewired |= {
            ("table", server.switch)
            for server in topology.declared.servers
            if old.servers.get(server.name) != wiring.servers.get(server.name)
        }
        self._surveyed = Wiring(dict(wiring.ports), dict(wiring.hosts), dict(wiring.servers))

    def followed(self) -> None:
        """Note that all rules now agree with the wiring of the last survey."""
        self._followed = self._surveyed

    def located(self, demand: Demand) -> Demand:
        """The demand with its hosts where they are now; the same object if none has moved."""
        hosts = self._topology.wiring.hosts

        def now(host: Endpoint) -> Endpoint:
            return Endpoint(host.name, hosts[host.name].switch) if host.name in hosts else host

        if all(now(host) == host for host in (demand.source, *demand.targets, *demand.backends)):
            return demand
        return replace(
            demand,
            source=now(demand.source),
            targets=tuple(map(now, demand.targets)),
            backends=tuple(map(now, demand.backends)),
        )

    def intact(self, route: Route) -> bool:
        """Whether every link and switch of a route works, backups included."""
        return all(self._works(leg, leg.arcs) for leg in route.legs)

    def carries(self, route: Route) -> bool:
        """Whether packets still get through, if only by a backup."""
        return all(
            self._works(leg, leg.links) or (leg.backup and self._turns_back(leg))
            for leg in route.legs
        )

    def _turns_back(self, leg: Leg) -> bool:
        # Fast failover sees only a port without a carrier, and not a switch or link gone mute.
        topology = self._topology
        first = next((arc for arc in leg.links if not self._works(leg, [arc])), None)
        if first is None or not self._works(leg, leg.backup):
            return False
        awaited = self._half_cut.get(first, 0) > self._clock()
        return awaited or not topology.port_is_up(first[0], topology.wiring.ports[first])

    def _works(self, leg: Leg, arcs: Iterable[Arc]) -> bool:
        down = self.down
        return ("table", leg.origin.switch) not in down and not any(
            ("link", tail, head) in down or ("table", head) in down for tail, head in arcs
        )


def absent_host(topology: Topology, demand: Demand) -> Reason | None:
    """Why a demand cannot be carried, if one of its hosts is not where it says."""
    for name, switch in (demand.source, *demand.receivers):
        if not topology.host_is_up(name) or topology.wiring.hosts[name].switch != switch:
            return Reason("unreachable", f"host {name} is not up on {switch}")
    return None


def _host_links(names: Iterable[str]) -> set[Resource]:
    return {(kind, name) for name in names for kind in ("uplink", "downlink")}
