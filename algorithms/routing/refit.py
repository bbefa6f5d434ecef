"""Fits a placement to a changed demand, disturbing as little of it as possible."""

from itertools import zip_longest
from typing import NamedTuple

from algorithms.routing.bounding import Unbounded, bounded
from algorithms.routing.legs import delay_us, unrouted_legs
from algorithms.routing.router import Router
from algorithms.routing.search import arc_costs, cheapest_path
from algorithms.routing.timing import timed
from netmodel.decision import Outcome, Reason
from netmodel.demand import Demand
from netmodel.placement import Arc, Leg, Placement, Route
from netmodel.units import to_mbps


class Refit(NamedTuple):
    """A placement to change to. One made `in_place` keeps its labels, and so most of its rules."""

    placement: Placement
    in_place: bool


def refit(router: Router, held: Placement, demand: Demand, afresh: bool = False) -> Refit | Reason:
    """Adapt the routes of a request, or else find new ones through the same instances.

    On the router's ledger, the request must have `held`. `afresh` is for one whose links or class
    no longer suit it.
    """
    booked, router = router.ledger, _without(router, demand)
    adapted = [None if afresh else _adapt(router, route, demand) for route in held.routes]
    if all(adapted):
        placement = Placement(tuple(filter(None, adapted)), held.reliability)
        if demand.transfer or not isinstance(booked.quote(placement, demand.id), Reason):
            return Refit(placement, in_place=True)

    if not (afresh or any(leg.backup for leg in held.route.legs)):
        demand = demand.unprotected()  # recovery adds a backup when there is room
    routes = []
    for old, route in zip(held.routes, adapted, strict=True):
        if route is None or isinstance(router.ledger.quote(Placement((route,))), Reason):
            found = router.route(demand, old.instances)
            if isinstance(found, Reason):
                return found
            route = found.placement.route
        routes.append(route)
    placement = Placement(tuple(routes), held.reliability).after(held)
    if demand.transfer:  # its room is a mean, so only the gate can tell
        return Refit(placement, in_place=False)
    # Make-before-break: the tables must hold both routes until the ingress is rewritten.
    quote = booked.quote(held.overlap(placement), demand.id)
    return quote if isinstance(quote, Reason) else Refit(placement, in_place=False)


def replanned(router: Router, demand: Demand) -> Outcome:
    """A placement for a request without a chain, as if it held nothing."""
    return _without(router, demand).place(demand)


def _without(router: Router, demand: Demand) -> Router:
    ledger = router.ledger.copy()
    ledger.release(demand.id)
    return router._replace(ledger=ledger)


def _adapt(router: Router, route: Route, demand: Demand) -> Route | None:
    """The route with the demand's rates and receivers, if it can reach them in time."""
    wanted = unrouted_legs(demand, route.instances)
    rates = zip_longest((leg.kbps for leg in route.legs), (leg.kbps for leg in wanted), fillvalue=0)
    adds = any(new > old for old, new in rates) or demand.burst_ms > route.legs[0].burst_ms
    if len(wanted) > len(route.legs):  # the way back is new
        if demand.protect or demand.path or demand.transfer or not router.ledger.supports(route):
            return None
        found = router.assemble(demand, route.instances, [leg.links for leg in route.legs])
        if isinstance(found, Reason):
            return None
        both_ways = route.legs + found.placement.route.legs[len(route.legs) :]
        route = found.placement.route._replace(legs=both_ways, version=route.version)

    legs, grown = [], False
    for old, new in zip(route.legs, wanted, strict=False):  # the way back may be given up
        links: tuple[Arc, ...] | None = old.links
        if new.targets != old.targets:
            grown = grown or not set(new.targets) <= set(old.targets)
            links = _regrow(router, new._replace(links=old.links))
        if links is None:
            return None
        legs.append(new._replace(links=links, backup=old.backup, trie=old.trie, queue=old.queue))
    route = route._replace(legs=tuple(legs))
    if demand.transfer:
        route, shortage, *_ = timed(router.ledger, demand, route)
        if shortage:
            return None
    if not router.ledger.supports(route):
        return None if grown or (adds and demand.strict) else route
    route = route._replace(delay_us=delay_us(router.ledger.graph, demand, legs))
    late = demand.max_delay_us is not None and route.delay_us > demand.max_delay_us
    if grown and late:
        return None
    if demand.strict and (grown or adds):
        rebound = bounded(router.ledger, demand, route)
        return None if isinstance(rebound, Unbounded) else rebound
    return route


def _regrow(router: Router, leg: Leg) -> tuple[Arc, ...] | None:
    """Graft a branch for each target off the tree, then prune those that lead to none.

    In that order no switch changes its parent, so no packet can arrive by two ways.
    """
    links = list(leg.links)
    reached = {leg.origin.switch, *(head for _, head in links)}
    for target in leg.targets:
        if target.switch not in reached:
            path = _path(router, leg._replace(links=tuple(links)), target.switch)
            if not path:
                return None
            fork = max(i for i, (tail, _) in enumerate(path) if tail in reached)
            links += path[fork:]
            reached.update(head for _, head in path[fork:])
    needed = {target.switch for target in leg.targets}
    for tail, head in reversed(links):
        if head in needed:
            needed.add(tail)
    return tuple(arc for arc in links if arc[1] in needed)


def _path(router: Router, leg: Leg, switch: str) -> list[Arc]:
    """The cheapest path from the leg's origin to a switch, when the leg's own links are free."""
    graph, residual = router.ledger.graph, router.ledger.residual
    root, end = graph.index.get(leg.origin.switch), graph.index.get(switch)
    if root is None or end is None:
        return []
    scale = to_mbps(leg.kbps) if router.per_mbps else 1.0
    costs = arc_costs(
        graph.link_slots, graph.table_slots, residual, router.weights, scale, leg.kbps
    )
    own = set(leg.links)
    costs[[number for number, arc in enumerate(graph.arcs) if arc in own]] = 0
    arcs = cheapest_path(graph.offsets, graph.heads, graph.twins, costs, root, end)
    return [graph.arcs[arc] for arc in arcs.tolist()]
