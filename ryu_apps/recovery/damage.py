"""Which routes a failure affects. Only the data plane can show that one has stopped carrying."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple

from algorithms.routing.legs import delay_us, longest_us
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import (
    Arc,
    Endpoint,
    Leg,
    Resource,
    Route,
    link_between,
    spell_part,
)
from netmodel.queues import Queue
from ryu_apps.core.installer import Installer
from ryu_apps.core.known_network import GRACE_S
from ryu_apps.core.loop import Future

#: The two ends of a cut link report it one after the other. This is how long the second may take.
_OTHER_END_S = 1.0


class _Status(NamedTuple):
    state: object
    #: What rules are compiled from.
    wiring: object = None


class Damage:
    """Judges routes by the topology as it is now. `alarm` is called when time changes a verdict."""

    def __init__(self, installer: Installer, alarm: Callable[[], object]) -> None:
        self._installer, self._loop, self._topology = installer, installer.loop, installer.topology
        self._alarm = alarm
        self._revision, self._edition = -1, self._topology.edition
        self._statuses: dict[Resource, _Status] = {}
        #: When each unknown switch's grace period began. It restarts when another reconnects.
        self._lost_at: dict[str, float] = {}
        #: The arcs that are down though their tail has a carrier, each done once that is certain.
        self._half_cut: dict[Arc, Future[None]] = {}

    def survey(self) -> dict[Resource, bool]:
        """The resources that changed since the last call, each with whether its wiring did."""
        topology, wiring = self._topology, self._topology.wiring
        if self._revision == topology.revision:
            return {}
        self._revision = topology.revision
        if self._edition != topology.edition:  # a new file may have changed anything
            self._edition, self._statuses = topology.edition, {}
        self._follow_switches()
        now: dict[Resource, _Status] = {
            ("table", name): _Status(
                (switch.up, switch.tcam, switch.features, self._long_lost(name)),
                wiring.queues.get(name),
            )
            for name, switch in topology.switches.items()
        }
        half_cut, self._half_cut = self._half_cut, {}
        for (a, b), port in wiring.ports.items():
            up, near = topology.cable_is_up((a, b)), topology.port_is_up(a, port)
            if near and not up and (a, b) not in topology.forgotten:
                if (a, b) not in half_cut:
                    half_cut[a, b] = Future()
                    self._loop.spawn(self._confirm_half_cut((a, b), half_cut[a, b]))
                self._half_cut[a, b] = half_cut[a, b]
            quality = link_between(a, b) in topology.lossy, topology.delay_us[a, b]
            now["link", a, b] = _Status(
                (up, near, quality, self._is_half_cut((a, b)), topology.cables.get((a, b))),
                (port, wiring.ports[b, a]),
            )
        for name, place in wiring.hosts.items():
            up = topology.host_is_up(name)
            now["uplink", name] = _Status(up, place)
            now["downlink", name] = _Status(up, (place, wiring.joined.get(name)))
        for server in topology.declared.servers:
            state = topology.server_is_up(server), topology.server_is_down(server)
            now["server", server.name] = _Status(state, wiring.servers.get(server.name))
        before, self._statuses = self._statuses, now
        return {
            resource: resource not in before or before[resource].wiring != status.wiring
            for resource, status in now.items()
            if before.get(resource) != status
        }

    def _follow_switches(self) -> None:
        lost = [name for name, switch in self._topology.switches.items() if not switch.up]
        now, earlier = self._loop.now, self._lost_at
        # Switches reconnect one by one after an outage, so restart the grace period of the rest.
        recovering = not earlier.keys() <= set(lost)
        self._lost_at = {name: now if recovering else earlier.get(name, now) for name in lost}
        if now in self._lost_at.values():
            self._loop.sleep(GRACE_S + 0.01).then(self._look_again)

    def _is_half_cut(self, arc: Arc) -> bool:
        return arc in self._half_cut and self._half_cut[arc].done

    async def _confirm_half_cut(self, arc: Arc, certain: Future[None]) -> None:
        """A switch that says nothing of its port may be silent, and have turned to a backup.

        One that has only just connected may have the link again, with its LLDP still to come.
        """
        while self._half_cut.get(arc) is certain and not certain.done:
            ends = [self._topology.switch_is_up(s) and self._installer.channel(s) for s in arc]
            await self._loop.sleep(_OTHER_END_S)
            if all([end and await end.answers() for end in ends]):
                certain.set(None)
                self._look_again()

    def _look_again(self) -> None:
        self._revision = -1
        self._alarm()

    def _long_lost(self, switch: str) -> bool:
        return self._loop.now - self._lost_at.get(switch, float("inf")) >= GRACE_S

    def located(self, demand: Demand) -> Demand:
        """The demand with its hosts where they are now; the same object if none has moved."""
        hosts = self._topology.wiring.hosts

        def now(host: Endpoint) -> Endpoint:
            return Endpoint(host.name, hosts[host.name].switch) if host.name in hosts else host

        if all(now(host) == host for host in demand.hosts + demand.invited):
            return demand
        return replace(
            demand,
            source=now(demand.source),
            targets=tuple(map(now, demand.targets)),
            backends=tuple(map(now, demand.backends)),
            invited=tuple(map(now, demand.invited)),
        )

    def carries(self, route: Route) -> bool:
        """Whether packets still get through, if only by a backup."""
        return (
            bool(route.legs)
            and not self._topology.absent(route.hosts())
            and all(self._whole(leg.links) or self._turns_back(leg) for leg in route.legs)
        )

    def sound(self, route: Route) -> bool:
        """Whether a route that carries has its backups, and no switch that has long been silent."""
        arcs = route.arcs()
        return self._whole(arcs) and not any(self._long_lost(head) for _, head in arcs)

    def lossy(self, route: Route) -> list[Arc]:
        """The links of a route that lose packets."""
        lossy = self._topology.lossy
        return sorted(lossy.intersection(starmap(link_between, route.arcs()))) if lossy else []

    def fault(self, route: Route) -> Reason | None:
        """Names what keeps a route from being `sound`, or from carrying."""
        for a, b in route.arcs():
            if not self._topology.cable_is_up((a, b)):
                return Reason("unreachable", f"{spell_part(link_between(a, b))} is down")
            if self._long_lost(b):
                return Reason("switch", f"{b} is not connected")
        return self._topology.absent(route.hosts())

    def late(self, demand: Demand, route: Route) -> bool:
        """Whether a route, its backup or the detour that it is on misses the delay bound."""
        topology, bound_us = self._topology, demand.max_delay_us
        if bound_us is None:
            return False
        if route.bound and route.legs:
            switches = filter(topology.switch_is_up, route.switches())
            worst_us = longest_us(topology, demand, route) + route.bound.wait_us
            queued = all(topology.has_queue(switch, Queue.STRICT) for switch in switches)
            return worst_us > bound_us or not queued
        takes_us = [delay_us(topology, demand, route.legs, reverse) for reverse in (False, True)]
        for leg in route.legs:
            if leg.backup:
                cuts = (i for i, arc in enumerate(leg.links) if not topology.cable_is_up(arc))
                takes_us.append(sum(topology.delay_us[arc] for arc in leg.detour(next(cuts, 0))))
        return max(takes_us) > bound_us

    def _turns_back(self, leg: Leg) -> bool:
        # Fast failover sees only a port without a carrier, and not a link gone mute.
        cut = next(arc for arc in leg.links if not self._whole([arc]))
        return bool(leg.backup) and self._whole(leg.backup) and not self._is_half_cut(cut)

    def _whole(self, arcs: Iterable[Arc]) -> bool:
        return all(map(self._topology.cable_is_up, arcs))
