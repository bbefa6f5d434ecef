"""Books stored requests again, as far as the network file now allows."""

import logging
from collections.abc import Iterator
from dataclasses import replace

from netmodel.api import EventKind
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.placement import Route
from ryu_apps.core.core import Core
from ryu_apps.core.event_messages import narrate
from ryu_apps.core.protocols import StoreError
from ryu_apps.core.records import AtRisk, Placed, Record, Unplaced
from ryu_apps.core.topology import Topology
from ryu_apps.planning.restating import addresses_of, readdressed, remeasured, renamed, resized

log = logging.getLogger(__name__)


async def adopt(core: Core, stored: list[Record]) -> list[Record]:
    """Book the records, the most valuable first. Returns those that could not stay as stored."""
    topology, rank = core.topology, core.engine.settings.rank
    addresses, changed, moving = addresses_of(topology), [], []
    # What is running comes before reservations, of which many may be over.
    ranked = sorted(stored, key=lambda r: (r.scheduled, rank(r.demand)))
    async for record in core.loop.paced(ranked):
        current = _restated(topology, readdressed(renamed(topology, record), addresses))
        lost = current.reason if record.placement and not current.placement else None
        reason = lost or core.adopt(current)
        if reason:
            if topology.declared == Network():
                raise _file_forgotten(record, reason)
            log.warning("%s has lost its room: %s", record.id, reason.message)
            current = _adopt_degraded(core, current, reason)
            if record.placement:
                kind: EventKind = "at_risk" if record.scheduled else "degraded"
                narrate(core.history, kind, record, current)
        elif record.spare and not current.spare and topology.declared == Network():
            raise _file_forgotten(record, Reason("compute", "its servers are unknown"))
        if current != record:
            changed.append(current)
        if current.installed and current.spare:
            moving.append(current)
    for record in moving:
        core.adopt_spare(record)
    return changed


def _adopt_degraded(core: Core, record: Record, reason: Reason) -> Record:
    """Book what a degraded request keeps, or nothing if even that has no room."""
    degraded = record.degraded(reason)
    if core.adopt(degraded) is None:
        return degraded
    ousted = degraded.ousted(reason)
    core.adopt(ousted)
    return ousted


def _file_forgotten(record: Record, reason: Reason) -> StoreError:
    return StoreError(
        f"the store was written with a network file, and without one {record.id} would be cut off "
        f"({reason.message}); give --network again, or choose another folder with --state"
    )


def _restated(topology: Topology, record: Record) -> Record:
    """The record, with the delays, sizes and reliability that the network file gives now.

    Recovery then moves it if it misses its delay bound, or adds replicas if it has too few.
    """
    demand, placement = record.demand, record.placement
    for route in placement.routes if placement else ():
        for reason in _gone(topology, demand, route):
            return _restated(topology, record.degraded(reason))
    left = (route for route in record.spare if not any(_gone(topology, demand, route)))
    spare, standing = tuple(resized(demand, route) for route in left), record.standing
    if isinstance(standing, Unplaced):
        return replace(record, standing=Unplaced(standing.reason, spare))
    placement = remeasured(topology, demand, standing.placement)
    if isinstance(standing, AtRisk):
        return replace(record, standing=AtRisk(placement, standing.reason))
    return replace(record, standing=Placed(placement, spare))


def _gone(topology: Topology, demand: Demand, route: Route) -> Iterator[Reason]:
    """A reason for each part that a route needs, and the network no longer has."""
    wiring = topology.wiring
    if reason := topology.withdrawn(demand):
        yield reason
    for i in route.instances:
        places = ((server.name, server.switch) for server in topology.declared.servers)
        if i.server not in wiring.servers or (i.server, i.switch) not in places:
            yield Reason("compute", f"server {i.server} is not on {i.switch}")
    for name, switch in route.hosts():
        if name not in wiring.hosts or wiring.hosts[name].switch != switch:
            yield Reason("unreachable", f"host {name} is not up on {switch}")
    for a, b in route.arcs():
        if (a, b) not in wiring.ports:
            yield Reason("unreachable", f"link {a} - {b} is gone")
