"""What a strict request brings to each queue, and the ways that its packets may take."""

import math
from collections.abc import Hashable, Iterator
from itertools import pairwise, product
from typing import NamedTuple

from algorithms.queues.calculus import Inflow
from netmodel.bursts import depth_kbit
from netmodel.placement import Arc, Bound, Endpoint, Leg, Placement, Resource, Route
from netmodel.window import Window


class Feed(NamedTuple):
    """One leg's traffic at one queue. `via` is the link that it comes in on, if that is certain."""

    queue: Resource
    via: Resource | None
    inflow: Inflow


class Way(NamedTuple):
    """The queues that a packet may pass, and the most that it may wait in them altogether."""

    queues: tuple[Resource, ...]
    wait_us: int
    #: Whether the request is giving it up, in place, for a way with another bound.
    superseded: bool = False


class Occupancy(NamedTuple):
    """A placement, as the strict queues see it."""

    window: Window
    feeds: tuple[Feed, ...]
    ways: tuple[Way, ...]


def occupancy_of(placements: list[Placement], window: Window) -> Occupancy:
    """Routes that stand in for each other are behind one meter, so the most of them counts."""
    feeds: dict[Hashable, Feed] = {}
    ways: dict[Way, None] = {}
    routes = dict.fromkeys(route for placement in placements for route in placement.routes)
    for route in routes:
        if route.bound is None or not route.legs:
            continue
        # A route that is changing in place is here twice, and may wait for the longer of the two.
        twins = [r for r in routes if (r.version, r.instances) == (route.version, route.instances)]
        bound = route.bound._replace(wait_us=max(r.bound.wait_us for r in twins if r.bound))
        superseded = route is not twins[-1]
        ways.update((Way(queues, route.bound.wait_us, superseded), None) for queues in _ways(route))
        for leg in route.legs:
            for feed in _feeds(route, bound, leg):
                ends = _metered(leg) and leg.origin, leg.selects and leg.targets
                key = feed.queue, leg.reverse, leg.stage, ends
                feeds[key] = _either(feeds[key], feed) if key in feeds else feed
    return Occupancy(window, tuple(feeds.values()), tuple(ways))


def _either(one: Feed, other: Feed) -> Feed:
    inflow = Inflow(*map(max, one.inflow, other.inflow))
    return Feed(one.queue, one.via if one.via == other.via else None, inflow)


def _metered(leg: Leg) -> bool:
    return isinstance(leg.origin, Endpoint)


def _feeds(route: Route, bound: Bound, leg: Leg) -> Iterator[Feed]:
    """A burst grows by its rate times the longest that its packets can have been held up."""
    fresh = _at_its_meter(route, bound, leg)
    held_ms = (bound.wait_us + bound.processing_us) / 1000
    grown = fresh._replace(bits=fresh.bits + math.ceil(fresh.kbps * held_ms))
    ways_in: dict[str, Resource] = {head: ("link", tail, head) for tail, head in leg.links}

    def leaving(switch: str, queue: Resource) -> Feed:
        at_ingress = switch == leg.origin.switch and _metered(leg)
        return Feed(queue, ways_in.get(switch), fresh if at_ingress else grown)

    for tail, head in leg.links:
        yield leaving(tail, ("link", tail, head))
    for target in leg.targets:
        if isinstance(target, Endpoint):
            feed = leaving(target.switch, ("downlink", target.name))
            yield feed._replace(via=None) if leg.backup else feed
    # Packets turn back from any switch of the path, so only the rest of the backup has one way in.
    for arc in leg.crankback + leg.backup[:1]:
        yield Feed(("link", *arc), None, grown)
    for before, arc in pairwise(leg.backup):
        yield Feed(("link", *arc), ("link", *before), grown)


def _at_its_meter(route: Route, bound: Bound, leg: Leg) -> Inflow:
    """What the meters let through, scaled by the functions before the leg."""
    metered = [one for one in route.legs if one.reverse == leg.reverse and _metered(one)]
    kbps = metered[0].kbps
    # A refill adds a whole millisecond's worth at once.
    bits = 1000 * depth_kbit(kbps, leg.burst_ms, bound.mtu, strict=True) + kbps
    # The backends of a balancer have a meter on each of their switches.
    meters = 1 if _metered(leg) else len({one.origin.switch for one in metered})
    return Inflow(meters * math.ceil(bits * max(1, leg.kbps / kbps)), meters * leg.kbps)


def _ways(route: Route) -> Iterator[tuple[Resource, ...]]:
    for reverse in (False, True):
        stages: dict[int, list[tuple[Resource, ...]]] = {}
        for leg in route.legs:
            if leg.reverse == reverse:
                stages.setdefault(leg.stage, []).extend(_through(leg))
        for parts in product(*stages.values()) if stages else ():
            yield tuple(queue for part in parts for queue in part)


def _through(leg: Leg) -> Iterator[tuple[Resource, ...]]:
    paths: dict[str, tuple[Arc, ...]] = {leg.origin.switch: ()}
    for tail, head in leg.links:
        paths[head] = (*paths[tail], (tail, head))
    for target in leg.targets:
        last = [("downlink", target.name)] if isinstance(target, Endpoint) else []
        for arcs in (paths[target.switch], *([leg.longest_detour] if leg.backup else [])):
            yield (*(("link", *arc) for arc in arcs), *last)
