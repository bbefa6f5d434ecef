"""From a demand and a weight per resource to a placement that fits and meets its delay bound."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from algorithms.books import Books
from algorithms.compiled import Floats, Ints
from algorithms.packed import Packed
from algorithms.read_only import behind
from algorithms.routing.bounding import SHUNNED_US, Unbounded, bounded, quickest_weights
from algorithms.routing.joining import joining_path
from algorithms.routing.legs import delay_us, given_paths, off_path, too_slow, unrouted_legs
from algorithms.routing.protection import protected_placement
from algorithms.routing.search import HOP, arc_costs, cheapest_path, link_costs, survey, survey_path
from algorithms.routing.timing import timed
from algorithms.routing.trees import TreeMethod, shortest_path_tree
from algorithms.routing.vetting import vetted_tree, vetted_weights
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Arc, Instance, Leg, Placement, Route
from netmodel.units import to_mbps

_MOST_TRADE_OFFS = 8
_MOST_STRICT_ROUTES, _MOST_TRANSFER_ROUTES = 5, 4
#: The shares of its mean rate with which a transfer looks for a route, if it cannot have all.
_PARTS = (1, 0.7, 0.4, 0.1, 0)


class Candidate(NamedTuple):
    """A placement that fits, with what it would take from each slot."""

    placement: Placement
    charge: Mapping[int, int]


class _Unreachable(Exception):
    pass


class Router(NamedTuple):
    """Finds cheap routes on a ledger, and books nothing.

    `weights` has one value per ledger slot. With `per_mbps`, a link's weight counts once for
    each Mbit/s sent over it; otherwise once for each use.
    """

    ledger: Books
    weights: Floats
    tree: TreeMethod = shortest_path_tree
    per_mbps: bool = False

    def route(self, demand: Demand, instances: tuple[Instance, ...] = ()) -> Candidate | Reason:
        """The cheapest placement found, or what stands in its way.

        A demand with a chain goes through `instances`, one for each function.
        """
        if self.ledger.trusted:
            return self._route(demand, instances)
        found = vetted(self)._route(demand, instances)
        return found if isinstance(found, Reason) else with_read_only_charge(found)

    def _route(self, demand: Demand, instances: tuple[Instance, ...]) -> Candidate | Reason:
        router = self._off_lossy_links(demand) if self.ledger.lossy else self
        if demand.strict:
            return router._strictly(demand, instances)
        if demand.transfer:
            return router._in_time(demand)
        return router._search(demand, instances)

    def _in_time(self, demand: Demand) -> Candidate | Reason:
        """A transfer's route. Several are tried, as links may have room at different times."""
        router, refusal = self._replace(weights=self.weights.copy()), None
        for _ in range(_MOST_TRANSFER_ROUTES):
            found = router._search(demand, ())
            if isinstance(found, Reason):
                return refusal or found
            route, shortage, tightest, _ = timed(self.ledger, demand, found.placement.route)
            if shortage is None:
                return Candidate(Placement((route,)), found.charge)
            refusal = refusal or shortage
            if tightest is None or demand.path:
                break
            router.weights[tightest] += self._prohibitive(demand)
        assert refusal
        return refusal

    def place_in_part(self, demand: Demand) -> Outcome:
        """For a transfer that cannot have all that it needs: a route with as much as is found."""
        router = self._off_lossy_links(demand) if self.ledger.lossy else self
        refusal = None
        for share in _PARTS:
            found = router._search(replace(demand, kbps=int(demand.kbps * share)), ())
            if isinstance(found, Reason):
                refusal = found
                continue
            route, refusal, _, fits = timed(self.ledger, demand, found.placement.route)
            if fits:
                return Placement((route,))
        assert refusal
        return self.ledger.graph.explain(refusal)

    def _prohibitive(self, demand: Demand) -> float:
        """A weight that makes one link cost more than any route without it."""
        least_kbps = max(1, min(demand.kbps, demand.reverse_kbps or demand.kbps))
        dearest: float = self.weights.max() + HOP
        return 4 * len(self.ledger.graph.names) * dearest / min(1, to_mbps(least_kbps))

    def _off_lossy_links(self, demand: Demand) -> "Router":
        """A router for which each lossy link costs more than any route without one."""
        ledger, weights, penalty = self.ledger, self.weights.copy(), self._prohibitive(demand)
        for a, b in ledger.lossy:
            if (a, b) in ledger.graph.arc_index:
                weights[[ledger.slots["link", a, b], ledger.slots["link", b, a]]] += penalty
        return self._replace(weights=weights)

    def _strictly(self, demand: Demand, instances: tuple[Instance, ...]) -> Candidate | Reason:
        """The cheapest route if it can keep a bound, or else the quickest that harms nobody."""
        router, refusal = self, None
        for _ in range(_MOST_STRICT_ROUTES):
            found = router._search(demand, instances)
            if isinstance(found, Reason):
                return refusal or found
            route = bounded(self.ledger, demand, found.placement.route)
            if not isinstance(route, Unbounded):
                return Candidate(Placement((route,)), found.charge)
            if refusal is None:
                router = Router(self.ledger, quickest_weights(self.ledger, demand), self.tree)
            blamed = [self.ledger.slots[r] for r in route.blamed if r in self.ledger.slots]
            if refusal and (router.weights[blamed] >= SHUNNED_US).all():
                break
            router.weights[blamed] += SHUNNED_US
            refusal = refusal or route.reason
        assert refusal
        return refusal

    def _search(self, demand: Demand, instances: tuple[Instance, ...]) -> Candidate | Reason:
        if demand.path and (refusal := off_path(self.ledger.graph, demand)):
            return refusal
        if demand.protect and demand.source.switch != demand.targets[0].switch:
            pair = protected_placement(self.ledger, demand, self.weights, self.per_mbps)
            if isinstance(pair, Reason):
                return pair
            charge = self.ledger.takes(pair)
            return self.ledger.shortfall(charge) or Candidate(pair, charge)
        if demand.path:
            return self._along(demand, instances, given_paths(demand))
        try:
            cheap = self._one_leg(demand) or self._attempt(demand, 0.0, instances)
        except _Unreachable as error:
            return Reason("unreachable", str(error))
        if isinstance(cheap, Reason) or demand.max_delay_us is None:
            return cheap
        if self._slowest(demand, cheap) <= demand.max_delay_us:
            return cheap
        return self._hurry(demand, cheap, demand.max_delay_us)

    def place(self, demand: Demand, instances: tuple[Instance, ...] = ()) -> Outcome:
        """Like `route`, for a caller that has no use for the charge."""
        found = self.route(demand, instances)
        return self.ledger.graph.explain(found) if isinstance(found, Reason) else found.placement

    def _one_leg(self, demand: Demand) -> Candidate | Reason | None:
        """What `_attempt` gives for one path or tree with entries of its own, but sooner.

        None for any other demand, and where a target is out of reach or no link is needed.
        """
        ledger, source, targets, kbps = self.ledger, demand.source, demand.targets, demand.kbps
        if demand.reverse_kbps or demand.chain or ledger.counts_ids or ledger.trie_for(demand):
            return None
        if demand.port_blocks != (1, 1):
            return None
        graph, residual = ledger.graph, ledger.residual
        root, end = graph.index.get(source.switch), graph.index.get(targets[0].switch)
        if root is None or end is None:
            return None
        scale = to_mbps(kbps) if self.per_mbps else 1.0
        if len(targets) == 1:
            arcs, rows, slowest_us, fits = survey_path(
                graph.offsets, graph.columns, residual, self.weights, scale, kbps, root, end
            )
        elif (tree := self._whole_tree(demand, root, scale)) is not None:
            arcs, rows, slowest_us, fits = survey(
                graph.offsets, graph.columns, residual, kbps, tree
            )
        else:
            return None
        if not arcs:
            return None
        charge = Packed(rows, ledger.numbering)
        if ledger.counts_hosts:
            charge, fits = self._with_host_links(demand, rows), False
        if not fits and (reason := ledger.shortfall(charge)):
            return reason
        links = tuple(map(graph.arcs.__getitem__, arcs))
        leg = Leg(source, targets, links, kbps, burst_ms=demand.burst_ms, queue=demand.queue)
        placement = Placement((Route((leg,), slowest_us),))
        placement.remember(charge)
        return Candidate(placement, charge)

    def _with_host_links(self, demand: Demand, rows: Ints) -> Packed:
        """A survey's charge, with the hosts' links after the others, as in a footprint."""
        slots, taken, links = self.ledger.slots, rows[0].tolist(), rows.shape[1] // 2
        ends = [("uplink", demand.source.name), *(("downlink", t.name) for t in demand.targets)]
        carrying = taken[:links] + [slots[end] for end in ends if end in slots]
        charge = dict.fromkeys(carrying, demand.kbps) | dict.fromkeys(taken[links:], 1)
        return Packed.of(charge, self.ledger.numbering)

    def _whole_tree(self, demand: Demand, root: int, scale: float) -> Ints | None:
        """The arcs of a tree that reaches every target, if there is one."""
        graph, residual = self.ledger.graph, self.ledger.residual
        terminals = [graph.index.get(target.switch, -1) for target in demand.targets]
        if -1 in terminals:
            return None
        costs = arc_costs(
            graph.link_slots, graph.table_slots, residual, self.weights, scale, demand.kbps
        )
        arcs = self.tree(graph, costs, root, np.array(terminals, dtype=np.int64))
        return arcs if {root, *graph.heads[arcs].tolist()}.issuperset(terminals) else None

    def _hurry(self, demand: Demand, slow: Candidate, bound_us: int) -> Candidate | Reason:
        """Trade cost for delay by Lagrangian relaxation (LARAC), from the fastest route down."""
        instances = slow.placement.route.instances
        fast = fewest_links(self.ledger)._attempt(demand, 1.0, instances)
        if isinstance(fast, Reason):
            return fast
        if self._slowest(demand, fast) > bound_us:
            return too_slow("the fastest route with room", self._slowest(demand, fast), bound_us)
        for _ in range(_MOST_TRADE_OFFS):
            premium = self.cost(fast) - self.cost(slow)
            haste = premium / (self._slowest(demand, slow) - self._slowest(demand, fast))
            between = self._attempt(demand, haste, instances) if premium > 0 else fast
            if isinstance(between, Reason) or between in (fast, slow):
                break
            if self._slowest(demand, between) > bound_us:
                slow = between
            elif self.cost(between) < self.cost(fast):
                fast = between
            else:
                break
        return fast

    def cost(self, candidate: Candidate) -> float:
        """The weighted sum that routing minimizes."""
        weight, is_table = self.weights.item, self.ledger.is_table.item
        total = 0.0
        for slot, amount in candidate.charge.items():
            if is_table(slot):
                total += (weight(slot) + HOP) * amount
            else:
                total += weight(slot) * (to_mbps(amount) if self.per_mbps else 1.0)
        return total

    def assemble(
        self, demand: Demand, instances: tuple[Instance, ...], paths: Sequence[Sequence[Arc]]
    ) -> Candidate | Reason:
        """A placement whose first legs, in the order of `unrouted_legs`, take the given links."""
        router = self if self.ledger.trusted else vetted(self)
        candidate = router._along(demand, instances, paths)
        if isinstance(candidate, Reason) or not demand.strict:
            return candidate
        route = bounded(router.ledger, demand, candidate.placement.route)
        if isinstance(route, Unbounded):
            return route.reason
        return Candidate(Placement((route,)), candidate.charge)

    def _along(
        self, demand: Demand, instances: tuple[Instance, ...], paths: Sequence[Sequence[Arc]]
    ) -> Candidate | Reason:
        try:
            candidate = self._attempt(demand, 0.0, instances, paths)
        except _Unreachable as error:
            return Reason("unreachable", str(error))
        if isinstance(candidate, Reason) or demand.max_delay_us is None:
            return candidate
        if (slowest := self._slowest(demand, candidate)) > demand.max_delay_us:
            return too_slow("the route", slowest, demand.max_delay_us)
        return candidate

    def _slowest(self, demand: Demand, candidate: Candidate) -> int:
        route = candidate.placement.route
        return max(route.delay_us, delay_us(self.ledger.graph, demand, route.legs, reverse=True))

    def _attempt(
        self,
        demand: Demand,
        haste: float,
        instances: tuple[Instance, ...] = (),
        paths: Sequence[Sequence[Arc]] = (),
    ) -> Candidate | Reason:
        """Lay the legs in turn, each on what those before it leave. `haste` prices delay."""
        ledger, legs = self.ledger, unrouted_legs(demand, instances)
        residual, slots = ledger.residual.copy(), ledger.slots
        if trie := ledger.trie_for(demand):
            legs = [leg._replace(trie=trie) for leg in legs]
        for number, leg in enumerate(legs):
            if number < len(paths):
                links = tuple(paths[number])
            else:
                links = self._links(residual, leg, haste)
            leg = leg._replace(links=links)
            while leg.trie and ledger.tries.clash(leg.shared):
                leg = leg._replace(trie=leg.trie._replace(salt=leg.trie.salt + 1))
            legs[number] = leg
            if number + 1 < len(legs):
                residual[slots["table", leg.origin.switch]] -= 1
                for tail, head in links:
                    residual[slots["link", tail, head]] -= leg.kbps
                    residual[slots["table", head]] -= 1
                for entry in leg.shared:
                    residual[slots["table", entry.switch]] += entry.key in ledger.tries.entries
        route = Route(tuple(legs), delay_us(ledger.graph, demand, legs), instances=instances)
        placement = Placement((route,))
        charge = ledger.quote(placement)
        return charge if isinstance(charge, Reason) else Candidate(placement, charge)

    def _links(self, residual: Ints, leg: Leg, haste: float) -> tuple[Arc, ...]:
        origin, targets, kbps = leg.origin, leg.targets, leg.kbps
        graph = self.ledger.graph
        if missing := graph.missing(end.switch for end in (origin, *targets)):
            raise _Unreachable(missing.message)
        root = graph.index[origin.switch]
        terminals = [graph.index[target.switch] for target in targets]
        if terminals == [root]:
            return ()
        scale = to_mbps(kbps) if self.per_mbps else 1.0
        costs = arc_costs(graph.link_slots, graph.table_slots, residual, self.weights, scale, kbps)
        if haste:
            costs += haste * graph.delays
        if leg.trie:
            bare = link_costs(graph.link_slots, residual, self.weights, scale, kbps)
            links = joining_path(self.ledger, leg, costs, bare + haste * graph.delays)
        else:
            arcs = (
                cheapest_path(graph.offsets, graph.heads, graph.twins, costs, root, terminals[0])
                if len(terminals) == 1
                else self.tree(graph, costs, root, np.array(terminals, dtype=np.int64))
            )
            links = tuple([graph.arcs[arc] for arc in arcs.tolist()])
        if len(terminals) > 1 or not links:
            reached = {origin.switch, *(head for _, head in links)}
            for target in targets:
                if target.switch not in reached:
                    raise _Unreachable(f"no links lead from {origin.switch} to {target.switch}")
        return links


def fewest_links(ledger: Books, tree: TreeMethod = shortest_path_tree) -> Router:
    """A router without weights, which takes the fewest links that have room."""
    return Router(ledger, np.zeros(len(ledger.resources)), tree)


def vetted(router: Router) -> Router:
    """A user's router in the form that the kernels need, or `PolicyError` if it has a fault."""
    ledger, per_mbps = behind(router.ledger), bool(router.per_mbps)
    weights, tree = vetted_weights(ledger, router.weights, per_mbps), vetted_tree(router.tree)
    return router._replace(ledger=ledger, weights=weights, tree=tree, per_mbps=per_mbps)


def with_read_only_charge(candidate: Candidate) -> Candidate:
    """A candidate for a user's code, which cannot reach the charge that will be booked."""
    return Candidate(candidate.placement, MappingProxyType(dict(candidate.charge.items())))
