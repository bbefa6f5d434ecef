"""Procedure 3.1: the walks that take one demand through a server, or why there is none."""

from collections import Counter
from collections.abc import Sequence
from math import inf

from algorithms.books import Books
from algorithms.chains.conflicts import crossing, simple_route, untangle
from algorithms.chains.server_distances import ServerDistances
from algorithms.ledger import Ledger
from algorithms.routing.exponential import ExponentialWeights
from algorithms.routing.router import Candidate, Router
from algorithms.routing.search import BLOCKED
from algorithms.routing.trees import TREES
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Instance
from netmodel.units import to_kbps, to_mbps

#: Of the reasons that different servers give, the one that came closest to a placement is told.
_CLOSEST_FIRST = ("policy", "delay", "bandwidth", "tcam", "compute", "switch", "unreachable")


def weighted_router(ledger: Ledger, settings: Settings) -> Router:
    """A router on equation 3.17 as the ledger stands: a base to the power of utilization."""
    return Router(ledger, ExponentialWeights(settings)(ledger) + 1, TREES[settings.tree])


def length(router: Router, candidate: Candidate) -> float:
    """What a walk weighs: a link counts each time that it is used, a server for each instance."""
    total = router.cost(candidate)
    if not router.per_mbps:
        slots, route = router.ledger.slots, candidate.placement.route
        uses = Counter(slots["link", *arc] for leg in route.legs for arc in leg.links)
        uses.update(slots["server", instance.server] for instance in route.instances)
        # `Router.cost` has counted each of them once.
        total += sum(router.weights.item(slot) * (n - 1) for slot, n in uses.items() if n > 1)
    return total


def candidates(router: Router, demand: Demand, simple: bool = False) -> list[Candidate]:
    """The cheapest walk found through each server that can take the demand, cheapest first."""
    if obstacle(router.ledger, demand):
        return []
    walks = Walks(router, demand, simple)
    found = (walks.through(server) for server in walks.servers if walks.floor(server) < BLOCKED)
    return sorted((c for c in found if isinstance(c, Candidate)), key=lambda c: length(router, c))


def cheapest(router: Router, demand: Demand, simple: bool = False) -> Candidate | Reason:
    """The cheapest walk through any server, or the bottleneck."""
    if reason := obstacle(router.ledger, demand):
        return reason
    walks = Walks(router, demand, simple)
    return walks.best(walks.servers)


def obstacle(ledger: Books, demand: Demand) -> Reason | None:
    """What rules a demand out before any search."""
    if missing := ledger.graph.missing(end.switch for end in (demand.source, *demand.receivers)):
        return missing
    if not (servers := ledger.open_servers()):
        return Reason("compute", f"the chain needs {demand.mhz} MHz, and there is no server")
    for stage, (function, kbps) in enumerate(zip(demand.chain, demand.rates, strict=False), 1):
        replies = max(1, len(demand.backends)) if stage == len(demand.chain) else 1
        kbps = max(kbps, replies * demand.reverse_kbps)
        if function.max_mbps and kbps > to_kbps(function.max_mbps):
            return Reason(
                "compute",
                f"an instance of {function.name} carries {function.max_mbps:.10g} Mbit/s at most, "
                f"and the request needs {to_mbps(kbps):.10g}",
            )
    return _no_room(ledger, demand, servers)


def _no_room(ledger: Books, demand: Demand, servers: Sequence[Server]) -> Reason | None:
    roomiest = max((server.name for server in servers), key=ledger.free_mhz)
    reason = ledger.shortfall({ledger.slots["server", roomiest]: demand.mhz})
    if reason and len(servers) > 1:
        return reason.reworded(f"no server has room: {reason.message}")
    return reason


class Walks:
    """The walks open to a demand without an `obstacle`, until the ledger next changes."""

    def __init__(self, router: Router, demand: Demand, simple: bool = False) -> None:
        self._router, self._demand, self._simple = router, demand, simple
        self.survey = ServerDistances(router, demand)
        ledger, mhz = router.ledger, demand.mhz
        #: Those with room for the chain.
        self.servers = [s for s in ledger.open_servers() if max(0, ledger.free_mhz(s.name)) >= mhz]

    def floor(self, server: Server) -> float:
        """A lower bound on the `length` of any walk through a server."""
        router, demand = self._router, self._demand
        slots, weight = router.ledger.slots, router.weights.item
        # Arcs pay for the entries at their heads, which leaves the first entry of each leg.
        entries = weight(slots["table", demand.source.switch])
        entries += weight(slots["table", server.switch]) * len(demand.chain)
        compute = weight(slots["server", server.name])
        compute *= to_mbps(demand.mhz) if router.per_mbps else len(demand.chain)
        return self.survey.least(server) + entries + compute

    def best(self, servers: Sequence[Server]) -> Candidate | Reason:
        """The cheapest walk through one of `servers`. Only those that could win are laid out."""
        best, least = None, inf
        refusals: dict[str, Reason] = {}
        ranked = sorted(((self.floor(server), server) for server in servers), key=lambda r: r[0])
        for floor, server in ranked:
            # The margin keeps rounding from making every tie worth a look.
            if (best and floor >= least * (1 - 1e-7)) or (refusals and floor >= BLOCKED):
                break
            found = self.through(server)
            if isinstance(found, Reason):
                refusals[server.name] = found
            elif (weight := length(self._router, found)) < least:
                best, least = found, weight
        return best or self._bottleneck(refusals)

    def through(self, server: Server) -> Candidate | Reason:
        """The cheapest walk found through one server."""
        router, demand = self._router, self._demand
        instances = tuple(router.ledger.new_instance(f, server) for f in demand.chain)
        found = self._walk(server, instances)
        if isinstance(found, Reason) or not self._simple:
            return found
        if not (met := crossing(found.placement.route.legs)):
            return found
        return simple_route(router, demand, instances) or Reason(
            "policy",
            f"it fits, but its walk through {server.name} visits {met[2]} twice, "
            "and only simple paths are allowed",
        )

    def _walk(self, server: Server, instances: tuple[Instance, ...]) -> Candidate | Reason:
        router, demand = self._router, self._demand
        if self.survey.least(server) >= BLOCKED:
            return router.route(demand, instances)
        found = router.assemble(demand, instances, self.survey.paths(server))
        if isinstance(found, Reason):
            found = router.route(demand, instances)
        if isinstance(found, Reason):
            return untangle(router, demand, instances) or found
        return found

    def _bottleneck(self, refusals: dict[str, Reason]) -> Reason:
        ledger, demand = self._router.ledger, self._demand
        reason = min(refusals.values(), key=lambda r: _CLOSEST_FIRST.index(r.code))
        if reason.code == "delay":
            slow = [s for s in self.servers if refusals.get(s.name, ("",))[0] == "delay"]
            fastest = min(slow, key=ServerDistances(self._router, demand, by_delay=True).least).name
            return refusals[fastest].reworded(f"through {fastest}, {refusals[fastest].message}")
        if reason.code == "unreachable":
            # The servers with room are cut off. If others are not, then room is what is lacking.
            connected = [s for s in ledger.open_servers() if self.survey.least(s) < inf]
            return (_no_room(ledger, demand, connected) if connected else None) or reason
        return reason


def book(ledger: Ledger, demand: Demand, candidate: Candidate) -> None:
    """Reserve a walk that is known to fit."""
    refusal = ledger.reserve(demand.id, candidate.placement)
    assert refusal is None, refusal
