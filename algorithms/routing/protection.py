"""A path and a disjoint backup for each direction of a unicast demand.

Suurballe's algorithm finds the cheapest pair whose arcs have room. Two things lie outside its
model: a bound on the delay of each path, which makes the problem NP-hard, and the crankback,
which only the primary needs. Where the cheapest pair fails on either, a few others are tried.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from algorithms.books import Books
from algorithms.compiled import Floats, Ints
from algorithms.graph import Graph
from algorithms.routing.legs import given_paths, too_slow, unrouted_legs
from algorithms.routing.search import BLOCKED, HOP, cheapest_path
from algorithms.routing.suurballe import disjoint_pair
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Arc, Leg, Placement, Route
from netmodel.units import to_mbps

#: The share of an arc's cost that is its delay, in each search under a delay bound.
_HASTES = (0.0, 0.5, 0.9, 1.0)
#: What an arc without room costs, where all arcs together cost 1. A search crosses one only if
#: it must, and the rejection then names it.
_OBSTACLE = 2.0

Path = tuple[Arc, ...]


def protected_placement(ledger: Books, demand: Demand, weights: Floats, per_mbps: bool) -> Outcome:
    """A placement that fits and survives the loss of a link or a switch, or why none was found.

    The demand's ends are on different switches. `weights` and `per_mbps` are a router's.
    """
    ends = demand.source.switch, demand.targets[0].switch
    if missing := ledger.graph.missing(ends):
        return missing
    search = _Search(ledger, weights, per_mbps, demand)
    if placement := search.lay((), unrouted_legs(demand, ())):
        return placement
    if search.too_slow_us and demand.max_delay_us:
        what = "the slower path of the best disjoint pair found with room"
        return too_slow(what, min(search.too_slow_us), demand.max_delay_us)
    kind = "switch-disjoint" if demand.protect_switches else "link-disjoint"
    if search.shortfalls:
        lack = search.shortfalls[0]
        return lack.reworded(f"no pair of {kind} paths was found with room: {lack.message}")
    if demand.path:
        return Reason("unreachable", f"its path has no {kind} backup")
    return Reason("unreachable", f"no two {kind} paths lead from {ends[0]} to {ends[1]}")


class _Search:
    """Tries pairs for each leg in turn, and notes what was wrong with those it passed over."""

    def __init__(self, ledger: Books, weights: Floats, per_mbps: bool, demand: Demand) -> None:
        self._ledger, self._graph, self._demand = ledger, ledger.graph, demand
        self._weights, self._per_mbps, self._bound_us = weights, per_mbps, demand.max_delay_us
        self.shortfalls: list[Reason] = []
        self.too_slow_us: list[int] = []

    def lay(self, laid: tuple[Leg, ...], waiting: list[Leg]) -> Placement | None:
        """The first placement found that adds the `waiting` legs to those already `laid`."""
        ledger, residual = self._ledger, self._ledger.residual.copy()
        if laid:
            for slot, amount in ledger.charge(self._placement(laid).footprint).items():
                residual[slot] -= amount
        tried = set()
        for pair in self._pairs(waiting[0], residual):
            # The shorter path is the better primary: it has less crankback to book.
            short, long = sorted(pair, key=lambda path: (len(path), self._delay_us(path), path))
            if (short, long) in tried:
                continue
            tried.add((short, long))
            slowest_us = max(map(self._delay_us, pair))
            for links, backup in [pair] if self._demand.path else [(short, long), (long, short)]:
                legs = (*laid, waiting[0]._replace(links=links, backup=backup))
                placement = self._placement(legs)
                if isinstance(refusal := ledger.quote(placement), Reason):
                    self.shortfalls.append(refusal)
                elif self._bound_us is not None and slowest_us > self._bound_us:
                    self.too_slow_us.append(slowest_us)
                elif found := self.lay(legs, waiting[1:]) if waiting[1:] else placement:
                    return found
        return None

    def _placement(self, legs: tuple[Leg, ...]) -> Placement:
        return Placement((Route(legs, self._delay_us(legs[0].links)),))

    def _delay_us(self, path: Path) -> int:
        return sum(map(self._graph.delay_us.__getitem__, path))

    def _pairs(self, leg: Leg, residual: Ints) -> Iterator[tuple[Path, Path]]:
        """Disjoint pairs for a leg, the cheapest first; none only if the links allow none."""
        graph, weights = self._graph, self._weights
        root, end = graph.index[leg.origin.switch], graph.index[leg.targets[0].switch]
        scale = to_mbps(leg.kbps) if self._per_mbps else 1.0
        prices = _shares(weights[graph.link_slots] * scale + weights[graph.table_slots])
        delays = _shares(graph.delays)
        full, tight = _obstacles(graph, residual, leg.kbps, end)
        given, by_switch = given_paths(self._demand)[leg.reverse], self._demand.protect_switches
        for haste in _HASTES if self._bound_us is not None else _HASTES[:1]:
            costs = (1 - haste) * prices + haste * delays
            for_backup = costs + _OBSTACLE * full
            for_primary = for_backup + _OBSTACLE * tight
            for either in () if given else (for_backup, for_primary):
                if (pair := disjoint_pair(graph, either, root, (end, end), by_switch)) is None:
                    return
                yield _named(graph, pair[0]), _named(graph, pair[1])
            # Routing the primary first may leave no disjoint backup, but gives each its own costs.
            first = np.array([graph.arc_index[arc] for arc in given], dtype=np.int64)
            if not given:
                first = cheapest_path(
                    graph.offsets, graph.heads, graph.twins, for_primary, root, end
                )
            for_backup[first] = for_backup[graph.twins[first]] = BLOCKED
            if by_switch:
                for_backup[np.isin(graph.heads, graph.heads[first[:-1]])] = BLOCKED
            second = cheapest_path(graph.offsets, graph.heads, graph.twins, for_backup, root, end)
            if for_backup[second].max() < BLOCKED:
                yield _named(graph, first), _named(graph, second)


def _obstacles(graph: Graph, residual: Ints, kbps: int, end: int) -> tuple[Floats, Floats]:
    """1 for each arc that has no room for a path; and for each that has none for a crankback."""
    ahead, entries = residual[graph.link_slots], residual[graph.table_slots]
    one_pool = graph.link_slots == graph.link_slots[graph.twins]
    back = ahead[graph.twins] - kbps * one_pool
    full = (ahead < kbps) | (entries < 1)
    # An arc's crankback takes a second entry at its tail. The last arc of a path has none.
    tight = ((back < kbps) | (entries[graph.twins] < 2)) & (graph.heads != end)
    return full.astype(np.float64), tight.astype(np.float64)


def _shares(amounts: NDArray[np.number[Any]]) -> Floats:
    """Costs in proportion to `amounts` that add up to 1, with hop count to break ties."""
    costs = amounts.astype(np.float64) + HOP
    return np.asarray(costs / costs.sum())


def _named(graph: Graph, arcs: Ints) -> Path:
    return tuple(map(graph.arcs.__getitem__, arcs.tolist()))
