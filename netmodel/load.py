"""How many requests fill a network: the measure behind a workload's `load`."""

from collections import Counter
from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.units import to_mbps


def requests_that_fill(network: Network, sample: Iterable[Demand]) -> float:
    """How many concurrent requests like `sample` fill the busiest resource. May be infinite.

    Each takes a minimum-hop route, with no detour to a server. The servers count as one resource.
    """
    index = {switch.name: i for i, switch in enumerate(network.switches)}
    mbps = {(index[link.a], index[link.b]): link.mbps for link in network.links}
    ends = np.array(list(mbps), dtype=np.int32).reshape(-1, 2).T
    links = csr_array((np.ones(len(mbps)), tuple(ends)), shape=(len(index), len(index)))

    @cache
    def parents(root: int) -> list[int]:
        return list(breadth_first_order(links, root, directed=False)[1].tolist())

    rates, entries, mhz, count = Counter[tuple[int, int]](), Counter[int](), 0.0, 0
    for demand in sample:
        count += 1
        mhz += _mhz(demand)
        if not demand.targets:
            continue
        reached = {root := index[demand.source.switch]}
        above = parents(root)
        for target in demand.targets:
            node = index[target.switch]
            while node not in reached and above[node] >= 0:
                reached.add(node)
                rates[above[node], node] += demand.kbps
                node = above[node]
        entries.update(reached)

    shares = [_share(used, network.switches[node].tcam) for node, used in entries.items()]
    for (a, b), capacity in mbps.items():
        kbps = (sum if network.duplex == "shared" else max)((rates[a, b], rates[b, a]))
        shares.append(_share(to_mbps(kbps), capacity * (1 - network.headroom)))
    busiest = max([*shares, _share(mhz, sum(server.mhz for server in network.servers))])
    return count / busiest if busiest else np.inf


def _share(used: float, capacity: float) -> float:
    """Utilization. A resource with no capacity counts as 0, since nothing is placed on it."""
    return used / capacity if capacity else 0.0


def _mhz(demand: Demand) -> float:
    if not demand.shared:
        return demand.mhz * (demand.replicas or 1)
    pairs = zip(demand.chain, demand.rates, strict=False)
    return sum(f.mhz * to_mbps(kbps) / f.max_mbps for f, kbps in pairs if f.max_mbps)
