"""Routes whose legs must give way to each other: for room, or to keep the route simple."""

import heapq
from collections import Counter
from collections.abc import Sequence
from itertools import count, product

import numpy as np

from algorithms.chains.server_distances import leg_costs
from algorithms.compiled import Ints
from algorithms.routing.legs import delay_us, unrouted_legs
from algorithms.routing.router import Candidate, Router
from algorithms.routing.search import BLOCKED
from algorithms.routing.suurballe import disjoint_pair
from algorithms.routing.trees import shortest_path_tree
from netmodel.demand import Demand
from netmodel.placement import Instance, Leg

#: Disjoint directed paths are NP-hard to find, so a search gives up after this many conflicts.
_MOST_CONFLICTS = 100

#: A leg, by its number, and a ledger slot that it must keep off.
Ban = tuple[int, int]


def crossing(legs: Sequence[Leg]) -> tuple[int, int, str] | None:
    """Two legs, on either side of the server, that meet at another switch; and that switch."""
    laid = [(number, leg) for number, leg in enumerate(legs) if leg.links]
    for (i, near), (j, far) in product(laid, laid):
        if near.stage == 0 < far.stage and near.reverse == far.reverse:
            server = near.origin if near.reverse else near.targets[0]
            visited = {switch for arc in near.links for switch in arc} - {server.switch}
            for switch in (switch for arc in far.links for switch in arc):
                if switch in visited:
                    return i, j, switch
    return None


def simple_route(
    router: Router, demand: Demand, instances: tuple[Instance, ...]
) -> Candidate | None:
    """A route that visits no switch twice in one direction (Lemma 3.2)."""
    graph = router.ledger.graph
    if len(demand.receivers) > 1:
        return untangle(router, demand, instances, simple=True)
    server = graph.index[instances[0].switch]
    ends = graph.index[demand.source.switch], graph.index[demand.receivers[0].switch]
    if ends[0] == ends[1] != server:
        return None
    for by_delay in _measures(demand):
        # Suurballe's two paths both leave the server and share one set of costs, though traffic
        # runs up the first. So an arc is offered only if it would do for either.
        inward = leg_costs(router, demand.kbps, by_delay)[graph.twins]
        outward = leg_costs(router, demand.rates[-1], by_delay)
        if pair := disjoint_pair(graph, inward + outward, server, ends, by_node=True):
            there = [graph.arcs[arc] for arc in graph.twins[pair[0][::-1]]]
            onward = [graph.arcs[arc] for arc in pair[1]]
            paths = [there, *([] for _ in instances[1:]), onward]
            if demand.reverse_kbps:
                paths += [[(b, a) for a, b in reversed(path)] for path in reversed(paths)]
            if isinstance(found := router.assemble(demand, instances, paths), Candidate):
                return found
        elif not disjoint_pair(graph, np.minimum(inward, outward), server, ends, by_node=True):
            return None
    return untangle(router, demand, instances, simple=True)


def untangle(
    router: Router, demand: Demand, instances: tuple[Instance, ...], simple: bool = False
) -> Candidate | None:
    """A route for legs that fit one by one, but whose cheapest paths do not fit together.

    Where legs overbook a resource, one of them must keep off it: try each, best first. By
    delay, this finds a route whenever there is one, unless it runs out of tries.
    """
    for by_delay in _measures(demand):
        if legs := _Tangle(router, demand, instances, simple, by_delay).solve():
            found = router.assemble(demand, instances, [leg.links for leg in legs])
            return found if isinstance(found, Candidate) else None
    return None


def _measures(demand: Demand) -> tuple[bool, ...]:
    """Search by weight, and then by delay if that may be what stood in the way."""
    return (False,) if demand.max_delay_us is None else (False, True)


class _Tangle:
    def __init__(
        self,
        router: Router,
        demand: Demand,
        instances: tuple[Instance, ...],
        simple: bool,
        by_delay: bool,
    ) -> None:
        self.ledger, self.demand, self.simple = router.ledger, demand, simple
        self.tree = shortest_path_tree if by_delay else router.tree
        self.legs = unrouted_legs(demand, instances)
        self.room = self.ledger.residual.copy()
        for leg in self.legs:
            self.room[self.ledger.slots["table", leg.origin.switch]] -= 1
        self.costs = {
            kbps: leg_costs(router, kbps, by_delay, self.room)
            for kbps in {leg.kbps for leg in self.legs}
        }

    def solve(self) -> list[Leg] | None:
        heap: list[tuple[float, int, frozenset[Ban], list[Leg]]] = []
        order, tried = count(), set()
        choices: list[frozenset[Ban]] = [frozenset()]
        for _ in range(_MOST_CONFLICTS):
            for bans in choices:
                if bans not in tried and (laid := self._lay(bans)):
                    heapq.heappush(heap, (laid[0], next(order), bans, laid[1]))
                tried.add(bans)
            if not heap:
                break
            _, _, bans, legs = heapq.heappop(heap)
            if not (ways_out := self._conflict(legs)):
                return legs
            choices = [bans | {ban} for ban in ways_out]
        return None

    def _lay(self, bans: frozenset[Ban]) -> tuple[float, list[Leg]] | None:
        """Each leg on its own, and their cost. None if one has no way, or they are too slow."""
        graph, total, legs = self.ledger.graph, 0.0, []
        for number, leg in enumerate(self.legs):
            costs = self.costs[leg.kbps].copy()
            for slot in (slot for banned, slot in bans if banned == number):
                costs[(graph.link_slots == slot) | (graph.table_slots == slot)] = BLOCKED
            root = graph.index[leg.origin.switch]
            ends = {graph.index[target.switch] for target in leg.targets} - {root}
            arcs: Ints = np.array(sorted(ends), dtype=np.int64)
            if ends:
                arcs = self.tree(graph, costs, root, arcs)
            total += costs[arcs].sum()
            if total >= BLOCKED or not ends <= set(graph.heads[arcs].tolist()):
                return None
            legs.append(leg._replace(links=tuple(graph.arcs[arc] for arc in arcs)))
        bound = self.demand.max_delay_us
        if bound is not None and any(
            delay_us(graph, self.demand, legs, reverse) > bound for reverse in (False, True)
        ):
            return None
        return total, legs

    def _conflict(self, legs: list[Leg]) -> list[Ban]:
        """Bans of which any valid route obeys at least one; none if these legs are valid."""
        slots = self.ledger.slots
        if self.simple and (met := crossing(legs)):
            return [(number, slots["table", met[2]]) for number in met[:2]]
        need: Counter[int] = Counter()
        users: dict[int, list[int]] = {}
        for number, leg in enumerate(legs):
            for tail, head in leg.links:
                for slot, amount in (
                    (slots["link", tail, head], leg.kbps),
                    (slots["table", head], 1),
                ):
                    need[slot] += amount
                    users.setdefault(slot, []).append(number)
        over = [slot for slot, amount in need.items() if amount > self.room[slot]]
        return [(number, over[0]) for number in users[over[0]]] if over else []
