"""One whole decision at 250 switches, against networkx's search alone.

Sluice's time is `Engine.preview` of a one-way unicast request: weights, search, fit, threshold and
placement. The baseline is a bidirectional Dijkstra on the same weights, whose graph is ready before
the clock starts. About 30% of link capacity is booked. Times are CPU time over 500 requests, as the
median of alternating rounds.
"""

import math
import random
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import combinations
from statistics import median

import networkx as nx

from algorithms.engine import Engine
from algorithms.settings import Settings
from benchmarks.report import Result
from flowrules.circuit import Circuit
from flowrules.compiler import compile_rules
from flowrules.traffic import Traffic
from flowrules.wiring import Attachment, Wiring
from netmodel.demand import Demand
from netmodel.network import Link, Network, Switch
from netmodel.placement import Endpoint, Placement

SWITCHES = 250
#: The share of all link capacity that is booked before anything is timed.
LOAD = 0.3
DEMANDS = 500
ROUNDS = 9


def _waxman(rng: random.Random, degree: int) -> Network:
    """A connected Waxman graph with exactly this mean degree."""
    places = {f"s{i}": (rng.random(), rng.random()) for i in range(SWITCHES)}
    # Racing exponential clocks samples pairs without replacement, by Waxman's probability.
    pairs = sorted(
        combinations(places, 2),
        key=lambda p: rng.expovariate(math.exp(-math.dist(places[p[0]], places[p[1]]) / 0.25)),
    )
    graph, parts = nx.Graph(), nx.utils.UnionFind(places)
    for a, b in pairs:
        if parts[a] != parts[b]:
            parts.union(a, b)
            graph.add_edge(a, b)
    spare = [pair for pair in pairs if not graph.has_edge(*pair)]
    graph.add_edges_from(spare[: SWITCHES * degree // 2 - len(graph.edges)])
    return Network(
        switches=tuple(Switch(name=name, tcam=rng.randint(500, 5000)) for name in places),
        links=tuple(Link(a=a, b=b, mbps=rng.randint(1000, 10_000)) for a, b in graph.edges),
    )


def _demand(rng: random.Random, name: str) -> Demand:
    source, target = (Endpoint(f"h{i}", f"s{i}") for i in rng.sample(range(SWITCHES), 2))
    return Demand(name, source, (target,), rng.randint(1_000, 100_000))


def _load(engine: Engine, rng: random.Random) -> float:
    """Admit random demands up to `LOAD`, and return the share reached."""
    ledger, share = engine.ledger, 0.0
    for batch in range(200):
        for i in range(500):
            engine.admit(_demand(rng, f"load-{batch}-{i}"))
        share = ledger.used[~ledger.is_table].sum() / ledger.capacity[~ledger.is_table].sum()
        if share >= LOAD:
            break
    return share


def _baseline(engine: Engine) -> Callable[[Demand], list[str] | None]:
    """networkx at its best: the graph and every weight are ready before the clock starts."""
    ledger, graph = engine.ledger, nx.DiGraph()
    weight = engine.policy.router(ledger).weights.item
    for tail, head in ledger.graph.arcs:
        link, table = ledger.slots["link", tail, head], ledger.slots["table", head]
        room = ledger.residual.item(link) if ledger.residual[table] > 0 else 0
        graph.add_edge(tail, head, cost=weight(link) + weight(table) + 1e-9, room=room)

    def search(demand: Demand) -> list[str] | None:
        kbps = demand.kbps
        with suppress(nx.NetworkXNoPath):
            path: list[str] = nx.bidirectional_dijkstra(
                graph,
                demand.source.switch,
                demand.targets[0].switch,
                lambda _tail, _head, arc: arc["cost"] if arc["room"] >= kbps else None,
            )[1]
            return path
        return None

    return search


def _wiring(network: Network) -> Wiring:
    wiring = Wiring()
    for port, link in enumerate(network.links, 2):
        wiring.ports[link.a, link.b] = wiring.ports[link.b, link.a] = port
    for i in range(SWITCHES):
        wiring.hosts[f"h{i}"] = Attachment(f"s{i}", 1, f"10.0.0.{i + 1}", f"02:00:00:00:00:{i:02x}")
    return wiring


def microseconds(action: Callable[[Demand], object], demands: list[Demand]) -> float:
    """The mean CPU time of an action."""
    start = time.process_time()
    for demand in demands:
        action(demand)
    return (time.process_time() - start) / len(demands) * 1e6


def _measure(degree: int) -> Iterator[Result]:
    rng = random.Random(degree)
    engine = Engine(_waxman(rng, degree), Settings(policy="exponential"))
    share = _load(engine, rng)
    search = _baseline(engine)
    demands = [_demand(rng, f"timed-{i}") for i in range(DEMANDS)]
    placed = {d: p for d in demands if isinstance(p := engine.preview(d), Placement)}
    same = sum(search(d) == [d.source.switch, *(b for _, b in p.links)] for d, p in placed.items())
    wiring, circuit = _wiring(engine.ledger.network), Circuit(1, Traffic("10.0.0.1", "10.0.0.2"))

    rounds = []
    for _ in range(ROUNDS):
        theirs = microseconds(search, demands)
        ours = microseconds(engine.preview, demands)
        admit = microseconds(engine.admit, demands)
        for demand in demands:
            engine.ledger.release(demand.id)
        rules = microseconds(lambda d: compile_rules(circuit, placed[d], wiring), list(placed))
        rounds.append((theirs / ours, theirs, ours, admit, rules))
    ratio, theirs, ours, admit, rules = map(median, zip(*rounds, strict=True))
    yield Result(
        f"Decision at mean degree {degree}, times faster than networkx",
        ratio,
        at_least=5,
        detail=f"{ours:.1f} µs against {theirs:.1f} µs of CPU, median of {ROUNDS} rounds; links "
        f"{share:.0%} booked; {len(placed)} of {DEMANDS} placed, {same} on networkx's path",
    )
    yield Result(f"Decision and booking at mean degree {degree}, µs", admit)
    yield Result(f"Compiling rules at mean degree {degree}, µs", rules)


def run() -> Iterable[Result]:
    """Time both searches in alternation, on the same demands."""
    for degree in (4, 10):
        yield from _measure(degree)
