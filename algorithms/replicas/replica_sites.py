"""The replicas of one demand: the fewest that meet its target, or the best that can be had."""

from collections.abc import Sequence
from dataclasses import replace

from algorithms.batch import Plan, Problem
from algorithms.ledger import Ledger
from algorithms.replicas.reliability import Target, count_replicas, safest_first
from algorithms.replicas.routes import Routes
from algorithms.settings import Settings
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.network import Server
from netmodel.placement import Placement, Route

#: Routes that do not fit together may be tried in very many combinations. This ends the search.
_MOST_DEAD_ENDS = 200


def add_replicas(
    ledger: Ledger, demand: Demand, kept: Sequence[Route], settings: Settings | None = None
) -> Placement | Reason:
    """Top `kept` up to the demand's target, in place of what the demand holds. Books nothing.

    The kept routes stay first, in their order. New ones get versions that are not in use.
    """
    held = ledger.placements.get(demand.id)
    if held:
        ledger = ledger.copy()
        ledger.release(demand.id)
    outcome = Sites(ledger, demand, settings or Settings(), kept).place()
    if isinstance(outcome, Reason) or not (held or kept):
        return outcome
    return outcome.after(Placement((*(held.routes if held else ()), *kept)))


def top_up(problem: Problem) -> Plan:
    """For each demand, as many replicas as it asked for or, failing that, one more than it has."""
    ledger, outcomes = problem.ledger, {}
    for demand in problem.demands:
        kept = held.routes if (held := ledger.placements.get(demand.id)) else ()
        outcome = add_replicas(ledger, demand, kept, problem.settings)
        if isinstance(outcome, Reason):
            one_more = replace(demand, reliability=None, replicas=len(kept) + 1)
            outcome = add_replicas(ledger, one_more, kept, problem.settings)
        if not isinstance(outcome, Reason):
            outcome = ledger.reserve(demand.id, outcome) or outcome
        outcomes[demand.id] = outcome
    return Plan(outcomes)


class Sites:
    """Where a demand that holds nothing can have replicas, until the ledger next changes."""

    def __init__(
        self, ledger: Ledger, demand: Demand, settings: Settings, kept: Sequence[Route] = ()
    ) -> None:
        self._ledger, self._demand, self._kept = ledger, demand, list(kept)
        self.target = Target.of(demand)
        self.routes = Routes(ledger, demand, settings) if demand.targets else None
        taken = {route.instances[0].server for route in kept}
        self._held = [server for server in ledger.network.servers if server.name in taken]
        self._open = [server for server in ledger.open_servers() if server.name not in taken]
        self._reached = [s for s in self._open if not self.routes or s.name in self.routes.alone]
        mhz = demand.mhz
        #: The servers that are within reach and have room.
        self.usable = [s for s in self._reached if max(0, ledger.free_mhz(s.name)) >= mhz]
        self._dead_ends = 0

    def place(self, ranked: Sequence[Server] | None = None) -> Outcome:
        """The fewest replicas on servers from `ranked`, the earlier the better.

        By default any server will do: those with the lightest routes first, then the roomiest.
        """
        if ranked is None:
            lengths = self.routes.lengths if self.routes else {}
            free = self._ledger.free_mhz
            servers = sorted(self.usable, key=lambda s: (lengths.get(s.name, 0), -free(s.name)))
        else:
            usable = {server.name for server in self.usable}
            servers = [server for server in ranked if server.name in usable]
        fewest = self.target.fewest(servers, self._held)
        if fewest is None:
            return self._refusal(servers)
        found = self._search(servers, fewest)
        if not found and self.routes and self.routes.alone:
            self.routes.spare_entries()
            found = self._search(servers[::-1], fewest)
        return found or self._crowded(servers)

    def _search(self, servers: Sequence[Server], fewest: int) -> Placement | None:
        self._dead_ends = 0
        for count in range(fewest, len(servers) + 1):
            if found := self._extend(self._held, self._kept, servers, count):
                return found
        return None

    def _extend(
        self, chosen: list[Server], routes: list[Route], servers: Sequence[Server], count: int
    ) -> Placement | None:
        """Add `count` of `servers`, passing over any after which the target is out of reach."""
        if not count:
            return self._placement(chosen, routes)
        for index, server in enumerate(servers[: len(servers) - count + 1]):
            if self._dead_ends >= _MOST_DEAD_ENDS:
                break
            rest = servers[index + 1 :]
            if not self.target.met_by([*chosen, server, *safest_first(rest)[: count - 1]]):
                continue
            route = self._route(routes, server)
            if isinstance(route, Reason):
                self._dead_ends += 1
            elif found := self._extend([*chosen, server], [*routes, route], rest, count - 1):
                return found
        return None

    def _route(self, routes: Sequence[Route], server: Server) -> Route | Reason:
        if self.routes:
            return self.routes.add(routes, server)
        demand, new = self._demand, self._ledger.new_instance
        return Route((), demand.processing_us, 0, tuple(new(f, server) for f in demand.chain))

    def _placement(self, servers: Sequence[Server], routes: Sequence[Route]) -> Placement:
        added = sorted(routes[len(self._kept) :], key=lambda route: route.delay_us)
        numbered = (route._replace(version=version) for version, route in enumerate(added))
        return Placement((*self._kept, *numbered), self.target.achieved(servers))

    def _best(self, servers: Sequence[Server]) -> str:
        servers = [*self._held, *servers]
        best = f"{count_replicas(len(servers))}, with a reliability of "
        best += str(self.target.achieved(servers))
        return f"the request needs {self.target}, and " + (
            f"the best on offer is {best}" if servers else "no replica can be placed"
        )

    def _refusal(self, servers: Sequence[Server]) -> Reason:
        """Why `servers` are too few."""
        ledger, best = self._ledger, self._best(servers)
        usable = {server.name for server in self.usable}
        full = [server.name for server in self._reached if server.name not in usable]
        if full and self.target.met_by([*self._held, *self._reached]):
            slot = ledger.slots["server", max(full, key=ledger.free_mhz)]
            lack = ledger.shortfall({slot: self._demand.mhz})
            assert lack is not None
            return lack.reworded(f"{best}: {lack.message}")
        refusals = self.routes.refusals if self.routes else {}
        if cut_off := [server.name for server in self._open if server.name in refusals]:
            why = refusals[cut_off[0]]
            # With no way to any server, the trouble is not one of reliability.
            code = "reliability" if self._reached or self._held else why.code
            return why.reworded(f"{best}: through {cut_off[0]}, {why.message}", code)
        count = len(ledger.open_servers())
        verb = "is" if count == 1 else "are"
        return Reason("reliability", f"{best}: {count} of the servers {verb} open")

    def _crowded(self, servers: Sequence[Server]) -> Outcome:
        """Take the safest servers whose routes fit together, and say what keeps the others out."""
        chosen: list[Server] = []
        routes, why = list(self._kept), None
        for server in safest_first(servers):
            route = self._route(routes, server)
            if isinstance(route, Reason):
                why = why or route.reworded(f"for one more on {server.name}, {route.message}")
                continue
            chosen.append(server)
            routes.append(route)
            if self.target.met_by([*self._held, *chosen]):
                return self._placement([*self._held, *chosen], routes)
        if why is None:
            return Reason("reliability", self._best(chosen))
        return why.reworded(f"{self._best(chosen)}: {why.message}", "reliability")
