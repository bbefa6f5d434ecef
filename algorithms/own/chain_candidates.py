"""A few different placements of one chain, each of which fits. Nothing is booked."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from algorithms.chains.server_distances import ServerDistances
from algorithms.chains.walks import Walks, cheapest, obstacle, weighted_router
from algorithms.ledger import Ledger
from algorithms.own.instances import instances_at
from algorithms.replicas.replica_sites import Sites
from algorithms.routing.search import BLOCKED
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Instance, Placement

#: For each function of a chain, the instance that it joins or the server on which it is launched.
_Places = tuple[Instance | Server, ...]


def chain_candidates(
    ledger: Ledger, demand: Demand, settings: Settings, most: int
) -> list[Placement] | Reason:
    """From one to `most` placements, or why none was found."""
    if demand.replicated:
        return _replicated(ledger, demand, settings, most)
    if demand.shared:
        return _shared(ledger, demand, settings, most)
    return _dedicated(ledger, demand, settings, most)


def _dedicated(
    ledger: Ledger, demand: Demand, settings: Settings, most: int
) -> list[Placement] | Reason:
    """Each has the whole chain on another server. Light walks and idle servers come first."""
    if reason := obstacle(ledger, demand):
        return reason
    router, placements = weighted_router(ledger, settings), list[Placement]()
    walks = Walks(router, demand, settings.simple_paths)
    for server in sorted(walks.servers, key=walks.floor):
        if len(placements) == most or walks.floor(server) >= BLOCKED:
            break
        if not isinstance(found := walks.through(server), Reason):
            placements.append(found.placement)
    if placements:
        return placements
    found = cheapest(router, demand, settings.simple_paths)
    return found if isinstance(found, Reason) else [found.placement]


def _replicated(
    ledger: Ledger, demand: Demand, settings: Settings, most: int
) -> list[Placement] | Reason:
    """Each has the fewest replicas that will do, and shuns the servers of those before it."""
    sites, taken = Sites(ledger, demand, settings), Counter[str]()
    by_servers: dict[frozenset[str], Placement] = {}
    ranked = None
    for _ in range(most):
        if isinstance(found := sites.place(ranked), Reason):
            return list(by_servers.values()) or found
        servers = frozenset(instance.server for instance in found.loads)
        by_servers.setdefault(servers, found)
        taken.update(servers)
        ranked = sorted(sites.usable, key=lambda s: (taken[s.name], -ledger.free_mhz(s.name)))
    return list(by_servers.values())


def _shared(
    ledger: Ledger, demand: Demand, settings: Settings, most: int
) -> list[Placement] | Reason:
    """The ways of sharing take turns. In its turn, each adds its next placement that fits."""
    obstructed = obstacle(ledger, demand)
    if obstructed and obstructed.code == "unreachable":  # a lack of MHz leaves it sharing
        return obstructed
    router = weighted_router(ledger, settings)
    servers = sorted(ledger.open_servers(), key=ServerDistances(router, demand).least)
    ways = _Sharing(ledger, demand, servers).ways()
    placements, refusals, tried = list[Placement](), list[Reason](), set[_Places]()
    while ways and len(placements) < most:
        way = ways.pop(0)
        for places in way:
            if places is None or places in tried:
                continue
            tried.add(places)
            found = router.place(demand, instances_at(ledger, demand, places))
            if isinstance(found, Reason):
                refusals.append(found)
                continue
            placements.append(found)
            ways.append(way)
            break
    if placements:
        return placements
    if refusals:
        return refusals[0]
    return obstructed or Reason("compute", "no instance has room, and no server has room for one")


class _Sharing:
    """Where the functions of a shared chain could go. `servers` has the nearest first."""

    def __init__(self, ledger: Ledger, demand: Demand, servers: Sequence[Server]) -> None:
        self._ledger, self._demand, self._servers = ledger, demand, servers
        #: By server, the running instances of the chain's functions, the oldest first.
        self._running: dict[str, list[Instance]] = {server.name: [] for server in servers}
        wanted = {function.name for function in demand.chain}
        for instance in sorted(i for i in ledger.instances if i.shared and i.function in wanted):
            if instance.server in self._running:
                self._running[instance.server].append(instance)

    def ways(self) -> list[Iterator[_Places | None]]:
        """Share all that can be shared; launch everything; and share only what one server runs."""
        servers = self._servers
        hosting = [server for server in servers if self._running[server.name]]
        return [
            (self._places(first, [first, *hosting]) for first in servers),
            (self._places(first, []) for first in servers),
            (self._places(first, [first]) for first in hosting),
        ]

    def _places(self, first: Server, sharing: Iterable[Server]) -> _Places | None:
        """Join an instance on one of `sharing`, or else launch one, on `first` if it has room."""
        ledger, demand = self._ledger, self._demand
        running = [instance for server in sharing for instance in self._running[server.name]]
        places, launched_mhz = list[Instance | Server](), Counter[str]()
        for function, kbps in zip(demand.chain, demand.rates, strict=False):
            alike = (i for i in running if i.function == function.name and i not in places)
            if instance := next((i for i in alike if self._has_room(i, kbps)), None):
                places.append(instance)
                continue
            for server in chain([first], self._servers):
                if ledger.free_mhz(server.name) - launched_mhz[server.name] >= function.mhz:
                    launched_mhz[server.name] += function.mhz
                    places.append(server)
                    break
            else:
                return None
        return tuple(places)

    def _has_room(self, instance: Instance, kbps: int) -> bool:
        load = self._ledger.load(instance) + max(kbps, self._demand.reverse_kbps)
        return instance.max_kbps is None or load <= instance.max_kbps
