"""Synthetic networks. Switches are s1, s2, ..., and the same arguments give the same network."""

import random
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from netmodel.errors import InputError
from netmodel.functions import Function
from netmodel.network import Host, Link, Network, Server, Switch

MAX_SWITCHES = 20_000
MAX_LINKS = 500_000

#: Waxman's α: a link's weight is exp(-length / (α * diagonal of the unit square)).
_REACH = 0.2

#: The thesis names these five and gives no figures. With these, chains of one to three functions
#: fill nine of its servers at a little over 100 requests, as in its Figure 3.6.
FUNCTIONS = (
    Function(name="firewall", mhz=200, max_mbps=900, delay_ms=0.1, traffic_ratio=0.9),
    Function(name="proxy", mhz=300, max_mbps=900, delay_ms=0.5, traffic_ratio=1.1),
    Function(name="nat", mhz=100, max_mbps=900, delay_ms=0.1),
    Function(name="ids", mhz=400, max_mbps=600, delay_ms=1),
    Function(name="load_balancer", mhz=150, max_mbps=900, delay_ms=0.2),
)

#: For chapter 4 of the thesis, which gives no figures either. An instance serves a handful of
#: requests. Its setup costs as much as five slots of running, or about one typical migration.
SHARED_FUNCTIONS = tuple(
    Function(
        name=function.name,
        mhz=function.mhz,
        max_mbps=400,
        delay_ms=function.delay_ms,
        setup_cost=function.mhz,
        slot_cost=function.mhz / 5,
    )
    for function in FUNCTIONS
)


def waxman(n: int, degree: float = 4, seed: int = 0) -> Network:
    """A connected Waxman graph in the unit square, with a host on each switch.

    It has `round(n * degree / 2)` links, or is complete if it has fewer pairs than that.
    """
    _require("n", n, 2, MAX_SWITCHES)
    _require("degree", degree, 2 * (n - 1) / n, 2 * MAX_LINKS / n)
    rng = np.random.default_rng(_checked_seed(seed))
    points = rng.random((n, 2))
    pairs = _waxman_pairs(points, round(n * degree / 2), rng)
    return _network(n, pairs, range(n), points.round(4).tolist())


def _waxman_pairs(
    points: NDArray[np.float64], count: int, rng: np.random.Generator
) -> set[tuple[int, int]]:
    """Draw `count` pairs by Waxman's weights, without replacement, so that they span the points.

    Each pair waits an exponential time at the rate of its weight. The minimum spanning tree of
    those times is taken, then the earliest of the rest. So if the `count` earliest pairs are
    connected, they are the result. Prim's algorithm meets each pair once, so no matrix is kept.
    """
    n = len(points)
    spots = points[:, 0] + 1j * points[:, 1]
    outside, earliest, parent = np.arange(1, n), np.full(n, np.inf), np.zeros(n, np.int64)
    pairs: set[tuple[int, int]] = set()
    pool: list[tuple[float, int, int]] = []
    newest, too_late = 0, np.inf
    while len(outside):
        lengths = np.abs(spots[outside] - spots[newest])
        times = rng.exponential(size=len(outside)) * np.exp(lengths / (_REACH * 2**0.5))
        early = times < too_late
        for time, other in zip(times[early].tolist(), outside[early].tolist(), strict=True):
            pool.append((time, min(newest, other), max(newest, other)))
        if len(pool) > 2 * count:
            pool = sorted(pool)[:count]
            too_late = pool[-1][0]
        sooner = times < earliest[outside]
        earliest[outside[sooner]], parent[outside[sooner]] = times[sooner], newest
        newest = int(outside[earliest[outside].argmin()])
        outside = outside[outside != newest]
        pairs.add((min(newest, int(parent[newest])), max(newest, int(parent[newest]))))
    for _, a, b in sorted(pool):
        if len(pairs) < count:
            pairs.add((a, b))
    return pairs


def barabasi_albert(n: int, links_per_switch: int = 2, seed: int = 0) -> Network:
    """A scale-free graph grown by preferential attachment, with a host on each switch."""
    import networkx as nx  # slow to import, and needed only here

    _require("n", n, 2, MAX_SWITCHES)
    _require("links_per_switch", links_per_switch, 1, min(n - 1, MAX_LINKS // n))
    graph = nx.barabasi_albert_graph(n, links_per_switch, _checked_seed(seed))
    return _network(n, graph.edges, range(n))


def fat_tree(k: int) -> Network:
    """The fat tree of `k` pods (Al-Fares et al., 2008), with a host on each edge switch.

    Edge switches are numbered first, then aggregation, then core, so hN is on sN.
    """
    _require("k", k, 2, 64)
    if k % 2:
        raise InputError.at("k", f"must be even, not {k}")
    half = k // 2
    layer = k * half
    pairs = []
    for pod, i, j in product(range(k), range(half), range(half)):
        aggregation = layer + pod * half + i
        pairs += [(pod * half + j, aggregation), (aggregation, 2 * layer + i * half + j)]
    positions = [
        ((i + 0.5) / width, level / 2)
        for level, width in enumerate((layer, layer, half * half))
        for i in range(width)
    ]
    return _network(len(positions), pairs, range(layer), positions)


def with_random_capacities(
    network: Network,
    seed: int,
    tcam: tuple[int, int] = (500, 5000),
    mbps: tuple[int, int] = (1000, 10000),
    delay_ms: tuple[float, float] = (2, 5),
    duplex: Literal["full", "shared"] = "shared",
) -> Network:
    """`network` with tables, speeds and delays drawn uniformly; by default as in the thesis."""
    # A stream for each, so that changing one range leaves the other draws as they were.
    tables, speeds, delays = (random.Random(f"{x} {seed}") for x in ("tcam", "mbps", "delay"))
    switches = [Switch.parse(dict(s) | {"tcam": tables.randint(*tcam)}) for s in network.switches]
    links = [
        Link.parse(
            dict(link)
            | {"mbps": speeds.randint(*mbps), "delay_ms": round(delays.uniform(*delay_ms), 3)}
        )
        for link in network.links
    ]
    return _changed(network, switches=switches, links=links, duplex=duplex)


def with_servers(
    network: Network, count: int, seed: int, mhz: tuple[int, int] = (4000, 8000)
) -> Network:
    """`network` with servers m1, m2, ... on `count` random switches, in place of any it has.

    A network that lists no functions gets `FUNCTIONS`.
    """
    _require("servers", count, 0, len(network.switches))
    places, sizes = (random.Random(f"{x} {seed}") for x in ("servers", "mhz"))
    taken = {node.name for node in network.switches} | {node.name for node in network.hosts}
    names = (f"m{n}" for n in range(1, count + len(taken) + 1) if f"m{n}" not in taken)
    servers = [
        Server(name=next(names), switch=switch.name, mhz=sizes.randint(*mhz))
        for switch in places.sample(network.switches, count)
    ]
    return _changed(network, servers=servers, functions=network.functions or FUNCTIONS)


def random_functions(
    count: int, seed: int, mhz: tuple[int, int] = (40, 400)
) -> tuple[Function, ...]:
    """Functions f1, f2, ... that only the simulator can place; by default as in section 5.7.1."""
    sizes = random.Random(f"functions {seed}")
    return tuple(Function(name=f"f{n + 1}", mhz=sizes.randint(*mhz)) for n in range(count))


def with_functions(network: Network, functions: Sequence[Function]) -> Network:
    """`network` with these functions, in place of any it lists."""
    return _changed(network, functions=tuple(functions))


def _changed(network: Network, **changes: object) -> Network:
    return Network.parse({name: getattr(network, name) for name in Network.model_fields} | changes)


def _network(
    n: int,
    pairs: Iterable[tuple[int, int]],
    with_host: Iterable[int],
    positions: Sequence[Sequence[float]] = (),
) -> Network:
    return Network(
        switches=tuple(
            Switch(name=f"s{i + 1}", position=tuple(positions[i]) if positions else None)
            for i in range(n)
        ),
        links=tuple(Link(a=f"s{a + 1}", b=f"s{b + 1}") for a, b in sorted(pairs)),
        hosts=tuple(Host(name=f"h{i + 1}", switch=f"s{i + 1}") for i in with_host),
    )


def _require(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise InputError.at(name, f"must be from {least:g} to {most:g}, not {value}")


def _checked_seed(seed: int) -> int:
    if seed < 0:
        raise InputError.at("seed", f"must be 0 or more, not {seed}")
    return seed
