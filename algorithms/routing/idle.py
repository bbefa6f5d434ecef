"""Whether a request that was rejected would fit if nothing else were booked."""

import math
from dataclasses import replace

import numpy as np

from algorithms.books import Books
from algorithms.routing.router import fewest_links
from netmodel.decision import NO_ROOM, Reason
from netmodel.demand import Demand
from netmodel.units import to_kbps

_LINKS = "link", "uplink", "downlink"
#: The rejections that other requests' bookings can cause.
_CONTENDED = *NO_ROOM, "delay", "reliability"


class IdleNetwork:
    """The limits of a ledger's resources, for as long as its `capacity` is the same array."""

    def __init__(self, ledger: Books) -> None:
        self.capacity = ledger.capacity
        is_link = np.array([r[0] in _LINKS for r in ledger.resources], dtype=np.bool_)
        links, tables = ledger.capacity[is_link], ledger.capacity[ledger.is_table]
        #: No request above this rate can cross a link.
        self.widest_kbps = int(links.max()) if len(links) else math.inf
        # Up to this rate any route fits, with an entry on each switch for each direction.
        self._narrowest_kbps = int(links.min()) if len(links) and tables.min() >= 2 else 0

    def would_take(self, ledger: Books, demand: Demand, rejection: Reason) -> bool:
        """For a chain this is an estimate, which errs towards yes."""
        if rejection.code not in _CONTENDED:
            return rejection.code == "policy"
        if demand.chain:
            return _servers_suffice(ledger, demand) and _routes(ledger, _without_chain(demand))
        plain = not demand.protect and demand.max_delay_us is None
        if plain and demand.kbps + demand.reverse_kbps <= self._narrowest_kbps:
            return True
        return _routes(ledger, demand)


def _routes(ledger: Books, demand: Demand) -> bool:
    if not demand.targets:  # it asks for replicas alone
        return True
    router = fewest_links(ledger.idle())
    return not isinstance(router.route(demand), Reason)


def _without_chain(demand: Demand) -> Demand:
    """A plain demand that asks no more of the links than a chain does."""
    bound_us = demand.max_delay_us and demand.max_delay_us - demand.processing_us
    return replace(
        demand,
        chain=(),
        targets=demand.backends[:1] or demand.targets,
        backends=(),
        kbps=min(demand.rates),
        max_delay_us=bound_us,
    )


def _servers_suffice(ledger: Books, demand: Demand) -> bool:
    servers = ledger.network.servers
    sizes = [server.mhz for server in servers]
    for function, kbps in zip(demand.chain, demand.rates, strict=False):
        too_fast = function.max_mbps and max(kbps, demand.reverse_kbps) > to_kbps(function.max_mbps)
        if too_fast or function.mhz > max(sizes, default=0):
            return False
    all_fail = math.prod(server.failure_probability for server in servers)
    reliable = 1 - all_fail >= (demand.reliability or 0)
    return reliable and demand.mhz * (demand.replicas or 1) <= sum(sizes)
