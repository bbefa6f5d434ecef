"""Checks that a placement from a user's policy serves its demand."""

from collections import Counter
from collections.abc import Iterable
from numbers import Integral
from typing import Any

from algorithms.books import Books
from algorithms.routing.bounding import Unbounded, bounded
from algorithms.routing.legs import delay_us, given_paths, slowest_path_us, too_slow, unrouted_legs
from algorithms.routing.timing import timed
from algorithms.user_code import PolicyError
from netmodel.demand import Demand
from netmodel.errors import quote
from netmodel.placement import VERSIONS, Arc, Instance, Leg, Placement, Route
from netmodel.sharing import Trie


def serving(ledger: Books, demand: Demand, given: Placement) -> Placement:
    """The same placement with its true delay, or `PolicyError`. Whether it fits is not checked.

    It is built anew, so that the policy keeps no hold on any part of what is booked. The
    caller checks that a chain's instances may be used.
    """
    routes = tuple(_route(ledger, demand, route) for route in items(given.routes, Route))
    if not routes:
        raise PolicyError("the placement has no route")
    if len({route.version for route in routes}) < len(routes):
        raise PolicyError("two routes of the placement have the same version")
    return Placement(routes)


def items(given: object, kind: type) -> list[Any]:
    """A part of a placement that must be a tuple of one kind."""
    if not isinstance(given, tuple | list) or not all(isinstance(item, kind) for item in given):
        raise PolicyError(f"the placement needs a tuple of {kind.__name__}, not {quote(given)}")
    return list(given)


def _route(ledger: Books, demand: Demand, route: Route) -> Route:
    if route.instances and not demand.chain:
        raise PolicyError("a route passes instances, but the request has no chain")
    instances = tuple(items(route.instances, Instance))
    given = items(route.legs, Leg)
    wanted = unrouted_legs(demand, instances) if demand.targets else []
    if len(given) != len(wanted):
        each = "each stage in each direction" if demand.chain else "each direction"
        raise PolicyError(
            f"a route must have a leg for {each}, so {len(wanted)} and not {len(given)}"
        )
    if not (isinstance(route.version, Integral) and 0 <= route.version < VERSIONS):
        raise PolicyError(f"a version must be 0 to {VERSIONS - 1}, not {quote(route.version)}")
    legs = tuple(_leg(ledger, demand, *pair) for pair in zip(given, wanted, strict=True))
    takes_us = delay_us(ledger.graph, demand, legs) or demand.processing_us
    served = Route(legs, takes_us, int(route.version), instances)
    slowest_us = slowest_path_us(ledger.graph, demand, served)
    if demand.max_delay_us is not None and slowest_us > demand.max_delay_us:
        raise PolicyError(too_slow("the route", slowest_us, demand.max_delay_us).message)
    if demand.transfer:
        served, shortage, *_ = timed(ledger, demand, served)
        if shortage:
            raise PolicyError(f"the route cannot carry the transfer: {shortage.message}")
    if not demand.strict:
        return served
    if isinstance(with_bound := bounded(ledger, demand, served), Unbounded):
        raise PolicyError(f"the route cannot keep a strict delay: {with_bound.reason.message}")
    return with_bound


def _leg(ledger: Books, demand: Demand, leg: Leg, wanted: Leg) -> Leg:
    if leg.origin != wanted.origin or Counter(leg.targets) != Counter(wanted.targets):
        raise PolicyError(
            f"a leg must lead from {wanted.origin} to {wanted.targets}, not from"
            f" {quote(leg.origin)} to {quote(leg.targets)}"
        )
    if leg.kbps != wanted.kbps and not demand.transfer:
        raise PolicyError(f"a leg must carry {wanted.kbps} kbit/s, not {quote(leg.kbps)}")
    for field in "reverse", "stage", "selects":
        if getattr(leg, field) != getattr(wanted, field):
            raise PolicyError(f"a leg's {field} must be {getattr(wanted, field)}")
    if wanted.origin.switch not in ledger.graph.index:
        raise PolicyError(f"switch {wanted.origin.switch} is not connected")
    links = _tree(ledger, wanted, leg.links)
    if demand.path and links != given_paths(demand)[wanted.reverse]:
        raise PolicyError("a leg does not follow the request's path")
    backup: tuple[Arc, ...] = ()
    if demand.protect and links:
        if not leg.backup:
            raise PolicyError("the request is protected, but a leg has no backup")
        backup = _tree(ledger, wanted, leg.backup)
        if any((a, b) in links or (b, a) in links for a, b in backup):
            raise PolicyError("a backup shares a link with its path")
    elif leg.backup:
        raise PolicyError("a leg has a backup, which the request does not ask for")
    served = wanted._replace(links=links, backup=backup, trie=_trie(ledger, demand, leg.trie))
    if demand.protect_switches and served.shared_switches:
        raise PolicyError("a backup shares a switch with its path")
    return served


def _tree(ledger: Books, leg: Leg, given: Iterable[Arc]) -> tuple[Arc, ...]:
    """The links given, if each follows the one that leads to it, to the targets and no further."""
    graph, links, reached = ledger.graph, [], {leg.origin.switch}
    for tail, head in given:
        if (tail, head) not in graph.arc_index:
            exists = any({link.a, link.b} == {tail, head} for link in ledger.network.links)
            fault = "the request must stay off" if exists else "does not exist or is down"
            raise PolicyError(f"the route takes link {tail} -> {head}, which {fault}")
        if tail not in reached:
            raise PolicyError(f"the links do not join up: none before {tail} -> {head} reaches it")
        if head in reached:
            raise PolicyError(f"the links reach {head} twice")
        reached.add(head)
        links.append(graph.arcs[graph.arc_index[tail, head]])
    ends = {target.switch for target in leg.targets}
    if missed := ends - reached:
        raise PolicyError(f"the links do not reach {min(missed)}")
    if stray := reached - ends - {tail for tail, _ in links}:
        raise PolicyError(f"the links end at {min(stray)}, where there is no destination")
    return tuple(links)


def _trie(ledger: Books, demand: Demand, given: Trie | None) -> Trie | None:
    if given is None:
        return None
    trie = ledger.trie_for(demand)
    if trie is None or given.express != trie.express:
        raise PolicyError("a leg is on shared entries that the request may not use")
    return trie._replace(salt=int(given.salt))
