"""The route of each replica of one demand."""

from collections import Counter
from collections.abc import Sequence

from algorithms.chains.walks import Walks, length, obstacle, weighted_router
from algorithms.ledger import Ledger
from algorithms.routing.router import Router
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Endpoint, Placement, Route


def shared_entries(route: Route) -> Counter[str]:
    """By switch, the entries that take traffic from hosts. All replicas have them in common."""
    return Counter(leg.origin.switch for leg in route.legs if isinstance(leg.origin, Endpoint))


class Routes:
    """Routes for a demand that has endpoints, on a ledger where it holds nothing.

    Whether a server has room is left to the caller, which can so tell full from out of reach.
    """

    def __init__(self, ledger: Ledger, demand: Demand, settings: Settings) -> None:
        self._ledger, self._demand, self._simple = ledger, demand, settings.simple_paths
        self._router = weighted_router(ledger, settings)
        #: By server: its route if it were the only replica, what that weighs, or why it has none.
        self.alone: dict[str, Route] = {}
        self.lengths: dict[str, float] = {}
        self.refusals: dict[str, Reason] = {}
        router = self._beside(())
        if reason := obstacle(router.ledger, demand):
            self.refusals = {server.name: reason for server in ledger.open_servers()}
            return
        walks = Walks(router, demand, self._simple)
        for server in ledger.open_servers():
            found = walks.through(server)
            if isinstance(found, Reason):
                self.refusals[server.name] = found
            else:
                self.alone[server.name] = found.placement.route
                self.lengths[server.name] = length(router, found)

    def _beside(self, routes: Sequence[Route]) -> Router:
        """A router for one more replica, which shares bandwidth with `routes`, but not entries."""
        scratch = self._ledger.copy()
        for server in scratch.open_servers():
            scratch.residual[scratch.slots["server", server.name]] = self._demand.mhz
        if routes:
            entries = Counter(Placement(tuple(routes)).entries) - shared_entries(routes[0])
            for switch, count in entries.items():
                scratch.residual[scratch.slots["table", switch]] -= count
        return self._router._replace(ledger=scratch)

    def spare_entries(self) -> None:
        """From now on, take the routes with the fewest hops, however busy their links are."""
        self._router = self._router._replace(weights=self._router.weights * 0 + 1)
        router = self._beside(())
        walks = Walks(router, self._demand, self._simple)
        for server in walks.servers:
            if server.name in self.alone and not isinstance(found := walks.through(server), Reason):
                self.alone[server.name] = found.placement.route

    def add(self, routes: Sequence[Route], server: Server) -> Route | Reason:
        """A route through a server in `alone` that fits the ledger together with `routes`."""
        route = self.alone[server.name]
        if not isinstance(self._ledger.quote(Placement((*routes, route))), Reason):
            return route
        found = Walks(self._beside(routes), self._demand, self._simple).through(server)
        if isinstance(found, Reason):
            return found
        route = found.placement.route
        charge = self._ledger.quote(Placement((*routes, route)))
        return charge if isinstance(charge, Reason) else route
