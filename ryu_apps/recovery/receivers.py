"""Which receivers a multicast or a balancer can go on serving."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from algorithms.books import Books
from algorithms.routing.search import delays_from
from netmodel.demand import Demand
from netmodel.placement import Endpoint, Route
from ryu_apps.core.records import Record
from ryu_apps.core.view import View

#: Receivers that do not all fit are tried one at a time, so many in a round.
_MOST_SINGLY = 8


def audiences(view: View, ledger: Books, record: Record, working: bool) -> Iterator[Demand]:
    """The demands to try in turn, from the most receivers down. The last may be hopeless.

    A request that is `working` is never left with fewer than it has.
    """
    demand = record.demand
    if len(demand.audience) < 2 or record.scheduled:
        if demand.invited:  # it had started, and the clock has gone back
            yield demand.serving(demand.invited)
        yield demand
        return
    linked = _linked(ledger.room_for(demand), demand.source.switch)
    present = [h for h in demand.audience if not view.out_of_reach([h], record.holding)]
    possible = {host for host in present if host.switch in linked}
    if working:
        kept = set(demand.receivers)
    else:
        kept = set(present) & _reached(view, record.installed.route) if record.installed else set()
    new = [host for host in demand.audience if host in possible and host not in kept]
    choices = [kept | possible] if new else []
    if len(new) > 1 and (working or not kept):
        choices += (kept | {host} for host in new[:_MOST_SINGLY])
    if kept:
        choices.append(kept)
    for some in choices or [set(demand.audience)]:
        yield demand.serving(some)


def _linked(room: Books, start: str) -> set[str]:
    graph = room.graph
    if start not in graph.index:
        return {start}
    return set(compress(graph.names, np.isfinite(delays_from(graph, start))))


def _reached(view: View, route: Route) -> set[Endpoint]:
    """The receivers whose own branch is whole."""
    found: set[Endpoint] = set()
    for leg in route.legs:
        switches = {leg.origin.switch}
        for arc in leg.links:
            if arc[0] in switches and view.network.cable_is_up(arc):
                switches.add(arc[1])
        ends = (end for end in leg.targets if isinstance(end, Endpoint) and not leg.reverse)
        found.update(end for end in ends if end.switch in switches)
    return found
