"""The legs that a demand needs, and the delay along them."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Protocol

from algorithms.graph import Graph
from netmodel.bursts import DEFAULT_BURST_MS
from netmodel.decision import Reason
from netmodel.demand import Demand
from netmodel.placement import (
    Arc,
    Endpoint,
    Instance,
    Leg,
    Part,
    Route,
    Stop,
    link_between,
    spell_part,
)
from netmodel.queues import Queue
from netmodel.units import to_ms


class Delays(Protocol):
    """Whatever knows the delay of each arc, such as a `Graph`."""

    delay_us: dict[Arc, int]


def unrouted_legs(demand: Demand, instances: Sequence[Instance]) -> list[Leg]:
    """Each leg through `instances`, without links: forward by stage, and then those back."""
    stops: list[Stop] = [demand.source, *instances]
    *rates, last_rate = demand.rates
    legs = [Leg(stops[s], (stops[s + 1],), (), kbps, stage=s) for s, kbps in enumerate(rates)]
    if demand.backends:
        legs += [
            Leg(stops[-1], (backend,), (), last_rate, stage=len(rates), selects=True)
            for backend in demand.backends
        ]
    else:
        legs.append(Leg(stops[-1], demand.targets, (), last_rate, stage=len(rates)))
    if demand.reverse_kbps:
        legs += [
            Leg(leg.targets[0], (leg.origin,), (), demand.reverse_kbps, True, leg.stage)
            for leg in reversed(legs)
        ]
    if demand.port_blocks != (1, 1):
        legs = [
            leg._replace(ingress_entries=demand.ingress_entries(leg.reverse))
            if isinstance(leg.origin, Endpoint)
            else leg
            for leg in legs
        ]
    queue = demand.queue
    if demand.burst_ms != DEFAULT_BURST_MS or queue is not Queue.RESERVED:
        return [leg._replace(burst_ms=demand.burst_ms, queue=queue) for leg in legs]
    return legs


def given_paths(demand: Demand) -> list[tuple[Arc, ...]]:
    """The links of a demand's `path`, forwards and back."""
    return [tuple(pairwise(demand.path)), tuple(pairwise(reversed(demand.path)))]


def follows_path(demand: Demand, route: Route) -> bool:
    """Whether a route has the links of a demand's `path`."""
    return all(leg.links == given_paths(demand)[leg.reverse] for leg in route.legs)


def off_path(graph: Graph, demand: Demand) -> Reason | None:
    """Why a demand cannot follow its `path`, whatever room there is."""
    path = demand.path
    for end, host in (path[0], demand.source), (path[-1], demand.targets[0]):
        if end != host.switch:
            return Reason("unreachable", f"its path has {end} for {host.name}, which has moved")
    unusable: list[Part] = [switch for switch in path if switch not in graph.index]
    unusable += (link_between(*arc) for arc in pairwise(path) if arc not in graph.arc_index)
    if unusable:
        return Reason("unreachable", f"{spell_part(unusable[0])}, on its path, cannot be used")
    return None


def delay_us(graph: Delays, demand: Demand, legs: Iterable[Leg], reverse: bool = False) -> int:
    """The delay in one direction to the furthest receiver, processing included."""
    by_stage: dict[int, int] = {}
    for leg in legs:
        if leg.reverse == reverse:
            reached = {leg.origin.switch: 0}
            for arc in leg.links:
                reached[arc[1]] = reached[arc[0]] + graph.delay_us[arc]
            by_stage[leg.stage] = max(by_stage.get(leg.stage, 0), *reached.values())
    return sum(by_stage.values()) + demand.processing_us if by_stage else 0


def longest_us(graph: Delays, demand: Demand, route: Route) -> int:
    """The delay of the longest way that any packet may take, in either direction."""
    detours = (leg.longest_detour for leg in route.legs if leg.backup)
    return max(
        *(delay_us(graph, demand, route.legs, reverse) for reverse in (False, True)),
        *(sum(graph.delay_us[arc] for arc in detour) for detour in detours),
    )


def slowest_path_us(graph: Delays, demand: Demand, route: Route) -> int:
    """What a delay bound that is not strict must cover: each direction, and each backup."""
    return max(
        *(delay_us(graph, demand, route.legs, reverse) for reverse in (False, True)),
        *(sum(graph.delay_us[arc] for arc in leg.backup) for leg in route.legs),
    )


def too_slow(what: str, takes_us: int, bound_us: int) -> Reason:
    """The rejection of something that misses its delay bound."""
    return Reason(
        "delay", f"{what} takes {to_ms(takes_us):g} ms, and the bound is {to_ms(bound_us):g} ms"
    )
