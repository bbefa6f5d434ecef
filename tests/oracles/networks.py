"""Small networks, their wiring and demands on them, for tests of the pure packages."""

from collections import Counter

import networkx as nx

from flowrules.wiring import Attachment, Wiring
from netmodel.demand import Demand
from netmodel.network import Network
from netmodel.placement import Endpoint


def network_of(*links, tcam=None, **rest):
    """A network from (a, b, mbps[, delay_ms]) tuples; `tcam` sizes some of the tables."""
    names = dict.fromkeys(name for link in links for name in link[:2])
    switches = [{"name": name, "tcam": (tcam or {}).get(name, 1000)} for name in names]
    rows = [dict(zip(("a", "b", "mbps", "delay_ms"), link, strict=False)) for link in links]
    return Network.parse({"switches": switches, "links": rows, **rest})


def demand_of(source, targets, mbps, id="r", **terms):
    """A demand between switches."""
    ends = tuple(Endpoint(name, name) for name in targets)
    return Demand(id, Endpoint(source, source), ends, round(mbps * 1000), **terms)


def random_network(rng, size=8, duplex="full", tcam=(4, 30), mbps=(10, 60), host_mbps=None):
    """A connected network with loops. Every switch has a host, and some have several."""
    graph = nx.gnm_random_graph(size, size, seed=rng)
    graph.add_edges_from((i, rng.randrange(i)) for i in range(1, size))
    homes = [*range(size), *rng.choices(range(size), k=size // 2)]
    return Network.parse(
        {
            "duplex": duplex,
            "switches": [{"name": f"s{i}", "tcam": rng.randint(*tcam)} for i in graph],
            "links": [
                {"a": f"s{a}", "b": f"s{b}", "mbps": rng.randint(*mbps), "delay_ms": delay_ms}
                for a, b in graph.edges
                for delay_ms in [rng.randint(0, 9)]
            ],
            "hosts": [
                {"name": f"h{i}", "switch": f"s{home}", "mbps": host_mbps}
                for i, home in enumerate(homes, 1)
            ],
        }
    )


def random_demand(rng, network, id="r", fanout=(1, 1, 2, 4), reverse=0.0, **terms):
    """A demand between hosts. A unicast one asks for the way back with probability `reverse`."""
    hosts = rng.sample(network.hosts, 1 + rng.choice(fanout))
    source, *targets = (Endpoint(host.name, host.switch) for host in hosts)
    back = rng.randint(1, 9000) if len(targets) == 1 and rng.random() < reverse else 0
    return Demand(id, source, tuple(targets), rng.randint(500, 12_000), back, **terms)


def wire(network):
    """Ports numbered from 1 on each switch, and an address for each host."""
    wiring, ports = Wiring(), Counter()
    for i, host in enumerate(network.hosts, 1):
        ports[host.switch] += 1
        ip, mac = network.addresses[host.name], f"02:00:00:00:{i >> 8:02x}:{i & 255:02x}"
        wiring.hosts[host.name] = Attachment(host.switch, ports[host.switch], ip, mac)
    for link in network.links:
        for tail, head in ((link.a, link.b), (link.b, link.a)):
            ports[tail] += 1
            wiring.ports[tail, head] = ports[tail]
    return wiring
