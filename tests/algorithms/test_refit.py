"""A replicated chain keeps its instances when its rate changes."""

from dataclasses import replace

import numpy as np

from algorithms.ledger import Ledger
from algorithms.routing.refit import refit
from algorithms.routing.router import Router
from netmodel.demand import Demand
from netmodel.functions import Function
from netmodel.network import Network
from netmodel.placement import Endpoint, Placement

NETWORK = {
    "switches": [{"name": name} for name in "abc"],
    "links": [
        {"a": "a", "b": "b", "mbps": 10},
        {"a": "a", "b": "c", "mbps": 50},
        {"a": "c", "b": "b", "mbps": 50},
    ],
    "servers": [{"name": f"on-{name}", "switch": name, "mhz": 100} for name in "ab"],
}


def test_replicas_stay_move_or_reach_their_limit():
    ledger = Ledger(Network.parse(NETWORK))
    function = Function.parse({"name": "f", "mhz": 100, "max_mbps": 30})
    demand = Demand("r", Endpoint("a", "a"), (Endpoint("b", "b"),), 5000, chain=(function,))

    def router():
        return Router(ledger.copy(), np.zeros(len(ledger.residual)))

    instances = [ledger.new_instance(function, server) for server in ledger.network.servers]
    routes = [router().route(demand, (i,)).placement.route for i in instances]
    held = Placement(tuple(r._replace(version=n) for n, r in enumerate(routes)), 0.9)
    assert ledger.reserve("r", held) is None

    for kbps, in_place, hops in ((10_000, True, 1), (20_000, False, 2)):
        found = refit(router(), held, replace(demand, kbps=kbps))
        assert (found.in_place, len(found.placement.links)) == (in_place, hops)
        assert found.placement.loads == dict.fromkeys(instances, kbps)
    assert refit(router(), held, replace(demand, kbps=40_000)).code == "compute"
